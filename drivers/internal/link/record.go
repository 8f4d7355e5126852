package link

import (
	"encoding/binary"
	"math"
	"math/bits"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

// A record is one frame. It starts with a mask, and holds only the fields that differ
// from what the record before it in the message leads one to expect. Numbers are
// unsigned varints unless a size is given.
const (
	hasSkip      = 1 << iota // sequence numbers passed over
	hasKind                  // bus, flags, order(4 bits) priority(4 bits), hops(1)
	hasAddresses             // src, dst, aux
	hasStream                // origin gateway(4), origin stream(4)
	hasOriginSeq             // origin sequence number(4), if not one more than the last
	hasLifetime              // from entry to deadline in µs; 0 is no deadline
	inAnnex                  // id, size and data are left out
	isWithdrawn              // a newer frame has replaced this one: only hasSkip applies, and nothing follows
	// Then: age in µs, id, size, data.
)

const (
	// fixedRecordHead is the mask and the most that skip, order, priority, hops, origin,
	// lifetime and age can take.
	fixedRecordHead = 1 + 3 + 2 + 12 + 5 + 5
	// maxRecordHead adds bus, flags, addresses, id and size.
	maxRecordHead = fixedRecordHead + 3 + 5 + 15 + 5 + 2
)

// Cost returns the most bytes that f takes of a message, whatever its times and its
// Origin. Frames that follow a similar one take far less.
func Cost(f *frame.Frame) int {
	n := fixedRecordHead + len(f.Data)
	for _, field := range [...]uint32{uint32(f.Bus), uint32(f.Flags), f.Src, f.Dst, f.Aux, f.ID, uint32(len(f.Data))} {
		n += varintSize(field)
	}
	return n
}

func varintSize(n uint32) int { return (bits.Len32(n|1) + 6) / 7 }

func appendVarint(b []byte, n uint32) []byte { return binary.AppendUvarint(b, uint64(n)) }

// record is a frame with its place in its stream.
type record struct {
	frame.Frame
	seq       uint32
	withdrawn bool
}

type kind struct {
	bus            frame.Bus
	flags          frame.Flags
	priority, hops uint8
	order          frame.Order
}

// coder is what the writer and the reader of one message both expect of the next record.
type coder struct {
	sent      frame.Time // on the clock of whoever is coding
	seq       uint32
	kind      kind
	addresses [3]uint32
	origin    frame.Origin
	lifetime  uint32
}

// times rounds so that a frame never gains time.
func (c *coder) times(f *frame.Frame) (age, lifetime uint32) {
	entered := min(max(f.Entered, c.sent.Add(-math.MaxUint32*time.Microsecond)), c.sent)
	age = micros(c.sent.Sub(entered) + time.Microsecond - 1)
	if f.Deadline != 0 {
		lifetime = max(micros(min(f.Deadline, entered.Add(2*time.Hour)).Sub(entered)), 1)
	}
	return age, lifetime
}

func (c *coder) append(b []byte, f *frame.Frame, seq uint32, annexed bool) []byte {
	atMask, mask := len(b), byte(0)
	b = append(b, 0)
	if seq != c.seq {
		mask, b = mask|hasSkip, appendVarint(b, seq-c.seq)
	}
	if k := (kind{f.Bus, f.Flags, f.Priority, f.Hops, f.Order}); k != c.kind {
		mask, c.kind = mask|hasKind, k
		b = append(appendVarint(appendVarint(b, uint32(f.Bus)), uint32(f.Flags)), uint8(f.Order)<<4|f.Priority, f.Hops)
	}
	if addresses := [3]uint32{f.Src, f.Dst, f.Aux}; addresses != c.addresses {
		mask, c.addresses = mask|hasAddresses, addresses
		b = appendVarint(appendVarint(appendVarint(b, f.Src), f.Dst), f.Aux)
	}
	if f.Origin.Gateway != c.origin.Gateway || f.Origin.Stream != c.origin.Stream {
		mask, b = mask|hasStream, be.AppendUint32(be.AppendUint32(b, f.Origin.Gateway), f.Origin.Stream)
	}
	if f.Origin.Seq != c.origin.Seq {
		mask, b = mask|hasOriginSeq, be.AppendUint32(b, f.Origin.Seq)
	}
	age, lifetime := c.times(f)
	if lifetime != c.lifetime {
		mask, c.lifetime, b = mask|hasLifetime, lifetime, appendVarint(b, lifetime)
	}
	if b = appendVarint(b, age); annexed {
		mask |= inAnnex
	} else {
		b = append(appendVarint(appendVarint(b, f.ID), uint32(len(f.Data))), f.Data...)
	}
	b[atMask] = mask
	c.seq, c.origin = seq+1, f.Origin
	c.origin.Seq++
	return b
}

func (c *coder) appendWithdrawn(b []byte, seq uint32) []byte {
	if seq == c.seq {
		b = append(b, isWithdrawn)
	} else {
		b = appendVarint(append(b, isWithdrawn|hasSkip), seq-c.seq)
	}
	c.seq = seq + 1
	return b
}

// read decodes the next record. r.Data points into the input.
func (c *coder) read(in *input, r *record, annex Annex) {
	mask := in.bytes(1)[0]
	if mask&hasSkip != 0 {
		c.seq += in.varint(window)
	}
	if r.withdrawn = mask&isWithdrawn != 0; r.withdrawn {
		r.Frame, r.seq, in.bad = frame.Frame{}, c.seq, in.bad || mask&^(isWithdrawn|hasSkip) != 0
		c.seq++
		return
	}
	if mask&hasKind != 0 {
		c.kind.bus, c.kind.flags = frame.Bus(in.varint(math.MaxUint16)), frame.Flags(in.varint(math.MaxUint32))
		b := in.bytes(2)
		c.kind.order, c.kind.priority, c.kind.hops = frame.Order(b[0]>>4), b[0]&0x0F, b[1]
	}
	if mask&hasAddresses != 0 {
		for i := range c.addresses {
			c.addresses[i] = in.varint(math.MaxUint32)
		}
	}
	if mask&hasStream != 0 {
		c.origin.Gateway, c.origin.Stream = be.Uint32(in.bytes(4)), be.Uint32(in.bytes(4))
	}
	if mask&hasOriginSeq != 0 {
		c.origin.Seq = be.Uint32(in.bytes(4))
	}
	if mask&hasLifetime != 0 {
		c.lifetime = in.varint(math.MaxUint32)
	}
	r.seq, r.Origin = c.seq, c.origin
	r.Bus, r.Flags, r.Priority, r.Hops, r.Order = c.kind.bus, c.kind.flags, c.kind.priority, c.kind.hops, c.kind.order
	r.Src, r.Dst, r.Aux = c.addresses[0], c.addresses[1], c.addresses[2]
	// Zero means "not set" in both times, and a virtual clock can get there.
	r.Entered, r.Deadline = notZero(c.sent-frame.Time(in.varint(math.MaxUint32))*frame.Time(time.Microsecond)), 0
	if c.lifetime != 0 {
		r.Deadline = notZero(r.Entered + frame.Time(c.lifetime)*frame.Time(time.Microsecond))
	}
	if mask&inAnnex == 0 {
		r.ID = in.varint(math.MaxUint32)
		r.Data = in.bytes(int(in.varint(frame.MaxPayload)))
	} else if annex == nil || !annex.Get(&r.Frame) {
		in.bad = true
	}
	c.seq++
	c.origin.Seq++
}

func notZero(t frame.Time) frame.Time {
	if t == 0 {
		return -1
	}
	return t
}

// input yields zeros after its first error, so that a record needs one check.
type input struct {
	rest []byte
	bad  bool
}

var zeros [frame.MaxPayload]byte

func (in *input) bytes(n int) []byte {
	if n > len(in.rest) {
		in.bad = true
		return zeros[:n]
	}
	b := in.rest[:n:n]
	in.rest = in.rest[n:]
	return b
}

func (in *input) varint(limit uint32) uint32 {
	n, size := binary.Uvarint(in.rest)
	if size <= 0 || n > uint64(limit) {
		in.bad = true
		return 0
	}
	in.rest = in.rest[size:]
	return uint32(n)
}
