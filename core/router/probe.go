package router

import (
	"time"

	"github.com/fieldgw/fieldgw/core/lookup"
	"github.com/fieldgw/fieldgw/frame"
)

const (
	shortestHold = 20 * time.Millisecond
	// quickHold is the longest hold for which there is time for a third round.
	quickHold      = 60 * time.Millisecond
	firstAcquittal = 250 * time.Millisecond
	lastAcquittal  = time.Minute
	maxProbeHeld   = 4096
)

type probePhase int

const (
	idle      probePhase = iota
	draining             // copies that were under way still arrive
	listening            // a loop is silent now
	resuming             // a loop starts again now
)

// probe tests whether a content's copies stop when the bridge holds them.
type probe struct {
	phase   probePhase
	until   frame.Time
	flow    frame.Flow
	suspect sighting
	// half is the length of each phase.
	half   time.Duration
	rounds int // still to pass
	// heard counts the content in this phase; noisy is too many for a loop that is held.
	heard, noisy int

	held      []heldFrame
	heldFlows map[frame.Flow]bool
}

// acquittal spares a flow from probes, for longer each time.
type acquittal struct {
	until frame.Time
	span  time.Duration
}

func (r *Router) startProbe(b *bridge, s *sighting, flow frame.Flow, now frame.Time) {
	// The random part keeps two gateways on one loop from probing in step.
	hold := 2*s.lap + shortestHold + time.Duration(r.random.Int64N(int64(shortestHold)))
	if hold > b.MaxAge*3/4 { // true frames would expire in the probe
		if hold = b.MaxAge * 3 / 4; hold < 2*s.lap {
			return
		}
	}
	p := &b.guard.probe
	*p = probe{flow: flow, suspect: *s, half: hold / 2, rounds: 2, heldFlows: map[frame.Flow]bool{}}
	if hold <= quickHold {
		p.rounds = 3
	}
	expected := float64(s.count-1) * float64(p.half) / float64(max(now.Sub(s.first), time.Microsecond))
	p.noisy = int(min(expected/4, maxProbeHeld)) + 1
	r.enter(p, draining, now)
}

func (r *Router) enter(p *probe, phase probePhase, now frame.Time) {
	p.phase, p.heard, p.until = phase, 0, now.Add(p.half)
	r.wakeAt(p.until)
}

// probeFrame returns whether the frame is being held. That is all that comes from two
// sides, as it may be circling too, and whatever follows it in its flow.
func (r *Router) probeFrame(b *bridge, s *sighting, from *endpoint, f *frame.Frame, now frame.Time) bool {
	p := &b.guard.probe
	if s.content == p.suspect.content {
		p.heard++
	}
	switch {
	case p.phase == listening && p.heard >= p.noisy:
		b.guard.acquit(now)
		r.endProbe(b, now)
		return false
	case p.phase == resuming && p.heard >= 2:
		r.enter(p, draining, now)
	case p.phase == resuming, s.otherSide == lookup.Nowhere && !p.heldFlows[f.Flow()]:
		return false
	case len(p.held) >= maxProbeHeld:
		b.guard.acquit(now)
		r.endProbe(b, now)
		return false
	}
	p.held, p.heldFlows[f.Flow()] = append(p.held, heldFrame{Frame: f.Clone(), from: from}), true
	return true
}

func (r *Router) advanceProbe(b *bridge, now frame.Time) {
	if b.guard == nil || b.guard.probe.phase == idle {
		return
	}
	switch p := &b.guard.probe; {
	case now < p.until:
		r.wakeAt(p.until)
	case p.phase == draining:
		r.enter(p, listening, now)
	case p.phase == resuming: // it was a burst, which has ended
		r.endProbe(b, now)
	case p.rounds > 1:
		p.rounds--
		r.enter(p, resuming, now)
		r.releaseProbe(p, now)
	default:
		r.convict(b, now)
	}
}

func (g *loopGuard) acquit(now frame.Time) {
	if len(g.acquitted) >= maxFlowNotes {
		clear(g.acquitted)
	}
	span := min(max(2*g.acquitted[g.probe.flow].span, firstAcquittal), lastAcquittal)
	g.acquitted[g.probe.flow] = acquittal{now.Add(span), span}
}

func (r *Router) endProbe(b *bridge, now frame.Time) {
	g := b.guard
	g.probe.phase = idle
	g.sightings[g.probe.suspect.content%sightingSlots] = sighting{}
	r.releaseProbe(&g.probe, now)
}

func (r *Router) releaseProbe(p *probe, now frame.Time) {
	held := p.held
	p.held = nil
	clear(p.heldFlows)
	for i := range held {
		r.forward(held[i].from, &held[i].Frame, now)
	}
}

func (r *Router) convict(b *bridge, now frame.Time) {
	g, p := b.guard, &b.guard.probe
	g.cut, g.cutUntil = b.members[p.suspect.otherSide], now.Add(loopMemory)
	g.patience = 6*p.half + time.Duration(r.random.Int64N(int64(6*p.half)+1))
	g.between = b.members[p.suspect.side].name + " and " + g.cut.name
	g.loopsSeen++
	clear(g.acquitted)
	b.table.Forget(func(lookup.Place) bool { return true }) // it was learned from echoes
	for i := range p.held {
		h := &p.held[i]
		g.blocks[h.Flow()] = block{content: contentHash(&h.Frame), pairedAt: now}
		r.settle(h.from.Endpoint, &h.Frame, stopLoop)
	}
	p.held, p.phase = nil, idle
}
