package router

import (
	"slices"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/lookup"
	"github.com/fieldgw/fieldgw/frame"
)

type notice struct {
	*config.Notice
	paths, to []*endpoint
	up        bool
}

func anyUp(paths []*endpoint) bool {
	return slices.ContainsFunc(paths, func(e *endpoint) bool { return e.up })
}

// Peer tells the router that a link port's peer can, or can no longer, be reached.
func (r *Router) Peer(port int, peer uint16, up bool, now frame.Time) {
	e := r.ports[port].endpoint(peer)
	if e == nil || peer == 0 || e.up == up {
		return
	}
	e.up = up
	r.wakeAt(now) // frames may be waiting for this path
	for _, m := range e.members {
		if !anyUp(m.paths) { // its stations may turn up elsewhere, and must be found there
			m.bridge.table.Forget(func(place lookup.Place) bool { return place == m.place })
		}
	}
	r.notify(now)
}

// PortLost tells the router that a port's driver has gone, and its peers with it.
func (r *Router) PortLost(port int, now frame.Time) {
	for peer := range r.ports[port].info.Peers {
		r.Peer(port, uint16(peer+1), false, now)
	}
}

func (r *Router) notify(now frame.Time) {
	for _, n := range r.notices {
		if anyUp(n.paths) == n.up {
			continue
		}
		frames := n.OnLost
		if n.up = !n.up; n.up {
			frames = n.OnReturn
		}
		for _, f := range frames {
			r.originate(n.to, f, &n.Rule, now)
		}
	}
}
