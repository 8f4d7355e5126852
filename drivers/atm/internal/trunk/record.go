package trunk

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strings"

	"github.com/fieldgw/fieldgw/drivers/atm/internal/aal"
	"github.com/fieldgw/fieldgw/drivers/atm/internal/cell"
)

// An atmtcp stream is a run of big-endian records. Those of circuit 0.0 hold text
// that opens or closes another circuit; nothing answers them.
//
//	VPI 2 | VCI 2 | length 4 | data
const (
	recordHeaderSize = 8
	maxRecord        = recordHeaderSize + aal.MaxMessage
)

var errNotATMTCP = errors.New("the other end does not speak atmtcp")

func appendRecordHeader(b []byte, c cell.Circuit, length int) []byte {
	be := binary.BigEndian
	return be.AppendUint32(be.AppendUint16(be.AppendUint16(b, c.VPI), c.VCI), uint32(length))
}

// appendRecords appends a message as one record, or cells as one record each.
func appendRecords(b []byte, c *Circuit, data []byte) []byte {
	if !c.OwnCells {
		return append(appendRecordHeader(b, c.Circuit, len(data)), data...)
	}
	for ; len(data) > 0; data = data[cell.Size:] {
		b = append(appendRecordHeader(b, c.Circuit, rawCellSize), data[:4]...)
		b = append(b, data[cell.HeaderSize:cell.Size]...)
	}
	return b
}

func appendOpening(b []byte, c *Circuit) []byte {
	layer := "aal5"
	if c.OwnCells {
		layer = "aal0"
	}
	qos := "ubr," + layer
	if c.Rate > 0 {
		qos = fmt.Sprintf("cbr,%s:pcr=%d", layer, c.Rate)
	}
	return appendText(b, fmt.Sprintf("O %v 0.%v %s", c.Circuit, c.Circuit, qos))
}

func appendText(b []byte, text string) []byte {
	return append(appendRecordHeader(b, cell.Circuit{}, len(text)), text...)
}

// readRecord returns the record at the start of b and its size, which is 0 if b does
// not hold all of it yet.
func readRecord(b []byte) (c cell.Circuit, data []byte, size int, err error) {
	if len(b) < recordHeaderSize {
		return c, nil, 0, nil
	}
	length := binary.BigEndian.Uint32(b[4:])
	if length > aal.MaxMessage {
		return c, nil, 0, errNotATMTCP
	}
	if size = recordHeaderSize + int(length); len(b) < size {
		return c, nil, 0, nil
	}
	return cell.Circuit{VPI: binary.BigEndian.Uint16(b), VCI: binary.BigEndian.Uint16(b[2:])}, b[recordHeaderSize:size], size, nil
}

// readText returns the circuit that a record of circuit 0.0 opens or closes.
func readText(data []byte) (c cell.Circuit, opens, ok bool) {
	var verb rune
	text := strings.TrimRight(string(data[:min(len(data), 32)]), "\x00")
	_, err := fmt.Sscanf(text, "%c %d.%d", &verb, &c.VPI, &c.VCI)
	return c, verb == 'O', err == nil && (verb == 'O' || verb == 'C')
}
