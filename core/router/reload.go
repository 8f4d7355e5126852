package router

import (
	"slices"

	"github.com/fieldgw/fieldgw/core/lookup"
	"github.com/fieldgw/fieldgw/frame"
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
	routes := map[string]*route{}
	for _, rt := range old.routes {
		routes[rt.rule.Name] = rt
	}
	for _, rt := range r.routes {
		if was := routes[rt.rule.Name]; was != nil {
			if rt.tally = was.tally; rt.fingerprint == was.fingerprint {
				rt.steps = was.steps
			}
		}
	}
	for _, n := range r.notices {
		n.up = anyUp(n.paths)
		if i := slices.IndexFunc(old.notices, func(was *notice) bool { return was.Name == n.Name }); i >= 0 {
			n.up = old.notices[i].up
		}
	}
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
	r.notify(now)
}

// inheritPorts returns the new endpoint of each old one that is still there.
func (r *Router) inheritPorts(old *Router) map[*endpoint]*endpoint {
	successors := map[*endpoint]*endpoint{}
	for i, p := range r.ports {
		at := old.config.PortNamed(r.config.Ports[i].Name)
		if at < 0 {
			continue
		}
		p.tally = old.ports[at].tally
		for _, e := range p.endpoints {
			for _, was := range old.ports[at].endpoints {
				if e != nil && was != nil && e.name == was.name {
					e.up, successors[was] = was.up, e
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
