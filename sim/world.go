package sim

import (
	"context"
	"fmt"
	"hash/fnv"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sim/internal/clock"
	"github.com/fieldgw/fieldgw/sim/internal/media"
)

const (
	// epoch is when a run begins, as the time zero means "not set".
	epoch = frame.Time(time.Second)
	// samples is the number of points in a timeline.
	samples = 100
	// stepsPerLook is how many timers fire between two looks at the context and the
	// progress. Time that stands still for as many is a port that spins.
	stepsPerLook = 1 << 17
)

// world is one run of a plan. Ports start at the epoch, and traffic flows from start
// to stop; then what is under way may drain.
type world struct {
	plan        *plan
	clock       *clock.Clock
	start, stop frame.Time
	err         error

	media     map[*mediumPlan]*segment
	ports     map[*portPlan]*port
	observers map[end]*observer
	gateways  []*gateway
	flows     []*flow
	counted   []*flow // those with a counter
	origins   originTable
	unknown   trail // of the frames that are no flow's, or not in a form that it is known by
	failures  map[string]*failure
}

// segment is a medium, with what is measured of it.
type segment struct {
	*media.Medium
	place  place
	gauges []gauge
	token  tokenWatch
}

// gauge follows a meter through the time of the traffic.
type gauge struct {
	*media.Meter
	atStart, atSample time.Duration
	timeline          []float64
}

// use returns what share of the available part of a span was busy.
func (g *gauge) use(busy, span time.Duration) float64 {
	return min(math.Round(1e5*float64(busy)/float64(span)/(1-g.Unavailable))/1e5, 1)
}

func newWorld(p *plan) *world {
	w := &world{
		plan: p, clock: clock.New(epoch), start: epoch.Add(p.warmUp), stop: epoch.Add(p.warmUp + p.duration),
		media: map[*mediumPlan]*segment{}, ports: map[*portPlan]*port{}, observers: map[end]*observer{},
		origins: originTable{streams: map[uint64]*taggedStream{}}, failures: map[string]*failure{},
	}
	for _, plan := range p.media {
		m := media.New(w.clock, w.randomFor("medium", plan.name))
		m.Impairments = append(m.Impairments, &plan.impairment)
		plan.install(m, w.observerAt(end{bus: plan}).see)
		w.media[plan] = &segment{Medium: m}
	}
	for _, plan := range p.gateways {
		w.gateways = append(w.gateways, w.newGateway(plan))
	}
	for _, plan := range p.ports {
		if plan.device {
			w.newDevice(plan)
		}
	}
	w.addFlows()
	for _, fault := range p.faults {
		w.clock.At(w.start.Add(fault.at), func() { w.disturb(fault, 1) })
		if fault.until > 0 {
			w.clock.At(w.start.Add(fault.until), func() { w.disturb(fault, -1) })
		}
	}
	w.clock.At(w.start, w.startGauges)
	return w
}

// randomFor gives each part its own stream, so that adding one disturbs no other.
func (w *world) randomFor(kind, name string) *rand.Rand {
	h := fnv.New64a()
	_, _ = h.Write([]byte(kind + " " + name)) // a hash never fails
	return rand.New(rand.NewPCG(w.plan.seed, h.Sum64()))
}

func (w *world) observerAt(e end) *observer {
	if w.observers[e] == nil {
		w.observers[e] = &observer{world: w, end: e}
	}
	return w.observers[e]
}

func (w *world) addFlows() {
	byPlan := map[*flowPlan]*flow{}
	for _, plan := range w.plan.flows {
		f := w.newFlow(plan)
		w.flows, byPlan[plan] = append(w.flows, f), f
		if f.counter == nil {
			continue
		}
		w.counted = append(w.counted, f)
		for _, t := range f.targets {
			watcher := w.observerAt(t.end)
			watcher.counted = append(watcher.counted, t)
		}
	}
	for _, f := range w.flows {
		f.standIn = byPlan[f.otherwise]
		if leader := byPlan[f.after]; leader != nil {
			leader.followers = append(leader.followers, f)
		}
		f.start()
	}
}

func (w *world) disturb(fault *faultPlan, step int) {
	if fault.port != nil {
		if err := w.ports[fault.port].disturb(fault, step); err != nil {
			w.err = fmt.Errorf("fault %s: %w", fault.name, err)
		}
	} else if m := w.media[fault.medium]; step > 0 {
		m.Impairments = append(m.Impairments, &fault.impairment)
	} else {
		m.Impairments = slices.DeleteFunc(m.Impairments, func(i *media.Impairment) bool { return i == &fault.impairment })
	}
}

func (w *world) startGauges() {
	for _, s := range w.media {
		s.Missed = 0 // by stations that had not started yet
		for _, meter := range s.Meters() {
			busy := meter.Busy(w.start)
			s.gauges = append(s.gauges, gauge{Meter: meter, atStart: busy, atSample: busy})
		}
	}
	w.sampleAt(1)
}

func (w *world) sampleAt(n time.Duration) {
	w.clock.At(w.start.Add(w.plan.duration*n/samples), func() {
		if w.sample(); n < samples {
			w.sampleAt(n + 1)
		}
	})
}

// sample adds one point to each timeline.
func (w *world) sample() {
	for _, s := range w.media {
		for i := range s.gauges {
			g := &s.gauges[i]
			busy := g.Busy(w.clock.Now())
			g.timeline, g.atSample = append(g.timeline, g.use(busy-g.atSample, w.plan.duration/samples)), busy
		}
	}
	for _, p := range w.ports {
		p.timeline = append(p.timeline, float64(p.runner.Status().Queued))
	}
	for _, f := range w.flows {
		for _, t := range f.targets {
			t.timeline, t.worstInSample = append(t.timeline, micros(t.worstInSample)), 0
		}
	}
}

// run fires all timers, and tells progress what share of the time has passed.
func (w *world) run(ctx context.Context, progress func(done float64)) error {
	finish := w.stop.Add(w.plan.drain)
	for before := frame.Time(0); ; before = w.clock.Now() {
		for range stepsPerLook {
			if !w.clock.Step(finish) || w.err != nil {
				progress(1)
				return w.err
			}
		}
		if w.clock.Now() == before {
			return fmt.Errorf("time stands still %v into the run: flows or ports set each other off without delay", before.Sub(epoch))
		} else if err := ctx.Err(); err != nil {
			return err
		}
		progress(float64(w.clock.Now()-epoch) / float64(finish-epoch))
	}
}
