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

// settleTime is the least drain after which no frame is taken to be under way.
const settleTime = time.Second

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

// noteFiltered counts a frame that a config meant to hold back.
func (w *world) noteFiltered(got *frame.Frame, tag media.Tag) {
	if tag.Flow != 0 {
		w.flows[tag.Flow-1].filtered++
		return
	}
	for _, f := range w.counted {
		if f.counter.matches(got) || got.Flow() == f.frame.Flow() {
			f.filtered++
		}
	}
}

// checkBooks compares the production counters with each other and with what the
// simulator saw, and then asks whether they can explain every missing frame.
func (w *world) checkBooks(run *Run) {
	var explained uint64
	for i, plan := range w.plan.ports {
		p, s := w.ports[plan], run.Ports[i].Status
		if s.Accepted != p.offered || s.Received != p.delivered || s.Accepted != s.Sent+s.Queued+s.TxDropped.Total() {
			w.fail(checkConservation, "%s was given %d frames and delivered %d, but counts %d accepted, %d sent, %d queued, %d dropped and %d received",
				p.name, p.offered, p.delivered, s.Accepted, s.Sent, s.Queued, s.TxDropped.Total(), s.Received)
		}
		// A link that loses a peer counts what that peer never confirmed.
		explained += s.Queued + s.TxDropped.Total() + s.RxDropped.Total() + s.Counters["unconfirmed"]
	}
	for _, plan := range w.plan.media {
		m := w.media[plan]
		if m.Written != m.Carried+m.Lost.Total()+m.Waiting() {
			w.fail(checkConservation, "%s took %d packets, but carried %d, lost %d and holds %d", plan.name, m.Written, m.Carried, m.Lost.Total(), m.Waiting())
		}
		explained += m.Lost.Total() + m.Waiting() + m.Missed
	}
	for i, g := range w.gateways {
		r := run.Gateways[i]
		if r.Frames != g.routed || r.Frames != r.Forwarded+r.Held+r.Filtered.Total()+r.Dropped.Total() {
			w.fail(checkConservation, "the router of %s was given %d frames, but counts %d, with %d forwarded, %d held, %d filtered and %d dropped",
				g.name, g.routed, r.Frames, r.Forwarded, r.Held, r.Filtered.Total(), r.Dropped.Total())
		}
		explained += uint64(g.inbox.Len()) + r.Held + r.Dropped.Total()
	}
	// Until the queues have emptied, a flow's last frames may be inside a driver.
	settled := w.plan.drain >= settleTime && !slices.ContainsFunc(run.Ports, func(p Port) bool { return p.Status.Queued > 0 })
	var missing uint64
	hint := ""
	for _, f := range w.flows {
		missing += f.missing(settled)
		if f.missing(settled) > 0 && f.targets[0].next == 0 {
			hint = fmt.Sprintf("; no frame of the flow %s was recognised, so see to its key \"arrives\"", f.name)
		}
	}
	if missing > explained {
		w.fail(checkConservation, "%d frames did not arrive, and only %d were dropped under a reason or still wait%s", missing, explained, hint)
	}
}

// missing returns how many frames left the source, were not filtered by a router,
// and yet failed to reach some target. Unless all has settled, only those count that a
// later frame has passed.
func (f *flow) missing(settled bool) (most uint64) {
	if f.carriesStates() {
		return 0
	}
	for _, t := range f.targets {
		due := t.next
		if settled {
			due = f.sent
		}
		most = max(most, due-min(t.delays.Count+f.filtered, due))
	}
	return most
}

func (w *world) checks(run *Run) (checks []Check) {
	names := []string{checkConservation, checkOrder}
	w.checkBooks(run)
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
