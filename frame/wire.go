package frame

import (
	"encoding/binary"
	"errors"
	"slices"
)

// A frame record, little-endian. A later version may lengthen the header, which
// is why a record states where its data begins.
//
//	 0 size(2) type(1) header size(1)   4 bus(2) peer(2)   8 flags(4)
//	12 priority(1) hops(1) order(1) watch(1)
//	16 id(4)  20 src(4)  24 dst(4)  28 aux(4)
//	32 origin gateway(4)  36 stream(4)  40 seq(4)  44 zero(4)
//	48 entered(8)  56 deadline(8)  64 data
const (
	atSize, atType, atHeaderSize = 0, 2, 3
	atBus, atPeer, atFlags       = 4, 6, 8
	atPriority, atHops, atOrder  = 12, 13, 14
	atWatch                      = 15
	atID, atSrc, atDst, atAux    = 16, 20, 24, 28
	atGateway, atStream, atSeq   = 32, 36, 40
	atEntered, atDeadline        = 48, 56
)

const (
	// RecordType is the type byte of a record that holds a frame.
	RecordType = 1
	// RecordHeaderSize is what AppendRecord writes before the data.
	RecordHeaderSize = 64
)

// ErrBadRecord is returned for bytes that are not a frame record.
var ErrBadRecord = errors.New("malformed frame record")

// AppendRecord appends the wire form of f, whose Data must not exceed MaxPayload.
func AppendRecord(b []byte, f *Frame) []byte {
	start := len(b)
	b = slices.Grow(b, RecordHeaderSize+len(f.Data))[:start+RecordHeaderSize]
	h := (*[RecordHeaderSize]byte)(b[start:])
	le := binary.LittleEndian
	*h = [RecordHeaderSize]byte{}
	le.PutUint16(h[atSize:], uint16(RecordHeaderSize+len(f.Data)))
	h[atType], h[atHeaderSize] = RecordType, RecordHeaderSize
	le.PutUint16(h[atBus:], uint16(f.Bus))
	le.PutUint16(h[atPeer:], f.Peer)
	le.PutUint32(h[atFlags:], uint32(f.Flags))
	h[atPriority], h[atHops], h[atOrder], h[atWatch] = f.Priority, f.Hops, uint8(f.Order), f.Watch
	le.PutUint32(h[atID:], f.ID)
	le.PutUint32(h[atSrc:], f.Src)
	le.PutUint32(h[atDst:], f.Dst)
	le.PutUint32(h[atAux:], f.Aux)
	le.PutUint32(h[atGateway:], f.Origin.Gateway)
	le.PutUint32(h[atStream:], f.Origin.Stream)
	le.PutUint32(h[atSeq:], f.Origin.Seq)
	le.PutUint64(h[atEntered:], uint64(f.Entered))
	le.PutUint64(h[atDeadline:], uint64(f.Deadline))
	return append(b, f.Data...)
}

// ReadRecord decodes the record at the start of b into f and returns its size.
// f.Data points into b.
func ReadRecord(b []byte, f *Frame) (int, error) {
	if len(b) < RecordHeaderSize {
		return 0, ErrBadRecord
	}
	h := (*[RecordHeaderSize]byte)(b)
	le := binary.LittleEndian
	size, dataAt := int(le.Uint16(h[atSize:])), int(h[atHeaderSize])
	if h[atType] != RecordType || dataAt < RecordHeaderSize || size < dataAt || size > len(b) || size-dataAt > MaxPayload {
		return 0, ErrBadRecord
	}
	f.Bus, f.Peer = Bus(le.Uint16(h[atBus:])), le.Uint16(h[atPeer:])
	f.Flags = Flags(le.Uint32(h[atFlags:]))
	f.Priority, f.Hops, f.Order, f.Watch = h[atPriority], h[atHops], Order(h[atOrder]), h[atWatch]
	f.ID, f.Aux = le.Uint32(h[atID:]), le.Uint32(h[atAux:])
	f.Src, f.Dst = le.Uint32(h[atSrc:]), le.Uint32(h[atDst:])
	f.Origin = Origin{le.Uint32(h[atGateway:]), le.Uint32(h[atStream:]), le.Uint32(h[atSeq:])}
	f.Entered, f.Deadline = Time(le.Uint64(h[atEntered:])), Time(le.Uint64(h[atDeadline:]))
	f.Data = b[dataAt:size:size]
	return size, nil
}
