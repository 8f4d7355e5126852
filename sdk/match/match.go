// Package match selects frames by the conditions that a config gives, and finds
// quickly which of many rules select a frame.
package match

import (
	"math"

	"github.com/fieldgw/fieldgw/frame"
)

// Match selects frames: those that meet any of its conditions. A nil *Match
// selects every frame.
type Match struct {
	Conditions []*Condition
	index      *Index // for a long list
	usesGroups bool
}

// Condition is one table of a match. A frame must meet all that is set.
type Condition struct {
	Bus frame.Bus
	// A nil set allows any value.
	ID, Src, Dst, Length *Set
	// The flags in FlagMask must be as in Flags.
	FlagMask, Flags frame.Flags
	// From DataAt on, the payload's bits in DataMask must be as in Data.
	DataAt         int
	Data, DataMask []byte
	Except         *Match
	// PGN holds J1939 parameter groups.
	PGN *Set

	// grouped is set for a condition with a PGN, and for its exceptions. Their keys src and
	// dst are those of the group's messages, whichever way a frame about them goes.
	grouped          bool
	sender, receiver *Set
}

// Matches reports whether f is selected. Of a J1939 group it selects the frames that
// begin a message; Allows and Denies also follow its sessions and requests.
func (m *Match) Matches(f *frame.Frame) bool { return m.selects(f, nil, true) }

// selects gives the answer inDoubt for a frame that may or may not belong to a selected message.
func (m *Match) selects(f *frame.Frame, s *Sessions, inDoubt bool) bool {
	if m == nil {
		return true
	}
	if m.index != nil {
		return len(m.index.find(f, s, inDoubt)) > 0
	}
	for _, c := range m.Conditions {
		if c.matches(f, s, inDoubt) {
			return true
		}
	}
	return false
}

func (c *Condition) matches(f *frame.Frame, s *Sessions, inDoubt bool) bool {
	if (c.Bus != frame.AnyBus && c.Bus != f.Bus) || f.Flags&c.FlagMask != c.Flags {
		return false
	}
	if c.grouped {
		if selected, isMessage := c.matchesGroup(f, s, inDoubt); !selected {
			return false
		} else if !isMessage { // the other keys are about a message's frame, and this is none
			return (inDoubt || c.ID == nil && c.Length == nil && len(c.Data) == 0) && (c.Except == nil || !c.Except.selects(f, s, !inDoubt))
		}
	}
	if !c.ID.Contains(f.ID) || !c.Src.Contains(f.Src) || !c.Dst.Contains(f.Dst) || !c.Length.Contains(uint32(len(f.Data))) {
		return false
	}
	if len(c.Data) > 0 {
		if len(f.Data) < c.DataAt+len(c.Data) || f.Has(frame.Remote) {
			return false
		}
		for i, want := range c.Data {
			if f.Data[c.DataAt+i]&c.DataMask[i] != want {
				return false
			}
		}
	}
	return c.Except == nil || !c.Except.selects(f, s, !inDoubt)
}

// Term is the numbers whose bits in Mask lie from Low to High. A value or a range
// has a full mask; a value with a mask has Low equal to High.
type Term struct{ Low, High, Mask uint32 }

// Set is a set of identifiers, addresses or lengths. A nil *Set holds them all.
type Set struct {
	Terms []Term
	tries tries // for a long list
}

// shortList is how many entries are searched faster one by one than by an index.
const shortList = 8

func newSet(terms []Term) *Set {
	s := &Set{Terms: terms}
	if len(terms) > shortList {
		for _, term := range terms {
			s.tries.add(term, 0)
		}
	}
	return s
}

// Contains reports whether n is in the set.
func (s *Set) Contains(n uint32) bool { return s == nil || s.contains(n) }

func (s *Set) contains(n uint32) bool {
	if s.tries != nil {
		return s.tries.holds(n)
	}
	for _, term := range s.Terms {
		if masked := n & term.Mask; masked >= term.Low && masked <= term.High {
			return true
		}
	}
	return false
}

// Bounds returns numbers that no member is below or above.
func (s *Set) Bounds() (low, high uint32) {
	if s == nil {
		return 0, math.MaxUint32
	}
	low = math.MaxUint32
	for _, term := range s.Terms {
		low, high = min(low, term.Low), max(high, term.High|^term.Mask)
	}
	return low, high
}
