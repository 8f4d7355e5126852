package router

import (
	"cmp"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/core/lookup"
	"github.com/fieldgw/fieldgw/frame"
)

// tableSlice is how many entries are copied between two frames.
const tableSlice = 1024

// TableEntry is one line of a bridge's table.
type TableEntry struct {
	Bridge string    `json:"bridge"`
	Bus    frame.Bus `json:"bus"`
	Kind   string    `json:"kind"`
	Value  uint32    `json:"value"`
	Place  string    `json:"place"`
	Static bool      `json:"static"`
	// AgeMillis is the time since it was last heard, or -1 if it never was.
	AgeMillis int64  `json:"age_ms"`
	Moves     uint64 `json:"moves"`
	// Contested entries are heard in several places, so frames for them are flooded.
	Contested bool `json:"contested"`
	// Conflicts counts the times that a static entry was heard in another place, and AlsoAt
	// is the last such place.
	Conflicts uint64 `json:"conflicts,omitempty"`
	AlsoAt    string `json:"also_at,omitempty"`
	// Name is the NAME of the J1939 device that has claimed the address, if one was heard.
	Name string `json:"name,omitempty"`
}

// Table returns the entries of all bridges.
func (r *Router) Table(now frame.Time) []TableEntry {
	entries, _ := r.ReadTable(func(read func(frame.Time)) bool { read(now); return true })
	return entries
}

// ReadTable is Table for another goroutine. It hands small pieces of work to inTurn, which
// must run them as the router's own goroutine, or return false to give up.
func (r *Router) ReadTable(inTurn func(read func(now frame.Time)) bool) (entries []TableEntry, complete bool) {
	var now frame.Time
	tables, total := make([][]lookup.Entry, len(r.bridges)), 0
	for i, b := range r.bridges {
		// A list that grows is copied in one piece, during which the collector cannot stop
		// this goroutine, and keeps all others stopped. So each is made once.
		var size int
		if !inTurn(func(now frame.Time) { size = b.table.Len(now) }) {
			return nil, false
		}
		found := make([]lookup.Entry, 0, size+size/8+tableSlice)
		for next, first := 0, true; first || next != 0; first = false {
			found = slices.Grow(found, tableSlice)
			if !inTurn(func(at frame.Time) { now = at; found, next = b.table.Slice(found, next, tableSlice, at) }) {
				return nil, false
			}
		}
		// An entry that aged and was learned again meanwhile is there twice.
		slices.SortFunc(found, func(a, b lookup.Entry) int { return cmp.Or(cmp.Compare(a.Key, b.Key), cmp.Compare(b.Seen, a.Seen)) })
		tables[i] = slices.CompactFunc(found, func(a, b lookup.Entry) bool { return a.Key == b.Key })
		total += len(tables[i])
	}
	entries = make([]TableEntry, 0, total)
	for i, b := range r.bridges {
		for j := range tables[i] {
			entries = append(entries, b.describe(&tables[i][j], now))
		}
		if b.Addressing == lookup.J1939 && !inTurn(func(frame.Time) { b.addNames(tables[i], entries[len(entries)-len(tables[i]):]) }) {
			return nil, false
		}
	}
	return entries, true
}

// describe uses only what never changes in a bridge.
func (b *bridge) describe(e *lookup.Entry, now frame.Time) TableEntry {
	entry := TableEntry{Bridge: b.Name, Bus: e.Key.Bus(), Kind: e.Key.Kind(), Value: e.Key.Value(), Place: b.members[e.Place].name, Static: e.Static,
		AgeMillis: int64(now.Sub(e.Seen) / time.Millisecond), Moves: e.Moves, Contested: b.table.Contested(e, now), Conflicts: e.Conflicts}
	if e.Static && e.Seen == 0 {
		entry.AgeMillis = -1
	}
	if e.Conflicts > 0 {
		entry.AlsoAt = b.members[e.Elsewhere].name
	}
	return entry
}
