package atm

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/fieldgw/fieldgw/drivers/atm/internal/aal"
	"github.com/fieldgw/fieldgw/drivers/atm/internal/cell"
	"github.com/fieldgw/fieldgw/drivers/atm/internal/trunk"
	"github.com/fieldgw/fieldgw/frame"
)

// Reading says what cells do not say of themselves.
type Reading struct {
	NNI bool
	// AAL is "aal5", "aal34", or "" to tell from each circuit's cells.
	AAL string
}

type describedCell struct {
	cell.Header
	payload []byte
}

// Describe puts into words a cell header, a run of cells, or a run of payloads without
// their headers. If something is damaged it returns the cause, with what it could read.
func (r Reading) Describe(raw []byte) (string, error) {
	d := &description{Reading: r, layers: map[cell.Circuit]aal.Layer{}, isAAL34: map[cell.Circuit]bool{}}
	if r.NNI {
		d.format = cell.NNI
	}
	switch size := len(raw); {
	case size == cell.HeaderSize || (size > 0 && size%cell.Size == 0):
		d.readCells(raw)
	case size > 0 && size%cell.PayloadSize == 0:
		d.readPayloads(raw)
	default:
		return "", fmt.Errorf("found %d bytes; give a header of 5, whole cells of 53, or whole payloads of 48", size)
	}
	for i, c := range d.cells {
		d.describe(i, c)
	}
	for _, layer := range d.layers {
		if layer.Expire(0) == frame.Never {
			continue
		}
		if len(d.cells) > 1 {
			d.fail(aal.LostEnd)
		} else {
			d.WriteString("  the message goes on in later cells\n")
		}
	}
	return d.String(), d.err
}

type description struct {
	Reading
	strings.Builder
	format     cell.Format
	headerless bool
	cells      []describedCell
	layers     map[cell.Circuit]aal.Layer
	isAAL34    map[cell.Circuit]bool
	err        error
}

func (d *description) fail(cause error) {
	if d.err == nil {
		d.err = cause
	}
}

func (d *description) readCells(raw []byte) {
	for c := range slices.Chunk(raw, cell.Size) {
		h, err := d.format.Parse(c)
		if err != nil {
			d.fail(fmt.Errorf("cell %d: %w: it is %02X, and should be %02X", len(d.cells)+1, err, c[4], cell.HEC(c[:4])))
			return
		}
		d.cells = append(d.cells, describedCell{h, c[cell.HeaderSize:]})
	}
}

func (d *description) readPayloads(raw []byte) {
	d.headerless = true
	for payload := range slices.Chunk(raw, cell.PayloadSize) {
		d.cells = append(d.cells, describedCell{cell.Header{Circuit: cell.Circuit{VCI: cell.FirstUserVCI}}, payload})
	}
	end := len(raw) - 4
	if aal.CRC32(raw[:end]) == binary.BigEndian.Uint32(raw[end:]) || !d.guessAAL34(d.cells[0].Circuit) {
		d.cells[len(d.cells)-1].PT = cell.LastCell
	}
}

// guessAAL34 looks for a cell that has AAL3/4's check, or, in case it is damaged, the
// form of its first cell. Only AAL5 marks a last cell in the header.
func (d *description) guessAAL34(circuit cell.Circuit) (likely bool) {
	if d.AAL != "" {
		return d.AAL == nameAAL34
	}
	for _, c := range d.cells {
		if c.Circuit != circuit || c.Kind() != cell.User || len(c.payload) == 0 {
			continue
		}
		if c.PT&cell.LastCell != 0 {
			return false
		}
		s := aal.ReadSegment(c.payload)
		fits := s.Length == 44 || (s.Last && s.Length > 0 && s.Length < 44 && s.Length%4 == 0)
		likely = likely || (fits && (aal.CRC10(c.payload) == 0 || (s.First && c.payload[2] == 0)))
	}
	return likely
}

func (d *description) describe(i int, c describedCell) {
	if d.headerless {
		fmt.Fprintf(d, "payload %d\n", i+1)
	} else {
		fmt.Fprintf(d, "cell %d: VPI %d, VCI %d, ", i+1, c.VPI, c.VCI)
		if !d.NNI {
			fmt.Fprintf(d, "GFC %d, ", c.GFC)
		}
		fmt.Fprintf(d, "PT %d (%s), CLP %d, HEC good\n", c.PT, purpose(c.Header), c.Word()&1)
	}
	switch kind := c.Kind(); {
	case len(c.payload) == 0 || kind == cell.Idle || c.PT == 7:
	case kind == cell.User:
		d.describeUserCell(c)
	case aal.CRC10(c.payload) != 0:
		d.fail(fmt.Errorf("cell %d: %w", i+1, aal.BadCRC10))
	case kind == cell.OAM:
		fmt.Fprintf(d, "  OAM type %d, function %d, CRC-10 good\n", c.payload[0]>>4, c.payload[0]&15)
	}
}

func purpose(h cell.Header) string {
	switch kind := h.Kind(); {
	case kind == cell.Idle && h.CLP:
		return "idle cell"
	case kind == cell.Idle:
		return "unassigned cell"
	case kind == cell.OAM && h.PT < 4:
		return "OAM F4"
	}
	return [...]string{
		"user data", "user data, last of an AAL5 message", "user data, congestion", "user data, last of an AAL5 message, congestion",
		"OAM F5, segment", "OAM F5, end to end", "resource management", "reserved",
	}[h.PT]
}

func (d *description) describeUserCell(c describedCell) {
	if d.layers[c.Circuit] == nil {
		circuit := trunk.Circuit{AAL34: d.guessAAL34(c.Circuit)}
		d.isAAL34[c.Circuit] = circuit.AAL34
		d.layers[c.Circuit] = circuit.Layer(aal.Limits{Size: aal.MaxMessage, Timeout: time.Second}, func(fault aal.Fault) {
			if len(d.cells) > 1 || !errors.Is(fault, aal.LostStart) { // a lone cell need not be a first one
				d.fail(fault)
			}
		})
	}
	m, complete := d.layers[c.Circuit].Reassemble(c.Header, c.payload, 0)
	if !d.isAAL34[c.Circuit] {
		if complete {
			fmt.Fprintf(d, "AAL5 message, CRC-32 good, %d bytes: % X\n", len(m.Data), m.Data)
		}
		return
	}
	s := aal.ReadSegment(c.payload)
	position := [...]string{"middle (COM)", "last (EOM)", "first (BOM)", "only (SSM)"}[c.payload[0]>>6]
	fmt.Fprintf(d, "  AAL3/4 %s cell, SN %d, MID 0x%02X, LI %d\n", position, s.Sequence, s.MID, s.Length)
	if complete {
		fmt.Fprintf(d, "AAL3/4 message, MID 0x%02X, CRC-10 good, %d bytes: % X\n", m.MID, len(m.Data), m.Data)
	}
}
