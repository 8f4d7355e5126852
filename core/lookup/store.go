package lookup

import (
	"slices"

	"github.com/fieldgw/fieldgw/frame"
)

// store holds the learned entries. Each is in the list of its place, oldest first, so
// ageing looks only at the heads, and a place is forgotten by marking its list.
type store struct {
	index  map[Key]*node
	lists  []*list
	chunks []*[chunkSize]node
	spare  *node // a chain of the unused nodes
	count  int
}

const chunkSize = 64

type node struct {
	key              Key
	seen, returnedAt frame.Time
	moves            uint64
	// list is nil in an unused node. previous is the one that the key was in before.
	list, previous *list
	older, newer   *node
}

// list is a ring of nodes around its own. Its place is Nowhere once it is forgotten.
type list struct {
	ring  node
	place Place
	count int
}

func newStore() store { return store{index: map[Key]*node{}} }

func (l *list) oldest() *node { return l.ring.newer }

func (s *store) find(key Key) *node { return s.index[key] }

func (s *store) positions() int { return len(s.chunks) * chunkSize }

func (s *store) at(position int) *node { return &s.chunks[position/chunkSize][position%chunkSize] }

func (s *store) listAt(place Place) *list {
	for _, l := range s.lists {
		if l.place == place {
			return l
		}
	}
	l := &list{place: place}
	l.ring.older, l.ring.newer = &l.ring, &l.ring
	s.lists = append(s.lists, l)
	return l
}

func (s *store) renumber(moved func(Place) Place) {
	for _, l := range s.lists {
		if l.place != Nowhere {
			l.place = moved(l.place)
		}
	}
	s.lists = slices.DeleteFunc(s.lists, func(l *list) bool { return l.place == Nowhere && l.count == 0 })
}

func (s *store) add(key Key, place Place) *node {
	if s.spare == nil {
		chunk := new([chunkSize]node)
		for i := range chunk {
			chunk[i].newer, s.spare = s.spare, &chunk[i]
		}
		s.chunks = append(s.chunks, chunk)
	}
	n := s.spare
	s.spare, *n = n.newer, node{key: key}
	n.moveTo(s.listAt(place))
	s.index[key] = n
	s.count++
	return n
}

func (s *store) remove(n *node) {
	n.unlink()
	delete(s.index, n.key)
	*n, s.spare = node{newer: s.spare}, n
	s.count--
}

func (n *node) unlink() {
	n.older.newer, n.newer.older = n.newer, n.older
	n.list.count--
}

// moveTo makes n the newest of a list.
func (n *node) moveTo(l *list) {
	if n.list != nil {
		n.unlink()
	}
	n.list, n.older, n.newer = l, l.ring.older, &l.ring
	n.older.newer, l.ring.older = n, n
	l.count++
}
