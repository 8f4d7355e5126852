package loop

import (
	"time"

	"github.com/fieldgw/fieldgw/core/lookup"
	"github.com/fieldgw/fieldgw/frame"
)

const (
	// Window is the time over which a rate is taken.
	Window = 500 * time.Millisecond
	// stormWindows is how many in a row must look like a storm.
	stormWindows = 3
	// doubtfulShare is the part of the storm rate from which a storm is suspected, but not stopped.
	doubtfulShare = 4

	flowSlots   = 256
	sampleSlots = 1024
	// sampleLife is the longest lap through full queues that is recognised.
	sampleLife = 5 * time.Second
)

// storm is the evidence of a loop that fills a bus, wherever the backlog is. There is one rule:
// nearly all flows come from two sides, frames are seen to return, and there are too many. A lap
// then takes longer than sightings last, so whole flows are followed, and some frames are
// remembered for longer.
type storm struct {
	watchUntil frame.Time
	flows      [flowSlots]sighting
	// echoes has a bit for each of the last 32 frames, set if its flow had come from two sides.
	echoes   uint32
	lastEcho *sighting
	samples  [sampleSlots]sample
	// returnedAt is when a sample last came from another side. Those of true producers with
	// bytes of their own never do.
	returnedAt frame.Time

	windowAt frame.Time
	frames   int
	// backedUpAt is when a queue of this gateway last showed that a bus is full.
	backedUpAt frame.Time
	// stormy and doubtful count the windows in a row.
	stormy, doubtful int
	// Until drainedAt, a cut goes by flows.
	drainedAt frame.Time
}

type sample struct {
	content uint64
	side    lookup.Place
	at      frame.Time
}

func (s *storm) watch(now frame.Time) {
	if now >= s.watchUntil {
		s.windowAt, s.frames, s.stormy, s.doubtful = now, 0, 0, 0
	}
	s.watchUntil = max(s.watchUntil, now.Add(sampleLife))
}

func (s *storm) note(flow, content uint64, side lookup.Place, now frame.Time) {
	s.frames++
	byFlow := &s.flows[flow%flowSlots]
	byFlow.note(flow, side, now, now)
	if s.echoes <<= 1; byFlow.crossings > 0 {
		s.echoes, s.lastEcho = s.echoes|1, byFlow
	}
	switch kept := &s.samples[content%sampleSlots]; {
	case now.Sub(kept.at) > sampleLife:
		*kept = sample{content, side, now}
	case kept.content == content && kept.side != side:
		s.returnedAt, *kept = now, sample{}
		s.watch(now)
	}
}

func (s *storm) circles(now frame.Time) bool {
	return mostlyEchoes(s.echoes) && s.lastEcho.crossings > 0 && now.Sub(s.lastEcho.last) < echoWindow && now.Sub(s.returnedAt) < 2*Window
}

// drains reports whether a frame may be a storm's backlog, whose twins come too far apart to be paired.
func (s *storm) drains(flow uint64, cut lookup.Place, now frame.Time) bool {
	return now < s.drainedAt && s.flows[flow%flowSlots].touches(cut)
}

func (g *Guard[S]) countStorm(flow, content uint64, side lookup.Place, now frame.Time) {
	s := &g.storm
	s.note(flow, content, side, now)
	length := now.Sub(s.windowAt)
	if length < Window {
		return
	}
	rate, circles := int(float64(s.frames)/length.Seconds()), s.circles(now)
	tooMany := rate >= g.StormRate || now.Sub(s.backedUpAt) < 3*Window/2
	s.windowAt, s.frames = now, 0
	s.stormy, s.doubtful = inARow(s.stormy, circles && tooMany), inARow(s.doubtful, circles && rate >= g.StormRate/doubtfulShare)
	starts := s.stormy >= stormWindows && g.cut == lookup.Nowhere
	if starts || (now < s.drainedAt && tooMany) {
		s.drainedAt = now.Add(max(2*g.MaxAge, 4*Window))
		s.watchUntil = max(s.watchUntil, s.drainedAt)
	}
	if starts {
		s.stormy = 0
		g.convict(s.lastEcho, min(g.MaxAge, time.Second)/4, now)
	}
}

func inARow(count int, holds bool) int {
	if !holds {
		return 0
	}
	return count + 1
}

// BackedUp says that a long queue for one of the sides does not shrink. That bus is full,
// however low its rate.
func (g *Guard[S]) BackedUp(now frame.Time) {
	g.storm.watch(now)
	g.storm.backedUpAt = now
}

// Doubtful reports whether the traffic looks like a storm, but is too slow to be stopped as one.
func (g *Guard[S]) Doubtful(now frame.Time) bool {
	return g.cut == lookup.Nowhere && g.storm.doubtful > stormWindows && now.Sub(g.storm.windowAt) < 2*Window
}
