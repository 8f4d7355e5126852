package sim

import (
	"fmt"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
	"github.com/fieldgw/fieldgw/sim/internal/clock"
	"github.com/fieldgw/fieldgw/sim/internal/media"
)

// port runs a production port on a station of a medium.
type port struct {
	*portPlan
	world   *world
	runner  *sdk.Runner
	station *media.Station
	open    sdk.Port // the latest that the driver opened
	timer   *clock.Timer
	frozen  int

	received, sending frame.Frame

	holdsToken bool
	// offered and delivered are counted here, to compare with the port's own counters.
	offered, delivered uint64
	origin             frame.Origin // of a device's last frame
	timeline           []float64
}

// newPort attaches a port to its medium.
func (w *world) newPort(plan *portPlan, env sdk.Env) *port {
	p, random := &port{portPlan: plan, world: w, frozen: 1}, w.randomFor("port", plan.name)
	p.timer = w.clock.Timer(p.poll)
	attachment := plan.attachment
	attachment.Wake = p.wake
	if plan.medium.kind == kindWLAN {
		// Machines share no clock, and heartbeats that ran in step would always collide.
		attachment.Skew = time.Duration(random.Int64N(int64(time.Minute)))
	}
	p.station = w.media[plan.medium].Attach(attachment)

	setup, deliver := *plan.setup, env.Deliver
	setup.Plan = p.planOnStation()
	env.Now = p.now
	env.Deliver = func(f *frame.Frame) bool {
		moved := shift(f, -attachment.Skew, &p.received)
		taken := deliver(moved)
		if taken {
			p.delivered++
		}
		return taken
	}
	p.runner = sdk.NewRunner(&setup, env)
	w.ports[plan] = p
	p.watchQueues()

	starts := plan.starts
	if starts < 0 {
		starts = time.Duration(random.Int64N(int64(w.plan.warmUp/20) + 1))
	}
	w.clock.At(epoch.Add(starts), func() {
		p.frozen--
		p.wake()
	})
	return p
}

// now returns the time on the port's own clock.
func (p *port) now() frame.Time { return p.world.clock.Now().Add(p.station.Skew) }

// shift returns f with its times on another clock, in moved, which shares its data.
func shift(f *frame.Frame, by time.Duration, moved *frame.Frame) *frame.Frame {
	*moved = *f
	if moved.Entered = f.Entered.Add(by); f.Deadline != 0 {
		moved.Deadline = f.Deadline.Add(by)
	}
	return moved
}

// simulatedPlan opens on a station instead of a device.
type simulatedPlan struct {
	medium.Plan
	port *port
}

func (s simulatedPlan) Open(host *sdk.Host) (open sdk.Port, err error) {
	if s.port.station.Unplugged > 0 {
		return nil, media.ErrUnplugged
	}
	_ = s.port.station.Close() // a device that was closed has received nothing
	s.port.open, err = s.OpenOn(host, s.port.station)
	return s.port.open, err
}

func (p *port) planOnStation() sdk.Plan {
	plan := simulatedPlan{Plan: p.setup.Plan.(medium.Plan), port: p}
	if classifier, ok := p.setup.Plan.(sdk.Classifier); ok {
		return struct {
			simulatedPlan
			sdk.Classifier
		}{plan, classifier}
	}
	return plan
}

func (p *port) wake() { p.timer.Hasten(p.world.clock.Now()) }

func (p *port) poll() {
	if p.frozen > 0 {
		return
	}
	if next := p.runner.Poll(p.now()); next != frame.Never {
		p.timer.Hasten(next.Add(-p.station.Skew))
	}
	if holder, ok := p.open.(medium.TokenHolder); ok {
		p.world.noteToken(p, holder.HoldsToken() && p.station.Unplugged == 0)
	}
}

func (p *port) enqueue(f *frame.Frame) {
	p.offered++
	for t := range p.world.trailsOf(f, p.world.origins.tagOf(f.Origin)) {
		t.queued++
	}
	p.runner.Enqueue(shift(f, p.station.Skew, &p.sending), p.now())
	p.wake()
}

func (p *port) watchQueues() {
	classes := 1
	if classifier, ok := p.setup.Plan.(sdk.Classifier); ok {
		classes = classifier.Classes()
	}
	for class := range classes {
		for peer := range max(len(p.setup.Info.Peers), 1) {
			p.runner.Host().ClassQueue(uint16(peer+1), class).OnSent(p.noteSent)
		}
	}
}

func (p *port) noteSent(f *frame.Frame) {
	tag, place := p.world.origins.tagOf(f.Origin), &p.world.media[p.medium].place
	if p.spec.Kind == medium.CAN {
		p.station.TagWritten(tag)
	}
	for t := range p.world.trailsOf(f, tag) {
		t.sent++
		t.cross(place)
	}
}

func (w *world) newDevice(plan *portPlan) {
	watcher := w.observerAt(end{device: plan})
	device := w.newPort(plan, sdk.Env{Deliver: func(f *frame.Frame) bool {
		watcher.see(f, media.Tag{})
		return true
	}})
	device.origin = frame.Origin{Gateway: frame.GatewayID(plan.name), Stream: 1}
}

// originate has a device send a frame, with what a core would add to it.
func (p *port) originate(f *frame.Frame, peers []uint16, maxAge time.Duration) {
	p.origin.Seq++
	f.Origin, f.Entered = p.origin, p.world.clock.Now()
	f.Deadline = f.Entered.Add(maxAge)
	for _, f.Peer = range peers {
		p.enqueue(f)
	}
}

// disturb begins a fault on the port, or ends it if step is -1.
func (p *port) disturb(fault *faultPlan, step int) error {
	defer p.wake()
	switch fault.kind {
	case faultCut:
		p.station.Cut += step
	case faultUnplug:
		p.station.Unplugged += step
	case faultFreeze:
		p.frozen += step
	case faultInject:
		faulty, ok := p.open.(medium.Faulty)
		if !ok {
			return fmt.Errorf("the driver of %s has no faults to inject", p.name)
		} else if step > 0 {
			return faulty.Inject(fault.what)
		}
	}
	return nil
}
