package sim

import (
	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/pipeline"
	"github.com/fieldgw/fieldgw/core/router"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
	"github.com/fieldgw/fieldgw/sim/internal/clock"
	"github.com/fieldgw/fieldgw/sim/internal/fifo"
	"github.com/fieldgw/fieldgw/sim/internal/media"
)

// gateway is the production router between production ports. Its inbox stands for
// the sockets from the driver processes to the core.
type gateway struct {
	*gatewayPlan
	world  *world
	router *router.Router
	ports  []*port
	place  place

	inbox     fifo.Queue[message]
	waiting   []int // frames in the inbox, by port
	inboxPeak int
	busyUntil frame.Time
	work      *clock.Timer
	tick      *clock.Timer

	// inRouter has the tags of the frames that the router has not settled, by Entered.
	inRouter map[frame.Time]media.Tag
	routed   uint64
}

// message is a received frame, or else news of a peer or a port.
type message struct {
	port  int
	due   frame.Time
	frame frame.Frame
	tag   media.Tag
	news  func(now frame.Time)
}

func (w *world) newGateway(plan *gatewayPlan) *gateway {
	g := &gateway{gatewayPlan: plan, world: w, waiting: make([]int, len(plan.ports)), inRouter: map[frame.Time]media.Tag{}}
	g.work, g.tick = w.clock.Timer(g.handleNext), w.clock.Timer(g.runTimers)
	g.router = router.New(plan.model, g, w.randomFor("gateway", plan.name).Uint64())
	g.router.Observer = g
	for i, portPlan := range plan.ports {
		env := sdk.Env{
			Deliver: func(f *frame.Frame) bool { return g.receive(i, f) },
			PeerChanged: func(peer uint16, up bool) {
				g.tell(i, func(now frame.Time) { g.router.Peer(i, peer, up, now) })
			},
		}
		g.watchStates(i, &env)
		g.ports = append(g.ports, w.newPort(portPlan, env))
	}
	g.tick.Set(w.clock.Now())
	return g
}

func (g *gateway) post(port int) *message {
	m := g.inbox.Push()
	m.port, m.news = port, nil
	m.due = max(g.world.clock.Now().Add(g.latency), g.busyUntil)
	g.work.Hasten(g.inbox.At(0).due)
	return m
}

func (g *gateway) receive(port int, f *frame.Frame) bool {
	tag := g.world.origins.tagOf(f.Origin)
	if p := g.ports[port]; p.spec.Kind == medium.CAN {
		tag = p.station.TagRead(f)
	}
	if g.waiting[port] >= g.inputBuffer {
		return false
	}
	for t := range g.world.trailsOf(f, tag) {
		t.cross(&g.place)
	}
	g.waiting[port]++
	g.inboxPeak = max(g.inboxPeak, g.waiting[port])
	m := g.post(port)
	m.frame.CopyFrom(f)
	m.tag, m.due = tag, m.due.Add(g.processing)
	g.busyUntil = m.due
	g.work.Set(g.inbox.At(0).due)
	return true
}

func (g *gateway) handleNext() {
	now, m := g.world.clock.Now(), g.inbox.Pop()
	if m.news != nil {
		m.news(now)
	} else {
		g.route(m, now)
	}
	g.runTimers()
	if g.inbox.Len() > 0 {
		g.work.Set(g.inbox.At(0).due)
	}
}

func (g *gateway) route(m *message, now frame.Time) {
	g.routed++
	g.waiting[m.port]--
	f := &m.frame
	if f.Entered = min(f.Entered, now); m.tag.Flow != 0 {
		for g.inRouter[f.Entered].Flow != 0 {
			f.Entered-- // a nanosecond tells two frames of one instant apart
		}
		g.inRouter[f.Entered] = m.tag
	}
	g.router.Route(m.port, f, now)
}

func (g *gateway) runTimers() { g.tick.Set(g.router.Tick(g.world.clock.Now())) }

// Send implements router.Output.
func (g *gateway) Send(port int, f *frame.Frame) {
	p, origin := g.ports[port], f.Origin
	tag := g.inRouter[f.Entered]
	if p.spec.Kind == medium.CAN {
		f.Origin = g.world.origins.invent() // a field port has no use for it
	}
	if tag.Flow != 0 {
		g.world.origins.remember(f, tag, g.world.clock.Now())
	}
	p.enqueue(f)
	f.Origin = origin
}

// Decided implements router.Observer.
func (*gateway) Decided(string, string, *pipeline.Stop) {}

// Settled implements router.Observer.
func (g *gateway) Settled(_ config.Endpoint, f *frame.Frame, stop *pipeline.Stop) {
	if stop != nil {
		for t := range g.world.trailsOf(f, g.inRouter[f.Entered]) {
			if stop.Lost {
				t.dropped++
			} else {
				t.filtered++
			}
		}
	}
	delete(g.inRouter, f.Entered)
}

func (g *gateway) result() Gateway {
	r := Gateway{Name: g.name, InputPeak: g.inboxPeak, Fates: router.Fates{Filtered: sdk.Counts{}, Dropped: sdk.Counts{}}}
	for _, fates := range g.router.Status(g.world.clock.Now()).Ports {
		r.Frames, r.Forwarded, r.Held = r.Frames+fates.Frames, r.Forwarded+fates.Forwarded, r.Held+fates.Held
		for reason, n := range fates.Filtered {
			r.Filtered[reason] += n
		}
		for reason, n := range fates.Dropped {
			r.Dropped[reason] += n
		}
	}
	return r
}
