package pipeline

import (
	"math"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/formats/dbc"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/protocol/j1939"
)

// The values of the key "send".
const (
	sendOnArrival = "arrival"
	sendOnChange  = "change"
	sendCyclic    = "cycle"
	sendOnSync    = "sync"
)

// The values of the key "on_timeout".
const (
	quietStop   = "stop"
	quietHold   = "hold"
	quietZero   = "zero"
	quietPreset = "preset"
	// quietUnavailable is for J1939 targets.
	quietUnavailable = "not_available"
)

var (
	notASource      = Filter("not_a_source")
	merged          = Filter("merged")
	awaitingSources = Filter("awaiting_sources")
	sourceQuiet     = Drop("source_quiet")
	notANumber      = Drop("not_a_number")
	notAvailable    = Filter("not_available")
	notValid        = Filter("not_valid")
)

// condition is how much an input knows.
type condition uint8

const (
	// awaited lasts until the first value or the first timeout. Nothing is sent
	// meanwhile, so that a restart does not put presets between two good values.
	awaited condition = iota
	fresh
	quiet
)

// input feeds one signal of the target.
type input struct {
	from          *dbc.Signal // nil for a whole message that is watched
	alive         bool        // the target is 1 while the source gives values
	to            *dbc.Signal
	scale, offset float64
	low, high     float64
	verbatim      bool          // the bits can be copied, which keeps all 64 exact
	timeout       time.Duration // 0: until the source's deadline
	onTimeout     string
	substitute    uint64 // for zero, preset and not_available
	// stopsUnsaid is set for a named value whose on_timeout the config leaves at "stop".
	stopsUnsaid bool
	validity

	condition condition
	hasValue  bool
	goodUntil frame.Time
	// unusable says why the source's last word was no value, or is nil.
	unusable *Stop
	// output is set if the target is a named value. Its bits are then in raw, and not in an image.
	output *output
	raw    uint64
}

// source is a message that feeds inputs.
type source struct {
	*Message
	from   []bool // by position in Route.From
	inputs []*input
	// plain spares most frames a look at the Message: it has no addresses, no Unpack and no value.
	plain bool
	// parties and senders are for J1939.
	parties  parties
	senders  senders
	unpacked []byte
	staged   stagedValue
}

// takes completes the comparison that keyOf begins.
func (s *source) takes(f *frame.Frame, from int) bool {
	return (from < 0 || s.from[from]) && (s.plain || s.hasAddressesOf(f))
}

// translation keeps the payload of one target message, and sends it when it is due
// and every input has a value that may be sent.
type translation struct {
	target  *Message
	image   []byte
	sources map[messageKey][]*source
	inputs  []*input
	send    string
	cycle   time.Duration
	maxAge  time.Duration
	// groups is nil unless a source is a J1939 message.
	groups *groupIntake
	prompts
	// fed has the sources that took the last frame, and staged those whose named value waits.
	fed, staged []*source

	started   bool
	nextCycle frame.Time
	// expiry is when the first input times out. validUntil leaves out those that then hold.
	expiry, validUntil frame.Time
	awaiting, blocked  bool
	pending            bool // an input has timed out since the last frame
	substituted        bool
	// unusable says why a signal of the last frame was no value, or is nil.
	unusable *Stop

	live         bool // the last frame had values, and they are still good
	sent         []byte
	sentDeadline frame.Time
	renewAt      frame.Time
}

func (t *translation) Apply(f *frame.Frame, c *Context) *Stop {
	if c.Trial {
		t = t.clone()
	}
	stop := t.feed(f, c)
	switch {
	case stop != nil:
		return stop
	case t.unusable != nil && (t.blocked || t.pending && t.send != sendCyclic && t.changed()):
		return t.unusable // Emit sends what takes its place
	case t.blocked:
		return sourceQuiet
	case t.awaiting:
		return awaitingSources
	case t.send == sendCyclic, t.send == sendOnSync:
		return merged
	case t.send == sendOnChange && !t.changed():
		return unchanged
	}
	if len(t.sources) > 1 {
		f.Origin, f.Hops = frame.Origin{}, 0
	}
	if t.isState() {
		f.Deadline = f.Entered.Add(t.maxAge) // the source's own deadline is its input's affair
	}
	t.fill(f, c.Now)
	return nil
}

// feed gives f to the sources that it is from. It returns nil if one has taken it.
func (t *translation) feed(f *frame.Frame, c *Context) *Stop {
	t.advance(c.Now)
	stop := t.offer(f, c)
	if stop != notASource {
		t.review(c.Now)
	}
	return stop
}

// offer is feed without the clocks.
func (t *translation) offer(f *frame.Frame, c *Context) *Stop {
	if t.unusable, t.fed = nil, t.fed[:0]; c.Trial {
		t.fed = nil // a clone shares it
	}
	if f.Bus == frame.Values {
		return t.feedValue(f, c)
	}
	stop := notASource
	if t.groups != nil && j1939.Is(f) {
		if stop = t.feedGroup(f, c); !t.groups.besidePlain {
			return stop
		}
	}
	for _, s := range t.sources[keyOf(f)] {
		if s.takes(f, c.Source) {
			stop = together(stop, t.take(s, f, c.Now))
		}
	}
	return stop
}

// together returns the fate of a frame that a further source has seen.
func together(stop, result *Stop) *Stop {
	if stop == notASource || result != nil && result.Lost {
		return result
	}
	return stop
}

// take reads a source's signals from f.
func (t *translation) take(s *source, f *frame.Frame, now frame.Time) *Stop {
	if t.fed = append(t.fed, s); f.Has(frame.Invalid) {
		for _, in := range s.inputs {
			in.goodUntil = now - 1
		}
		return invalidState
	}
	data := s.payload(f)
	for _, in := range s.inputs {
		if in.from != nil && cutOff(in.from, data) {
			return tooShort
		}
	}
	stop := notASource // until a signal is on this page of a multiplexed message
	for _, in := range s.inputs {
		if in.from != nil && !in.from.Present(data) {
			continue
		}
		if stop == notASource {
			stop = nil
		}
		var raw uint64
		if raw, in.unusable = in.translate(s, data); in.unusable == notANumber {
			stop = notANumber
		} else if in.unusable != nil {
			t.unusable = in.unusable
		}
		if in.unusable != nil && !in.passesUnavailable {
			in.goodUntil = now - 1
			continue
		}
		if in.raw = raw; in.output == nil {
			in.to.Put(t.image, raw)
		}
		in.condition, in.hasValue, in.goodUntil = fresh, true, in.lifetime(f, now)
	}
	return stop
}

func (s *source) payload(f *frame.Frame) []byte {
	if s.plain || s.Unpack == nil {
		return f.Data
	}
	s.unpacked = s.Unpack(s.unpacked[:0], f.Data)
	return s.unpacked
}

// cutOff reports whether data ends before a signal that it should hold.
func cutOff(s *dbc.Signal, data []byte) bool {
	if s.Multiplexer == nil {
		return s.End() > len(data)
	}
	return cutOff(s.Multiplexer, data) || s.End() > len(data) && s.Selected(data)
}

// translate returns the target's bits, or its "not available" and why there is no value.
func (in *input) translate(s *source, data []byte) (raw uint64, unusable *Stop) {
	value := 1.0
	if in.from == nil {
		if i := slices.IndexFunc(s.inputs, (*input).spoilsMessage); i >= 0 {
			return in.unavailable, s.inputs[i].unusable
		}
	} else if raw = in.from.Raw(data); in.judged {
		if unusable = in.judge(s.Message, raw); unusable != nil {
			return in.unavailable, unusable
		}
	}
	if in.verbatim {
		return in.keepValid(raw), nil
	}
	if !in.alive {
		value = float64(in.from.Value(raw)*in.scale) + in.offset
	}
	if math.IsNaN(value) && in.to.Type != dbc.Float {
		return in.unavailable, notANumber
	}
	raw, _ = in.to.Encode(min(max(value, in.low), in.high))
	return in.keepValid(raw), nil
}

// spoilsMessage reports whether the input keeps its message from counting as alive.
func (in *input) spoilsMessage() bool { return !in.alive && in.unusable != nil }

// lifetime counts from when the first gateway received f, so time on a link counts too.
func (in *input) lifetime(f *frame.Frame, now frame.Time) frame.Time {
	if in.timeout == 0 {
		return f.Deadline
	}
	if f.Entered != 0 {
		now = f.Entered
	}
	if f.Has(frame.State) {
		return min(f.Deadline, now.Add(in.timeout))
	}
	return now.Add(in.timeout)
}

// advance starts the clocks at the first call, and notices timeouts.
func (t *translation) advance(now frame.Time) {
	if !t.started {
		t.started, t.nextCycle = true, now
		for _, in := range t.inputs {
			if in.goodUntil = now.Add(in.timeout); in.timeout == 0 {
				in.goodUntil = now.Add(t.maxAge)
			}
		}
	}
	if now > t.expiry {
		t.review(now)
	}
}

// review applies the timeouts and sums up the inputs.
func (t *translation) review(now frame.Time) {
	if t.awaiting || t.blocked { // the cycle starts anew with the next frame, so no two come closer than it
		t.restartCycle(now)
	}
	t.expiry, t.validUntil, t.awaiting, t.blocked = frame.Never, frame.Never, false, false
	for _, in := range t.inputs {
		if in.condition != quiet && now > in.goodUntil {
			in.condition, t.pending = quiet, true
			if in.substitutes() {
				in.to.Put(t.image, in.substitute)
			}
		}
		if in.condition == quiet {
			t.blocked = t.blocked || in.onTimeout == quietStop || in.onTimeout == quietHold && !in.hasValue
			continue
		}
		t.expiry, t.awaiting = min(t.expiry, in.goodUntil), t.awaiting || in.condition == awaited
		if in.onTimeout != quietHold {
			t.validUntil = min(t.validUntil, in.goodUntil)
		}
	}
}

func (t *translation) restartCycle(now frame.Time) {
	if t.send != sendCyclic {
		now = now.Add(t.cycle)
	}
	t.nextCycle = max(t.nextCycle, now)
}

func (t *translation) isState() bool { return t.target.Frame.Has(frame.State) }

func (t *translation) changed() bool { return !t.live || string(t.image) != string(t.sent) }

// renewable reports whether a repeat would keep a state good for longer.
func (t *translation) renewable() bool {
	return t.isState() && t.live && t.validUntil > t.sentDeadline
}

func (t *translation) Due() frame.Time {
	if !t.started || t.pending {
		return 0
	}
	due := t.expiry.Add(1)
	if t.blocked || t.awaiting {
		return due
	}
	if t.cycle > 0 {
		due = min(due, t.nextCycle)
	}
	if t.prompted {
		return 0
	}
	if t.renewable() {
		due = min(due, t.renewAt)
	}
	return due
}

func (t *translation) Emit(f *frame.Frame, now frame.Time) bool {
	t.advance(now)
	timedOut, prompted := t.pending, t.prompted
	t.pending, t.prompted = false, false
	if t.blocked || t.awaiting {
		withdraw := t.live && t.isState()
		if t.live = false; withdraw {
			t.address(f)
			f.Flags |= frame.Invalid
			resize(f, len(t.image))
		}
		return withdraw
	}
	onCycle := t.cycle > 0 && now >= t.nextCycle
	if onCycle {
		if t.nextCycle = t.nextCycle.Add(t.cycle); t.nextCycle <= now { // missed cycles are not made up for
			t.nextCycle = now.Add(t.cycle)
		}
	}
	t.substituted = timedOut && t.changed() && (t.send != sendCyclic || t.isState())
	if !onCycle && !prompted && !t.substituted && (!t.renewable() || now < t.renewAt) {
		return false
	}
	f.Deadline = frame.Never
	t.fill(f, now)
	return true
}

func (t *translation) address(f *frame.Frame) {
	own := &t.target.Frame
	f.Bus, f.Flags, f.ID, f.Src, f.Dst, f.Aux, f.Priority = own.Bus, own.Flags, own.ID, own.Src, own.Dst, own.Aux, own.Priority
}

// fill makes f the target. It expires with the first of its values.
func (t *translation) fill(f *frame.Frame, now frame.Time) {
	t.address(f)
	f.Data = append(f.Data[:0], t.image...)
	f.Deadline = min(f.Deadline, t.validUntil, now.Add(t.maxAge))
	t.live, t.sentDeadline = true, f.Deadline
	t.renewAt = max(renewal(now, f.Deadline), now.Add(shortestInterval))
	copy(t.sent, t.image)
}
