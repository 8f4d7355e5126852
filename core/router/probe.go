package router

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
type probe struct {
	phase        probePhase
	began, until frame.Time // of the phase
	suspect      sighting
	passed       int // rounds; -1 before the first release

	held []heldFrame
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

func (r *Router) upTo(d time.Duration) time.Duration {
	return time.Duration(r.random.Int64N(int64(d) + 1))
}

// neighbourProbes reports whether a bridge that shares a port with this one holds frames.
// Two probes would release that port's frames out of order.
func (b *bridge) neighbourProbes() bool {
	for _, m := range b.members {
		for _, e := range m.paths {
			if slices.ContainsFunc(e.members, func(other *member) bool {
				return other.bridge.guard != nil && other.bridge.guard.probe.phase != idle
			}) {
				return true
			}
		}
	}
	return false
}

func (r *Router) startProbe(b *bridge, s *sighting, now frame.Time) {
	p := &b.guard.probe
	*p = probe{suspect: *s, passed: -1, mustRelease: frame.Never, owed: map[uint64]int{},
		echoed: make([]int, len(b.members)), heard: make([]int, len(b.members))}
	r.enter(p, listening, s.lap+slack, now)
}

func (r *Router) enter(p *probe, phase probePhase, length time.Duration, now frame.Time) {
	p.phase, p.began, p.until = phase, now, now.Add(length)
	r.wakeAt(p.until)
}

// probeFrame returns whether the frame is being held.
func (r *Router) probeFrame(m *member, content uint64, from *endpoint, f *frame.Frame, now frame.Time) bool {
	p := &m.bridge.guard.probe
	if p.heard[m.place]++; p.phase == echoing && p.owed[content] > 0 {
		p.owed[content]--
		if p.missing--; p.missing == 0 {
			r.enter(p, draining, min(now.Sub(p.began)/2, time.Duration(p.tested)*slack), now)
		}
	}
	return r.holdForProbe(m.bridge, from, f, false, now)
}

// holdForProbe returns whether there was room. The frame leaves in time for every rule that may take it.
func (r *Router) holdForProbe(b *bridge, from *endpoint, f *frame.Frame, bystander bool, now frame.Time) bool {
	p, aged := &b.guard.probe, *f
	if len(p.held) >= maxProbeHeld {
		r.acquit(b, now)
		return false
	}
	wanted := false
	for _, m := range from.members {
		if m.reaches(f) && !m.bridge.denies(m.bridge.withAddresses(f)) {
			wanted = true
			applyRule(&aged, &m.bridge.Rule)
		}
	}
	if from.index != nil {
		for _, i := range from.index.Find(f) {
			wanted = true
			applyRule(&aged, &from.routes[i].rule)
		}
	}
	if !wanted {
		return false
	}
	if !bystander {
		p.tested++
	}
	p.mustRelease = min(p.mustRelease, f.Entered.Add(aged.Deadline.Sub(f.Entered)/2))
	r.wakeAt(p.mustRelease)
	p.held = append(p.held, heldFrame{Frame: f.Clone(), from: from, bystander: bystander})
	return true
}

func (r *Router) advanceProbe(b *bridge, now frame.Time) {
	if b.guard == nil || b.guard.probe.phase == idle {
		return
	}
	switch p := &b.guard.probe; {
	case now < min(p.until, p.mustRelease):
		r.wakeAt(min(p.until, p.mustRelease))
	case now < p.until, p.phase == echoing, p.tested == 0:
		r.acquit(b, now)
	case p.phase == draining:
		p.echoed, p.heard, p.echoTook = p.heard, p.echoed, now.Sub(p.releasedAt)
		clear(p.heard)
		r.enter(p, listening, 2*p.suspect.lap+slack+r.upTo(slack), now)
	case p.passed >= 0 && !p.quiet(now):
		r.acquit(b, now)
	case p.passed == probeRounds || (p.passed == probeRounds-1 && p.exact()):
		r.convict(b, &p.suspect, p.suspect.lap, now)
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
		r.enter(p, echoing, echoWindow, now)
		r.releaseProbe(p, now)
	}
}

// quiet reports whether frames have come at less than half the pace of the echo. That must
// hold on each side, as another gateway's probe makes true frames come in bursts on one.
func (p *probe) quiet(now frame.Time) bool {
	for side, heard := range p.heard {
		if heard > 0 && 2*float64(heard)*p.echoTook.Seconds() >= float64(p.echoed[side])*now.Sub(p.began).Seconds() {
			return false
		}
	}
	return true
}

// exact reports whether the quiet was complete in every round.
func (p *probe) exact() bool {
	return !p.stray && !slices.ContainsFunc(p.heard, func(heard int) bool { return heard > 0 })
}

func (h *heldFrame) content() uint64 { return contentHash(flowHash(&h.Frame), h.Data) }

func (r *Router) releaseProbe(p *probe, now frame.Time) {
	held := p.held
	p.held, p.tested = nil, 0
	for i := range held {
		r.forward(held[i].from, &held[i].Frame, now)
	}
}

// acquit ends a probe, and puts off the next for longer each time.
func (r *Router) acquit(b *bridge, now frame.Time) {
	g := b.guard
	if now.Sub(g.restUntil) > longestRest {
		g.rest = 0
	}
	g.rest = min(max(2*g.rest, stagger), longestRest)
	g.probe.phase, g.restUntil = idle, now.Add(r.upTo(g.rest))
	r.releaseProbe(&g.probe, now)
}

// convict drops what circles and opens the loop. lap is the longest that an echo may take.
func (r *Router) convict(b *bridge, s *sighting, lap time.Duration, now frame.Time) {
	g := b.guard
	g.cut, g.cutUntil, g.rest = b.members[s.otherSide], now.Add(loopMemory), 0
	g.patience = shortestPatience + 2*lap + r.upTo(shortestPatience+2*lap)
	g.between = b.members[s.side].name + " and " + g.cut.name
	g.loopsSeen++
	b.table.Forget(func(lookup.Place) bool { return true }) // it was learned from echoes
	held := g.probe.held
	g.probe = probe{}
	for i := range held {
		h := &held[i]
		content := h.content()
		if seen := &g.sightings[content%sightingSlots]; h.bystander || seen.content != content || seen.otherSide == lookup.Nowhere {
			r.forward(h.from, &h.Frame, now) // it is not known to have been round
			continue
		}
		g.blocks[h.Flow()] = block{content: content, pairedAt: now}
		r.settle(h.from.Endpoint, &h.Frame, stopLoop)
	}
}
