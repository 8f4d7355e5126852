// Package frame defines the unit that fieldgw forwards, with its text form
// (Parse, String) and its wire form between the core and a driver (AppendRecord,
// ReadRecord).
//
// A frame is an event or a state. Events (a CAN frame, a message) are queued and
// each is delivered once. States (a DP image, a WorldFIP variable) have the State
// flag and are named by ID: a newer one replaces an older one that is still
// waiting. A state is good only until its Deadline, so its producer repeats it
// even when it has not changed, and its consumer stops serving it after that.
package frame

import "hash/fnv"

// MaxPayload is the longest Data of any frame.
const MaxPayload = 2048

// MaxPriority is the most urgent Priority.
const MaxPriority = 7

// SafeWatch is the Watch of a frame that brings a safe state, and so is never withdrawn.
const SafeWatch = 0xFF

// Flags qualify a frame.
type Flags uint32

// Flags for every bus.
const (
	State     Flags = 1 << iota // newest wins, per ID
	HasSrc                      // Src is meaningful; bridges learn from it
	HasDst                      // Dst names one station; without it the frame is for all
	Invalid                     // a state whose source has no good value
	Confirmed                   // the bus's acknowledged service is to be used
)

// Flags for CAN.
const (
	Extended Flags = 1 << (8 + iota) // 29-bit identifier
	Remote                           // RTR; Data holds as many zeros as are requested
	FD                               // CAN FD
	BRS                              // FD: data phase at the faster rate
	ESI                              // FD: the sender is error-passive
)

// Order says how a frame waits in an egress queue.
type Order uint8

// The queue orders.
const (
	PortOrder Order = iota // whatever the port is configured for
	FIFO                   // order of arrival
	ByRank                 // lowest Rank first; order of arrival within one rank
	Newest                 // replaces a waiting frame of the same Flow
)

// OrderNames are the config's words for FIFO, ByRank and Newest.
func OrderNames() []string { return []string{"fifo", "priority", "newest"} }

// OrderNamed returns the order with that name, or PortOrder.
func OrderNamed(name string) Order {
	for i, known := range OrderNames() {
		if name == known {
			return FIFO + Order(i)
		}
	}
	return PortOrder
}

// Origin identifies a frame among all gateways, so that a second copy and a
// frame that has come full circle can be recognised. The core fills it in; link
// drivers carry it unchanged. The zero value means "not assigned".
type Origin struct {
	Gateway uint32 // GatewayID of the gateway where it entered
	Stream  uint32 // chosen at random by that gateway; Seq counts within it
	Seq     uint32
}

// GatewayID derives the number that stands for a gateway's name: its 32-bit
// FNV-1a hash, with 0 replaced by 1.
func GatewayID(name string) uint32 {
	h := fnv.New32a()
	_, _ = h.Write([]byte(name)) // a hash never fails
	return max(h.Sum32(), 1)
}

// Frame is one event or state. Use field names in literals: fields may be added.
type Frame struct {
	Bus Bus
	// Peer is used on link ports only: the sender of a received frame or the
	// target of an outgoing one, as a position in the port's peer list, from 1.
	Peer  uint16
	Flags Flags
	ID    uint32
	Src   uint32
	Dst   uint32
	// Aux is a word whose meaning depends on the bus; see the Bus constants.
	Aux      uint32
	Priority uint8 // 0 (normal) to MaxPriority
	Hops     uint8 // links crossed so far; the core counts them
	Order    Order
	Watch    uint8 // the core's number for a source that a notify watches, or 0; drivers ignore it
	Origin   Origin
	Entered  Time // when the first gateway received it, on this machine's clock
	Deadline Time // it must not reach a wire after this; 0 until the core sets it
	Data     []byte
}

// Has reports whether all the given flags are set.
func (f *Frame) Has(flags Flags) bool { return f.Flags&flags == flags }

// Expired reports whether the frame is past its deadline.
func (f *Frame) Expired(now Time) bool { return f.Deadline != 0 && now > f.Deadline }

// CopyFrom makes f equal to src, reusing f's own payload buffer.
func (f *Frame) CopyFrom(src *Frame) {
	data := append(f.Data[:0], src.Data...)
	*f = *src
	f.Data = data
}

// Clone returns a copy that shares no memory with f.
func (f *Frame) Clone() Frame {
	var c Frame
	c.CopyFrom(f)
	return c
}

// Flow names the frames that carry successive values of the same thing.
type Flow struct {
	Bus          Bus
	kind         uint16
	ID, Src, Dst uint32
}

// Flow returns the frame's flow: its bus, identifier, format and addresses.
func (f *Frame) Flow() Flow {
	const distinct = State | HasSrc | HasDst | Extended | Remote
	return Flow{Bus: f.Bus, kind: uint16(f.Flags & distinct), ID: f.ID, Src: f.Src, Dst: f.Dst}
}

// Rank orders frames by urgency, lowest first: by Priority, then, on CAN, as
// bus arbitration would.
func (f *Frame) Rank() uint64 {
	rank := uint64(^f.Priority) << 32
	if f.Bus == CAN {
		rank |= uint64(arbitrationBits(f))
	}
	return rank
}
