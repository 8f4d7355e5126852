package pipeline

import (
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/due"
)

const (
	// handover is how long a value outlives its timeout where a held or safe value follows it.
	// Without it the port would have no value for the moment between the two.
	handover = 50 * time.Millisecond
	// maxOutbox is far above what one turn of the router can bring.
	maxOutbox = 1 << 18
)

var outboxFull = Drop("queue_full")

// valueStep sends signals as named values. It reads its sources as any translation does, but
// each value has its own time and quality, so one quiet source holds up no other.
type valueStep struct {
	// reader's inputs only hold what the last frame brought.
	reader  *translation
	outputs []*output
	// safe are the outputs that have a zero or preset.
	safe []*output

	started     bool
	timers      due.List
	nextCycle   frame.Time
	outbox      []outgoingValue
	sent        int // of outbox
	substituted bool
	// quiet is the answer of Quiet, unless a value has timed out or returned since.
	quiet []string
	moved bool
}

// output is one named value that the step sends.
type output struct {
	name   frame.ValueName
	index  int
	in     *input // nil for a constant
	source *source
	tidier
	// substitute is the zero or preset, or the constant.
	substitute frame.Number

	condition condition
	last      frame.Value // from the source; Bad until there is one
	goodUntil frame.Time

	told             frame.Value
	hasTold          bool
	toldUntil, renew frame.Time
}

type outgoingValue struct {
	*output
	value             frame.Value
	entered, deadline frame.Time
}

func (o *output) substitutes() bool { return o.in != nil && o.in.substitutes() }

// current returns the value as it stands, and until when the port may rely on it.
func (o *output) current(now frame.Time) (frame.Value, frame.Time) {
	switch {
	case o.in == nil, o.in.alive && o.condition == quiet: // a constant, or a truthful "not alive"
		return frame.Value{Number: o.substitute, Quality: frame.Good, Time: now}, frame.Never
	case o.condition == fresh && o.in.onTimeout == quietStop:
		return o.last, o.goodUntil
	case o.condition == fresh:
		return o.last, o.goodUntil.Add(handover)
	case o.substitutes():
		return frame.Value{Number: o.substitute, Quality: frame.Substitute, Time: now}, frame.Never
	case o.in.onTimeout == quietHold && o.last.Quality != frame.Bad:
		return frame.Value{Number: o.last.Number, Quality: frame.Held, Time: o.last.Time}, frame.Never
	}
	return frame.Value{Time: o.last.Time}, frame.Never
}

func (s *valueStep) start(now frame.Time) {
	if s.started {
		return
	}
	s.started, s.nextCycle = true, frame.Never
	if s.reader.cycle > 0 {
		s.nextCycle = now.Add(s.reader.cycle)
	}
	for _, o := range s.outputs {
		if o.in == nil {
			o.condition, o.goodUntil = fresh, frame.Never
			s.timers.Set(o.index, now)
			continue
		}
		if o.goodUntil = now.Add(o.in.timeout); o.in.timeout == 0 {
			o.goodUntil = now.Add(s.reader.maxAge)
		}
		s.timers.Set(o.index, o.goodUntil.Add(1))
	}
}

// Apply turns f into the first of the values that it brings. Emit gives the others.
func (s *valueStep) Apply(f *frame.Frame, c *Context) *Stop {
	if c.Trial {
		return s.try(f, c)
	}
	if s.start(c.Now); len(s.outbox) > maxOutbox {
		return outboxFull
	}
	before, stop := len(s.outbox), s.reader.offer(f, c)
	for _, source := range s.reader.fed {
		for _, in := range source.inputs {
			s.adopt(in.output, f, c.Now)
		}
	}
	switch s.endSet(before); {
	case stop != nil && (stop.Lost || len(s.outbox) == before):
		return stop
	case len(s.outbox) > before:
		s.pop(f)
		return nil
	case s.reader.send == sendCyclic:
		return merged
	}
	return unchanged
}

// brought returns what the last frame brought for an input, and clears that. A value that is not good has
// the quality Bad, and touched is false if the frame said nothing of it.
func brought(from *source, in *input, f *frame.Frame, now frame.Time) (v frame.Value, goodUntil frame.Time, touched bool) {
	taken, goodUntil := in.condition == fresh, in.goodUntil
	in.condition, in.goodUntil = awaited, frame.Never
	if !taken || goodUntil < now {
		return v, goodUntil, taken || goodUntil != frame.Never
	}
	v = frame.Value{Number: in.output.tidy(in.raw), Quality: frame.Good, Time: f.Entered}
	if !from.plain && from.value != nil && !in.alive {
		v.Quality, v.Time, v.Repeat = from.staged.Quality, from.staged.Time, from.staged.Repeat
	}
	if !v.Number.Finite() {
		v.Quality = frame.Bad
	}
	return v, goodUntil, true
}

func (s *valueStep) adopt(o *output, f *frame.Frame, now frame.Time) {
	switch v, goodUntil, touched := brought(o.source, o.in, f, now); {
	case !touched:
	case v.Quality == frame.Bad:
		o.goodUntil = min(o.goodUntil, now-1)
		s.review(o, now, false)
	default:
		s.moved = s.moved || o.condition == quiet
		o.condition, o.last, o.goodUntil = fresh, v, goodUntil
		if s.reader.send == sendOnArrival || s.differs(o, v) {
			s.tell(o, f.Entered, now, v.Repeat && !s.differs(o, v))
		}
		s.schedule(o)
	}
}

// differs reports whether the port must be told of v now. A cycle holds back numbers only.
func (s *valueStep) differs(o *output, v frame.Value) bool {
	return !o.hasTold || v.Quality != o.told.Quality || v.Number != o.told.Number && s.reader.send != sendCyclic
}

func (s *valueStep) try(f *frame.Frame, c *Context) *Stop {
	reader := s.reader.clone()
	stop := reader.offer(f, c)
	var first *output
	var value frame.Value
	for _, source := range reader.fed {
		for _, in := range source.inputs {
			if v, _, touched := brought(source, in, f, c.Now); touched && first == nil {
				first, value = in.output, v
			}
		}
	}
	if first == nil {
		return stop
	}
	f.SetValue(&first.name, value)
	return nil
}

// review applies o's timeout, and sends it if it has changed, is about to expire, or must go.
func (s *valueStep) review(o *output, now frame.Time, must bool) {
	if now > o.goodUntil && o.condition != quiet {
		o.condition, s.moved = quiet, true
	}
	if o.condition != awaited {
		v, until := o.current(now)
		if s.differs(o, v) {
			s.tell(o, now, now, false)
		} else if v.Quality != frame.Bad && (must || now >= o.renew && until > o.toldUntil) {
			s.tell(o, now, now, !must && v.Number == o.told.Number)
		}
	}
	s.schedule(o)
}

func (s *valueStep) schedule(o *output) {
	at := frame.Never
	if o.condition != quiet {
		at = o.goodUntil.Add(1)
	}
	if _, until := o.current(0); o.hasTold && o.told.Quality != frame.Bad && until > o.toldUntil {
		at = min(at, o.renew)
	}
	s.timers.Set(o.index, at)
}

func (s *valueStep) tell(o *output, entered, now frame.Time, repeat bool) {
	v, until := o.current(now)
	v.Repeat, v.More = repeat, true
	o.told, o.hasTold, o.toldUntil = v, true, min(until, entered.Add(s.reader.maxAge))
	o.renew = max(renewal(now, o.toldUntil), now.Add(shortestInterval))
	s.outbox = append(s.outbox, outgoingValue{o, v, entered, o.toldUntil})
}

// endSet closes the set of values that began at that place in the outbox.
func (s *valueStep) endSet(start int) {
	if len(s.outbox) > start {
		s.outbox[len(s.outbox)-1].value.More = false
	}
}

func (s *valueStep) pop(f *frame.Frame) {
	next := &s.outbox[s.sent]
	f.Entered, f.Deadline, f.Priority, f.Origin, f.Hops = next.entered, next.deadline, 0, frame.Origin{}, 0
	f.SetValue(&next.name, next.value)
	s.substituted = next.value.Quality != frame.Good && !next.value.Repeat
	if s.sent++; s.sent == len(s.outbox) {
		s.outbox, s.sent = s.outbox[:0], 0
	}
}

func (s *valueStep) Due() frame.Time {
	if !s.started || len(s.outbox) > 0 {
		return 0
	}
	return min(s.timers.Next(), s.nextCycle)
}

func (s *valueStep) Emit(f *frame.Frame, now frame.Time) bool {
	if s.start(now); len(s.outbox) == 0 {
		if now >= s.nextCycle {
			if s.nextCycle = s.nextCycle.Add(s.reader.cycle); s.nextCycle <= now { // missed cycles are not made up for
				s.nextCycle = now.Add(s.reader.cycle)
			}
			for _, o := range s.outputs {
				s.review(o, now, true)
			}
		}
		for index, ok := s.timers.Pop(now); ok; index, ok = s.timers.Pop(now) {
			s.review(s.outputs[index], now, false)
		}
		if s.endSet(0); len(s.outbox) == 0 {
			return false
		}
	}
	s.pop(f)
	return true
}

// Safe gives the zeros and presets. The port marks all other values Bad by itself.
func (s *valueStep) Safe(n int, f *frame.Frame) bool {
	if n >= len(s.safe) {
		return false
	}
	o := s.safe[n]
	f.SetValue(&o.name, frame.Value{Number: o.substitute, Quality: frame.Substitute, More: n+1 < len(s.safe)})
	return true
}

// SafeNeverChanges spares the router from asking for thousands of safe values after each frame.
func (*valueStep) SafeNeverChanges() {}

// Lose also forgets the values that wait to be emitted, so that none follows the loss.
func (s *valueStep) Lose(from int, now frame.Time) {
	s.start(now)
	lost := func(o *output) bool { return o.in != nil && o.source.from[from] }
	s.outbox, s.sent = slices.DeleteFunc(s.outbox[:copy(s.outbox, s.outbox[s.sent:])], func(v outgoingValue) bool { return lost(v.output) }), 0
	for _, o := range s.outputs {
		if lost(o) {
			o.goodUntil, o.hasTold = min(o.goodUntil, now-1), false
			s.review(o, now, false)
		}
	}
	s.endSet(0)
}

func (s *valueStep) Resend() {
	for _, o := range s.safe {
		if o.condition == quiet {
			o.hasTold = false
			s.timers.Set(o.index, 0)
		}
	}
}

func (s *valueStep) itself() *translation { return s.reader }

func (s *valueStep) Substituted() bool { return s.substituted }

// Quiet leaves out what a "values" step has never heard, as a DBC file describes more than most buses carry.
func (s *valueStep) Quiet() (sources []string, target string) {
	if !s.moved {
		return s.quiet, s.reader.target.Name
	}
	var previous *source
	for _, o := range s.outputs {
		if o.condition == quiet && o.source != previous && (s.reader.target.set != nil || o.last.Quality != frame.Bad) {
			sources, previous = append(sources, o.source.Name), o.source
		}
	}
	slices.Sort(sources)
	s.quiet, s.moved = slices.Compact(sources), false
	return s.quiet, s.reader.target.Name
}
