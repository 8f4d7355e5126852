package pipeline

import (
	"bytes"
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/fieldgw/fieldgw/formats/dbc"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// translationReader builds a translation from its step's table.
type translationReader struct {
	*translation
	route     *reading
	timeout   time.Duration
	onTimeout string
	dbcRanges bool
	// timeoutStated says that the step has the key on_timeout.
	timeoutStated bool
	plainExtended bool
	parties       parties
	// owners has, for each bit of the target, the signal that the step writes there.
	owners []*dbc.Signal
}

func readOnTimeout(t *sdk.Table, fallback string) string {
	return t.Enum("on_timeout", fallback, quietStop, quietHold, quietZero, quietPreset, quietUnavailable)
}

func newTranslationReader(t *sdk.Table, route *reading) *translationReader {
	r := &translationReader{
		translation: &translation{sources: map[messageKey][]*source{}, maxAge: route.MaxAge, cycle: readInterval(t, "cycle", 0)},
		route:       route, timeout: readInterval(t, "timeout", 0), onTimeout: readOnTimeout(t, quietStop),
		dbcRanges: t.Bool("dbc_ranges", false), timeoutStated: t.Has("on_timeout"), parties: readParties(t, anyParties),
	}
	r.send = sendOnArrival
	if t.Has("cycle") {
		r.send = sendCyclic
	}
	r.send = t.Enum("send", r.send, sendOnArrival, sendOnChange, sendCyclic, sendOnSync)
	r.readSync(t)
	return r
}

func readSignals(t *sdk.Table, route *reading) Step {
	t.Require("target", "map")
	r := newTranslationReader(t, route)
	entries := t.Table("map")
	if r.target = readTargetParties(t, route.Library.readName(t, "target")); r.target == nil {
		entries.IgnoreRest()
		route.shapes = []shape{anyShape(frame.AnyBus)}
		return r.translation
	}
	if route.Library.noteUse(t, "target", r.target, asTarget, route.To); r.target.set != nil {
		return r.readValueTargets(t, entries)
	}
	if r.send == sendCyclic && !t.Has("cycle") {
		if r.cycle = r.target.Cycle; r.cycle < shortestInterval {
			t.Errorf("send", `%s has no cycle time of its own; give one, as in cycle = "100ms"`, r.target.Name)
		}
	}
	if limit := payloadLimit(&r.target.Frame); r.target.Length > max(limit, r.target.longestGroup()) {
		t.Errorf("target", "%s has %d bytes, and one frame holds %d", r.target.Name, r.target.Length, limit)
	}
	r.prepareImage()
	for _, name := range entries.Keys() {
		r.readEntry(entries, name)
	}
	if !t.Failed() {
		r.selectPages(entries)
		r.checkGroupTarget(t)
		r.warnOfBlockedSafeValues(entries)
	}
	if len(entries.Keys()) == 0 && !t.Failed() {
		t.Errorf("map", `it is empty; write TARGET_SIGNAL = "MESSAGE.SIGNAL"`)
	} else if len(r.inputs) == 0 && r.cycle == 0 && r.send != sendOnSync && !t.Failed() && !route.Library.incomplete {
		t.Errorf("map", `nothing would ever be sent; name a source, or give a "cycle"`)
	}
	made := r.target.Frame
	made.Data = r.image
	route.shapes = []shape{shapeOf(&made)}
	route.shapes[0].group, route.changed = r.target.isGroup(), true
	return r.translation
}

func (r *translationReader) prepareImage() {
	length := r.target.Length
	if r.target.Frame.Has(frame.FD) {
		length = frame.FDLength(length)
	}
	r.image, r.sent, r.owners = bytes.Repeat([]byte{r.target.fill}, length), make([]byte, length), make([]*dbc.Signal, 8*length)
	if r.target.isGroup() {
		r.prepareGroupImage()
		return
	}
	for _, s := range r.target.Signals {
		if s.Multiplexer == nil && s.Initial != 0 {
			s.Put(r.image, s.Initial)
		}
	}
}

// claim takes a signal's bits, and returns another signal that has some of them, or nil.
func (r *translationReader) claim(s *dbc.Signal) *dbc.Signal {
	mask := make([]byte, s.End())
	s.Put(mask, s.Mask())
	for bit := max(0, 8*s.End()-72); bit < 8*s.End(); bit++ {
		if mask[bit/8]>>(bit%8)&1 == 0 {
			continue
		}
		if owner := r.owners[bit]; owner != nil {
			return owner
		}
		r.owners[bit] = s
	}
	return nil
}

// readEntry reads `name = "MESSAGE.SIGNAL"`, `name = NUMBER` or `name = { ... }`.
func (r *translationReader) readEntry(entries *sdk.Table, name string) {
	entries.Value(name)
	to, err := r.target.signal(name)
	if err != nil {
		entries.Errorf(name, "%v", err)
		return
	}
	if to.Scale == 0 {
		entries.Errorf(name, "%s has a factor of 0, and can hold no value", name)
		return
	}
	if other := r.claim(to); other != nil {
		entries.Errorf(name, "%s shares bits with %s; a step writes one page of a multiplexed message", name, other.Name)
		return
	}
	r.readSource(entries, name, to)
}

// readSource reads what an entry puts into a signal.
func (r *translationReader) readSource(entries *sdk.Table, name string, to *dbc.Signal) {
	switch entries.Value(name).(type) {
	case string:
		r.readInput(entries, name, sdk.NewTable(nil, ""), to)
	case map[string]any:
		options := entries.Table(name)
		key := "from"
		if options.Has("alive") {
			key = "alive"
		}
		options.Require(key)
		r.readInput(options, key, options, to)
	default:
		to.Put(r.image, readValue(entries, name, to))
	}
}

// readInput reads the source that t names under key.
func (r *translationReader) readInput(t *sdk.Table, key string, options *sdk.Table, to *dbc.Signal) {
	in := &input{to: to, timeout: readInterval(options, "timeout", r.timeout), onTimeout: quietZero, low: math.Inf(-1), high: math.Inf(1)}
	var m *Message
	if t == options && key == "alive" {
		in.alive = true
		if m = r.route.Library.messageIfAny(t.String(key, "")); r.route.Library.isValue(t.String(key, "")) ||
			m == nil && r.route.Library.namesSignal(t.String(key, "")) {
			m, in.from = r.readReference(t, key)
		} else {
			m = r.route.Library.readName(t, key)
		}
	} else {
		m, in.from = r.readReference(t, key)
		r.readArithmetic(options, in)
		in.onTimeout = r.onTimeout
		if options.Has("preset") {
			in.onTimeout = quietPreset
		}
		in.onTimeout = readOnTimeout(options, in.onTimeout)
		in.stopsUnsaid = m != nil && m.value != nil && in.onTimeout == quietStop && !r.timeoutStated && !options.Has("on_timeout")
	}
	r.readValidity(options, m, in)
	switch in.substitute, _ = to.Encode(0); {
	case in.onTimeout == quietPreset && options.Has("preset"):
		in.substitute = readValue(options, "preset", to)
	case in.onTimeout == quietPreset:
		in.substitute = to.Initial
	case !in.alive && options.Has("preset"):
		options.Errorf("preset", "it is not used with on_timeout = %q", in.onTimeout)
	case in.onTimeout == quietUnavailable:
		in.substitute = in.unavailable
	}
	from, senders := r.readFrom(options, m), r.readSenders(options, m)
	if m == nil {
		return
	}
	r.route.Library.noteUse(t, key, m, asSource, r.route.From)
	if err := r.arrives(m, from); err != nil {
		t.Errorf(key, "%v", err)
	}
	if m.Cycle > cmp.Or(in.timeout, r.maxAge) && in.onTimeout != quietHold {
		t.Warnf(key, `%s comes every %v, so it times out between two frames; give a longer "timeout"`, m.Name, m.Cycle)
	}
	r.inputs = append(r.inputs, in)
	list := r.sources[m.key()]
	at := slices.IndexFunc(list, func(s *source) bool { return s.Message == m && slices.Equal(s.from, from) && s.parties == senders })
	if at < 0 {
		plain := m.Frame.Flags&(frame.HasSrc|frame.HasDst) == 0 && m.Unpack == nil && m.value == nil
		at, list = len(list), append(list, &source{Message: m, from: from, plain: plain, parties: senders})
	}
	// Whether a message is alive depends on its other inputs, so those come first.
	if list[at].inputs = append(list[at].inputs, in); !in.alive {
		list[at].inputs = slices.Insert(list[at].inputs[:len(list[at].inputs)-1], 0, in)
	}
	r.sources[m.key()] = list
	r.noteSource(m)
}

func (r *translationReader) readReference(t *sdk.Table, key string) (*Message, *dbc.Signal) {
	reference := t.String(key, "")
	if _, isText := t.Value(key).(string); !isText {
		return nil, nil
	}
	if m, isValue := r.readValueReference(t, key); m != nil {
		return m, m.Signals[0]
	} else if isValue {
		return nil, nil
	}
	dot := strings.LastIndexByte(reference, '.')
	if dot < 0 {
		t.Errorf(key, `found %.80q; name a source as "MESSAGE.SIGNAL"`, reference)
		return nil, nil
	}
	var s *dbc.Signal
	m, err := r.route.Library.message(reference[:dot])
	if m != nil {
		s, err = m.signal(reference[dot+1:])
	}
	if err != nil {
		t.Errorf(key, "%v", err)
		return nil, nil
	}
	return m, s
}

func (r *translationReader) readArithmetic(options *sdk.Table, in *input) {
	from, to := in.from, in.to
	// Many DBC files state ranges that nobody kept up, so those count only if the step says so.
	if to.Min < to.Max && (r.dbcRanges || r.route.Library.ownSignals[to]) {
		in.low, in.high = to.Min, to.Max
	}
	in.low, in.high = readRange(options, in.low, in.high)
	in.scale, in.offset = options.Float("scale", 1), options.Float("offset", 0)
	in.verbatim = from != nil && in.scale == 1 && in.offset == 0 && math.IsInf(in.low, -1) && math.IsInf(in.high, 1) &&
		from.Type == to.Type && from.Length == to.Length && from.Scale == to.Scale && from.Offset == to.Offset
}

// readFrom returns which of the route's sources a message is taken from: the one
// that "port" names, or else those that the message is tied to, or else all.
func (r *translationReader) readFrom(options *sdk.Table, m *Message) []bool {
	names := make([]string, len(r.route.From))
	for i, end := range r.route.From {
		names[i] = end.Name
	}
	ports := []string{options.Enum("port", "", names...)}
	if ports[0] == "" && m != nil {
		ports = m.Ports
	}
	restricted := slices.ContainsFunc(names, func(name string) bool { return listed(ports, name) })
	from := make([]bool, len(names))
	for i, name := range names {
		from[i] = !restricted || listed(ports, name)
	}
	return from
}

// arrives says why a message can never reach the step, if that is certain.
func (r *translationReader) arrives(m *Message, from []bool) error {
	f := &m.Frame
	if m.isGroup() {
		return r.groupArrives(m)
	}
	if !slices.ContainsFunc(r.route.shapes, func(s shape) bool {
		return (s.bus == frame.AnyBus || s.bus == f.Bus) && s.lowID <= f.ID && f.ID <= s.highID &&
			(s.flags^f.Flags)&s.known&(frame.State|frame.Extended) == 0 || s.implied && s.bus == f.Bus && !f.Has(frame.State)
	}) {
		return fmt.Errorf(`%s (%v, identifier 0x%X) never reaches this step; see the route's "from" and "match", and the states that its ports produce`, m.Name, f.Bus, f.ID)
	}
	for i, end := range r.route.From {
		for _, state := range end.Info.Produces {
			if from[i] && len(r.route.From) == 1 && end.Info.Bus == f.Bus && f.Has(frame.State) && state.ID == f.ID && state.Size < m.Length {
				return fmt.Errorf("%s has %d bytes, but %s of %s has only %d", m.Name, m.Length, state.Name, end.Name, state.Size)
			}
		}
	}
	return nil
}

// selectPages sets the multiplexers that the written signals depend on.
func (r *translationReader) selectPages(entries *sdk.Table) {
	names := entries.Keys()
	for _, name := range names {
		for s := r.target.Signal(name); s.Multiplexer != nil; s = s.Multiplexer {
			if slices.ContainsFunc(r.inputs, func(in *input) bool { return in.to == s.Multiplexer }) {
				entries.Errorf(s.Multiplexer.Name, "it selects the page of %s, so it must be a number or left out", name)
				return
			}
			if r.claim(s.Multiplexer) == nil {
				s.Multiplexer.Put(r.image, s.When[0].Low)
			}
		}
	}
	for _, name := range names {
		if !r.target.Signal(name).Present(r.image) {
			entries.Errorf(name, "it is on another page of %s than the rest; a step writes one page", r.target.Name)
		}
	}
}
