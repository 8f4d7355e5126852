package lookup

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

// twin answers from the whole history of sightings.
type twin struct {
	ageing    time.Duration
	static    map[Key]Place
	sightings []sighting
}

type sighting struct {
	key   Key
	place Place
	at    frame.Time
}

func (w *twin) find(key Key, now frame.Time) Place {
	if place, pinned := w.static[key]; pinned {
		return place
	}
	place, before := Nowhere, Nowhere
	var seen, returned frame.Time
	for _, s := range w.sightings {
		if s.key != key {
			continue
		}
		if s.at.Sub(seen) > w.ageing {
			place, before, returned = Nowhere, Nowhere, 0
		}
		if s.place != place {
			if s.place == before || (returned != 0 && s.at.Sub(returned) <= w.ageing) {
				returned = s.at
			}
			before, place = place, s.place
		}
		seen = s.at
	}
	if now.Sub(seen) > w.ageing || (returned != 0 && now.Sub(returned) <= w.ageing) {
		return Nowhere
	}
	return place
}

func TestTableAgreesWithItsHistory(t *testing.T) {
	const keys, ageing = 12, 100
	for seed := range uint64(100) {
		random := rand.New(rand.NewPCG(seed, 0))
		capacity := []int{keys, 4}[seed%2]
		table, naive := New(capacity, ageing), twin{ageing: ageing, static: map[Key]Place{Address(frame.PROFIBUS, 0): 2}}
		table.Pin(Address(frame.PROFIBUS, 0), 2)
		for now := frame.Time(1000); now < 4000; now += frame.Time(1 + random.IntN(9)) {
			key := Address(frame.PROFIBUS, random.Uint32N(keys))
			if random.IntN(2) == 0 {
				place, refused := Place((key.Value()+random.Uint32N(12)/10*random.Uint32N(3))%3), table.Counters.Full
				if table.Learn(key, place, now); table.Counters.Full == refused {
					naive.sightings = append(naive.sightings, sighting{key, place, now})
				} else if capacity == keys {
					t.Fatalf("seed %d: a table with room for every key is full", seed)
				}
			}
			if got, want := table.Find(key, now), naive.find(key, now); got != want {
				t.Fatalf("seed %d: %v at %d is in %d, want %d", seed, key, now, got, want)
			}
			if random.IntN(20) == 0 && table.Len(now) > capacity+1 {
				t.Fatalf("seed %d: %d entries", seed, table.Len(now))
			}
		}
	}
}

func TestAFullTableKeepsWhatItHasUntilThatAges(t *testing.T) {
	table, first, second := New(1, time.Second), Identifier(1, false), Identifier(1, true)
	table.Learn(first, 0, 1)
	table.Learn(second, 1, 2)
	if table.Find(first, 2) != 0 || table.Find(second, 2) != Nowhere {
		t.Errorf("a full table took a new key: %v", table.Entries(2))
	}
	later := frame.Time(2 * time.Second)
	table.Learn(second, 1, later)
	if table.Find(second, later) != 1 || table.Counters != (Counters{Learned: 2, Aged: 1, Full: 1}) {
		t.Errorf("entries %v, counters %+v", table.Entries(later), table.Counters)
	}
}

func TestAddressing(t *testing.T) {
	const none = -1
	for _, c := range []struct {
		addressing Addressing
		frame      string
		src, dst   int
	}{
		{J1939, "18EA2180#00EE00", 0x80, 0x21}, // a request to one node
		{J1939, "18EAFF80#00EE00", 0x80, none}, // to all
		{J1939, "0CF00400#00", 0x00, none},     // a broadcast group
		{J1939, "18EE2180#00", 0x80, none},     // an address claim
		{J1939, "18EA21FE#00EE00", none, 0x21}, // from the null address
		{J1939, "123#00", none, none},
		{CANopen, "605#40", none, 5},
		{CANopen, "585#43", 5, none},
		{CANopen, "705#05", 5, none},
		{CANopen, "705#R1", none, 5},
		{CANopen, "000#0105", none, 5},
		{CANopen, "000#0100", none, none},
		{CANopen, "205#00", none, none}, // a PDO may have any consumer
		{Plain, "605#40", none, none},
	} {
		f, _ := frame.Parse(c.frame)
		c.addressing.Mark(&f)
		src, dst := none, none
		if f.Has(frame.HasSrc) {
			src = int(f.Src)
		}
		if f.Has(frame.HasDst) {
			dst = int(f.Dst)
		}
		if src != c.src || dst != c.dst {
			t.Errorf("%s %s: from %d to %d, want %d to %d", c.addressing, c.frame, src, dst, c.src, c.dst)
		}
	}
}

func filled(entries int) *Table {
	table := New(entries, time.Minute)
	for id := range uint32(entries) {
		table.Learn(Identifier(id, true), Place(id%2), 1)
	}
	return table
}

func TestSlicesGiveEachLastingEntryOnceWhileTheTableChanges(t *testing.T) {
	const entries, size = 5000, 100
	table, seen := filled(entries), map[Key]int{}
	table.Pin(Identifier(7, false), 1)
	table.Forget(func(place Place) bool { return place == 1 })
	for start, id := 0, uint32(entries); ; id++ {
		var slice []Entry
		if slice, start = table.Slice(nil, start, size, 2); len(slice) > size {
			t.Fatalf("a slice has %d entries", len(slice))
		}
		for _, e := range slice {
			seen[e.Key]++
		}
		if start == 0 {
			break
		}
		table.Learn(Identifier(id, true), 1, 2)
		table.Learn(Identifier(id%entries&^1, true), 2, 2)
	}
	for id := range uint32(entries) {
		if got, want := seen[Identifier(id, true)], int(1-id%2); got != want {
			t.Fatalf("identifier %d came %d times, want %d", id, got, want)
		}
	}
	if seen[Identifier(7, false)] != 1 {
		t.Error("the static entry is missing")
	}
}

func TestNoCallWalksALargeTable(t *testing.T) {
	const entries = 20 * sweepSize
	table := filled(entries)
	table.Forget(func(place Place) bool { return place == 1 })
	if table.learned.count != entries || table.Find(Identifier(1, true), 2) != Nowhere || table.Len(2) != entries/2 {
		t.Fatalf("after Forget, %d are stored and %d counted", table.learned.count, table.Len(2))
	}
	later := frame.Time(time.Hour)
	for before := table.learned.count; before > 0; before = table.learned.count {
		if table.Len(later); before-table.learned.count != sweepSize {
			t.Fatalf("one call removed %d of %d", before-table.learned.count, before)
		}
	}
	if table.Counters.Aged != entries/2 {
		t.Errorf("%d aged, and %d were forgotten before", table.Counters.Aged, entries/2)
	}
}

func TestInherit(t *testing.T) {
	swapped := func(place Place) Place { return 1 - place }
	table := New(100, time.Minute)
	table.Pin(Identifier(2, true), 5)
	table.Inherit(filled(10), swapped, 2)
	table.Learn(Identifier(2, true), 0, 3)
	if got := table.Entries(3); len(got) != 10 || got[0].Place != 1 || got[1].Place != 0 || got[2].Place != 5 || got[2].Conflicts != 1 {
		t.Errorf("%+v", got)
	}
	small := New(3, time.Minute)
	if small.Inherit(filled(10), swapped, 2); small.Len(2) != 3 {
		t.Errorf("a table for 3 has %d", small.Len(2))
	}
}
