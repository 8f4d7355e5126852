package pipeline

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/fieldgw/fieldgw/formats/dbc"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/text/glob"
	"github.com/fieldgw/fieldgw/internal/text/suggest"
	"github.com/fieldgw/fieldgw/sdk"
)

// valueOps are the steps that can work on named values. The others work on bytes and identifiers.
var valueOps = []string{"signals", "values", "rate_limit", "on_change", "set_priority"}

// valueReader builds a valueStep.
type valueReader struct {
	*translationReader
	step *valueStep
}

func newValueReader(t *sdk.Table, r *translationReader) valueReader {
	if r.send == sendCyclic && !t.Has("cycle") {
		t.Errorf("send", `named values have no cycle time of their own; give one, as in cycle = "100ms"`)
	}
	if r.send == sendOnSync {
		t.Errorf("send", "named values are not sent on SYNC; choose arrival, change or cycle")
	}
	return valueReader{r, &valueStep{reader: r.translation}}
}

// finish returns the step. It is called last, as the sources are checked against the frames before it.
func (r valueReader) finish() Step {
	for _, list := range r.sources {
		for _, s := range list {
			for _, in := range s.inputs {
				in.output.source = s
			}
		}
	}
	r.step.pack()
	for _, o := range r.step.outputs {
		if o.substitutes() {
			r.step.safe = append(r.step.safe, o)
		}
	}
	r.route.shapes, r.route.changed = []shape{anyShape(frame.Values)}, true
	r.route.shapes[0].setFlag(frame.State, true)
	return r.step
}

// add makes the output of an entry that read turns into an input or a constant.
func (r valueReader) add(name frame.ValueName, truth bool, read func(to *dbc.Signal)) {
	to, before := &dbc.Signal{Name: name.Name, Length: 64, Type: dbc.Float, Scale: 1}, len(r.inputs) // any signal fits it
	r.image = make([]byte, 8)
	read(to)
	o := &output{name: name, index: len(r.step.outputs), substitute: frame.Float(to.Value(to.Raw(r.image)))}
	if len(r.inputs) > before {
		in := r.inputs[before]
		o.in, o.substitute, in.output, in.goodUntil = in, frame.Float(to.Value(in.substitute)), o, frame.Never
		if from := in.from; from != nil && !in.alive && in.scale == 1 && in.offset == 0 {
			o.name.Unit = cmp.Or(name.Unit, from.Unit)
			if from.Length == 64 && from.Type != dbc.Float && from.Scale == 1 && from.Offset == 0 && math.IsInf(in.low, -1) && math.IsInf(in.high, 1) {
				to.Type, in.verbatim = from.Type, true // a float would lose its last digits
			}
			truth = truth || r.route.Library.truths[from] && math.IsInf(in.low, -1) && math.IsInf(in.high, 1)
		}
		o.tidier = newTidier(in, truth)
	}
	if truth {
		o.substitute = frame.Bool(o.substitute.Bool())
	}
	r.step.outputs = append(r.step.outputs, o)
}

// refuser returns a destination that has no place for a value, or "".
func (r valueReader) refuser(name frame.ValueName) string {
	for _, to := range r.route.To {
		if set := r.route.Library.valueSets[to.Name]; set != nil && set.local && !set.takes(name) {
			return to.Name
		}
	}
	return ""
}

// readValueTargets reads the rest of a signals step whose target has named values.
func (r *translationReader) readValueTargets(t, entries *sdk.Table) Step {
	reader, set := newValueReader(t, r), r.target.set
	if len(entries.Keys()) == 0 && !t.Failed() {
		t.Errorf("map", `it is empty; write TARGET_VALUE = "MESSAGE.SIGNAL"`)
	}
	for _, key := range entries.Keys() {
		entries.Value(key)
		name, declared, truth := frame.ValueName{Message: set.name, Name: key}, set.values[key], false
		if declared != nil {
			name.Unit, truth = declared.Unit, declared.Type == sdk.BoolValue
		}
		switch {
		case declared == nil && !set.open:
			if err := set.unknown(key, sdk.In); err != nil {
				entries.Errorf(key, "%v", err)
			}
		case declared != nil && declared.Direction == sdk.In:
			entries.Errorf(key, "%v comes in by port %s, so a step cannot set it", name, set.name)
		case key == "" || len(key) > frame.MaxValueText:
			entries.Errorf(key, "a value's name must have 1 to %d bytes", frame.MaxValueText)
		case reader.refuser(name) != "":
			entries.Errorf(key, `port %s has no place for %v; write target = %[1]q`, reader.refuser(name), name)
		default:
			reader.add(name, truth, func(to *dbc.Signal) { r.readSource(entries, key, to) })
		}
	}
	return reader.finish()
}

// candidate is a signal that a "values" step may select.
type candidate struct {
	name frame.ValueName
	// alias is the name with that of the DBC table before it.
	alias string
	cycle time.Duration
	// builtIn is set for a message that every config has, and that "*" does not mean.
	builtIn bool
}

func readValues(t *sdk.Table, route *reading) Step {
	t.Require("select")
	r := newTranslationReader(t, route)
	r.target = &Message{Message: &dbc.Message{Name: "its named values"}, Frame: frame.Frame{Bus: frame.Values, Flags: frame.State}}
	reader, all, timeout := newValueReader(t, r), r.candidates(), r.timeout
	chosen := make([]bool, len(all))
	list, keys := t.List("select")
	if len(keys) == 0 && !t.Failed() {
		t.Errorf("select", `the list is empty; write select = ["*"] for all signals`)
	}
	for _, key := range keys {
		pattern, matched, placed := list.String(key, ""), -1, false
		for i, c := range all {
			if c.builtIn && strings.HasPrefix(pattern, "*") {
				continue
			}
			if glob.Match(pattern, c.name.String()) || c.alias != "" && glob.Match(pattern, c.alias) {
				fits := reader.refuser(c.name) == ""
				chosen[i], matched, placed = fits, i, placed || fits
			}
		}
		if matched >= 0 && !placed {
			name := all[matched].name
			list.Errorf(key, `port %s has no place for these signals; declare each there under its full name, as value.%q, or use a "signals" step`, reader.refuser(name), name)
		} else if matched < 0 && !t.Failed() && !route.Library.doubtful() {
			list.Errorf(key, "%.80q selects no signal that can reach this step%s", pattern, hintAt(pattern, all))
		}
	}
	for i, c := range all {
		if !chosen[i] {
			continue
		}
		if len(reader.step.outputs) == sdk.MaxValues {
			t.Errorf("select", "it selects more than %d signals, which is the limit", sdk.MaxValues)
			break
		}
		if r.timeout = timeout; timeout == 0 && 3*c.cycle > route.MaxAge {
			r.timeout = 3 * c.cycle
		}
		entry := sdk.NewTable(map[string]any{"from": c.name.String()}, "")
		reader.add(c.name, false, func(to *dbc.Signal) { r.readSource(entry, "from", to) })
		if entry.Failed() {
			t.Errorf("select", "%s", entry.Finish()[0].Message)
			break
		}
	}
	return reader.finish()
}

func hintAt(pattern string, all []candidate) string {
	var names []string
	for _, c := range all {
		if !strings.Contains(pattern, ".") || strings.HasSuffix(pattern, "*") {
			names = append(names, c.name.Message+".*")
		} else {
			names = append(names, c.name.String())
		}
	}
	return cmp.Or(suggest.Hint(pattern, slices.Compact(names)), `; write "MESSAGE.SIGNAL" or "MESSAGE.*", and see the route's "from" and "match"`)
}

// doubtful reports whether a name may be missing because of an error that has been reported.
func (l *Library) doubtful() bool {
	return l != nil && (l.incomplete || slices.ContainsFunc(slices.Collect(maps.Values(l.valueSets)), func(s *valueSet) bool { return s.faulty }))
}

// candidates returns the signals that can reach the step, each under the shortest name that is its alone.
func (r *translationReader) candidates() (all []candidate) {
	l, none := r.route.Library, sdk.NewTable(nil, "")
	if l == nil {
		return nil
	}
	names := map[*Message][]string{}
	for name, found := range l.byName {
		if len(found) == 1 {
			names[found[0]] = append(names[found[0]], name)
		}
	}
	for _, m := range slices.Concat(l.Messages, l.byName["j1939.DM1"], l.byName["j1939.DM2"]) {
		own := names[m]
		if len(own) == 0 || m.Err != nil || !r.comesBy(m) || r.arrives(m, r.readFrom(none, m)) != nil {
			continue
		}
		slices.SortFunc(own, func(a, b string) int { return cmp.Compare(len(a), len(b)) })
		for _, s := range m.Signals {
			c := candidate{name: frame.ValueName{Message: own[0], Name: s.Name}, cycle: m.Cycle, builtIn: m.Unpack != nil}
			if len(own) > 1 {
				c.alias = own[1] + "." + s.Name
			}
			all = append(all, c)
		}
	}
	for _, name := range l.namedValues() {
		if v := l.values[name.String()]; v.Direction != sdk.Out && r.comesBy(v.message) && r.arrives(v.message, r.readFrom(none, v.message)) == nil {
			all = append(all, candidate{name: name})
		}
	}
	return all
}

// comesBy reports whether a message that is tied to ports may come by one of the route's sources.
func (r *translationReader) comesBy(m *Message) bool {
	return len(m.Ports) == 0 || slices.ContainsFunc(r.route.From, func(from End) bool { return from.Info.IsLink() || listed(m.Ports, from.Name) })
}

// readValueReference reads a source that is a named value, if it is one.
func (r *translationReader) readValueReference(t *sdk.Table, key string) (m *Message, isValue bool) {
	reference, _ := t.Value(key).(string)
	v, isValue, err := r.route.Library.valueNamed(reference)
	switch {
	case err != nil:
		t.Errorf(key, "%v", err)
	case v != nil && v.set.local && !r.comesBy(v.message):
		t.Errorf(key, `%s comes in by port %s, which is not in the route's "from"`, reference, v.set.name)
	case v != nil:
		return v.message, true
	}
	return nil, isValue
}

// checkValueOp refuses a step that would treat named values as bytes.
func (r *reading) checkValueOp(t *sdk.Table, op string) {
	if !slices.Contains(valueOps, op) && len(r.shapes) > 0 && !slices.ContainsFunc(r.shapes, func(s shape) bool { return s.bus != frame.Values }) {
		t.Errorf("op", `these frames are named values, and %q works on bytes and identifiers; use a "signals" step`, op)
	}
}

// checkValueSources warns of a route that would let good values expire, or that has no place for any.
func (r *reading) checkValueSources(t *sdk.Table) {
	for _, from := range r.From {
		if from.Info.Bus != frame.Values {
			continue
		}
		if every := from.Info.RepeatEvery(); r.MaxAge <= every {
			t.Warnf("max_age", `port %s repeats its values every %v, so they would expire in between; give a longer max_age, or a shorter "repeat" on the port`, from.Name, every)
		}
		for _, to := range r.To {
			if to.Info.Bus != frame.Values || t.Has("steps") || r.Library == nil || r.Library.valueSets[to.Name] == nil {
				continue
			}
			if !slices.ContainsFunc(from.Info.Values, func(v sdk.ValueInfo) bool {
				return v.Direction != sdk.Out && r.Library.valueSets[to.Name].takes(frame.ValueName{Message: from.Name, Name: v.Name})
			}) && !r.Library.doubtful() {
				t.Errorf("to", `port %s has no place for any value of %s; add a "signals" step that says which goes where`, to.Name, from.Name)
			}
		}
	}
}

// ValuesMade returns the names of the values that the last of the steps that makes frames sends.
// made is false if no step makes frames, so that those which come in go on as they are.
func ValuesMade(steps []Step) (names []frame.ValueName, made bool) {
	for _, step := range steps {
		if translationOf(step) != nil {
			names, made = nil, true
		}
		if values, ok := step.(*valueStep); ok {
			for _, o := range values.outputs {
				names = append(names, o.name)
			}
		}
	}
	return names, made
}

// ValuesRead returns the full names of the named values that the steps take as sources.
func ValuesRead(steps []Step) (names []string) {
	for _, step := range steps {
		if t := translationOf(step); t != nil {
			for _, sources := range t.sources {
				for _, s := range sources {
					if s.value != nil {
						names = append(names, s.Name)
					}
				}
			}
		}
	}
	return names
}

// SendsOnlyByTheClock reports whether the last step that makes frames sends them on a cycle alone.
func SendsOnlyByTheClock(steps []Step) (cyclic bool) {
	for _, step := range steps {
		if t := translationOf(step); t != nil {
			cyclic = t.send == sendCyclic || t.send == sendOnSync
		}
	}
	return cyclic
}
