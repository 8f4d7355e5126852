package router

import (
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/lookup"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/protocol/canopen"
)

// Inherit takes over, from the router of the previous config, the counters, learned
// entries, step states and waiting frames of all that kept its name. The old router
// must not be used afterwards.
func (r *Router) Inherit(old *Router, now frame.Time) {
	successors := r.inheritPorts(old)
	if r.gateway == old.gateway {
		r.origins = old.origins
	}
	r.lapped, r.due = old.lapped, now
	r.slots, r.losses = old.slots, old.losses
	r.inheritRoutes(old)
	r.inheritNotices(old)
	r.inheritSegments(old)
	var probed []heldFrame
	for _, was := range old.bridges {
		i := slices.IndexFunc(r.bridges, func(b *bridge) bool { return b.Name == was.Name })
		if was.guard != nil {
			for _, h := range was.guard.Surrender() {
				probed = append(probed, heldFrame{Frame: h.Frame, from: h.From})
			}
		}
		if i >= 0 {
			r.bridges[i].inherit(was, now)
		}
	}
	for _, h := range rehome(old, probed, successors) {
		r.forward(h.from, &h.Frame, now)
	}
	for _, s := range old.merger.streams {
		r.merger.inherit(s, successors)
	}
	r.merger.waiting = old.merger.waiting
	for _, s := range r.merger.waiting {
		s.held = rehome(old, s.held, successors)
	}
	r.prepare(now)
	r.retireLastFrames(old, successors, now)
	r.changed(now)
}

// Resets names the routes whose steps have lost their state in Inherit.
func (r *Router) Resets() []string { return r.resets }

func (r *Router) inheritRoutes(old *Router) {
	routes := map[string]*route{}
	for _, rt := range old.routes {
		routes[rt.rule.Name] = rt
	}
	for _, rt := range r.routes {
		was := routes[rt.rule.Name]
		if was == nil {
			continue
		}
		if rt.tally = was.tally; rt.fingerprint == was.fingerprint {
			rt.steps = was.steps
			if rt.findFailsafe(); rt.failsafe != nil {
				rt.failsafe.quiet = was.failsafe.quiet
			}
		} else if len(was.steps) > 0 {
			r.resets = append(r.resets, rt.rule.Name)
		}
	}
}

func (r *Router) inheritNotices(old *Router) {
	for _, n := range r.notices {
		was, _ := old.noticeNamed(n.Name)
		if was == nil {
			if anyUp(n.paths) && len(n.listeners) == 0 { // that contact is no news
				n.phase = inControl
			}
			continue
		}
		if n.noticeState = was.noticeState; n.phase == latched && !n.Latch {
			n.phase = lost
		}
		for _, l := range n.listeners {
			if i := slices.IndexFunc(was.listeners, func(other *listener) bool { return other.Fingerprint == l.Fingerprint }); i >= 0 {
				l.heardAt, l.quiet, l.nodeWatch = was.listeners[i].heardAt, was.listeners[i].quiet, was.listeners[i].nodeWatch
			} else if n.phase == inControl { // it stays armed, so the new frame must come in time
				l.heardAt, l.state = r.due, canopen.Operational
			}
		}
	}
	for _, p := range r.ports { // only a notice can lift a bar
		for _, e := range p.all() {
			if !slices.ContainsFunc(r.notices, func(n *notice) bool { return n.stops() && slices.Contains(n.paths, e) }) {
				e.since = min(e.since, r.due)
			}
		}
	}
}

// retireLastFrames takes back the old last frames. A target that no route serves any more gets its
// safe values now, or it would keep its last ones for ever.
func (r *Router) retireLastFrames(old *Router, successors map[*endpoint]*endpoint, now frame.Time) {
	type served struct {
		to   *endpoint
		flow frame.Flow
	}
	still := map[served]bool{}
	for _, rt := range r.failsafes {
		for _, slot := range rt.failsafe.slots {
			still[served{slot.to, slot.frame.Flow()}] = true
		}
	}
	for slot := range old.lastSlots {
		to := successors[slot.to]
		if to == nil {
			continue
		}
		r.safe.SetLastFrame(to.Port, slot.number, nil)
		if f := slot.frame; slot.number < firstNoticeSlot && !still[served{to, f.Flow()}] {
			r.originate([]*endpoint{to}, f, &config.Rule{MaxAge: time.Duration(f.Deadline)}, now)
		}
	}
}

// inheritPorts returns the new endpoint of each old one that is still there.
func (r *Router) inheritPorts(old *Router) map[*endpoint]*endpoint {
	successors := map[*endpoint]*endpoint{}
	for i, p := range r.ports {
		at := old.config.PortNamed(r.config.Ports[i].Name)
		if at < 0 {
			continue
		}
		p.tally, p.state = old.ports[at].tally, old.ports[at].state
		for _, e := range p.endpoints {
			for _, was := range old.ports[at].endpoints {
				if e != nil && was != nil && e.name == was.name {
					e.up, e.upAt, e.since, e.report, successors[was] = was.up, was.upAt, was.since, was.report, e
				}
			}
		}
	}
	return successors
}

// inherit takes over a stream, with those of its paths that are still there and in one group.
func (m *merger) inherit(s *stream, successors map[*endpoint]*endpoint) {
	was := s.paths
	s.paths = nil
	for _, p := range was {
		if p.from = successors[p.from]; p.from != nil && (s.paths == nil || p.from.group == s.key.group) {
			s.paths, s.key.group = append(s.paths, p), p.from.group
		}
	}
	if other := m.streams[s.key]; s.paths != nil && (other == nil || after(s.newest, other.newest)) {
		m.streams[s.key] = s
	}
}

// rehome points held frames at the new endpoints, and drops those that have none.
func rehome(old *Router, held []heldFrame, successors map[*endpoint]*endpoint) (kept []heldFrame) {
	for _, h := range held {
		if successors[h.from] == nil {
			old.settle(h.from.Endpoint, &h.Frame, stopReloaded)
		} else {
			h.from = successors[h.from]
			kept = append(kept, h)
		}
	}
	return kept
}

func (b *bridge) inherit(was *bridge, now frame.Time) {
	b.tally = was.tally
	places, unchanged := make([]lookup.Place, len(was.members)), len(b.members) == len(was.members)
	for i, m := range was.members {
		places[i] = lookup.Place(slices.IndexFunc(b.members, func(successor *member) bool {
			return successor.name == m.name || (m.gateway != 0 && successor.gateway == m.gateway)
		}))
		unchanged = unchanged && places[i] == m.place
	}
	if b.Learn && b.Addressing == was.Addressing {
		b.table.Inherit(was.table, func(place lookup.Place) lookup.Place { return places[place] }, now)
	}
	if b.guard != nil && was.guard != nil && unchanged {
		was.guard.Settings, b.guard = b.guard.Settings, was.guard
	}
}
