package aal

import (
	"bytes"
	"encoding/binary"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/fieldgw/fieldgw/drivers/atm/internal/cell"
	"github.com/fieldgw/fieldgw/internal/testkit/need"
)

// appendERF appends a record of Endace's capture format, which has types for ATM. Its
// body is a cell header without the HEC, and then payloads.
func appendERF(file []byte, kind byte, header, payloads []byte) []byte {
	const headerSize, varyingLength = 16, 4
	body := slices.Concat(header[:4], payloads)
	file = append(binary.LittleEndian.AppendUint64(file, 1<<62), kind, varyingLength)
	for _, field := range []int{headerSize + len(body), 0, len(body)} {
		file = binary.BigEndian.AppendUint16(file, uint16(field))
	}
	return append(file, body...)
}

func TestWiresharkAgreesWithOurChecks(t *testing.T) {
	const erfCell, erfAAL5 = 3, 4
	var file []byte
	sizes := []int{1, 40, 41, 48, 88, 257, 1000}
	for _, size := range sizes {
		cells := newEnd(NewAAL5).cut(0, bytes.Repeat([]byte{0x5A}, size))
		file = appendERF(file, erfAAL5, cells[0], payloads(cells))
	}
	// An OAM cell has the same CRC-10 in the same place as an AAL3/4 cell.
	oam := counting(0x18, cell.PayloadSize)
	Seal10(oam)
	file = appendERF(file, erfCell, cell.Header{Circuit: circuit, PT: 5}.Append(nil), oam)

	cmd := exec.Command(need.Tool(t, "tshark"), "-n", "-V", "-r", "-")
	cmd.Stdin = bytes.NewReader(file)
	output, err := cmd.Output()
	if text := string(output); err != nil || strings.Count(text, "(correct)") != len(sizes)+1 || strings.Count(text, "VCI: 100") != len(sizes)+1 {
		t.Errorf("tshark: %v\n%s", err, text)
	}
}
