package sdk

import (
	"cmp"
	"hash/maphash"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/due"
)

// ValueType is the kind of number that a named value holds.
type ValueType string

// The types of values. The whole numbers have up to 64 bits.
const (
	BoolValue  ValueType = "bool"
	IntValue   ValueType = "int"
	UintValue  ValueType = "uint"
	FloatValue ValueType = "float"
)

// Direction says which way a named value goes, as the gateway sees it.
type Direction string

// The directions.
const (
	In    Direction = "in"  // the port delivers it
	Out   Direction = "out" // the port takes it
	InOut Direction = "both"
	// Either is for a server's value that its clients write, unless a route sets it; see PortSpec.Targets.
	Either Direction = "either"
)

// ValueInfo declares one named value of a port whose bus is frame.Values. A config calls it
// PORT.NAME, and the port by its index in PortInfo.Values.
type ValueInfo struct {
	Name      string    `json:"name"`
	Type      ValueType `json:"type"`
	Unit      string    `json:"unit,omitempty"`
	Direction Direction `json:"direction"`
}

// MaxValues is how many named values a port may have.
const MaxValues = 1 << 16

// RepeatEvery returns how often the port repeats a value that is still good.
func (p *PortInfo) RepeatEvery() time.Duration {
	return time.Duration(cmp.Or(max(p.RepeatMillis, 0), 250)) * time.Millisecond
}

// portValues is what the Host keeps for a port with named values.
type portValues struct {
	port string

	given   []givenValue // by index
	waiting []int        // given, and not yet with the core
	repeats due.List
	scratch frame.Frame

	taken     []*TakenValue          // by index, and then those that the port did not declare
	byName    map[uint64]*TakenValue // by a hash, as comparing the text would cost a cache miss
	last      *TakenValue
	lapses    due.List
	unsettled *Outgoing
	// inSet says that the last value in the queue has more to follow. The port gets none before
	// they have come, or before setWait is over, which is 0 until it has asked.
	inSet   bool
	setWait frame.Time
}

type givenValue struct {
	frame.Value
	goodUntil, repeatAt frame.Time
	waits               bool
}

// TakenValue is the newest that is known of a value which routes send to the port.
type TakenValue struct {
	frame.Value
	// Index is the place in PortInfo.Values. With AnyValue, other values get the numbers that follow.
	Index int
	Name  frame.ValueName
	// Deadline is when the value turns Bad, unless it comes again.
	Deadline frame.Time

	values *portValues
	flow   frame.Flow
	watch  uint8
	// follower came after this value last time, under that key of byName.
	follower    *TakenValue
	followerKey uint64
}

var nameSeed = maphash.MakeSeed()

func newPortValues(port string, info *PortInfo) *portValues {
	p := &portValues{port: port, given: make([]givenValue, len(info.Values)), byName: map[uint64]*TakenValue{}}
	all := make([]TakenValue, len(info.Values))
	for i, declared := range info.Values {
		v := &all[i]
		*v = TakenValue{Index: i, Name: frame.ValueName{Message: port, Name: declared.Name, Unit: declared.Unit}, values: p}
		if p.taken = append(p.taken, v); declared.Direction != In {
			p.byName[maphash.String(nameSeed, v.Name.String())] = v
			if own := maphash.String(nameSeed, declared.Name); p.byName[own] == nil { // a value declared as "Engine.Speed" takes that signal
				p.byName[own] = v
			}
		}
	}
	return p
}

// DeliverValue passes a value that the device gave now to the routes. The SDK repeats it
// until goodFor has passed, and then marks it Bad, as it does for NaN and when the port closes.
// The values of one Poll act together: no step uses some of them without the others.
func (h *Host) DeliverValue(index int, number frame.Number, goodFor time.Duration) {
	if !number.Finite() {
		h.WithdrawValue(index)
		return
	}
	now := h.Now()
	h.giveValue(index, frame.Value{Number: number, Quality: frame.Good, Time: now}).goodUntil = now.Add(goodFor)
}

// ConfirmValue keeps a delivered value good for longer, without making it new. It returns false
// if the value is Bad already, and then changes nothing.
func (h *Host) ConfirmValue(index int, goodFor time.Duration) bool {
	v, now := &h.values.given[index], h.Now()
	if v.Quality != frame.Good || now > v.goodUntil {
		return false
	}
	v.Time, v.goodUntil = now, now.Add(goodFor)
	return true
}

// WithdrawValue marks a value Bad now, as when its device has failed.
func (h *Host) WithdrawValue(index int) {
	if v := h.values.given[index].Value; v.Quality != frame.Bad || v.Time == 0 {
		h.giveValue(index, frame.Value{Time: cmp.Or(v.Time, h.Now())})
	}
}

func (h *Host) giveValue(index int, value frame.Value) *givenValue {
	v := &h.values.given[index]
	if v.waits {
		h.FlushValues() // so that a short pulse is not lost
	}
	v.Value, v.waits, h.values.waiting = value, true, append(h.values.waiting, index)
	return v
}

// FlushValues ends a set of values that act together, for a Poll that delivers several sets.
func (h *Host) FlushValues() {
	p := h.values
	if len(p.waiting) == 0 {
		return
	}
	now := h.Now()
	for n, index := range p.waiting {
		v, f := &p.given[index], &p.scratch
		v.waits, v.More, f.Entered, f.Deadline = false, n+1 < len(p.waiting), now, 0
		if v.Quality == frame.Good {
			f.Deadline, v.repeatAt = v.goodUntil, min(now.Add(h.info.RepeatEvery()), v.goodUntil.Add(1))
			if f.Deadline < now.Add(2*h.info.RepeatEvery()) { // a confirmation must get there in time
				v.repeatAt = min(v.repeatAt, now.Add(max(f.Deadline.Sub(now)/2, shortestRepeat)))
			}
			p.repeats.Set(index, v.repeatAt)
		}
		f.SetValue(&p.taken[index].Name, v.Value)
		h.Deliver(f)
	}
	p.waiting = p.waiting[:0]
}

const (
	shortestRepeat = 20 * time.Millisecond
	// longestSetWait is for a set whose last value was lost, or filtered.
	longestSetWait = 5 * time.Millisecond
)

// awaitsSet keeps a port from serving or writing one half of a set that comes in two batches.
func (p *portValues) awaitsSet(now frame.Time) bool {
	if p.inSet && p.setWait == 0 {
		p.setWait = now.Add(longestSetWait)
	}
	return p.inSet && now < p.setWait
}

// TakeValue returns the next value that has come for the port, or has turned Bad because it
// did not come again in time, or nil. A port that takes values calls it in every Poll until it
// returns nil, and does not use Host.Queue. Values that belong together come in one Poll.
// The frame counts as sent, unless Drop is called.
func (h *Host) TakeValue(now frame.Time) *TakenValue {
	p, queue := h.values, h.Queue()
	p.settle()
	for index, ok := p.lapses.Pop(now); ok; index, ok = p.lapses.Pop(now) {
		switch v, next := p.taken[index], queue.waiting.newestOf(p.taken[index].flow); {
		case v.Quality == frame.Bad:
		case next != nil && !next.Expired(now): // it is the port that is late
			p.lapses.Set(index, cmp.Or(next.Deadline, now).Add(1))
		default:
			v.Quality, v.Repeat = frame.Bad, false
			return v
		}
	}
	if queue.Len() > 0 && p.awaitsSet(now) {
		return nil
	}
	for o := queue.Take(now); o != nil; o = queue.Take(now) {
		key := maphash.Bytes(nameSeed, o.ValueKey())
		v := p.find(key)
		if v == nil && h.info.AnyValue && len(p.taken) < MaxValues {
			v = &TakenValue{Index: len(p.taken), Name: o.ValueName(), values: p}
			p.taken, p.byName[key] = append(p.taken, v), v
		}
		if v == nil {
			o.Drop("unknown_value")
			continue
		}
		if v.Index >= len(p.given) && string(o.ValueUnit()) != v.Name.Unit {
			v.Name.Unit = string(o.ValueUnit())
		}
		v.Value, v.Deadline, v.flow, v.watch, p.unsettled = o.Value(), cmp.Or(o.Deadline, frame.Never), o.Flow(), o.Watch, o
		p.lapses.Set(v.Index, v.Deadline.Add(1))
		return v
	}
	p.setWait = 0
	return nil
}

// find tries first what came next last time. Values mostly keep their order, and a large map does
// not fit the processor's cache.
func (p *portValues) find(key uint64) *TakenValue {
	last := p.last
	if last != nil && last.follower != nil && last.followerKey == key {
		p.last = last.follower
	} else if p.last = p.byName[key]; last != nil {
		last.follower, last.followerKey = p.last, key
	}
	return p.last
}

// Drop counts the frame that TakeValue has just returned as lost, under a lower_snake_case reason.
func (v *TakenValue) Drop(reason string) {
	if p := v.values; p.unsettled != nil {
		p.unsettled.Drop(reason)
		p.unsettled = nil
	}
}

// Value returns what TakeValue last gave for an index, with the quality Bad if that is past
// its deadline or nothing has come yet.
func (h *Host) Value(index int, now frame.Time) frame.Value {
	taken := h.values.taken[index]
	v := taken.Value
	if now > taken.Deadline {
		v.Quality = frame.Bad
	}
	return v
}

func (p *portValues) settle() {
	if p.unsettled != nil {
		p.unsettled.Sent()
		p.unsettled = nil
	}
}

// pollValues follows the port's Poll, and returns when there is more to do.
func (h *Host) pollValues(now frame.Time) frame.Time {
	p := h.values
	p.settle()
	h.FlushValues()
	for index, ok := p.repeats.Pop(now); ok; index, ok = p.repeats.Pop(now) {
		switch v := &p.given[index]; {
		case v.Quality == frame.Bad:
		case now > v.goodUntil:
			h.WithdrawValue(index)
		default:
			h.giveValue(index, v.Value).Repeat = true
		}
	}
	h.FlushValues()
	// While the port keeps up, it sees every change, also of a value that came twice in one batch.
	h.Queue().keepsAll = h.Queue().Len() == 0 || h.Queue().keepsAll && now < p.setWait
	next := p.repeats.Next()
	for _, at := range [...]frame.Time{p.lapses.Next(), p.setWait} {
		if at > now { // else the port is not taking values just now
			next = min(next, at)
		}
	}
	return next
}

// withdrawValues is for a port that has closed.
func (h *Host) withdrawValues() {
	h.values.settle()
	for index := range h.values.given {
		if h.values.given[index].Quality != frame.Bad {
			h.WithdrawValue(index)
		}
	}
	h.FlushValues()
}

// noteValues does for the port's own values what noteState does for other states, but only when
// they are about to be marked invalid. Each frame is then spared a second look-up.
func (r *Runner) noteValues(now frame.Time) {
	if r.host.values == nil {
		return
	}
	clear(r.states)
	for _, v := range r.host.values.taken {
		if v.Quality != frame.Bad {
			f := frame.Frame{Entered: now, Deadline: now.Add(FinishTime), Watch: v.watch}
			f.SetValue(&v.Name, v.Value)
			f.ID, f.Src = v.flow.ID, v.flow.Src
			r.noteState(&f, now)
		}
	}
}
