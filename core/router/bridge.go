package router

import (
	"slices"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/internal/loop"
	"github.com/fieldgw/fieldgw/core/lookup"
	"github.com/fieldgw/fieldgw/core/pipeline"
	"github.com/fieldgw/fieldgw/frame"
)

type bridge struct {
	*config.Bridge
	members []*member // by lookup.Place
	table   *lookup.Table
	guard   *loop.Guard[*endpoint] // nil without detect_loops
	tally   *tally
	marked  frame.Frame
	places  []lookup.Place // of a PDO's consumers
}

// member is a segment of a bridge: a field port, or a gateway by all links that lead to it.
type member struct {
	bridge *bridge
	place  lookup.Place
	name   string
	paths  []*endpoint
	// gateway, bus and listenOnly are those of the paths.
	gateway    uint32
	bus        frame.Bus
	listenOnly bool
	// reach lists the members that this one's frames may go to.
	reach []*member
	// reachesCAN says that one of those carries CAN frames.
	reachesCAN bool
}

type target struct {
	*endpoint
	bridge *bridge
}

func (r *Router) newBridge(c *config.Bridge) *bridge {
	b := &bridge{Bridge: c, table: lookup.New(c.MaxEntries, c.Ageing), tally: &tally{}}
	places := map[config.Endpoint]lookup.Place{}
	for _, e := range r.endpointsOf(c.Members) {
		m := b.memberFor(e)
		e.members, places[e.Endpoint] = append(e.members, m), m.place
	}
	for _, m := range b.members {
		for _, other := range b.members {
			if other != m && !other.listenOnly && !hearEachOther(m, other) {
				m.reach, m.reachesCAN = append(m.reach, other), m.reachesCAN || other.carries(&frame.Frame{Bus: frame.CAN})
			}
		}
	}
	for key, e := range c.Static {
		b.table.Pin(key, places[e])
	}
	if c.DetectLoops {
		b.guard = loop.New(r.guardSettings(b))
	}
	return b
}

func (b *bridge) memberFor(e *endpoint) *member {
	for _, m := range b.members {
		if e.gateway != 0 && m.gateway == e.gateway {
			m.name, m.paths = m.name+"+"+e.name, append(m.paths, e)
			return m
		}
	}
	info := e.port.info
	b.members = append(b.members, &member{bridge: b, place: lookup.Place(len(b.members)), name: e.name,
		paths: []*endpoint{e}, gateway: e.gateway, bus: info.Bus, listenOnly: info.ListenOnly})
	return b.members[len(b.members)-1]
}

// hearEachOther reports whether two gateways share a link on which this one is no hub.
func hearEachOther(a, b *member) bool {
	return slices.ContainsFunc(a.paths, func(path *endpoint) bool {
		return !path.port.info.Relay && slices.ContainsFunc(b.paths, func(other *endpoint) bool { return other.port == path.port })
	})
}

// bridgeFrame sends one copy to each endpoint that any of from's bridges chooses.
func (r *Router) bridgeFrame(from *endpoint, f *frame.Frame, now frame.Time) *pipeline.Stop {
	fate := stopNoRoute
	r.serial++
	r.targets = r.targets[:0]
	for _, m := range from.members {
		if stop := r.choose(from, m, f, now); stop != stopNoRoute {
			r.decide("bridge", m.bridge.Name, m.bridge.tally, stop)
			fate = combine(fate, stop)
		}
	}
	if r.trial {
		return fate
	}
	origin := f.Origin
	if origin.Gateway == 0 {
		var set uint32
		for _, t := range r.targets {
			set = linkSet(set, t.endpoint)
		}
		origin = r.nextOrigin(set)
	}
	for _, t := range r.targets {
		r.work = *f
		r.work.Peer, r.work.Origin = t.Peer, origin
		applyRule(&r.work, &t.bridge.Rule)
		if t.bridge.KeepsOrderOf(f) {
			r.work.Order = frame.FIFO
		}
		if r.out.Send(t.Port, &r.work); t.segment != nil && t.segment.attentive {
			t.segment.hearBridged(t.endpoint, f, now)
		}
	}
	return fate
}

// choose adds one bridge's targets. It returns stopNoRoute for a frame of a bus that
// the bridge does not carry.
func (r *Router) choose(source *endpoint, from *member, f *frame.Frame, now frame.Time) *pipeline.Stop {
	b := from.bridge
	if !from.reaches(f) {
		r.judgeMembers(stopOtherBus, from.reach...)
		return stopNoRoute
	}
	blocked := b.guard.Blocked(f)
	if blocked == from.place {
		return r.judgeMembers(stopLoop, from.reach...)
	}
	if f = b.withAddresses(f); b.Learn && !r.trial {
		b.learn(from, f, now)
	}
	if r.taken {
		return r.judgeMembers(stopExclusive, from.reach...)
	}
	if b.filters() && b.denies(f, source) {
		return r.judgeMembers(stopDenied, from.reach...)
	}
	if f.Expired(now) || now.Sub(f.Entered) > b.MaxAge {
		return r.judgeMembers(stopExpired, from.reach...)
	}
	stop, place := stopLocal, b.destination(f, now)
	var consumers []lookup.Place
	if b.Consumers != nil {
		consumers = b.consumerPlaces(f, now)
	}
	for _, m := range from.reach {
		switch {
		case !m.carries(f):
			r.judgeMembers(stopOtherBus, m)
		case place == from.place:
			r.judgeMembers(stopLocal, m)
		case place != lookup.Nowhere && place != m.place, len(consumers) > 0 && !slices.Contains(consumers, m.place):
			r.judgeMembers(stopElsewhere, m)
		case m.place == blocked:
			stop = combine(stop, r.judgeMembers(stopLoop, m))
		case len(r.notices) > 0 || r.Witness != nil:
			stop = combine(stop, r.aimPastBars(m, source, f))
		default:
			stop = nil
			for _, e := range m.paths {
				r.aim(e, b)
			}
		}
	}
	return stop
}

func (m *member) carries(f *frame.Frame) bool { return m.bus == f.Bus || m.bus == frame.AnyBus }

func (m *member) reaches(f *frame.Frame) bool {
	return f.Bus == frame.CAN && m.reachesCAN || m.searchReach(f)
}

func (m *member) searchReach(f *frame.Frame) bool {
	return slices.ContainsFunc(m.reach, func(other *member) bool { return other.carries(f) })
}

// withAddresses returns the frame with the node addresses that its identifier holds.
func (b *bridge) withAddresses(f *frame.Frame) *frame.Frame {
	if b.Addressing == lookup.Plain {
		return f
	}
	b.marked = *f
	b.Addressing.Mark(&b.marked)
	return &b.marked
}

func (b *bridge) filters() bool { return b.Allow != nil || b.Deny != nil }

func (b *bridge) denies(f *frame.Frame, from *endpoint) bool {
	return (b.Allow != nil && !b.Allow.Allows(f, from.followed())) || b.Deny.Denies(f, from.followed())
}

func (r *Router) aim(e *endpoint, b *bridge) {
	if e.serial != r.serial {
		e.serial = r.serial
		r.targets = append(r.targets, target{e, b})
	}
}

// aimPastBars adds the member's open paths to the targets, or says why none may get the frame.
func (r *Router) aimPastBars(m *member, from *endpoint, f *frame.Frame) *pipeline.Stop {
	stop := stopLocal
	for _, e := range m.paths {
		barred := e.bar(from, f)
		if r.Witness != nil {
			r.testify("bridge", m.bridge.Name, e, f, barred)
		}
		if stop = combine(stop, barred); barred == nil {
			r.aim(e, m.bridge)
		}
	}
	return stop
}

func (b *bridge) learn(from *member, f *frame.Frame, now frame.Time) {
	if f.Has(frame.HasSrc) {
		b.table.Learn(lookup.Address(f.Bus, f.Src), from.place, now)
	}
	// J1939 has no remote frames, and so many identifiers that they would crowd out the nodes.
	if f.Bus == frame.CAN && !f.Has(frame.Remote) && (b.Addressing != lookup.J1939 || !f.Has(frame.Extended)) {
		b.table.Learn(lookup.Identifier(f.ID, f.Has(frame.Extended)), from.place, now)
	}
}

// destination returns the only place that needs the frame, or lookup.Nowhere. A CAN
// data frame has none: a bus shows who produces it, but never who listens.
func (b *bridge) destination(f *frame.Frame, now frame.Time) lookup.Place {
	switch {
	case f.Has(frame.HasDst):
		return b.table.Find(lookup.Address(f.Bus, f.Dst), now)
	case f.Bus == frame.CAN && f.Has(frame.Remote):
		return b.table.Find(lookup.Identifier(f.ID, f.Has(frame.Extended)), now)
	}
	return lookup.Nowhere
}
