package match

import (
	"math/bits"
	"slices"

	"github.com/fieldgw/fieldgw/frame"
)

// Index finds which of many matches select a frame. Its cost grows with the number
// of different masks, and of conditions that the frame's identifier or addresses
// do not rule out; not with the number of matches. It is for one goroutine.
type Index struct {
	entries            []entry
	byID, bySrc, byDst tries
	byGroup            tries
	always             []int32
	candidates, found  []int32
	// selectsAll says that every match is nil, so that always is the answer.
	selectsAll bool
}

// entry is one condition of one match. The condition is nil where being found in
// the index is all that it asks.
type entry struct {
	match     int32
	condition *Condition
}

// NewIndex indexes matches, any of which may be nil.
func NewIndex(matches []*Match) *Index {
	x := &Index{selectsAll: !slices.ContainsFunc(matches, func(m *Match) bool { return m != nil })}
	for i, m := range matches {
		if m == nil {
			x.add(int32(i), &Condition{})
			continue
		}
		for _, c := range m.Conditions {
			x.add(int32(i), c)
		}
	}
	return x
}

func (x *Index) add(match int32, c *Condition) {
	position, rest := int32(len(x.entries)), *c
	switch {
	case c.PGN != nil:
		x.byGroup.addAll(c.PGN, position)
		if c.asksOnlyForGroup() {
			rest = Condition{}
		}
	case c.ID != nil:
		x.byID.addAll(c.ID, position)
		rest.ID = nil
	case c.Dst != nil:
		x.byDst.addAll(c.Dst, position)
		rest.Dst = nil
	case c.Src != nil:
		x.bySrc.addAll(c.Src, position)
		rest.Src = nil
	default:
		x.always = append(x.always, position)
	}
	e := entry{match: match}
	if rest.Bus != frame.AnyBus || rest.FlagMask != 0 || rest.Length != nil || rest.Data != nil || rest.Except != nil {
		e.condition = &rest // a condition on an address always has a FlagMask
	}
	x.entries = append(x.entries, e)
}

// Find returns the positions of the matches that select f, in ascending order. The
// result is valid until the next call.
func (x *Index) Find(f *frame.Frame) []int32 { return x.find(f, nil, true) }

func (x *Index) find(f *frame.Frame, s *Sessions, inDoubt bool) []int32 {
	if x.selectsAll {
		return x.always
	}
	candidates := x.candidates[:0]
	if len(x.always) > 0 {
		candidates = append(candidates, x.always...)
	}
	if x.byID != nil {
		candidates = x.byID.find(f.ID, candidates)
	}
	if x.bySrc != nil || x.byDst != nil {
		candidates = x.byDst.find(f.Dst, x.bySrc.find(f.Src, candidates))
	}
	if x.byGroup != nil {
		candidates = x.findGroups(f, s, candidates)
	}
	found := x.found[:0]
	for _, position := range candidates {
		if e := &x.entries[position]; e.condition == nil || e.condition.matches(f, s, inDoubt) {
			found = append(found, e.match)
		}
	}
	if len(found) > 1 {
		slices.Sort(found)
		found = slices.Compact(found)
	}
	x.candidates, x.found = candidates, found
	return found
}

// tries holds one trie for each mask in use.
type tries []trie

// trie maps ranges of numbers to values, four bits a level. A range is entered at
// the highest slots that it covers whole, so overlapping ranges cost no more than
// separate ones.
type trie struct {
	mask  uint32
	shift int // of the root's four bits
	nodes [][16]slot
	cells []cell
}

type slot struct{ child, cell int32 } // 0 is none

// cell is a link in a slot's list of values.
type cell struct{ value, next int32 }

func (ts *tries) addAll(s *Set, value int32) {
	for _, term := range s.Terms {
		ts.add(term, value)
	}
}

func (ts *tries) add(term Term, value int32) {
	i := slices.IndexFunc(*ts, func(t trie) bool { return t.mask == term.Mask })
	if i < 0 {
		i = len(*ts)
		*ts = append(*ts, trie{mask: term.Mask, nodes: make([][16]slot, 1), cells: make([]cell, 1)})
	}
	t := &(*ts)[i]
	for bits.Len32(term.High) > t.shift+4 { // the old root becomes the new root's first child
		t.nodes = append(t.nodes, t.nodes[0])
		t.nodes[0] = [16]slot{{child: int32(len(t.nodes) - 1)}}
		t.shift += 4
	}
	t.enter(0, t.shift, 0, term, value)
}

func (t *trie) enter(node int32, shift int, base uint32, term Term, value int32) {
	for digit := range uint32(16) {
		low := base | digit<<shift
		high := low | (1<<shift - 1)
		switch s := &t.nodes[node][digit]; {
		case high < term.Low || low > term.High:
		case low >= term.Low && high <= term.High:
			t.cells = append(t.cells, cell{value, s.cell})
			s.cell = int32(len(t.cells) - 1)
		default:
			if s.child == 0 {
				s.child = int32(len(t.nodes))
				t.nodes = append(t.nodes, [16]slot{})
			}
			t.enter(t.nodes[node][digit].child, shift-4, low, term, value)
		}
	}
}

// walk yields the first cell of each slot on n's path that has any.
func (t *trie) walk(n uint32, yield func(cell int32) bool) {
	if n &= t.mask; n>>t.shift > 15 {
		return
	}
	for node, shift := int32(0), t.shift; ; shift -= 4 {
		s := t.nodes[node][n>>(shift&31)&15]
		if (s.cell != 0 && !yield(s.cell)) || s.child == 0 {
			return
		}
		node = s.child
	}
}

func (ts tries) find(n uint32, values []int32) []int32 {
	for i := range ts {
		t := &ts[i]
		t.walk(n, func(c int32) bool {
			for ; c != 0; c = t.cells[c].next {
				values = append(values, t.cells[c].value)
			}
			return true
		})
	}
	return values
}

func (ts tries) holds(n uint32) (held bool) {
	for i := 0; i < len(ts) && !held; i++ {
		ts[i].walk(n, func(int32) bool { held = true; return false })
	}
	return held
}
