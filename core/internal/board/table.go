package board

import (
	"cmp"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/core/pipeline"
	"github.com/fieldgw/fieldgw/formats/dbc"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/protocol/j1939"
	"github.com/fieldgw/fieldgw/internal/text/glob"
)

const (
	// maxEntries bounds the memory, whatever names a link brings.
	maxEntries = 1 << 18
	// A signal is stale once it has stayed away for missedCycles of its own, and at least for shortestLife.
	missedCycles = 3
	shortestLife = time.Second
)

// The qualities that a Row has besides those of frame.Quality.
const (
	stale   = "stale"
	unknown = "unknown"
)

// Row is the newest value of one signal at one port.
type Row struct {
	Name    string `json:"name"`
	Message string `json:"message"`
	Signal  string `json:"signal"`
	// Port is where it came in, or with the Dir "out", where a value that never came in went out.
	Port string `json:"port"`
	Dir  string `json:"dir"`
	// Src is the address of a J1939 message's sender.
	Src   *uint8        `json:"src,omitempty"`
	Value *frame.Number `json:"value"`
	Unit  string        `json:"unit"`
	Label string        `json:"label,omitempty"`
	// Quality is good, held, substitute, bad, stale, or unknown for a signal that has not been seen.
	Quality string `json:"quality"`
	// AgeMillis is -1 for a signal that has not been seen.
	AgeMillis int64 `json:"age_ms"`
}

// place is where frames are seen.
type place struct {
	port, peer string
	out        bool
}

type messageKey struct {
	place
	layout *dbc.Message
	src    int16 // -1 but on J1939
}

// entry is the newest of one signal or named value.
type entry struct {
	value     frame.Value
	reading   dbc.Reading // for a signal, whose number is worked out only when it is asked for
	name      frame.ValueName
	goodUntil frame.Time
}

type table struct {
	library   *pipeline.Library
	describer *pipeline.Describer
	messages  map[messageKey]map[*dbc.Signal]*entry
	values    map[place]map[string]*entry
	entries   int
}

func newTable(library *pipeline.Library) *table {
	return &table{library: library, describer: library.NewDescriber(), messages: map[messageKey]map[*dbc.Signal]*entry{}, values: map[place]map[string]*entry{}}
}

func (t *table) note(p *gateway.Passage) {
	f, at := &p.Frame, place{p.Port, p.Peer, p.Out}
	if f.Bus == frame.Values {
		if f.Validate() == nil {
			t.noteValue(at, f)
		}
		return
	}
	stream, valid := p.Peer, *f
	if valid.Flags &^= frame.Invalid; p.Out {
		stream = "/" + p.Peer
	}
	d := t.describer.Describe(p.Port, stream, p.Out, &valid, p.At)
	if d.Layout == nil {
		return
	}
	key := messageKey{at, d.Layout, -1}
	if d.Layout.Protocol != dbc.Plain {
		key.src = int16(j1939.Split(f.ID).Src)
	}
	if t.messages[key] == nil && t.entries < maxEntries {
		t.messages[key], t.entries = map[*dbc.Signal]*entry{}, t.entries+len(d.Layout.Signals)
	}
	if signals := t.messages[key]; signals != nil {
		for _, reading := range d.Layout.Decode(d.Data).Readings {
			if signals[reading.Signal] == nil {
				signals[reading.Signal] = &entry{name: frame.ValueName{Message: d.Layout.Name, Name: reading.Signal.Name, Unit: reading.Signal.Unit}}
			}
			signals[reading.Signal].noteSignal(reading, d.Layout.Cycle, f)
		}
	}
}

func (e *entry) noteSignal(reading dbc.Reading, cycle time.Duration, f *frame.Frame) {
	if gap := f.Entered.Sub(e.value.Time); e.value.Time != 0 && (cycle == 0 || reading.Signal.Multiplexer != nil) {
		cycle = max(cycle, gap)
	}
	e.reading, e.value, e.goodUntil = reading, frame.Value{Quality: frame.Good, Time: f.Entered}, f.Entered.Add(max(missedCycles*cycle, shortestLife))
	if f.Has(frame.State) && f.Deadline != 0 {
		e.goodUntil = f.Deadline
	}
	if f.Has(frame.Invalid) || reading.Condition != dbc.Good {
		e.value.Quality = frame.Bad
	}
}

func (t *table) noteValue(at place, f *frame.Frame) {
	if t.values[at] == nil {
		t.values[at] = map[string]*entry{}
	}
	e := t.values[at][string(f.ValueKey())]
	if e == nil && t.entries >= maxEntries {
		return
	} else if e == nil {
		e = &entry{name: f.ValueName()}
		t.values[at][e.name.String()], t.entries = e, t.entries+1
	}
	e.value, e.goodUntil = f.Value(), cmp.Or(f.Deadline, frame.Never)
}

// number returns the value and its label.
func (e *entry) number() (frame.Number, string) {
	r, s := e.reading, e.reading.Signal
	switch {
	case s == nil:
		return e.value.Number, ""
	case r.Condition != dbc.Good:
		return frame.Number{}, r.Condition.String()
	case s.Type == dbc.Float && s.Length == 32:
		return frame.Float32(float32(s.Value(r.Raw))), ""
	case s.Scale != 1 || s.Offset != 0 || s.Type == dbc.Float:
		return frame.Float(r.Value()), s.Labels[r.Raw]
	case s.Type == dbc.Signed:
		return frame.Int(s.Int(r.Raw)), s.Labels[r.Raw]
	}
	return frame.Uint(r.Raw), s.Labels[r.Raw]
}

func blankRow(name frame.ValueName) Row {
	return Row{Name: name.String(), Message: name.Message, Signal: name.Name, Unit: name.Unit, Quality: unknown, AgeMillis: -1}
}

func (e *entry) row(at place, now frame.Time) Row {
	row := blankRow(e.name)
	row.Port, row.Dir, row.AgeMillis = (&gateway.Passage{Port: at.port, Peer: at.peer}).Place(), "in", max(now.Sub(e.value.Time).Milliseconds(), 0)
	if at.out {
		row.Dir = "out"
	}
	number, label := e.number()
	if row.Quality = e.value.Quality.String(); e.value.Quality == frame.Bad || !number.Finite() {
		if row.Quality = frame.Bad.String(); e.reading.Condition != dbc.Good {
			row.Label = label
		}
		return row
	}
	if row.Value, row.Label = &number, label; now > e.goodUntil {
		row.Quality = stale
	}
	return row
}

func (t *table) rows(patterns []string, now frame.Time) []Row {
	rows, shown := []Row{}, map[string]bool{}
	// What comes in hides its copies that go out, and both hide what has not been seen.
	offer := func(each func(add func(frame.ValueName, func() Row))) {
		first := len(rows)
		each(func(name frame.ValueName, row func() Row) {
			if full := name.String(); !shown[full] && (len(patterns) == 0 || glob.Any(patterns, full) || slices.Contains(patterns, name.Message)) {
				rows = append(rows, row())
			}
		})
		for _, row := range rows[first:] {
			shown[row.Name] = true
		}
	}
	for _, out := range []bool{false, true} {
		offer(func(add func(frame.ValueName, func() Row)) { t.eachSeen(out, now, add) })
	}
	offer(func(add func(frame.ValueName, func() Row)) {
		for _, name := range t.library.SignalNames() {
			add(name, func() Row { return blankRow(name) })
		}
	})
	slices.SortFunc(rows, func(a, b Row) int {
		return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.Port, b.Port), cmp.Compare(*cmp.Or(a.Src, new(uint8)), *cmp.Or(b.Src, new(uint8))))
	})
	return rows
}

func (t *table) eachSeen(out bool, now frame.Time, add func(frame.ValueName, func() Row)) {
	for at, values := range t.values {
		for _, e := range values {
			if at.out == out {
				add(e.name, func() Row { return e.row(at, now) })
			}
		}
	}
	for key, signals := range t.messages {
		for _, e := range signals {
			if key.out != out {
				break
			}
			add(e.name, func() Row {
				row := e.row(key.place, now)
				if key.src >= 0 {
					row.Src = new(uint8(key.src))
				}
				return row
			})
		}
	}
}
