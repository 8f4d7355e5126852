// Package loop finds and opens loops that go through a bus, for one bridge.
//
// A bus carries no hop count, so a frame that circles through one looks just like two
// true producers sending the same bytes. Only cause and effect tells them apart. When
// nearly all of a bridge's frames keep coming from two sides, the guard runs a probe (probe.go),
// which delays them but loses and reorders none. A loop that fills its buses leaves no room
// for a probe, and is known by its rate (storm.go).
//
// Once there is a loop, the bridge leaves each flow that comes from two sides to the
// other path, for as long as it sees that path at work.
//
// A frame meets the guard twice: Holds before any rule, and Blocked in the bridge.
package loop

import (
	"math/rand/v2"
	"time"

	"github.com/fieldgw/fieldgw/core/lookup"
	"github.com/fieldgw/fieldgw/frame"
)

const (
	// echoWindow is the longest gap within which equal frames belong together.
	echoWindow = 400 * time.Millisecond
	// restartAfter starts a content's record anew, so that its lap is a recent one.
	restartAfter = 2 * time.Second
	// loopMemory is how long a bridge acts on a loop without new proof of it.
	loopMemory = time.Minute
	// blockMemory is how long a flow stays blocked without being seen on both sides. A rare
	// frame is thus sent, at worst twice, rather than left to a path that may be gone.
	blockMemory = time.Second

	// shortestPatience is the least that the other path's copy is waited for.
	shortestPatience = 50 * time.Millisecond
	// stagger spreads the starts of the gateways on one loop, so that one probes alone.
	stagger = 40 * time.Millisecond

	sightingSlots = 1024
	maxBlocks     = 8192
)

// Bridge is what a Guard works for. An S says where a frame came in.
type Bridge[S any] interface {
	// Deadline returns the earliest that any rule would give the frame, or false if none takes it.
	Deadline(from S, f *frame.Frame) (frame.Time, bool)
	// Release takes a held frame back. One that has been round the loop is to be dropped.
	Release(from S, f *frame.Frame, circled bool, now frame.Time)
	// MayProbe reports whether frames can be held now without changing their order.
	MayProbe() bool
	// LoopFound is called before the held frames are released.
	LoopFound()
	// WakeAt asks for a call of Tick.
	WakeAt(t frame.Time)
}

// Settings are a Guard's surroundings.
type Settings[S any] struct {
	Bridge Bridge[S]
	Sides  int
	MaxAge time.Duration
	// StormRate is the frames a second from which equal frames from two sides are a loop.
	StormRate int
	Random    *rand.Rand
}

// Guard watches one bridge. It is for one goroutine.
type Guard[S any] struct {
	// Settings may be replaced by others with the same Sides while no probe runs.
	Settings[S]
	// Found counts the loops.
	Found uint64

	sightings [sightingSlots]sighting
	// echoes has a bit for each of the last 32 frames, set if that had been seen on two sides.
	echoes uint32
	storm  storm

	probe     probe[S]
	rest      time.Duration
	restUntil frame.Time
	// turn, from 0 to 1, is where this gateway stands in the race to probe.
	turn float64

	// A proven loop joins the sides cut and opposite, and is opened at cut.
	cut, opposite lookup.Place
	cutUntil      frame.Time
	patience      time.Duration // for the other path's copy
	blocks        map[frame.Flow]block
}

type block struct {
	content       uint64
	pairedAt      frame.Time
	unpairedSince frame.Time
}

// New returns a guard that has seen nothing.
func New[S any](settings Settings[S]) *Guard[S] {
	return &Guard[S]{Settings: settings, turn: settings.Random.Float64(), cut: lookup.Nowhere, blocks: map[frame.Flow]block{}}
}

// Holds is shown each event that comes from a side, and returns whether it has kept a copy
// for later. crosses says whether the bridge lets such a frame through.
func (g *Guard[S]) Holds(side lookup.Place, from S, f *frame.Frame, crosses bool, now frame.Time) bool {
	if !crosses { // it cannot circle, but must keep its place among those that are held
		return g.Probing() && g.hold(from, f, true, now)
	}
	flow := FlowHash(f)
	content := contentHash(flow, f.Data)
	s := &g.sightings[content%sightingSlots]
	crossed := s.note(content, side, f.Entered, now)
	g.echoes <<= 1
	if s.crossings > 1 || (s.crossings == 1 && !crossed) { // a second sighting may be a twin; a third is an echo
		g.echoes |= 1
	}
	if crossed {
		g.storm.watch(now)
	}
	if now < g.storm.watchUntil {
		g.countStorm(flow, content, side, now)
	}
	switch {
	case g.cut != lookup.Nowhere:
		g.verify(f, content, (crossed && s.touches(g.cut)) || g.storm.drains(flow, g.cut, now), now)
	case crossed && !g.Probing() && g.suspects(s, now) && g.Bridge.MayProbe():
		g.turn = g.Random.Float64()
		g.startProbe(s, now)
	}
	return g.Probing() && g.probeFrame(side, content, from, f, now)
}

// Blocked returns the side that the frame may neither come from nor go to, or lookup.Nowhere.
// A nil guard blocks nothing.
func (g *Guard[S]) Blocked(f *frame.Frame) lookup.Place {
	if g == nil || g.cut == lookup.Nowhere {
		return lookup.Nowhere
	}
	if _, blocked := g.blocks[f.Flow()]; !blocked {
		return lookup.Nowhere
	}
	return g.cut
}

// Loop returns the two sides that another path joins as well, if there is such a loop now.
func (g *Guard[S]) Loop(now frame.Time) (opposite, cut lookup.Place, found bool) {
	return g.opposite, g.cut, g.cut != lookup.Nowhere && now <= g.cutUntil
}

func (g *Guard[S]) suspects(s *sighting, now frame.Time) bool {
	const lastFew = 0xFF // a slow loop in silence takes too long to make 24
	wait := slack + 3*s.lap + time.Duration(g.turn*float64(3*s.lap+stagger))
	return s.crossings >= 4 && (mostlyEchoes(g.echoes) || g.echoes&lastFew == lastFew) && now >= g.restUntil && now.Sub(s.first) >= wait
}

// verify keeps a flow blocked while the other path carries it, and ends the cut when
// that path stops.
func (g *Guard[S]) verify(f *frame.Frame, content uint64, paired bool, now frame.Time) {
	flow := f.Flow()
	b, blocked := g.blocks[flow]
	switch {
	case now > g.cutUntil:
		g.heal()
	case paired:
		if blocked && b.content != content { // producers would not change their bytes in step
			g.cutUntil = now.Add(loopMemory)
		}
		if !blocked && len(g.blocks) >= maxBlocks {
			clear(g.blocks)
		}
		g.blocks[flow] = block{content: content, pairedAt: now}
	case !blocked:
	case now.Sub(b.pairedAt) > blockMemory && b.unpairedSince == 0:
		delete(g.blocks, flow)
	case b.unpairedSince == 0:
		b.unpairedSince = now
		g.blocks[flow] = b
	case now.Sub(b.unpairedSince) > g.patience:
		g.heal()
	}
}

func (g *Guard[S]) heal() {
	g.cut = lookup.Nowhere
	clear(g.blocks)
}

// convict drops what circles and opens the loop. lap is the longest that an echo may take.
func (g *Guard[S]) convict(s *sighting, lap time.Duration, now frame.Time) {
	g.opposite, g.cut, g.cutUntil, g.rest = s.side, s.otherSide, now.Add(loopMemory), 0
	g.patience = shortestPatience + 2*lap + g.upTo(shortestPatience+2*lap)
	g.Found++
	g.Bridge.LoopFound()
	held := g.Surrender()
	for i := range held {
		h := &held[i]
		content := h.content()
		seen := &g.sightings[content%sightingSlots]
		circled := !h.bystander && seen.content == content && seen.otherSide != lookup.Nowhere
		if circled {
			g.blocks[h.Flow()] = block{content: content, pairedAt: now}
		}
		g.Bridge.Release(h.From, &h.Frame, circled, now)
	}
}
