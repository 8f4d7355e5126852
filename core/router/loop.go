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
// the same content keeps coming from two sides, the bridge holds it for a moment
// (probe.go). Producers go on regardless, and what was held is sent, late but whole. A
// loop falls silent, and starts again with the release.
//
// Once there is a loop, the bridge leaves each flow that comes from two sides to the
// other path, for as long as it sees that path at work.
const (
	// echoWindow is the longest gap within which equal frames belong together.
	echoWindow = 400 * time.Millisecond
	// restartAfter starts a content's count anew, so that its rate is a recent one.
	restartAfter = 2 * time.Second
	// loopMemory is how long a bridge acts on a loop without new proof of it.
	loopMemory = time.Minute
	// blockMemory is how long a flow stays blocked without being seen on both sides. A rare
	// frame is thus sent, at worst twice, rather than left to a path that may be gone.
	blockMemory = time.Second

	sightingSlots = 1024
	maxFlowNotes  = 8192
)

// sighting is what has been seen of one content.
type sighting struct {
	content     uint64
	first, last frame.Time
	// lap is the longest that one round can have taken.
	lap            time.Duration
	count          int32
	side, lastSide lookup.Place
	otherSide      lookup.Place // lookup.Nowhere while it came from one side only
}

type loopGuard struct {
	sightings [sightingSlots]sighting
	probe     probe
	acquitted map[frame.Flow]acquittal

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

func newLoopGuard() *loopGuard {
	return &loopGuard{acquitted: map[frame.Flow]acquittal{}, blocks: map[frame.Flow]block{}}
}

func mix(a, b uint64) uint64 {
	high, low := bits.Mul64(a^0x9E3779B97F4A7C15, b^0xD1B54A32D192ED03)
	return high ^ low
}

func flowHash(f *frame.Frame) uint64 {
	const distinct = frame.State | frame.Extended | frame.Remote
	return mix(uint64(f.ID)<<32|uint64(f.Bus)<<16|uint64(f.Flags&distinct), uint64(f.Src)<<32|uint64(f.Dst))
}

func contentHash(f *frame.Frame) uint64 {
	hash, data := flowHash(f)+uint64(len(f.Data)), f.Data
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
	g, content := m.bridge.guard, contentHash(f)
	s := &g.sightings[content%sightingSlots]
	crossed := s.note(content, m.place, f.Entered, now)
	switch {
	case g.cut != nil:
		g.verify(f, content, crossed && (m == g.cut || s.side == g.cut.place || s.otherSide == g.cut.place), now)
	case g.probe.phase != idle:
	case s.otherSide != lookup.Nowhere && s.suspicious(now) && now >= g.acquitted[f.Flow()].until:
		r.startProbe(m.bridge, s, f.Flow(), now)
	}
	return g.probe.phase != idle && r.probeFrame(m.bridge, s, from, f, now)
}

// note counts a frame, and returns whether the one before it came from another side.
func (s *sighting) note(content uint64, side lookup.Place, entered, now frame.Time) bool {
	if s.content != content || now.Sub(s.last) > echoWindow {
		*s = sighting{content: content, first: now, last: now, count: 1, side: side, lastSide: side, otherSide: lookup.Nowhere}
		return false
	}
	if now.Sub(s.first) > restartAfter {
		s.first, s.count, s.lap, s.side, s.otherSide = s.last, 1, 0, s.lastSide, lookup.Nowhere
	}
	crossed := side != s.lastSide
	if crossed {
		s.lap = max(s.lap, now.Sub(entered))
	}
	if side != s.side && s.otherSide == lookup.Nowhere {
		s.otherSide = side
	}
	s.lap = max(s.lap, now.Sub(s.last))
	s.last, s.lastSide = now, side
	s.count++
	return crossed
}

// suspicious asks for fewer rounds of a slow loop, so that it too ends within a second.
func (s *sighting) suspicious(now frame.Time) bool {
	return s.count >= 16 || (s.count >= 6 && now.Sub(s.first) >= 200*time.Millisecond)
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
		if !blocked && len(g.blocks) >= maxFlowNotes {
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
