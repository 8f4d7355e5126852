package cannelloni

import (
	"encoding/binary"
	"errors"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/sys/canframe"
)

// The formats of cannelloni 2.1.2, big-endian.
//
//	datagram  0 version(1)  1 opcode(1)  2 sequence(1)  3 count(2)  5 records
//	stream    the greeting, then records
//	record    0 can_id(4)  4 length(1), with fdMark  [5 FD flags(1)]  data, unless remote
const (
	version, opcodeData = 2, 0
	atSequence, atCount = 2, 3
	headerSize          = 5

	greeting = "CANNELLONIv1"

	atLength      = 4
	minRecordSize = 5
	maxRecordSize = minRecordSize + 1 + frame.MaxFDPayload
	fdMark        = 0x80
)

var (
	errIncomplete = errors.New("the record is incomplete")
	errLength     = errors.New("a frame is longer than CAN allows")
)

var zeros [frame.MaxFDPayload]byte

func recordSize(f *frame.Frame) int {
	switch {
	case f.Has(frame.Remote):
		return minRecordSize
	case f.Has(frame.FD):
		return minRecordSize + 1 + frame.FDLength(len(f.Data))
	}
	return minRecordSize + len(f.Data)
}

func appendRecord(b []byte, f *frame.Frame) []byte {
	b = binary.BigEndian.AppendUint32(b, canframe.IDWord(f))
	switch length := frame.FDLength(len(f.Data)); {
	case f.Has(frame.Remote):
		return append(b, byte(length))
	case f.Has(frame.FD):
		b = append(append(b, byte(length)|fdMark, canframe.FDFlags(f)), f.Data...)
		return append(b, zeros[len(f.Data):length]...)
	default:
		return append(append(b, byte(length)), f.Data...)
	}
}

// measure returns where the data of the record at the start of b begins and ends.
func measure(b []byte) (dataAt, size int, err error) {
	if len(b) < minRecordSize {
		return 0, 0, errIncomplete
	}
	dataAt, length, limit := minRecordSize, int(b[atLength]&^fdMark), frame.MaxClassicPayload
	if b[atLength]&fdMark != 0 {
		dataAt, limit = minRecordSize+1, frame.MaxFDPayload
	}
	if length > limit {
		return 0, 0, errLength
	}
	if size = dataAt; binary.BigEndian.Uint32(b)&canframe.RemoteBit == 0 {
		size += length
	}
	if size > len(b) {
		return 0, 0, errIncomplete
	}
	return dataAt, size, nil
}

// readRecord decodes the record at the start of b and returns its size. The frame
// points into b, and is not yet validated.
func readRecord(b []byte, f *frame.Frame) (int, error) {
	dataAt, size, err := measure(b)
	if err != nil {
		return 0, err
	}
	canframe.Reset(f, binary.BigEndian.Uint32(b))
	if dataAt > minRecordSize {
		canframe.SetFD(f, b[minRecordSize])
	}
	if f.Data = b[dataAt:size]; f.Has(frame.Remote) {
		f.Data = zeros[:b[atLength]&^fdMark]
	}
	return size, nil
}

// damage returns the reason why a datagram cannot be used, or "". With no checksum,
// a wrong length anywhere casts doubt on all its records.
func damage(datagram []byte) string {
	switch {
	case len(datagram) < headerSize:
		return "truncated"
	case datagram[0] != version || datagram[1] != opcodeData:
		return "foreign"
	}
	rest := datagram[headerSize:]
	for range binary.BigEndian.Uint16(datagram[atCount:]) {
		_, size, err := measure(rest)
		if err != nil {
			if errors.Is(err, errIncomplete) {
				return "truncated"
			}
			return "malformed"
		}
		rest = rest[size:]
	}
	if len(rest) > 0 {
		return "malformed"
	}
	return ""
}
