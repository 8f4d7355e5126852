package config

import (
	"reflect"
	"time"

	"github.com/fieldgw/fieldgw/core/pipeline"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/match"
)

// DefaultMaxAge is how long a frame stays good where its rule does not say.
const DefaultMaxAge = time.Second

// Route is one [route.NAME].
type Route struct {
	Rule
	// From holds the endpoints of each entry of the key from.
	From  [][]Endpoint
	To    []Endpoint
	Match *match.Match
	Steps []pipeline.Step
	// Priority replaces that of the frames, unless it is negative.
	Priority int
	// Exclusive keeps the frames that it takes off the bridges.
	Exclusive bool
	// Fingerprint is the same in two configs if the steps do the same in both.
	Fingerprint string
}

func readRule(t *sdk.Table) Rule {
	return Rule{
		Name:   t.Name(),
		MaxAge: t.Duration("max_age", DefaultMaxAge, 100*time.Microsecond, time.Hour),
		Order:  frame.OrderNamed(t.Enum("queue_order", "", frame.OrderNames()...)),
	}
}

func (r *reader) readRoute(t *sdk.Table) *Route {
	from, to := r.readEnds(t, "from"), r.readTargets(t, "to")
	route := &Route{Rule: readRule(t), From: from.endpoints, To: to.all(), Priority: t.Int("priority", -1, 0, frame.MaxPriority)}
	route.Exclusive = t.Bool("exclusive", false)
	bus := soleBus(from.buses())
	route.Match = readSelection(t, "match", bus)
	if bus == frame.CAN && usesAddresses(route.Match) {
		t.Errorf("match", `CAN frames have no src or dst; for J1939 add pgn beside them, or else match a part of the identifier with a mask, as id = "0x21/0xFF"`)
	}
	route.Steps = pipeline.ReadSteps(t, pipeline.Route{From: from.entries, To: to.entries, Match: route.Match, MaxAge: route.MaxAge, Library: r.Library})
	if pipeline.KeepsLastValue(route.Steps) && !r.guarded(from.all(), route.To) {
		t.Warnf("steps", `"convert" turns a state into events, with no safe value: when the source stops, nothing more is sent, and the receiver keeps the last value. `+
			`If a machine acts on it, use a "signals" step with on_timeout = "zero", or a [notify] with quiet. If not, add on_timeout = "stop" to the step`)
	}
	if signal := pipeline.LeavesLastSetPoint(route.Steps); signal != "" && !t.Failed() {
		t.Warnf("steps", `%s has no safe value: when its named value times out, nothing more is sent, and the receiver keeps the last value. `+
			`If a machine acts on it, add on_timeout = "zero" or a preset to the step. If not, add on_timeout = "stop"`, signal)
	}
	if len(route.Steps) > 0 {
		route.Fingerprint = fingerprint(r.prints.of(reflect.ValueOf(route.Steps)), from.prints, to.prints, route.MaxAge,
			t.Value("from"), t.Value("to"), t.Value("match"), t.Value("steps"))
	}
	return route
}

// readSelection reads the match that a rule's frames must meet.
func readSelection(t *sdk.Table, key string, bus frame.Bus) *match.Match {
	m := match.Read(t, key, bus)
	if m != nil && len(m.Conditions) == 0 {
		t.Warnf(key, "an empty list matches nothing; leave the key out to match everything")
	}
	return m
}

func usesAddresses(m *match.Match) bool {
	if m == nil {
		return false
	}
	for _, c := range m.Conditions {
		if c.Src != nil || c.Dst != nil || usesAddresses(c.Except) {
			return true
		}
	}
	return false
}
