package router

import (
	"encoding/binary"
	"math/bits"
	"time"

	"github.com/fieldgw/fieldgw/core/lookup"
	"github.com/fieldgw/fieldgw/frame"
)

// A bus carries no hop count, so a frame that circles through one looks just like two
// true producers sending the same bytes. Only cause and effect tells them apart. When
// nearly all of a bridge's frames keep coming from two sides, it runs a probe (probe.go),
// which delays them but loses and reorders none.
//
// Once there is a loop, the bridge leaves each flow that comes from two sides to the
// other path, for as long as it sees that path at work.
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

// sighting is what has been seen of one content.
type sighting struct {
	content              uint64
	first, last, crossed frame.Time
	// lap is the longest that it took to come from another side. While another gateway
	// probes, that is long, which makes this one wait.
	lap            time.Duration
	crossings      int32
	side, lastSide lookup.Place
	otherSide      lookup.Place // lookup.Nowhere while it came from one side only
}

type loopGuard struct {
	sightings [sightingSlots]sighting
	// echoes has a bit for each of the last 32 frames, set if that had been seen on two sides.
	echoes uint32
	jam    jam

	probe     probe
	rest      time.Duration
	restUntil frame.Time
	// turn, from 0 to 1, is where this gateway stands in the race to probe.
	turn float64

	// cut is the member at which a proven loop is opened, or nil.
	cut       *member
	cutUntil  frame.Time
	patience  time.Duration // for the other path's copy
	blocks    map[frame.Flow]block
	loopsSeen uint64
	between   string
}

type block struct {
	content       uint64
	pairedAt      frame.Time
	unpairedSince frame.Time
}

func newLoopGuard(turn float64) *loopGuard {
	return &loopGuard{turn: turn, blocks: map[frame.Flow]block{}}
}

func mix(a, b uint64) uint64 {
	high, low := bits.Mul64(a^0x9E3779B97F4A7C15, b^0xD1B54A32D192ED03)
	return high ^ low
}

func flowHash(f *frame.Frame) uint64 {
	const distinct = frame.State | frame.Extended | frame.Remote
	return mix(uint64(f.ID)<<32|uint64(f.Bus)<<16|uint64(f.Flags&distinct), uint64(f.Src)<<32|uint64(f.Dst))
}

func contentHash(flow uint64, data []byte) uint64 {
	hash := flow + uint64(len(data))
	for ; len(data) >= 8; data = data[8:] {
		hash = mix(hash, binary.LittleEndian.Uint64(data))
	}
	var tail uint64
	for _, b := range data {
		tail = tail<<8 | uint64(b)
	}
	return mix(hash, tail)
}

// watch shows the frame to the guard of each of its bridges, and forwards it unless one holds it.
func (r *Router) watch(from *endpoint, f *frame.Frame, now frame.Time) {
	if !f.Has(frame.State) { // states repeat by nature, and the newest replaces the rest
		for _, m := range from.members {
			if m.bridge.guard != nil && r.observe(m, from, f, now) {
				return
			}
		}
	}
	r.forward(from, f, now)
}

// observe returns whether the frame is being held.
func (r *Router) observe(m *member, from *endpoint, f *frame.Frame, now frame.Time) bool {
	b, g := m.bridge, m.bridge.guard
	if !m.reaches(f) || ((b.Allow != nil || b.Deny != nil) && b.denies(b.withAddresses(f))) {
		return g.probe.phase != idle && r.holdForProbe(b, from, f, true, now) // it cannot circle through this bridge
	}
	flow := flowHash(f)
	content := contentHash(flow, f.Data)
	s := &g.sightings[content%sightingSlots]
	crossed := s.note(content, m.place, f.Entered, now)
	g.echoes <<= 1
	if s.crossings > 1 || (s.crossings == 1 && !crossed) { // a second sighting may be a twin; a third is an echo
		g.echoes |= 1
	}
	if now < g.jam.watchUntil {
		g.jam.note(flow, content, m.place, now)
	}
	switch {
	case g.cut != nil:
		g.verify(f, content, (crossed && s.touches(g.cut)) || (now < g.jam.drainedAt && g.jam.flows[flow%flowSlots].touches(g.cut)), now)
	case crossed && g.probe.phase == idle && g.suspects(s, now) && !b.neighbourProbes():
		g.turn = r.random.Float64()
		r.startProbe(b, s, now)
	}
	return g.probe.phase != idle && r.probeFrame(m, content, from, f, now)
}

// note counts a frame, and returns whether the one before it came from another side.
func (s *sighting) note(content uint64, side lookup.Place, entered, now frame.Time) bool {
	if s.content != content || now.Sub(s.last) > echoWindow {
		*s = sighting{content: content, first: now, last: now, crossed: now, side: side, lastSide: side, otherSide: lookup.Nowhere}
		return false
	}
	if now.Sub(s.first) > restartAfter {
		s.first, s.crossed, s.crossings, s.lap, s.side, s.otherSide = s.last, s.last, 0, 0, s.lastSide, lookup.Nowhere
	}
	crossed := side != s.lastSide
	if s.last, s.lastSide = now, side; crossed {
		if s.otherSide == lookup.Nowhere {
			s.otherSide = side
		}
		s.lap, s.crossed = max(s.lap, now.Sub(s.crossed), now.Sub(entered)), now
		s.crossings++
	}
	return crossed
}

// touches reports whether it came from two sides, of which m is one.
func (s *sighting) touches(m *member) bool {
	return s.crossings > 0 && (s.side == m.place || s.otherSide == m.place)
}

// mostlyEchoes reports whether three in four of the latest frames have come from two sides. A
// probe delays all frames, so one pair of producers among other traffic must not start it.
func mostlyEchoes(latest uint32) bool { return bits.OnesCount32(latest) >= 24 }

func (g *loopGuard) suspects(s *sighting, now frame.Time) bool {
	const lastFew = 0xFF // a slow loop in silence takes too long to make 24
	wait := slack + 3*s.lap + time.Duration(g.turn*float64(3*s.lap+stagger))
	return s.crossings >= 4 && (mostlyEchoes(g.echoes) || g.echoes&lastFew == lastFew) && now >= g.restUntil && now.Sub(s.first) >= wait
}

// verify keeps a flow blocked while the other path carries it, and ends the cut when
// that path stops.
func (g *loopGuard) verify(f *frame.Frame, content uint64, paired bool, now frame.Time) {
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

func (g *loopGuard) heal() {
	g.cut = nil
	clear(g.blocks)
}

// blockedFor returns the member that the frame may neither come from nor go to, or nil.
func (g *loopGuard) blockedFor(f *frame.Frame) *member {
	if g == nil || g.cut == nil {
		return nil
	}
	if _, blocked := g.blocks[f.Flow()]; !blocked {
		return nil
	}
	return g.cut
}

// loopSign is evidence of a loop through links alone, which frames' origins expose.
type loopSign struct {
	what, where string
	at          frame.Time
}

func (s *loopSign) note(what string, from *endpoint, now frame.Time) {
	*s = loopSign{what, from.name, now}
}
