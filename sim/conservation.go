package sim

import (
	"iter"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
	"github.com/fieldgw/fieldgw/sim/internal/media"
)

// settleTime is the least drain after which no frame is taken to be under way.
const settleTime = time.Second

// place is a medium with its ports' receivers, or a gateway's input. Its counters do not
// say whose frames it has lost.
type place struct {
	// losses is how many frames it may have lost or still hold, at the end of a run.
	losses uint64
}

// trail is what has been seen of one flow's frames between its ends.
type trail struct {
	filtered, dropped uint64 // by routers
	queued, sent      uint64 // by ports
	places            []*place
}

func (t *trail) cross(p *place) {
	if !slices.Contains(t.places, p) {
		t.places = append(t.places, p)
	}
}

// stopped returns how many frames a router or a port has dropped, or a port still holds.
func (t *trail) stopped() uint64 { return t.dropped + excess(t.queued, t.sent) }

func excess(a, b uint64) uint64 { return a - min(a, b) }

// trailsOf yields the trails of the flows that a frame may belong to, or else the unknown one.
func (w *world) trailsOf(got *frame.Frame, tag media.Tag) iter.Seq[*trail] {
	return func(yield func(*trail) bool) {
		if tag.Flow != 0 {
			yield(&w.flows[tag.Flow-1].trail)
			return
		}
		known := false
		for _, f := range w.counted {
			if f.counter.matches(got) || got.Flow() == f.frame.Flow() {
				if known = true; !yield(&f.trail) {
					return
				}
			}
		}
		if !known {
			yield(&w.unknown)
		}
	}
}

// checkCounters compares the production counters with each other and with what the
// simulator saw.
func (w *world) checkCounters(run *Run) {
	for i, plan := range w.plan.ports {
		p, s := w.ports[plan], run.Ports[i].Status
		if s.Accepted != p.offered+s.Own || s.Received != p.delivered || s.Accepted != s.Sent+s.Queued+s.TxDropped.Total() {
			w.fail(checkConservation, "%s was given %d frames and delivered %d, but counts %d accepted, %d sent, %d queued, %d dropped and %d received",
				p.name, p.offered, p.delivered, s.Accepted, s.Sent, s.Queued, s.TxDropped.Total(), s.Received)
		}
	}
	for _, plan := range w.plan.media {
		if m := w.media[plan]; m.Written != m.Carried+m.Lost.Total()+m.Waiting() {
			w.fail(checkConservation, "%s took %d packets, but carried %d, lost %d and holds %d", plan.name, m.Written, m.Carried, m.Lost.Total(), m.Waiting())
		}
	}
	for i, g := range w.gateways {
		if r := run.Gateways[i]; r.Frames != g.routed || r.Frames != r.Forwarded+r.Held+r.Filtered.Total()+r.Dropped.Total() {
			w.fail(checkConservation, "the router of %s was given %d frames, but counts %d, with %d forwarded, %d held, %d filtered and %d dropped",
				g.name, g.routed, r.Frames, r.Forwarded, r.Held, r.Filtered.Total(), r.Dropped.Total())
		}
	}
}

// linkLosses returns the frames that a port of the link protocol has counted as lost, or
// cannot yet vouch for. Its other drops count messages. ok is false for any other port,
// and for one that is closed.
func linkLosses(s *sdk.Status) (n uint64, ok bool) {
	unacknowledged, ok := s.Gauges["unacknowledged_frames"]
	for _, reason := range []string{"lost", "stale", "superseded", "port_closed", "core_busy", "invalid"} {
		n += s.RxDropped[reason]
	}
	return n + s.Counters["unconfirmed"] + uint64(unacknowledged), ok
}

// mediumLosses returns how many frames a medium and its ports' receivers can answer for.
// Links must count every frame themselves, whatever becomes of their packets.
func (w *world) mediumLosses(plan *mediumPlan) uint64 {
	var sent, received, refused, counted uint64
	links, datagrams := len(plan.ports) > 0, false
	for _, p := range plan.ports {
		s := w.ports[p].runner.Status()
		n, isLink := linkLosses(&s)
		sent, received, counted = sent+s.Sent, received+s.Received, counted+n
		refused += s.RxDropped.Total() + s.Counters["unconfirmed"]
		links, datagrams = links && isLink, p.spec.Kind == medium.UDP
	}
	missing := excess(sent, received)
	if links {
		if missing > counted {
			w.fail(checkConservation, "%d frames that were sent on %s were not received, and its ports count only %d as lost or unacknowledged", missing, plan.name, counted)
		}
		return min(missing, counted)
	}
	m := w.media[plan]
	packets := refused + m.Lost.Total() + m.Waiting() + m.Missed + m.Unread()
	if datagrams && packets > 0 {
		return max(packets, missing) // one datagram holds many frames
	}
	return packets
}

// checkLosses asks for each flow, and then for all together, whether what happened on its
// way can explain its missing frames.
func (w *world) checkLosses(run *Run) {
	var available, claimed uint64
	for _, plan := range w.plan.media {
		w.media[plan].place.losses = w.mediumLosses(plan)
		available += w.media[plan].place.losses
	}
	for i, g := range w.gateways {
		g.place.losses = uint64(g.inbox.Len()) + run.Gateways[i].Held
		available += g.place.losses
	}
	// Until the queues have emptied, a flow's last frames may be inside a driver.
	settled := w.plan.drain >= settleTime && !slices.ContainsFunc(run.Ports, func(p Port) bool { return p.Status.Queued > 0 })
	for _, f := range w.flows {
		missing, explained := f.missing(settled), f.trail.stopped()+w.unknown.stopped()
		for _, p := range w.unknown.places {
			f.trail.cross(p)
		}
		for _, p := range f.trail.places {
			explained += p.losses
		}
		if missing > explained {
			hint := ""
			if f.targets[0].next == 0 {
				hint = `; none of them was recognised, so see to its key "arrives"`
			}
			w.fail(checkConservation, "%d frames of the flow %s did not arrive, and only %d were dropped under a reason or still wait on its way%s", missing, f.name, explained, hint)
		} else {
			claimed += excess(missing, f.trail.stopped())
		}
	}
	if available += w.unknown.stopped(); claimed > available {
		w.fail(checkConservation, "%d frames of several flows went missing between ports, and only %d were dropped under a reason or still wait there", claimed, available)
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
		most = max(most, excess(due, t.delays.Count+f.trail.filtered))
	}
	return most
}
