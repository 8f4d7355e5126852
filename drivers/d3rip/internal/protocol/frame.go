package protocol

import "encoding/binary"

// An Ethernet frame, big-endian:
//
//	 0 destination(6)   6 source(6)   12 EtherType(2)
//	14 send time(8)    22 slot(4)     26 length from 14, without padding(2)
//	28 version and type(1)   29 sender(1)   30 channel(1)   31 requests(1)
//	32 digest of the state(4)   36 checksum of the configuration(4)
//	40 each request: node(1) channel(1) kind(1) zero(1) eligible(2) deadline(2); then the body
const (
	atEtherType, atTime, atSlot, atLength   = 12, 14, 22, 26
	atType, atSender, atChannel, atRequests = 28, 29, 30, 31
	atDigest, atConfig                      = 32, 36

	version = 1
	// checkpointSize is the slot number that opens a beacon's or a rollback's body.
	checkpointSize = 4
)

// Sizes in bytes.
const (
	HeaderSize  = 40
	RequestSize = 8
	// MinFrame is the shortest Ethernet frame and FCSSize what the adapter adds to it.
	MinFrame, FCSSize = 60, 4
)

// Type says what a frame's body holds.
type Type uint8

// The types of frame.
const (
	RealTime    Type = 1 + iota // data of one channel, or nothing
	NonRealTime                 // one fragment
	Beacon                      // the state for this slot, for nodes that join
	Rollback                    // the state that all are to take for the next slot
)

// Refusal is why a frame was dropped, as the name of its counter.
type Refusal string

func (r Refusal) Error() string { return string(r) }

// The refusals.
const (
	ErrEtherType Refusal = "bad_ethertype"
	ErrLength    Refusal = "bad_length"
	ErrVersion   Refusal = "bad_version"
	ErrType      Refusal = "bad_type"
	ErrConfig    Refusal = "foreign_config"
	ErrSender    Refusal = "bad_sender"
	ErrOwnName   Refusal = "own_name"
	ErrChannel   Refusal = "bad_channel"
	ErrRequest   Refusal = "bad_request"
	ErrState     Refusal = "bad_state"
	ErrFuture    Refusal = "future_slot"
	ErrRepeated  Refusal = "repeated_slot"
	ErrFragment  Refusal = "bad_fragment"
)

// Frame is what one node broadcasts in one slot.
type Frame struct {
	Type   Type
	Sender uint8
	// Channel is a RealTime frame's channel, and a NonRealTime frame's Level.
	Channel uint8
	// Slot is the low half of the slot's number.
	Slot           uint32
	Time           int64 // nanoseconds since 1970
	Digest, Config uint32
	Requests       []Request
	Body           []byte
}

// SlotNear returns the full number of the frame's slot, given one near it.
func (f *Frame) SlotNear(slot int64) int64 { return slot + int64(int32(f.Slot-uint32(slot))) }

// Append appends the frame, padded to size. Its source is a locally administered
// address that ends in the sender's number.
func (f *Frame) Append(b []byte, etherType uint16, size int) []byte {
	be, start := binary.BigEndian, len(b)
	b = append(b, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0x02, 0, 0, 0, 0, f.Sender)
	b = be.AppendUint32(be.AppendUint64(be.AppendUint16(b, etherType), uint64(f.Time)), f.Slot)
	b = be.AppendUint16(b, uint16(HeaderSize-atTime+RequestSize*len(f.Requests)+len(f.Body)))
	b = append(b, version<<4|uint8(f.Type), f.Sender, f.Channel, uint8(len(f.Requests)))
	b = be.AppendUint32(be.AppendUint32(b, f.Digest), f.Config)
	for _, r := range f.Requests {
		b = appendRequest(b, r)
	}
	b = append(b, f.Body...)
	for len(b)-start < size {
		b = append(b, 0)
	}
	return b
}

func appendRequest(b []byte, r Request) []byte {
	b = append(b, r.Node, r.Channel, uint8(r.Kind), 0)
	return binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(b, r.Eligible), r.Deadline)
}

// Decode reads an Ethernet frame into f, whose Body then points into b. The result is
// nil or a Refusal.
func (f *Frame) Decode(b []byte, etherType uint16) error {
	be := binary.BigEndian
	switch {
	case len(b) < HeaderSize:
		return ErrLength
	case be.Uint16(b[atEtherType:]) != etherType:
		return ErrEtherType
	case b[atType]>>4 != version:
		return ErrVersion
	}
	end, bodyAt := atTime+int(be.Uint16(b[atLength:])), HeaderSize+RequestSize*int(b[atRequests])
	if end > len(b) || end < bodyAt {
		return ErrLength
	}
	f.Type, f.Sender, f.Channel = Type(b[atType]&0x0F), b[atSender], b[atChannel]
	if f.Type < RealTime || f.Type > Rollback {
		return ErrType
	}
	f.Time, f.Slot = int64(be.Uint64(b[atTime:])), be.Uint32(b[atSlot:])
	f.Digest, f.Config = be.Uint32(b[atDigest:]), be.Uint32(b[atConfig:])
	f.Requests, f.Body = f.Requests[:0], b[bodyAt:end]
	for r := b[HeaderSize:bodyAt]; len(r) > 0; r = r[RequestSize:] {
		f.Requests = append(f.Requests, Request{r[0], r[1], Kind(r[2]), be.Uint16(r[4:]), be.Uint16(r[6:])})
	}
	return nil
}

func (f *Frame) copyFrom(other *Frame) {
	requests, body := append(f.Requests[:0], other.Requests...), append(f.Body[:0], other.Body...)
	*f = *other
	f.Requests, f.Body = requests, body
}
