// Package router decides where each frame goes, and counts what became of it. It
// does no I/O and reads no clock, so a gateway, `replay` and `sim` run the same code.
//
// A frame passes these stages, in the order in which it came from its port or peer:
//
//	admit    is it possible, and has it come full circle?   router.go
//	heed     is its source under control?                    notice.go, cause.go
//	merge    a second copy from a redundant link stops here  merge.go, paths.go
//	watch    a suspected loop is probed                      loop.go, package loop
//	bridge   learn, filter, look up or flood                 bridge.go
//	route    match, steps                                    route.go
//	send     origin, deadline, Output                        send.go
package router

import (
	"math/rand/v2"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/journal"
	"github.com/fieldgw/fieldgw/core/pipeline"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/match"
)

// maxHops is how many links a frame may cross.
const maxHops = 16

// Output takes the frames that leave.
type Output interface {
	// Send is given a frame that is valid during the call, for a position in Config.Ports.
	Send(port int, f *frame.Frame)
}

// Observer is told what happens to each frame that enters.
type Observer interface {
	// Decided is called for each bridge or route that had a say. A nil stop means that it
	// sent the frame on.
	Decided(kind, rule string, stop *pipeline.Stop)
	// Settled is called last. A nil stop means that at least one rule sent the frame on.
	Settled(from config.Endpoint, f *frame.Frame, stop *pipeline.Stop)
}

var (
	stopNoRoute     = pipeline.Filter("no_route")
	stopDenied      = pipeline.Filter("denied")
	stopExclusive   = pipeline.Filter("exclusive")
	stopLocal       = pipeline.Filter("local")
	stopDuplicate   = pipeline.Filter("duplicate")
	stopLoop        = pipeline.Drop("loop")
	stopHopLimit    = pipeline.Drop("hop_limit")
	stopOvertaken   = pipeline.Drop("overtaken")
	stopExpired     = pipeline.Drop("expired")
	stopInvalid     = pipeline.Drop("invalid")
	stopWrongBus    = pipeline.Drop("wrong_bus")
	stopUnknownPeer = pipeline.Drop("unknown_peer")
	stopReloaded    = pipeline.Drop("port_removed")
)

// Router is the forwarding state of one gateway. It is for one goroutine.
type Router struct {
	// Observer may be set, or changed between calls.
	Observer Observer
	// Witness, if set, is told of each verdict before the Observer is told of the frame's
	// fate. The frame is the one that leaves, valid during the call, or nil.
	Witness func(Verdict, *frame.Frame)
	// Happened, if set, is told of safe states as they are entered and left.
	Happened func(journal.Event)

	config  *config.Config
	out     Output
	safe    SafeOutput // nil if out is none
	gateway uint32
	random  *rand.Rand

	ports    []*port
	bridges  []*bridge
	routes   []*route
	emitters []*route
	notices  []*notice
	// failsafes are the routes that have safe values, and dirty those that have just been at work.
	failsafes, dirty []*route
	// slots and watched count the numbers given out for last frames and for sources.
	slots, watched int
	report         []byte // on the ports, for the peers
	losses         map[Loss]uint64
	resets         []string

	prepared, stopped, assumeUp bool
	// trial is set during a Trace, in which nothing may be sent, learned or counted.
	trial bool

	// segments are for J1939 and CANopen, and active are those of them that have a clock.
	segments map[string]*segment
	active   []*segment
	// taken says that an exclusive route has taken the frame.
	taken bool

	origins origins
	merger  merger
	// lapped is the last sign of a loop through links.
	lapped loopSign
	// due is a time before which Tick has nothing to do.
	due frame.Time

	// serial numbers the frames, so that an endpoint knows whether it has this one.
	serial  uint64
	targets []target
	open    []*endpoint
	work    frame.Frame
	buffer  [frame.MaxPayload]byte
	context pipeline.Context
}

type port struct {
	info      *sdk.PortInfo
	endpoints []*endpoint // by Frame.Peer; a link's first is nil
	tally     *tally
	state     sdk.State
	backlog   uint64 // the last that was reported
}

// endpoint is a field port or one peer of a link port.
type endpoint struct {
	config.Endpoint
	name    string
	hash    uint32 // of name
	gateway uint32 // the peer's; 0 on a field port
	port    *port
	up      bool
	serial  uint64

	// since is the earliest that a frame from here may have entered.
	since     frame.Time
	watch     uint8 // for its frames; 0 unless a notify watches it
	listeners []*listener
	// guards are the notices that have it as a target.
	guards []*notice
	// upAt is when a peer last came up, and report what it has said of its ports since.
	upAt   frame.Time
	report PeerPorts

	members []*member
	index   *match.Index // of routes
	routes  []routeEntry
	// exclusive says that one of the routes is.
	exclusive bool
	segment   *segment // nil unless J1939 or CANopen needs it

	// group stands for the peers whose copies are merged, and twins are those of them
	// that are other links to the same gateway.
	group *endpoint
	twins []*endpoint
}

// New returns a router for a config, which it takes over. The seed must differ from
// one start of a gateway to the next, as peers tell its frames from earlier ones by it.
func New(c *config.Config, out Output, seed uint64) *Router {
	r := &Router{config: c, out: out, gateway: frame.GatewayID(c.Gateway.Name), random: rand.New(rand.NewPCG(seed, 0))}
	r.origins.streams, r.merger.streams = map[uint32]*frame.Origin{}, map[streamKey]*stream{}
	r.safe, _ = out.(SafeOutput)
	r.losses = map[Loss]uint64{}
	for i, cp := range c.Ports {
		p := &port{info: &cp.Setup.Info, tally: &tally{}, endpoints: make([]*endpoint, 1+len(cp.Setup.Info.Peers))}
		for peer := range p.endpoints {
			if p.info.IsLink() == (peer == 0) {
				continue
			}
			e := &endpoint{Endpoint: config.Endpoint{Port: i, Peer: uint16(peer)}, port: p}
			e.name = c.NameOf(e.Endpoint)
			if e.hash = frame.GatewayID(e.name); peer > 0 {
				e.gateway = frame.GatewayID(p.info.Peers[peer-1])
			}
			p.endpoints[peer] = e
		}
		r.ports = append(r.ports, p)
	}
	for _, b := range c.Bridges {
		r.bridges = append(r.bridges, r.newBridge(b))
	}
	r.buildRoutes()
	r.groupPaths()
	r.buildSegments()
	for _, n := range c.Notices {
		r.notices = append(r.notices, r.newNotice(n))
	}
	return r
}

func (r *Router) endpointsOf(list []config.Endpoint) []*endpoint {
	endpoints := make([]*endpoint, len(list))
	for i, e := range list {
		endpoints[i] = r.ports[e.Port].endpoints[e.Peer]
	}
	return endpoints
}

// all returns the field port itself, or a link's peers.
func (p *port) all() []*endpoint {
	if p.endpoints[0] == nil {
		return p.endpoints[1:]
	}
	return p.endpoints
}

func (p *port) endpoint(peer uint16) *endpoint {
	if int(peer) >= len(p.endpoints) {
		return nil
	}
	return p.endpoints[peer]
}

// Route takes a frame that a port received. It may change f, but keeps no part of it.
func (r *Router) Route(port int, f *frame.Frame, now frame.Time) {
	p := r.ports[port]
	p.tally.entered++
	if f.Entered == 0 || f.Entered > now {
		f.Entered = now
	}
	link := p.info.IsLink()
	if f.Watch = 0; !link {
		f.Peer, f.Hops, f.Origin = 0, 0, frame.Origin{}
	}
	var stop *pipeline.Stop
	switch from := p.endpoint(f.Peer); {
	case from == nil:
		stop = stopUnknownPeer
	case f.Validate() != nil:
		stop = stopInvalid
	case !link && f.Bus != p.info.Bus:
		stop = stopWrongBus
	case from.heeded() && !r.heed(from, f, now):
		stop = r.tooEarly()
	case !link:
		r.watch(from, f, now)
	case f.Origin.Gateway == r.gateway:
		stop = stopLoop
		r.lapped.note("this gateway's own frames come back from ", from, now)
	case f.Hops >= maxHops:
		stop = stopHopLimit
		r.lapped.note("frames that have crossed too many links come from ", from, now)
	default:
		f.Hops++
		r.merge(from, f, now)
	}
	if stop != nil {
		r.settle(config.Endpoint{Port: port, Peer: f.Peer}, f, stop)
	}
}

func (e *endpoint) heeded() bool { return e.watch != 0 || e.since != 0 || e.listeners != nil }

// heed shows the frame to those who wait for it, unless it is from before its source's return.
func (r *Router) heed(from *endpoint, f *frame.Frame, now frame.Time) bool {
	if f.Watch = from.watch; f.Entered < from.since {
		return false
	}
	for _, l := range from.listeners {
		if l.Node != 0 {
			r.hearState(l, f, now)
		}
		r.hear(l, from, f, now)
	}
	return true
}

func (r *Router) tooEarly() *pipeline.Stop {
	if r.stopped {
		return stopStopping
	}
	return stopControlLost
}

func (r *Router) forward(from *endpoint, f *frame.Frame, now frame.Time) {
	if f.Entered < from.since { // it was being held when control was lost
		r.settle(from.Endpoint, f, r.tooEarly())
		return
	}
	if from.segment != nil {
		from.segment.overhear(f, now)
	}
	r.conclude(from.Endpoint, f, r.offer(from, f, now))
}

// offer gives the frame to every rule. Its fate is the best that any gave it,
// except that a loss is not hidden behind a filter.
func (r *Router) offer(from *endpoint, f *frame.Frame, now frame.Time) *pipeline.Stop {
	fate := stopNoRoute
	if len(from.members) > 0 && !from.exclusive {
		fate = r.bridgeFrame(from, f, now)
	}
	if from.index == nil {
		return fate
	}
	taken := false
	for _, i := range from.index.FindIn(f, from.followed()) {
		stop := r.routeFrame(from, from.routes[i], f, now)
		fate, taken = combine(fate, stop), taken || from.routes[i].exclusive && pipeline.Takes(stop)
	}
	if from.exclusive && len(from.members) > 0 { // the bridges come second here, and still learn from all frames
		r.taken = taken
		fate, r.taken = combine(fate, r.bridgeFrame(from, f, now)), false
	}
	return fate
}

func combine(fate, stop *pipeline.Stop) *pipeline.Stop {
	if fate != nil && (stop == nil || fate == stopNoRoute || (stop.Lost && !fate.Lost)) {
		return stop
	}
	return fate
}

// settle ends the way of a frame that no rule has seen.
func (r *Router) settle(from config.Endpoint, f *frame.Frame, stop *pipeline.Stop) {
	r.countLoss("port", r.config.Ports[from.Port].Name, stop)
	r.ports[from.Port].tally.of(stop).early++
	r.conclude(from, f, stop)
}

func (r *Router) conclude(from config.Endpoint, f *frame.Frame, stop *pipeline.Stop) {
	r.ports[from.Port].tally.count(stop)
	if r.Observer != nil {
		r.Observer.Settled(from, f, stop)
	}
}

func (r *Router) decide(kind, rule string, t *tally, stop *pipeline.Stop) {
	if r.trial {
		return
	}
	t.entered++
	t.count(stop)
	r.countLoss(kind, rule, stop)
	if r.Observer != nil {
		r.Observer.Decided(kind, rule, stop)
	}
}

// Tick does what is due, and returns when it must be called again. Call it after
// Route and Peer too, as they can bring that time forward.
func (r *Router) Tick(now frame.Time) frame.Time {
	if r.stopped {
		return frame.Never
	}
	if now >= r.due {
		r.runTimers(now)
	}
	if len(r.dirty) > 0 {
		r.refreshLastFrames(now)
	}
	return r.due
}

func (r *Router) runTimers(now frame.Time) {
	if r.due = frame.Never; !r.prepared {
		r.prepare(now)
	}
	for _, n := range r.notices {
		if now >= n.due {
			r.review(n, now, now)
		}
		r.wakeAt(n.due)
	}
	r.releaseStreams(now)
	for _, b := range r.bridges {
		b.guard.Tick(now)
	}
	r.tickSegments(now)
	for _, route := range r.emitters {
		r.emit(route, now)
	}
}

func (r *Router) wakeAt(t frame.Time) { r.due = min(r.due, t) }
