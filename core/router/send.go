package router

import (
	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/frame"
)

// origins numbers the frames that start here. Each set of link targets has a stream
// of its own, so that a gap which a peer sees means a missing frame.
type origins struct {
	streams map[uint32]*frame.Origin
	lastSet uint32
	last    *frame.Origin
}

// linkSet adds an endpoint to the hash of a set of link targets, where 0 is none.
func linkSet(set uint32, e *endpoint) uint32 {
	if e.gateway == 0 {
		return set
	}
	return set + e.hash
}

func (r *Router) nextOrigin(set uint32) frame.Origin {
	o := &r.origins
	if set == 0 {
		return frame.Origin{}
	}
	if set != o.lastSet {
		if o.lastSet, o.last = set, o.streams[set]; o.last == nil {
			o.last = &frame.Origin{Gateway: r.gateway, Stream: r.random.Uint32()}
			o.streams[set] = o.last
		}
	}
	o.last.Seq++
	return *o.last
}

// applyRule gives the frame the rule's queue order, and its deadline if that is earlier.
func applyRule(f *frame.Frame, rule *config.Rule) {
	if latest := f.Entered.Add(rule.MaxAge); f.Deadline == 0 || latest < f.Deadline {
		f.Deadline = latest
	}
	if rule.Order != frame.PortOrder {
		f.Order = rule.Order
	}
}

// sendAll sends a frame, whose origin is set here unless it has one.
func (r *Router) sendAll(to []*endpoint, f *frame.Frame) {
	if f.Origin.Gateway == 0 {
		var set uint32
		for _, e := range to {
			set = linkSet(set, e)
		}
		f.Origin = r.nextOrigin(set)
	}
	for _, e := range to {
		f.Peer = e.Peer
		r.out.Send(e.Port, f)
	}
}

// Inject sends a frame that the gateway itself makes, past all rules.
func (r *Router) Inject(to []config.Endpoint, f frame.Frame, now frame.Time) {
	r.originate(r.endpointsOf(to), f, &config.Rule{MaxAge: config.DefaultMaxAge}, now)
}

func (r *Router) originate(to []*endpoint, f frame.Frame, rule *config.Rule, now frame.Time) {
	f.Entered, f.Deadline, f.Origin = now, 0, frame.Origin{}
	applyRule(&f, rule)
	r.sendAll(to, &f)
}
