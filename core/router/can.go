package router

import (
	"slices"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/pipeline"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/protocol/canopen"
	"github.com/fieldgw/fieldgw/internal/protocol/j1939"
	"github.com/fieldgw/fieldgw/sdk/match"
)

// segment is what J1939 and CANopen need to know of one CAN bus: a field port, or all that
// lies behind a peer, by whichever link. A config that uses neither has none.
type segment struct {
	router *Router
	key    string
	// paths are where the gateway's own frames go, and send sends one there.
	paths []*endpoint
	send  func(*frame.Frame)
	out   frame.Frame
	now   frame.Time

	sessions match.Sessions
	names    *j1939.Names // nil until a claim is heard or asked for

	j1939Part
	canopenPart
	// attentive says that every frame must be looked at, and not only J1939's own groups.
	attentive bool
}

// routeCAN is the part of a route whose steps have CANNeeds.
type routeCAN struct {
	pipeline.CANNeeds
	outlets []*outlet
	// syncAtTarget says that a destination has a SYNC, so that those of the sources do not count.
	syncAtTarget bool
}

func (r *Router) segmentOf(e *endpoint) *segment {
	if e.segment != nil {
		return e.segment
	}
	key := "port " + e.name
	if e.Peer != 0 {
		key = "peer " + e.port.info.Peers[e.Peer-1]
	}
	s := r.segments[key]
	if s == nil {
		s = &segment{router: r, key: key}
		s.send = s.sendOwn
		r.segments[key] = s
	}
	s.paths, e.segment = append(s.paths, e), s
	return s
}

func (r *Router) buildSegments() {
	r.segments = map[string]*segment{}
	for i, rt := range r.routes {
		if needs := pipeline.NeedsOf(rt.steps); needs != (pipeline.CANNeeds{}) {
			r.joinSegments(rt, r.config.Routes[i], needs)
		}
	}
	for _, c := range r.config.J1939Nodes {
		r.addJ1939Node(c)
	}
	for _, d := range r.config.Library.Devices {
		r.addDevice(d)
	}
	for _, p := range r.ports {
		for _, e := range p.all() {
			if r.config.Library.J1939 && (p.info.Bus == frame.CAN || p.info.IsLink()) || e.Peer != 0 && r.segments["peer "+p.info.Peers[e.Peer-1]] != nil {
				r.segmentOf(e)
			}
		}
	}
	for _, s := range r.active {
		s.findNetwork()
	}
}

// activate returns an endpoint's segment, which from now on hears all frames and has a clock.
func (r *Router) activate(e *endpoint) *segment {
	s := r.segmentOf(e)
	if !s.attentive {
		s.attentive, r.active = true, append(r.active, s)
	}
	return s
}

func (r *Router) joinSegments(rt *route, c *config.Route, needs pipeline.CANNeeds) {
	rt.can = &routeCAN{CANNeeds: needs}
	for _, e := range rt.to {
		if needs.Group != nil {
			r.activate(e).addOutlet(rt, e)
		}
		if needs.OnSync {
			r.activate(e).followSync(rt, true)
		}
	}
	for _, e := range r.endpointsOf(slices.Concat(c.From...)) {
		if needs.OnSync {
			r.activate(e).followSync(rt, false)
		}
	}
}

// followed returns the sessions that come from an endpoint, or nil if no rule needs them.
func (e *endpoint) followed() *match.Sessions {
	if e.segment == nil {
		return nil
	}
	return &e.segment.sessions
}

// overhear shows a frame to the protocols, before any rule sees it.
func (s *segment) overhear(f *frame.Frame, now frame.Time) {
	if s.attentive || j1939.ServesProtocol(f.ID) {
		s.hear(f, now)
	}
}

func (s *segment) hear(f *frame.Frame, now frame.Time) {
	if s.now = now; j1939.Is(f) {
		s.hearJ1939(f, now)
	} else if f.Bus == frame.CAN {
		s.hearCANopen(f, now)
	}
	if len(f.Data) <= 1 {
		s.offerSync(f)
	}
}

// hearBridged takes a frame that a bridge has put on the segment. The devices there hear it,
// so the gateway's own must too: it may be a rival's claim, a PLC's SDO request, or SYNC.
func (s *segment) hearBridged(by *endpoint, f *frame.Frame, now frame.Time) {
	switch s.now = now; {
	case by != s.paths[0]:
	case j1939.Is(f):
		if s.node != nil && j1939.ServesProtocol(f.ID) && j1939.TopicOf(f).IsClaim() {
			s.offerToNode(f, now)
		}
	case len(f.Data) <= 1:
		s.offerSync(f)
	case canopen.IsRequest(f):
		s.hearCANopen(f, now)
	}
}

func (s *segment) reachable() bool {
	return !s.router.stopped && (s.router.assumeUp || slices.ContainsFunc(s.paths, (*endpoint).reachable))
}

// sendOwn sends a frame of the protocols themselves, past all rules.
func (s *segment) sendOwn(f *frame.Frame) {
	if s.paths[0].port.info.ListenOnly {
		return
	}
	s.out = *f
	if s.out.Entered = s.now; f.Deadline == 0 {
		s.out.Deadline = s.now.Add(config.DefaultMaxAge)
	}
	to := s.paths
	if _, _, isClaim := j1939.ClaimOf(f); isClaim {
		to = s.network
	}
	s.router.sendAll(to, &s.out)
}

func (r *Router) tickSegments(now frame.Time) {
	for _, s := range r.active {
		s.now = now
		r.wakeAt(min(s.tickJ1939(now), s.tickCANopen(now)))
	}
}

// reviewSegments follows a change of a port, a peer or a notify.
func (r *Router) reviewSegments(now frame.Time) {
	for _, s := range r.active {
		if !s.reachable() {
			s.goDeaf()
		}
		r.wakeAt(now)
	}
}

// goDeaf has all done again once the segment is back, as a claim or a boot may be missed meanwhile.
func (s *segment) goDeaf() {
	if s.node != nil {
		s.node.Restart()
	}
	for _, n := range s.nodes {
		if n.client.Fail(errPortDown); n.startup != nil {
			n.startup.Restart()
		}
	}
}

// makesGroup reports whether f, which the route has made, is a J1939 message.
func (rt *route) makesGroup(f *frame.Frame) bool {
	return rt.can != nil && rt.can.Group != nil && j1939.Is(f)
}

// deliver sends what a route has made.
func (r *Router) deliver(rt *route, to []*endpoint, f *frame.Frame) {
	if rt.makesGroup(f) {
		r.sendGroup(rt, to, f, r.context.Now)
	} else {
		r.sendAll(to, f)
	}
}

// eachLastFrame visits the frames that a port must be given in advance for one safe value.
func (r *Router) eachLastFrame(rt *route, to *endpoint, f *frame.Frame, visit func(*frame.Frame)) {
	if rt.makesGroup(f) {
		to.segment.eachFrameOf(rt, f, visit)
		return
	}
	visit(f)
	if s := to.segment; s != nil && s.syncPeriod > 0 && f.Bus == frame.CAN { // a synchronous PDO acts only at the next SYNC
		s.out = *f
		s.out.ID, s.out.Flags, s.out.Data, s.out.Order = s.syncID, 0, nil, frame.FIFO
		visit(&s.out)
	}
}

// inheritSegments keeps sessions, names, claims and start-ups through a reload.
func (r *Router) inheritSegments(old *Router) {
	for key, was := range old.segments {
		s := r.segments[key]
		if s == nil {
			for _, n := range was.nodes {
				n.client.Fail(errReloaded)
			}
			continue
		}
		s.sessions, s.names = was.sessions, was.names
		s.inheritJ1939(was)
		s.inheritCANopen(was)
	}
}

func (r *Router) segmentWarnings(add func(key string, recorded bool, format string, args ...any)) {
	for _, s := range r.active {
		if s.reachable() {
			s.j1939Warnings(add)
			s.canopenWarnings(add)
		}
	}
}
