package router

import (
	"fmt"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/core/internal/loop"
	"github.com/fieldgw/fieldgw/core/lookup"
	"github.com/fieldgw/fieldgw/frame"
)

// BacklogEvery is how often Backlog is to be called for each field port.
const BacklogEvery = loop.Window

// loopSignLasts is how long a loop through links is reported after its last sign.
const loopSignLasts = time.Minute

// loopSign is evidence of a loop through links alone, which frames' origins expose.
type loopSign struct {
	what, where string
	at          frame.Time
}

func (s *loopSign) note(what string, from *endpoint, now frame.Time) {
	*s = loopSign{what, from.name, now}
}

// watch shows the frame to the guard of each of its bridges, and forwards it unless one holds it.
func (r *Router) watch(from *endpoint, f *frame.Frame, now frame.Time) {
	if !f.Has(frame.State) { // states repeat by nature, and the newest replaces the rest
		for _, m := range from.members {
			if g := m.bridge.guard; g != nil && g.Holds(m.place, from, f, m.letsThrough(f), now) {
				return
			}
		}
	}
	r.forward(from, f, now)
}

func (m *member) letsThrough(f *frame.Frame) bool {
	b := m.bridge
	return m.reaches(f) && (!b.filters() || !b.denies(b.withAddresses(f), m.paths[0]))
}

// guarded is a bridge as its guard sees it.
type guarded struct {
	router *Router
	*bridge
}

func (r *Router) guardSettings(b *bridge) loop.Settings[*endpoint] {
	return loop.Settings[*endpoint]{Bridge: guarded{r, b}, Sides: len(b.members), MaxAge: b.MaxAge, StormRate: b.StormRate, Random: r.random}
}

func (guarded) Deadline(from *endpoint, f *frame.Frame) (deadline frame.Time, wanted bool) {
	aged := *f
	for _, m := range from.members {
		if m.letsThrough(f) {
			wanted = true
			applyRule(&aged, &m.bridge.Rule)
		}
	}
	if from.index != nil {
		for _, i := range from.index.Find(f) {
			wanted = true
			applyRule(&aged, &from.routes[i].rule)
		}
	}
	return aged.Deadline, wanted
}

func (g guarded) Release(from *endpoint, f *frame.Frame, circled bool, now frame.Time) {
	if circled {
		g.router.settle(from.Endpoint, f, stopLoop)
	} else {
		g.router.forward(from, f, now)
	}
}

// MayProbe refuses while a bridge that shares a port holds frames. Two probes would release
// that port's frames out of order.
func (g guarded) MayProbe() bool {
	for _, m := range g.members {
		for _, e := range m.paths {
			if slices.ContainsFunc(e.members, func(other *member) bool { return other.bridge.guard.Probing() }) {
				return false
			}
		}
	}
	return true
}

// LoopFound forgets what was learned from echoes.
func (g guarded) LoopFound() { g.table.Forget(func(lookup.Place) bool { return true }) }

func (g guarded) WakeAt(t frame.Time) { g.router.wakeAt(t) }

// Backlog tells the router how many frames wait for a working bus. A long queue that does not
// shrink may be a loop's doing.
func (r *Router) Backlog(port int, frames uint64, now frame.Time) {
	const long = 256
	p := r.ports[port]
	if frames >= max(long, p.backlog*9/10) && !p.info.IsLink() {
		for _, m := range p.endpoints[0].members {
			if m.bridge.guard != nil {
				m.bridge.guard.BackedUp(now)
			}
		}
	}
	p.backlog = frames
}

// Loops describes the loops that are there now, or were within the last minute.
func (r *Router) Loops(now frame.Time) (loops []string) {
	if sign := r.lapped; sign.what != "" && now.Sub(sign.at) < loopSignLasts {
		loops = append(loops, "loop through links: "+sign.what+sign.where+". Take one link of the ring out of its bridge.")
	}
	for _, b := range r.bridges {
		if b.guard == nil {
			continue
		}
		if opposite, cut, found := b.guard.Loop(now); found {
			loops = append(loops, fmt.Sprintf("loop at bridge %s: %s and %s are also joined by another path; what circles is stopped at %[3]s. Remove one of the two paths.",
				b.Name, b.members[opposite].name, b.members[cut].name))
		}
	}
	return loops
}
