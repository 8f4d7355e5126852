package gateway

import (
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"
	"unicode"

	"github.com/fieldgw/fieldgw/core/host"
	"github.com/fieldgw/fieldgw/core/journal"
	"github.com/fieldgw/fieldgw/core/router"
	"github.com/fieldgw/fieldgw/sdk"
)

// A driver's death is a warning for deathMemory. It is a problem if there were oftenDead within
// that time, until the driver has run for steadyAfter.
const (
	deathMemory = time.Minute
	oftenDead   = 3
	steadyAfter = 10 * time.Second
)

// Event is an entry of the journal.
type Event = journal.Event

// Events returns the journal's events with a higher Seq, oldest first.
func (g *Gateway) Events(after uint64) []Event { return g.journal.Events(after) }

// Record enters an event in the journal and the log.
func (g *Gateway) Record(e Event) { g.journal.Record(e) }

// finding is a problem, which means that data does not flow as it should, or else a warning.
type finding struct {
	router.Finding
	problem bool
}

// health holds the findings that a single look at the gateway cannot make.
type health struct {
	mu     sync.Mutex
	losses []finding
	given  map[string]finding
}

// SetProblem shows a sentence among the problems, until it is set to "" under the same key.
func (g *Gateway) SetProblem(key, text string) { g.health.give(key, text, true) }

// SetWarning is SetProblem for what does not keep frames from flowing.
func (g *Gateway) SetWarning(key, text string) { g.health.give(key, text, false) }

func (h *health) give(key, text string, problem bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.given[key] = (finding{router.Finding{Key: key, Text: text}, problem}); text == "" {
		delete(h.given, key)
	}
}

// ruleFindings must be called on the loop.
func (l *loop) ruleFindings() (found []finding) {
	for _, text := range l.router.Loops(l.now) {
		found = append(found, finding{router.Finding{Key: text, Text: text}, true})
	}
	for _, warning := range l.router.Warnings(l.now) {
		found = append(found, finding{warning, false})
	}
	return found
}

// findings returns all that is wrong now.
func (g *Gateway) findings(gen *generation, reports []host.Report, ofRules []finding) []finding {
	found := ofRules
	for i := range reports {
		found = append(found, portFindings(gen.config.Ports[i].Name, &reports[i], time.Now())...)
	}
	g.health.mu.Lock()
	defer g.health.mu.Unlock()
	found = append(found, g.health.losses...)
	for _, key := range slices.Sorted(maps.Keys(g.health.given)) {
		found = append(found, g.health.given[key])
	}
	return found
}

func portFindings(name string, r *host.Report, now time.Time) (found []finding) {
	add := func(key string, problem, recorded bool, format string, args ...any) {
		found = append(found, finding{router.Finding{Key: "port " + name + " " + key, Text: fmt.Sprintf(format, args...), Recorded: recorded}, problem})
	}
	if r.State != sdk.Up {
		add("state", true, true, "port %s is %s: %s", name, r.State, r.Reason)
	}
	for _, peer := range r.Peers {
		if !peer.Up && r.State != sdk.Down {
			add("peer "+peer.Name, true, true, "peer %s/%s is down: %s. Check that fieldgw runs there, and the network between.", name, peer.Name, peer.Reason)
		}
	}
	switch deaths := slices.DeleteFunc(slices.Clone(r.Deaths), func(at time.Time) bool { return now.Sub(at) > deathMemory }); {
	case len(deaths) >= oftenDead && now.Sub(deaths[len(deaths)-1]) < steadyAfter:
		add("deaths", true, false, "the driver of port %s keeps dying, and frames are lost each time; last time, %s. `fieldgw events` has each cause.", name, r.LastDeath)
	case len(deaths) > 0:
		add("death", false, true, "the driver of port %s was restarted within the last minute, and frames may have been lost: %s. `fieldgw events` has the time.", name, r.LastDeath)
	}
	for _, warning := range r.Warnings {
		add(withoutDigits(warning), false, false, "port %s: %s", name, warning)
	}
	return found
}

// withoutDigits makes a key of a sentence that may hold a changing count.
func withoutDigits(text string) string {
	return strings.Join(strings.FieldsFunc(text, unicode.IsDigit), "")
}

// recordChanges enters the findings that have begun or ended, and returns those that last.
func (g *Gateway) recordChanges(before, found []finding) []finding {
	found = slices.DeleteFunc(found, func(f finding) bool { return f.Recorded })
	record := func(these, notIn []finding, began bool) {
		keys := map[string]bool{}
		for _, f := range notIn {
			keys[f.Key] = true
		}
		for _, f := range these {
			if !keys[f.Key] {
				g.Record(f.event(began))
			}
		}
	}
	record(before, found, false)
	record(found, before, true)
	return found
}

func (f *finding) event(began bool) Event {
	e := Event{Level: slog.LevelWarn, Kind: journal.Warning, Text: f.Text}
	if f.problem {
		e.Level, e.Kind = slog.LevelError, journal.Problem
	}
	if !began {
		sentence, _, _ := strings.Cut(f.Text, ". ")
		e.Level, e.Text = slog.LevelInfo, "this is over: "+sentence
	}
	return e
}
