package protocol

import (
	"cmp"
	"encoding/binary"
	"slices"
)

// A state block, with times relative to the slot that it describes:
//
//	turn(2) entries(2), then for each entry in queue order:
//	node(1) channel(1) kind(1) zero(1) from(2, signed) due(2, signed) eligible(2) deadline(2)
const (
	stateHeaderSize = 4
	entrySize       = 12
)

// entry is a queued request, to be served in a slot from from and before due.
type entry struct {
	Request
	from, due int64
}

func compareEntries(a, b entry) int {
	return cmp.Or(cmp.Compare(a.due, b.due), cmp.Compare(a.from, b.from),
		cmp.Compare(a.Node, b.Node), cmp.Compare(a.Channel, b.Channel), cmp.Compare(a.Kind, b.Kind))
}

// state is what every node holds a copy of, at the start of a slot.
type state struct {
	slot  int64
	turn  int     // position in the rotation
	queue []entry // sorted by compareEntries
}

func (s *state) copyFrom(other *state) {
	s.slot, s.turn, s.queue = other.slot, other.turn, append(s.queue[:0], other.queue...)
}

// reset depends on nothing but the slot, so nodes that start together agree.
func (s *state) reset(c *Config, slot int64) {
	s.slot, s.turn, s.queue = slot, 0, s.queue[:0]
	for _, t := range c.Tasks {
		if t.Kind == Standing {
			s.insert(t.Request, slot+modulo(int64(t.Offset)-slot, int64(t.Eligible)))
		}
	}
}

func (s *state) insert(r Request, from int64) {
	e := entry{r, from, from + r.Window()}
	at, _ := slices.BinarySearchFunc(s.queue, e, compareEntries)
	s.queue = slices.Insert(s.queue, at, e)
}

func (s *state) holds(r Request) bool {
	return slices.ContainsFunc(s.queue, func(e entry) bool { return e.Request == r })
}

// head returns the position of the entry that this slot serves, or -1.
func (s *state) head(c *Config) int {
	if !c.mayBeRealTime(s.slot) {
		return -1
	}
	return slices.IndexFunc(s.queue, func(e entry) bool { return e.from <= s.slot })
}

// Owner says who may send in a slot.
type Owner struct {
	Node uint8
	// Channel is 0 in a slot of the rotation.
	Channel uint8
}

func (s *state) owner(c *Config) Owner {
	if head := s.head(c); head >= 0 {
		return Owner{s.queue[head].Node, s.queue[head].Channel}
	}
	return Owner{Node: c.Rotation[s.turn]}
}

// step ends the slot, given what its owner sent, and reports whether the request
// that it served was overdue.
func (s *state) step(c *Config, data bool, carried []Request) (overdue bool) {
	if head := s.head(c); head < 0 {
		s.turn = (s.turn + 1) % len(c.Rotation)
	} else {
		e := s.queue[head]
		overdue = s.slot >= e.due
		s.queue = slices.Delete(s.queue, head, head+1)
		if e.Kind == Standing {
			s.insert(e.Request, e.from+int64(e.Eligible))
		} else if e.Kind == Wait && !data {
			s.insert(e.Request, s.slot+int64(e.Eligible))
		}
	}
	for _, r := range carried {
		if !s.holds(r) {
			s.insert(r, s.slot+int64(r.Eligible))
		}
	}
	s.slot++
	return overdue
}

// bringTo turns a checkpoint into the state for a later slot.
func (s *state) bringTo(c *Config, slot int64) {
	if c.Replay {
		for i := range s.queue {
			s.queue[i].from += slot - s.slot
			s.queue[i].due += slot - s.slot
		}
		s.slot = slot
	}
	for s.slot < slot {
		s.step(c, false, nil)
	}
}

// plausible reports whether the configuration could have led to the state. An
// admitted one leaves nothing overdue, so a state from the wire cannot claim a run
// of slots by being far behind.
func (s *state) plausible(c *Config) bool {
	if s.turn < 0 || s.turn >= len(c.Rotation) || !slices.IsSortedFunc(s.queue, compareEntries) {
		return false
	}
	for _, e := range s.queue {
		if e.due-e.from != e.Window() || e.from > s.slot+int64(e.Eligible) || e.due < s.slot {
			return false
		}
	}
	known := 0
	for _, t := range c.Tasks {
		if s.holds(t.Request) {
			known++
		} else if t.Kind == Standing {
			return false
		}
	}
	return known == len(s.queue)
}

func (s *state) appendBlock(b []byte) []byte {
	be := binary.BigEndian
	b = be.AppendUint16(be.AppendUint16(b, uint16(s.turn)), uint16(len(s.queue)))
	for _, e := range s.queue {
		b = append(b, e.Node, e.Channel, uint8(e.Kind), 0)
		b = be.AppendUint16(be.AppendUint16(b, uint16(e.from-s.slot)), uint16(e.due-s.slot))
		b = be.AppendUint16(be.AppendUint16(b, e.Eligible), e.Deadline)
	}
	return b
}

func (s *state) readBlock(c *Config, b []byte, slot int64) bool {
	be := binary.BigEndian
	if len(b) < stateHeaderSize || len(b) != stateHeaderSize+entrySize*int(be.Uint16(b[2:])) {
		return false
	}
	s.slot, s.turn, s.queue = slot, int(be.Uint16(b)), s.queue[:0]
	for b = b[stateHeaderSize:]; len(b) > 0; b = b[entrySize:] {
		s.queue = append(s.queue, entry{
			Request: Request{b[0], b[1], Kind(b[2]), be.Uint16(b[8:]), be.Uint16(b[10:])},
			from:    slot + int64(int16(be.Uint16(b[4:]))),
			due:     slot + int64(int16(be.Uint16(b[6:]))),
		})
	}
	return s.plausible(c)
}

// MaxTasks returns how many requests fit the state in a frame with such a body.
func MaxTasks(bodySize int) int { return (bodySize - checkpointSize - stateHeaderSize) / entrySize }
