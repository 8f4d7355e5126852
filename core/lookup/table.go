// Package lookup keeps a bridge's table of where stations and producers are. It
// knows keys, places and ages, and errs towards "unknown", for which a bridge floods.
//
// The forwarding loop owns a table, so no call but Entries takes longer for a large one.
package lookup

import (
	"cmp"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

// Place is the caller's number for a segment.
type Place int32

// Nowhere is the place of what is not known.
const Nowhere Place = -1

// Entry is what a table knows of one key.
type Entry struct {
	Key    Key
	Place  Place
	Static bool
	// Seen is when the key was last heard at Place; 0 for a static one that never was.
	Seen  frame.Time
	Moves uint64
	// Conflicts counts the times that a static key was heard in another place, and
	// Elsewhere is the last such place.
	Conflicts uint64
	Elsewhere Place
	// returnedAt is when the key last went back to the place that it had left, as it
	// does where two stations share it.
	returnedAt frame.Time
}

// Counters say what a table has done.
type Counters struct {
	Learned uint64 `json:"learned"`
	Moved   uint64 `json:"moved"`
	Aged    uint64 `json:"aged"`
	// Full counts the sightings that found no room, and Conflicts those of a static
	// key in another place.
	Full      uint64 `json:"table_full"`
	Conflicts uint64 `json:"static_conflicts"`
}

// sweepSize is how many entries one call removes at most.
const sweepSize = 2048

// Table maps keys to places. It is for one goroutine.
type Table struct {
	Counters Counters
	ageing   time.Duration
	capacity int
	pinned   []Entry
	static   map[Key]int // positions in pinned
	learned  store
}

// New returns a table that learns up to capacity keys, and forgets them after ageing.
func New(capacity int, ageing time.Duration) *Table {
	return &Table{ageing: ageing, capacity: capacity, static: map[Key]int{}, learned: newStore()}
}

// Pin enters a key that never ages or moves.
func (t *Table) Pin(key Key, place Place) {
	if n := t.learned.find(key); n != nil {
		t.learned.remove(n)
	}
	at, known := t.static[key]
	if !known {
		at, t.static[key], t.pinned = len(t.pinned), len(t.pinned), append(t.pinned, Entry{})
	}
	t.pinned[at] = Entry{Key: key, Place: place, Static: true}
}

func (t *Table) expired(n *node, now frame.Time) bool { return now.Sub(n.seen) > t.ageing }

// holds reports whether a learned entry is neither forgotten nor too old.
func (t *Table) holds(n *node, now frame.Time) bool {
	return n.list != nil && n.list.place != Nowhere && !t.expired(n, now)
}

// Learn notes that key was heard at place.
func (t *Table) Learn(key Key, place Place, now frame.Time) {
	if at, known := t.static[key]; known {
		if e := &t.pinned[at]; e.Place == place {
			e.Seen = now
		} else {
			e.Conflicts, e.Elsewhere = e.Conflicts+1, place
			t.Counters.Conflicts++
		}
		return
	}
	n := t.learned.find(key)
	if n != nil && !t.holds(n, now) {
		t.discard(n)
		n = nil
	}
	switch {
	case n == nil:
		// A full table keeps what it has: a flood of new keys then costs only their being
		// flooded, and pushes out nothing that is in use.
		if t.learned.count >= t.capacity {
			t.sweep(now, 2)
		}
		if t.learned.count >= t.capacity {
			t.Counters.Full++
			return
		}
		n = t.learned.add(key, place)
		t.Counters.Learned++
	case n.list.place == place:
		n.moveTo(n.list)
	default:
		if (n.previous != nil && n.previous.place == place) || t.recent(n.returnedAt, now) {
			n.returnedAt = now
		}
		n.previous = n.list
		n.moveTo(t.learned.listAt(place))
		n.moves++
		t.Counters.Moved++
	}
	n.seen = now
}

func (t *Table) discard(n *node) {
	if n.list.place != Nowhere {
		t.Counters.Aged++
	}
	t.learned.remove(n)
}

// sweep removes up to most entries that are forgotten or too old.
func (t *Table) sweep(now frame.Time, most int) {
	for _, l := range t.learned.lists {
		for ; most > 0 && l.count > 0 && !t.holds(l.oldest(), now); most-- {
			t.discard(l.oldest())
		}
	}
}

func (t *Table) recent(at, now frame.Time) bool { return at != 0 && now.Sub(at) <= t.ageing }

// Contested reports whether the entry has been going back and forth between places.
func (t *Table) Contested(e *Entry, now frame.Time) bool { return t.recent(e.returnedAt, now) }

// Find returns where key is, or Nowhere if that is not known or not one place.
func (t *Table) Find(key Key, now frame.Time) Place {
	if at, known := t.static[key]; known {
		return t.pinned[at].Place
	}
	if n := t.learned.find(key); n != nil && t.holds(n, now) && !t.recent(n.returnedAt, now) {
		return n.list.place
	}
	return Nowhere
}

// Forget removes the learned entries for whose place gone returns true.
func (t *Table) Forget(gone func(Place) bool) {
	t.learned.renumber(func(place Place) Place {
		if gone(place) {
			return Nowhere
		}
		return place
	})
}

// Inherit takes over what old has learned, which leaves old empty. moved translates its
// places, or gives Nowhere. Only a table that was made smaller takes time for each entry.
func (t *Table) Inherit(old *Table, moved func(Place) Place, now frame.Time) {
	t.Counters, t.learned, old.learned = old.Counters, old.learned, newStore()
	t.learned.renumber(moved)
	if t.learned.count > 0 {
		for i := range t.pinned {
			if n := t.learned.find(t.pinned[i].Key); n != nil {
				t.learned.remove(n)
			}
		}
	}
	t.sweep(now, t.learned.count-t.capacity)
	for t.learned.count > t.capacity {
		for _, l := range t.learned.lists {
			if l.count > 0 && t.learned.count > t.capacity {
				t.learned.remove(l.oldest())
			}
		}
	}
}

// Len returns the number of entries that have not expired. When thousands expire at once,
// it takes several calls to catch up.
func (t *Table) Len(now frame.Time) int {
	t.sweep(now, sweepSize)
	count := len(t.pinned)
	for _, l := range t.learned.lists {
		if l.place != Nowhere {
			count += l.count
		}
	}
	return count
}

// Slice appends the entries at up to n positions from start on, and returns the next start,
// or 0 at the end. An entry keeps its position for as long as it lasts, so the table may
// change between two calls.
func (t *Table) Slice(entries []Entry, start, n int, now frame.Time) (_ []Entry, next int) {
	size := len(t.pinned) + t.learned.positions()
	for next = start; next < min(start+n, size); next++ {
		if next < len(t.pinned) {
			entries = append(entries, t.pinned[next])
		} else if n := t.learned.at(next - len(t.pinned)); t.holds(n, now) {
			entries = append(entries, Entry{Key: n.key, Place: n.list.place, Seen: n.seen, Moves: n.moves, returnedAt: n.returnedAt})
		}
	}
	if next >= size {
		return entries, 0
	}
	return entries, next
}

// Entries returns the entries that have not expired, sorted by key.
func (t *Table) Entries(now frame.Time) []Entry {
	entries, _ := t.Slice(make([]Entry, 0, t.Len(now)), 0, len(t.pinned)+t.learned.positions(), now)
	slices.SortFunc(entries, func(a, b Entry) int { return cmp.Compare(a.Key, b.Key) })
	return entries
}
