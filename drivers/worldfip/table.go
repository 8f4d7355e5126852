package worldfip

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/drivers/worldfip/internal/wire"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

const (
	maxMicrocycles = 4096
	// A table without periods has as many of idleMicrocycle as the longest message needs.
	idleMicrocycle = 5 * time.Millisecond
)

// schedule is the placing of the periodic transactions, from which the Table is made.
type schedule struct {
	microcycle, periodicEnd time.Duration
	entries                 []entry
	// busy is the longest that each microcycle's periodic window takes.
	busy []time.Duration
}

// entry is one periodic transaction.
type entry struct {
	Scan
	options      *sdk.Table
	period, cost time.Duration
}

// readTable reads the arbitrator's options and builds its table, which is nil if
// that cannot be done.
func readTable(t *sdk.Table, p *plan) (*schedule, *Table) {
	s, timing := &schedule{}, p.setup.timing()
	table := &Table{Synchronous: t.Bool("synchronous", true), PaddingID: uint16(t.ID("padding_id", maxID, maxID))}
	for _, v := range p.variables {
		if v.ID == table.PaddingID {
			v.options.Errorf("id", "0x%04X is the padding identifier; choose another, or set padding_id", v.ID)
		}
		if v.Periodic {
			s.entries = append(s.entries, entry{Scan{ID: v.ID}, v.options, v.period, timing.WorstVariable(v.content())})
		}
	}
	s.readSlots(t, &p.setup, table)
	cycles := s.readCycle(t, (timing.WorstMessage(p.setup.MaxMessage)/idleMicrocycle+1)*idleMicrocycle)
	table.Microcycle = s.microcycle
	table.AperiodicEnd = t.Duration("aperiodic_end", s.microcycle, 0, s.microcycle)
	table.MessageEnd = t.Duration("message_end", table.AperiodicEnd, 0, table.AperiodicEnd)
	s.periodicEnd = t.Duration("periodic_end", s.microcycle, 0, s.microcycle)
	if cycles == 0 || !s.place(table, cycles) {
		return s, nil
	}
	s.checkWindows(t, p, table)
	return s, table
}

func (s *schedule) readSlots(t *sdk.Table, setup *Setup, table *Table) {
	var slotIDs []uint16
	for _, slot := range named(t, "message_slot") {
		slot.Require("id")
		id := readID(slot, "id")
		slotIDs = append(slotIDs, id)
		if !slot.Has("period") {
			refuse(slot, "offset", "it is for a slot with a period")
			refuse(slot, "size", "it is for a slot with a period")
			table.Polled = append(table.Polled, id)
			continue
		}
		cost := setup.timing().WorstMessage(slot.Int("size", setup.MaxMessage, 0, setup.MaxMessage))
		slot.Has("offset") // it is read when the microcycle is known
		if period := slot.Duration("period", 0, minPeriod, maxPeriod); period > 0 {
			s.entries = append(s.entries, entry{Scan{ID: id, Message: true}, slot, period, cost})
		}
	}
	for _, id := range setup.MessageIDs {
		if !slices.Contains(slotIDs, id) {
			t.Errorf("message_id", "no message_slot has the identifier 0x%04X, so it would never be polled", id)
		}
	}
}

func gcd(a, b time.Duration) time.Duration {
	for b != 0 {
		a, b = b, a%b
	}
	return a
}

// readCycle fixes the microcycle, and returns how many make a macrocycle, or 0.
func (s *schedule) readCycle(t *sdk.Table, withoutPeriods time.Duration) int {
	var common time.Duration
	for _, e := range s.entries {
		common = gcd(common, e.period)
	}
	s.microcycle = t.Duration("microcycle", cmp.Or(common, withoutPeriods), minPeriod, maxPeriod)
	cycles := time.Duration(1)
	for _, e := range s.entries {
		every := e.period / s.microcycle
		if e.period%s.microcycle != 0 {
			e.options.Errorf("period", "%v is not a multiple of the microcycle, %v", e.period, s.microcycle)
			return 0
		}
		if cycles *= every / gcd(cycles, every); cycles > maxMicrocycles {
			e.options.Errorf("period", "with %v the macrocycle has more than %d microcycles of %v; choose periods that are multiples of one another",
				e.period, maxMicrocycles, s.microcycle)
			return 0
		}
	}
	return int(cycles)
}

// place puts each entry into the first microcycles that have room: those with an
// offset first, then by period. It returns whether all fit.
func (s *schedule) place(table *Table, cycles int) bool {
	s.busy, table.Cycles = make([]time.Duration, cycles), make([][]Scan, cycles)
	rank := func(e entry) time.Duration {
		if e.options.Has("offset") {
			return e.period - maxPeriod
		}
		return e.period
	}
	slices.SortStableFunc(s.entries, func(a, b entry) int { return cmp.Compare(rank(a), rank(b)) })
	for _, e := range s.entries {
		phase, ok := s.findPhase(e)
		if !ok {
			return false
		}
		for i := phase; i < cycles; i += int(e.period / s.microcycle) {
			s.busy[i] += e.cost
			table.Cycles[i] = append(table.Cycles[i], e.Scan)
		}
	}
	return true
}

func (s *schedule) findPhase(e entry) (int, bool) {
	every := int(e.period / s.microcycle)
	first, last := 0, every-1
	if e.options.Has("offset") {
		offset := e.options.Duration("offset", 0, 0, e.period-s.microcycle)
		if offset%s.microcycle != 0 {
			e.options.Errorf("offset", "%v is not a multiple of the microcycle, %v", offset, s.microcycle)
			return 0, false
		}
		first = int(offset / s.microcycle)
		last = first
	}
	var mostRoom time.Duration
	for phase := first; phase <= last; phase++ {
		room := s.periodicEnd
		for i := phase; i < len(s.busy); i += every {
			room = min(room, s.periodicEnd-s.busy[i])
		}
		if room >= e.cost {
			return phase, true
		}
		mostRoom = max(mostRoom, room)
	}
	e.options.Errorf("period", "the table does not fit: this needs %v every %v, and at most %v of the %v periodic window is free "+
		"(all entries need %.0f %% of the bus); lengthen periods, shorten values or raise the bit rate",
		e.cost, e.period, mostRoom, s.periodicEnd, 100*s.load())
	return 0, false
}

// checkWindows reports aperiodic traffic that no microcycle has time for.
func (s *schedule) checkWindows(t *sdk.Table, p *plan, table *Table) {
	timing, lightest := p.setup.timing(), slices.Min(s.busy)
	if needed, room := timing.WorstMessage(p.setup.MaxMessage), max(0, table.MessageEnd-lightest); room < needed {
		report := t.Warnf
		if len(table.Polled) > 0 {
			report = t.Errorf
		}
		report("", "no aperiodic message can be sent: one of %d bytes may take %v, and the longest message window is %v; "+
			"lower max_message or retries, or lengthen the window", p.setup.MaxMessage, needed, room)
	}
	needed, room := max(timing.WorstRequestList(), timing.WorstVariable(wire.MaxValue)), max(0, table.AperiodicEnd-lightest)
	for _, v := range p.variables {
		if !v.Periodic && room < needed {
			v.options.Errorf("", "it would never be scanned: an aperiodic transaction may take %v, and the longest window for one is %v", needed, room)
		}
	}
}

func (s *schedule) load() (share float64) {
	for _, e := range s.entries {
		share += float64(e.cost) / float64(e.period)
	}
	return share
}

// longestGap bounds the time between two scans of an entry. Its place in the
// periodic window varies with what precedes it, and with who answers.
func (s *schedule) longestGap(e entry) time.Duration {
	if len(s.busy) == 0 {
		return e.period
	}
	return e.period + max(0, slices.Max(s.busy)-e.cost)
}

// Timing implements medium.Cyclic.
func (p *plan) Timing() (medium.Timing, bool) {
	s := p.schedule
	if s == nil {
		return medium.Timing{}, false
	}
	timing := medium.Timing{Cycle: s.microcycle, Load: s.load(), Assumptions: []string{
		fmt.Sprintf("The table has %d microcycles of %v, and every station turns around within %v.", len(s.busy), s.microcycle, p.setup.Turnaround),
		"The load is that of the periodic windows, with the longest message and every retry in each message slot.",
	}}
	for _, e := range s.entries {
		timing.Cycle = max(timing.Cycle, s.longestGap(e))
	}
	return timing, true
}

// Service implements medium.Scheduled. Only periodic variables have a bound. A station
// does not know the table, so it allows for a scan anywhere within the period.
func (p *plan) Service(f *frame.Frame) medium.Service {
	for _, v := range p.variables {
		if !f.Has(frame.State) || uint32(v.ID) != f.ID || !v.Periodic {
			continue
		}
		delay := 2 * v.period
		if s := p.schedule; s != nil {
			cost := p.setup.timing().WorstVariable(v.content())
			delay = s.longestGap(entry{period: v.period, cost: cost}) + cost
		}
		return medium.Service{Class: v.name, Period: v.period, Bytes: v.Size, Cost: v.Size, Delay: delay}
	}
	return medium.Service{Class: "aperiodic"}
}
