package match

import (
	"iter"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/protocol/j1939"
)

// Examples yields some frames that the match selects, from the ends of its ranges, so that
// a check can try them on other rules. They are of the bus, or of CAN for frame.AnyBus.
func (m *Match) Examples(bus frame.Bus) iter.Seq[*frame.Frame] {
	const most = 64
	conditions := []*Condition{{}}
	if m != nil {
		conditions = m.Conditions
	}
	return func(yield func(*frame.Frame) bool) {
		for _, c := range conditions[:min(len(conditions), most)] {
			ids := c.exampleIDs()
			for _, id := range ids[:min(len(ids), most)] {
				if f := c.example(bus, id); m.Matches(f) && !yield(f) {
					return
				}
			}
		}
	}
}

func lowest(s *Set) uint32 {
	low, _ := s.Bounds()
	return low
}

func (c *Condition) exampleIDs() (ids []uint32) {
	switch {
	case c.ID != nil:
		for _, term := range c.ID.Terms {
			ids = append(ids, term.Low, term.High)
		}
	case c.PGN != nil:
		for _, term := range c.PGN.Terms {
			for _, pgn := range []uint32{term.Low, term.High} {
				ids = append(ids, j1939.Header{PGN: pgn, Priority: j1939.DefaultPriority, Src: uint8(lowest(c.sender)), Dst: uint8(lowest(c.receiver))}.ID())
			}
		}
	default:
		ids = []uint32{1, frame.MaxStandardID, frame.MaxExtendedID}
	}
	return ids
}

func (c *Condition) example(bus frame.Bus, id uint32) *frame.Frame {
	f := &frame.Frame{Bus: max(bus, c.Bus), Flags: c.Flags, ID: id, Src: lowest(c.Src), Dst: lowest(c.Dst)}
	if f.Bus == frame.AnyBus {
		f.Bus = frame.CAN
	}
	if f.Bus == frame.CAN && id > frame.MaxStandardID {
		f.Flags |= frame.Extended
	}
	f.Data = make([]byte, max(min(int(lowest(c.Length)), frame.MaxPayload), c.DataAt+len(c.Data)))
	copy(f.Data[c.DataAt:], c.Data)
	return f
}
