package sim

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sim/internal/media"
)

// The checks of every run.
const (
	checkConservation = "conservation"
	checkOrder        = "order"
	checkToken        = "one_token"
	checkExpected     = "expect"
)

// tokenGrace is how long a ring may take to return to one token after a disturbance,
// and how long it may be without one.
const tokenGrace = time.Second

type failure struct {
	first string
	count int
}

func (w *world) fail(check, format string, args ...any) {
	if w.failures[check] == nil {
		w.failures[check] = &failure{first: fmt.Sprintf("at %v: ", w.clock.Now().Sub(w.start)) + fmt.Sprintf(format, args...)}
	}
	w.failures[check].count++
}

// tokenWatch follows the token of one line.
type tokenWatch struct {
	isRing  bool
	holders []*port
	visits  uint64
	seenAt  frame.Time // when a token was last taken or given up
}

func (w *world) noteToken(p *port, holds bool) {
	t := &w.media[p.medium].token
	if t.isRing = true; holds == p.holdsToken {
		return
	}
	w.checkTokenExists(p.medium)
	p.holdsToken, t.seenAt = holds, w.clock.Now()
	if !holds {
		t.holders = slices.DeleteFunc(t.holders, func(holder *port) bool { return holder == p })
		return
	}
	t.visits++
	if t.holders = append(t.holders, p); len(t.holders) > 1 && !w.disturbed(p.medium, t.seenAt) {
		w.fail(checkToken, "%s and %s both hold the token of %s", t.holders[0].name, p.name, p.medium.name)
	}
}

func (w *world) checkTokenExists(m *mediumPlan) {
	t := &w.media[m].token
	since := max(t.seenAt, w.start)
	if gone := w.clock.Now().Sub(since); t.isRing && len(t.holders) == 0 && gone > tokenGrace && !w.disturbed(m, since) {
		w.fail(checkToken, "%s has had no token for %v", m.name, gone)
	}
}

// disturbed reports whether a fault has acted on a medium between since and now, or
// shortly before.
func (w *world) disturbed(m *mediumPlan, since frame.Time) bool {
	return m.impairment != media.Impairment{} || slices.ContainsFunc(w.plan.faults, func(f *faultPlan) bool {
		until := w.start.Add(max(f.until, f.at) + tokenGrace)
		if f.until == 0 && f.kind != faultInject {
			until = frame.Never
		}
		return (f.medium == m || f.port != nil && f.port.medium == m) && w.start.Add(f.at) <= w.clock.Now() && since <= until
	})
}

func (w *world) checks(run *Run) (checks []Check) {
	names := []string{checkConservation, checkOrder}
	w.checkCounters(run)
	w.checkLosses(run)
	for _, plan := range w.plan.media {
		if w.checkTokenExists(plan); w.media[plan].token.isRing {
			names = append(names[:2], checkToken)
		}
	}
	for _, key := range slices.Sorted(maps.Keys(w.plan.limits)) {
		if found := expectations[key](run.Total); found > w.plan.limits[key] {
			w.fail(checkExpected, "%s is %d, and at most %d was expected", key, found, w.plan.limits[key])
		}
	}
	if len(w.plan.limits) > 0 {
		names = append(names, checkExpected)
	}
	for _, name := range names {
		check := Check{Name: name, Passed: w.failures[name] == nil}
		if f := w.failures[name]; f != nil {
			check.Violations, check.First = f.count, f.first
		}
		checks = append(checks, check)
	}
	return checks
}

// expectations are the keys of the table [expect].
var expectations = map[string]func(Figures) uint64{
	"lost":   func(f Figures) uint64 { return f.Lost },
	"late":   func(f Figures) uint64 { return f.Late },
	"strays": func(f Figures) uint64 { return f.Strays },
}
