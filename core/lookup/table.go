// Package lookup keeps a bridge's table of where stations and producers are. It
// knows keys, places and ages, and errs towards "unknown", for which a bridge floods.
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
	// returnedAt is when the key last went back to the place that it had left, as it
	// does where two stations share it.
	returnedAt frame.Time
	previous   Place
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

// Table maps keys to places. It is for one goroutine.
type Table struct {
	Counters Counters
	ageing   time.Duration
	capacity int
	entries  map[Key]*Entry
	spare    []*Entry
	learned  int
	// oldest is a time before which no learned entry was last seen.
	oldest frame.Time
}

// New returns a table that learns up to capacity keys, and forgets them after ageing.
func New(capacity int, ageing time.Duration) *Table {
	return &Table{ageing: ageing, capacity: capacity, entries: map[Key]*Entry{}}
}

// Pin enters a key that never ages or moves.
func (t *Table) Pin(key Key, place Place) {
	if e := t.entries[key]; e != nil && !e.Static {
		t.learned--
	}
	t.entries[key] = &Entry{Key: key, Place: place, Static: true}
}

func (t *Table) expired(e *Entry, now frame.Time) bool {
	return !e.Static && now.Sub(e.Seen) > t.ageing
}

// Learn notes that key was heard at place.
func (t *Table) Learn(key Key, place Place, now frame.Time) {
	e := t.entries[key]
	if e != nil && t.expired(e, now) {
		t.Counters.Aged++
		t.remove(e)
		e = nil
	}
	switch {
	case e == nil:
		if t.add(Entry{Key: key, Place: place, Seen: now, previous: Nowhere}, now) {
			t.Counters.Learned++
		}
	case e.Place == place:
		e.Seen = now
	case e.Static:
		t.Counters.Conflicts++
	default:
		if e.previous == place || t.Contested(e, now) {
			e.returnedAt = now
		}
		e.previous, e.Place, e.Seen = e.Place, place, now
		e.Moves++
		t.Counters.Moved++
	}
}

// add keeps what it has when the table is full: a flood of new keys then costs
// only their being flooded, and pushes out nothing that is in use.
func (t *Table) add(entry Entry, now frame.Time) bool {
	// The margin spaces the sweeps where entries expire one after another.
	if t.learned >= t.capacity && now.Sub(t.oldest) > t.ageing+t.ageing/16 {
		t.sweep(now)
	}
	if t.learned >= t.capacity {
		t.Counters.Full++
		return false
	}
	var e *Entry
	if n := len(t.spare); n > 0 {
		e, t.spare = t.spare[n-1], t.spare[:n-1]
	} else {
		e = new(Entry)
	}
	*e = entry
	t.entries[e.Key] = e
	t.learned++
	t.oldest = min(t.oldest, e.Seen)
	return true
}

func (t *Table) remove(e *Entry) {
	delete(t.entries, e.Key)
	t.spare = append(t.spare, e)
	t.learned--
}

func (t *Table) sweep(now frame.Time) {
	t.oldest = now
	for _, e := range t.entries {
		if t.expired(e, now) {
			t.Counters.Aged++
			t.remove(e)
		} else if !e.Static {
			t.oldest = min(t.oldest, e.Seen)
		}
	}
}

// Contested reports whether the entry has been going back and forth between places.
func (t *Table) Contested(e *Entry, now frame.Time) bool {
	return e.returnedAt != 0 && now.Sub(e.returnedAt) <= t.ageing
}

// Find returns where key is, or Nowhere if that is not known or not one place.
func (t *Table) Find(key Key, now frame.Time) Place {
	if e := t.entries[key]; e != nil && !t.expired(e, now) && !t.Contested(e, now) {
		return e.Place
	}
	return Nowhere
}

// Forget removes the learned entries for whose place gone returns true.
func (t *Table) Forget(gone func(Place) bool) {
	for _, e := range t.entries {
		if !e.Static && gone(e.Place) {
			t.remove(e)
		}
	}
}

// Inherit takes over what old has learned. moved translates its places, or gives Nowhere.
func (t *Table) Inherit(old *Table, moved func(Place) Place, now frame.Time) {
	t.Counters = old.Counters
	for _, e := range old.Entries(now) {
		if e.Place = moved(e.Place); !e.Static && e.Place != Nowhere && t.entries[e.Key] == nil && t.learned < t.capacity {
			if e.previous != Nowhere {
				e.previous = moved(e.previous)
			}
			t.add(e, now)
		}
	}
}

// Len returns the number of entries that have not expired.
func (t *Table) Len(now frame.Time) int {
	if now.Sub(t.oldest) > t.ageing {
		t.sweep(now)
	}
	return len(t.entries)
}

// Entries returns the entries that have not expired, sorted by key.
func (t *Table) Entries(now frame.Time) []Entry {
	entries := make([]Entry, 0, t.Len(now))
	for _, e := range t.entries {
		entries = append(entries, *e)
	}
	slices.SortFunc(entries, func(a, b Entry) int { return cmp.Compare(a.Key, b.Key) })
	return entries
}
