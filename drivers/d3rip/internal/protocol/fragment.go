package protocol

import "encoding/binary"

// A NonRealTime body:
//
//	node(1) packet(1) total length(2) fragments(1) number from 1(1) length(2) data
const FragmentHeaderSize = 8

// The levels of non-real-time traffic. A High packet may pass between two fragments
// of a Normal one, so each level is cut and joined on its own.
const (
	Normal = iota
	High
	Levels
)

// Cutter sends one packet at a time, in fragments. The zero value is idle.
type Cutter struct {
	packet            []byte
	size              int
	id, count, number uint8
}

// Busy reports whether fragments are left.
func (c *Cutter) Busy() bool { return c.number < c.count }

// Start takes a copy of a packet, which must fit 255 fragments of size bytes each.
func (c *Cutter) Start(packet []byte, size int) {
	c.packet, c.size = append(c.packet[:0], packet...), size
	c.id, c.count, c.number = c.id+1, uint8((len(packet)+size-1)/size), 0
}

// AppendNext appends the body that carries the next fragment.
func (c *Cutter) AppendNext(b []byte, node uint8) []byte {
	data := c.packet[int(c.number)*c.size:]
	data = data[:min(len(data), c.size)]
	c.number++
	b = binary.BigEndian.AppendUint16(append(b, node, c.id), uint16(len(c.packet)))
	b = binary.BigEndian.AppendUint16(append(b, c.count, c.number), uint16(len(data)))
	return append(b, data...)
}

// Joiner puts one sender's packets of one level together. The zero value is empty.
type Joiner struct {
	packet            []byte
	total             int
	id, count, number uint8
	lastSlot          int64
	// Abandoned counts the packets that were begun and never completed.
	Abandoned uint64
}

// Add takes a NonRealTime frame of that slot. It returns the packet that this
// completes, valid until the next call, or nil.
func (j *Joiner) Add(f *Frame, slot int64) ([]byte, error) {
	b := f.Body
	if len(b) <= FragmentHeaderSize || b[0] != f.Sender || int(binary.BigEndian.Uint16(b[6:])) != len(b)-FragmentHeaderSize {
		return nil, ErrFragment
	}
	id, total, count, number, data := b[1], int(binary.BigEndian.Uint16(b[2:])), b[4], b[5], b[FragmentHeaderSize:]
	if number == 1 && count > 0 {
		j.abandon()
		j.packet, j.id, j.total, j.count, j.number = j.packet[:0], id, total, count, 0
	}
	size := len(j.packet) + len(data)
	if j.number >= j.count || id != j.id || total != j.total || count != j.count || number != j.number+1 ||
		size > total || (number == count) != (size == total) {
		j.abandon()
		return nil, ErrFragment
	}
	j.packet, j.number, j.lastSlot = append(j.packet, data...), number, slot
	if number < count {
		return nil, nil
	}
	return j.packet, nil
}

// Expire abandons a packet whose latest fragment came before the slot. Call it well
// within 256 of the sender's turns, after which packet numbers repeat.
func (j *Joiner) Expire(slot int64) {
	if j.lastSlot < slot {
		j.abandon()
	}
}

func (j *Joiner) abandon() {
	if j.number > 0 && j.number < j.count {
		j.Abandoned++
	}
	j.number, j.count = 0, 0
}
