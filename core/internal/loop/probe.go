package loop

import (
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/core/lookup"
	"github.com/fieldgw/fieldgw/frame"
)

const (
	// slack is allowed for scheduling, on top of the time that a lap has been seen to take.
	slack        = 8 * time.Millisecond
	probeRounds  = 2
	longestRest  = time.Minute
	maxProbeHeld = 8192
)

type probePhase int

const (
	idle      probePhase = iota
	echoing              // what was released is coming back
	draining             // the last of it arrives
	listening            // a loop is quiet now
)

// probe tests whether a bridge's frames come because it sends them. It holds all frames,
// and releases them, in order, once a round. A loop brings them back and falls quiet;
// producers go on at their own pace.
type probe[S any] struct {
	phase        probePhase
	began, until frame.Time // of the phase
	suspect      sighting
	passed       int // rounds; -1 before the first release

	held []Held[S]
	// tested is how many of them are no bystanders.
	tested int
	// mustRelease is when a held frame has used up half of its life.
	mustRelease frame.Time
	// owed counts, by content, the released frames that have not come back.
	owed map[uint64]int
	// stray is set if an earlier round's quiet was not complete. It then takes one more round.
	stray bool
	// missing is how many of them it still takes to make an echo.
	missing int
	// echoed counts what came from each side from the release until the listening, which took
	// echoTook, and heard what has come since.
	echoed, heard []int
	releasedAt    frame.Time
	echoTook      time.Duration
}

func (g *Guard[S]) upTo(d time.Duration) time.Duration {
	return time.Duration(g.Random.Int64N(int64(d) + 1))
}

// Held is a frame that a probe holds.
type Held[S any] struct {
	frame.Frame
	From S
	// bystander marks a frame that is held only to keep its place.
	bystander bool
}

// Probing reports whether frames are being held. A nil guard holds none.
func (g *Guard[S]) Probing() bool { return g != nil && g.probe.phase != idle }

// Held returns the frames that are being held, which stay the guard's.
func (g *Guard[S]) Held() []Held[S] { return g.probe.held }

// Surrender ends a probe without a result, and hands over its frames.
func (g *Guard[S]) Surrender() []Held[S] {
	held := g.probe.held
	g.probe = probe[S]{}
	return held
}

func (g *Guard[S]) startProbe(s *sighting, now frame.Time) {
	p := &g.probe
	*p = probe[S]{suspect: *s, passed: -1, mustRelease: frame.Never, owed: map[uint64]int{},
		echoed: make([]int, g.Sides), heard: make([]int, g.Sides)}
	g.enter(listening, s.lap+slack, now)
}

func (g *Guard[S]) enter(phase probePhase, length time.Duration, now frame.Time) {
	p := &g.probe
	p.phase, p.began, p.until = phase, now, now.Add(length)
	g.Bridge.WakeAt(p.until)
}

// probeFrame returns whether the frame is being held.
func (g *Guard[S]) probeFrame(side lookup.Place, content uint64, from S, f *frame.Frame, now frame.Time) bool {
	p := &g.probe
	if p.heard[side]++; p.phase == echoing && p.owed[content] > 0 {
		p.owed[content]--
		if p.missing--; p.missing == 0 {
			g.enter(draining, min(now.Sub(p.began)/2, time.Duration(p.tested)*slack), now)
		}
	}
	return g.hold(from, f, false, now)
}

// hold returns whether there was room. The frame leaves in time for every rule that may take it.
func (g *Guard[S]) hold(from S, f *frame.Frame, bystander bool, now frame.Time) bool {
	p := &g.probe
	if len(p.held) >= maxProbeHeld {
		g.acquit(now)
		return false
	}
	deadline, wanted := g.Bridge.Deadline(from, f)
	if !wanted {
		return false
	}
	if !bystander {
		p.tested++
	}
	p.mustRelease = min(p.mustRelease, f.Entered.Add(deadline.Sub(f.Entered)/2))
	g.Bridge.WakeAt(p.mustRelease)
	p.held = append(p.held, Held[S]{Frame: f.Clone(), From: from, bystander: bystander})
	return true
}

// Tick does what is due.
func (g *Guard[S]) Tick(now frame.Time) {
	if !g.Probing() {
		return
	}
	switch p := &g.probe; {
	case now < min(p.until, p.mustRelease):
		g.Bridge.WakeAt(min(p.until, p.mustRelease))
	case now < p.until, p.phase == echoing, p.tested == 0:
		g.acquit(now)
	case p.phase == draining:
		p.echoed, p.heard, p.echoTook = p.heard, p.echoed, now.Sub(p.releasedAt)
		clear(p.heard)
		g.enter(listening, 2*p.suspect.lap+slack+g.upTo(slack), now)
	case p.passed >= 0 && !p.quiet(now):
		g.acquit(now)
	case p.passed == probeRounds || (p.passed == probeRounds-1 && p.exact()):
		g.convict(&p.suspect, p.suspect.lap, now)
	default:
		p.stray = p.passed >= 0 && !p.exact()
		p.passed++
		clear(p.owed)
		for i := range p.held {
			if !p.held[i].bystander {
				p.owed[p.held[i].content()]++
			}
		}
		clear(p.heard)
		p.missing, p.releasedAt, p.mustRelease = (3*p.tested+3)/4, now, frame.Never
		g.enter(echoing, echoWindow, now)
		g.release(now)
	}
}

// quiet reports whether frames have come at less than half the pace of the echo. That must
// hold on each side, as another gateway's probe makes true frames come in bursts on one.
func (p *probe[S]) quiet(now frame.Time) bool {
	for side, heard := range p.heard {
		if heard > 0 && 2*float64(heard)*p.echoTook.Seconds() >= float64(p.echoed[side])*now.Sub(p.began).Seconds() {
			return false
		}
	}
	return true
}

// exact reports whether the quiet was complete in every round.
func (p *probe[S]) exact() bool {
	return !p.stray && !slices.ContainsFunc(p.heard, func(heard int) bool { return heard > 0 })
}

func (h *Held[S]) content() uint64 { return contentHash(FlowHash(&h.Frame), h.Data) }

func (g *Guard[S]) release(now frame.Time) {
	held := g.probe.held
	g.probe.held, g.probe.tested = nil, 0
	for i := range held {
		g.Bridge.Release(held[i].From, &held[i].Frame, false, now)
	}
}

// acquit ends a probe, and puts off the next for longer each time.
func (g *Guard[S]) acquit(now frame.Time) {
	if now.Sub(g.restUntil) > longestRest {
		g.rest = 0
	}
	g.rest = min(max(2*g.rest, stagger), longestRest)
	g.probe.phase, g.restUntil = idle, now.Add(g.upTo(g.rest))
	g.release(now)
}
