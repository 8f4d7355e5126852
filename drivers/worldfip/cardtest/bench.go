package cardtest

import (
	"bytes"
	"cmp"
	"errors"
	"time"

	"github.com/fieldgw/fieldgw/drivers/worldfip"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

// A side's identifiers are these, with its station number as the low byte.
const (
	shortID     = 0x0600 // 2 bytes and a status
	longID      = 0x0700 // the longest value with a status
	bareID      = 0x0800 // the longest value, which has none
	aperiodicID = 0x0900
	slotID      = 0x0A00
	polledID    = 0x0B00
)

// side is one card, with all that it has reported.
type side struct {
	worldfip.Card
	bench   *bench
	station uint8
	// longest has the size of each kind of long variable, and of a message under 0.
	longest map[uint16]int

	values   map[uint16][]value
	sent     map[uint16]uint32
	messages []worldfip.Message
	outcomes []worldfip.Outcome
}

type value struct {
	data      []byte
	refreshed bool
	at        frame.Time
}

func (s *side) VariableReceived(id uint16, data []byte, refreshed bool, at frame.Time) {
	if at < s.bench.started || at > frame.Now() {
		s.bench.t.Errorf("variable 0x%04X arrived at %d, which is not a frame.Time of this test", id, at)
	}
	s.values[id] = append(s.values[id], value{bytes.Clone(data), refreshed, at})
}

func (s *side) VariableSent(id uint16, serial uint32) { s.sent[id] = serial }

func (s *side) MessageReceived(m worldfip.Message, _ frame.Time) {
	m.Data, m.Deadline = bytes.Clone(m.Data), 0
	s.messages = append(s.messages, m)
}

func (s *side) MessageDone(outcome worldfip.Outcome) { s.outcomes = append(s.outcomes, outcome) }

func (s *side) id(kind uint16) uint16 { return kind | uint16(s.station) }

func (s *side) address() uint32 { return uint32(s.station) << 8 }

// latest returns the last value of a variable; the zero value if none has arrived.
func (s *side) latest(id uint16) value {
	if all := s.values[id]; len(all) > 0 {
		return all[len(all)-1]
	}
	return value{}
}

// eagerLoop lets a card try its descriptors at every poll.
type eagerLoop struct{}

func (eagerLoop) Watch(int, sdk.Events) {}
func (eagerLoop) Ready(int) sdk.Events  { return sdk.Readable | sdk.Writable }
func (eagerLoop) Wake()                 {}

// reporter is the part of testing.T that the suite uses.
type reporter interface {
	Helper()
	Errorf(format string, args ...any)
	Fatalf(format string, args ...any)
	Cleanup(func())
}

// bench is two loaded cards on one bus.
type bench struct {
	t       reporter
	started frame.Time
	sides   []*side
}

// slots says how the table lets the cards send messages, besides on request.
type slots int

const (
	noSlots slots = iota
	periodicSlots
	polledSlots
)

func newBench(t reporter, rig Rig, slots slots) *bench {
	b := &bench{t: t, started: frame.Now()}
	for i, open := range []worldfip.Opener{rig.Arbitrator, rig.Station} {
		card, err := open(eagerLoop{})
		if err != nil {
			t.Fatalf("open: %v", err)
		}
		t.Cleanup(func() {
			if err := card.Close(); err != nil {
				t.Errorf("Close: %v", err)
			}
		})
		s := &side{Card: card, bench: b, station: uint8(i + 1), longest: rig.longest(), values: map[uint16][]value{}, sent: map[uint16]uint32{}}
		if err := card.Load(rig.setup(s.station, slots)); err != nil {
			t.Fatalf("Load: %v", err)
		}
		b.sides = append(b.sides, s)
	}
	b.until("Counters.Frames to rise on both cards", func() bool {
		return b.sides[0].Counters().Frames > 0 && b.sides[1].Counters().Frames > 0
	})
	return b
}

// can returns the abilities of the arbitrator (0) or the station (1).
func (r Rig) can(side int) *worldfip.Abilities {
	all := worldfip.AllAbilities()
	return cmp.Or([]*worldfip.Abilities{r.ArbitratorCan, r.StationCan}[side], &all)
}

// longest returns the largest sizes that both cards take.
func (r Rig) longest() map[uint16]int {
	value, message := 126, 256
	for side := range 2 {
		value, message = min(value, cmp.Or(r.can(side).MaxValue, value)), min(message, cmp.Or(r.can(side).MaxMessage, message))
	}
	return map[uint16]int{longID: min(value, 125), bareID: value, 0: message}
}

// setup returns the Setup of station 1, the arbitrator, or of station 2.
func (r Rig) setup(station uint8, slots slots) *worldfip.Setup {
	bit := time.Second / time.Duration(r.Bitrate)
	microcycle := 20_000 * bit
	fixed, _ := r.can(int(station) - 1).Rate(r.Bitrate)
	longest := r.longest()
	s := &worldfip.Setup{Bitrate: r.Bitrate, Turnaround: cmp.Or(fixed.Turnaround, 40*bit), Silence: cmp.Or(fixed.Silence, 240*bit),
		Retries: 1, MaxMessage: longest[0], Station: station}
	table := &worldfip.Table{Microcycle: microcycle, MessageEnd: microcycle, AperiodicEnd: microcycle, Synchronous: true, PaddingID: 0xFFFF}
	var scans []worldfip.Scan
	for _, owner := range []uint16{1, 2} {
		for _, v := range []worldfip.Variable{
			{ID: shortID, Size: 2, Status: true, Periodic: true}, {ID: longID, Size: longest[longID], Status: true, Periodic: true},
			{ID: bareID, Size: longest[bareID], Periodic: true}, {ID: aperiodicID, Size: 2, Status: true},
		} {
			v.ID, v.Produced = v.ID|owner, owner == uint16(station)
			if s.Variables = append(s.Variables, v); v.Periodic {
				scans = append(scans, worldfip.Scan{ID: v.ID})
			}
		}
		switch slots {
		case periodicSlots:
			s.MessageIDs, scans = []uint16{slotID | uint16(station)}, append(scans, worldfip.Scan{ID: slotID | owner, Message: true})
		case polledSlots:
			s.MessageIDs, table.Polled = []uint16{polledID | uint16(station)}, append(table.Polled, polledID|owner)
		}
	}
	if slots != noSlots { // nothing is left to announce a message on
		s.Variables, scans = nil, keepMessages(scans)
	}
	if table.Cycles = [][]worldfip.Scan{scans}; station == 1 {
		s.Table = table
	}
	return s
}

func keepMessages(scans []worldfip.Scan) (kept []worldfip.Scan) {
	for _, scan := range scans {
		if scan.Message {
			kept = append(kept, scan)
		}
	}
	return kept
}

// until polls both cards until the condition holds.
func (b *bench) until(what string, condition func() bool) {
	b.t.Helper()
	for start := time.Now(); ; time.Sleep(time.Millisecond) {
		for _, s := range b.sides {
			if _, err := s.Poll(frame.Now(), s); err != nil {
				b.t.Fatalf("Poll on station %d: %v", s.station, err)
			}
		}
		if condition() {
			return
		} else if time.Since(start) > sdktest.Patience {
			b.t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// call repeats a service call for as long as the card is busy.
func (b *bench) call(what string, call func() error) {
	b.t.Helper()
	err := call()
	if errors.Is(err, worldfip.ErrBusy) {
		b.until("room for "+what, func() bool { err = call(); return !errors.Is(err, worldfip.ErrBusy) })
	}
	if err != nil {
		b.t.Fatalf("%s: %v", what, err)
	}
}

func (b *bench) write(s *side, v worldfip.Value) {
	b.t.Helper()
	v.Data = bytes.Clone(v.Data)
	b.call("WriteVariable", func() error { return s.WriteVariable(v) })
	clear(v.Data) // the card must have copied it
}

func (b *bench) send(s *side, m worldfip.Message) {
	b.t.Helper()
	m.Data = bytes.Clone(m.Data)
	b.call("SendMessage", func() error { return s.SendMessage(m) })
	clear(m.Data)
}

// awaitValue waits until a variable arrives refreshed and with that content.
func (b *bench) awaitValue(s *side, id uint16, data []byte) {
	b.t.Helper()
	b.until("a written value to arrive", func() bool { v := s.latest(id); return v.refreshed && bytes.Equal(v.data, data) })
}

// passCycles waits for a few more scans of what from produces.
func (b *bench) passCycles(from, to *side) {
	b.t.Helper()
	id := from.id(shortID)
	wanted := len(to.values[id]) + 3
	b.until("a periodic variable to be repeated", func() bool { return len(to.values[id]) >= wanted })
}
