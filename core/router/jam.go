package router

import (
	"time"

	"github.com/fieldgw/fieldgw/core/lookup"
	"github.com/fieldgw/fieldgw/frame"
)

// BacklogEvery is how often Backlog is to be called for each field port.
const BacklogEvery = 500 * time.Millisecond

const (
	flowSlots   = 256
	sampleSlots = 1024
	// sampleLife is the longest lap through full queues that is recognised.
	sampleLife = 5 * time.Second
)

// jam is the evidence of a loop that fills a bus. That leaves no room for a probe's echo, and
// a lap takes longer than sightings last. So while a queue is long, whole flows are followed,
// and some frames are remembered for longer.
type jam struct {
	watchUntil frame.Time
	flows      [flowSlots]sighting
	// echoes has a bit for each of the last 32 frames, set if its flow had come from two sides.
	echoes   uint32
	lastEcho *sighting
	samples  [sampleSlots]sample
	// returnedAt is when a sample last came from another side. Those of true producers with
	// bytes of their own never do.
	returnedAt frame.Time
	// Until drainedAt, a cut goes by flows.
	drainedAt frame.Time
}

type sample struct {
	content uint64
	side    lookup.Place
	at      frame.Time
}

func (j *jam) note(flow, content uint64, side lookup.Place, now frame.Time) {
	byFlow := &j.flows[flow%flowSlots]
	byFlow.note(flow, side, now, now)
	if j.echoes <<= 1; byFlow.crossings > 0 {
		j.echoes, j.lastEcho = j.echoes|1, byFlow
	}
	switch s := &j.samples[content%sampleSlots]; {
	case now.Sub(s.at) > sampleLife:
		*s = sample{content, side, now}
	case s.content == content && s.side != side:
		j.returnedAt, *s = now, sample{}
	}
}

func (j *jam) isLoop(now frame.Time) bool {
	return mostlyEchoes(j.echoes) && j.lastEcho.crossings > 0 && now.Sub(j.lastEcho.last) < echoWindow && now.Sub(j.returnedAt) < 2*BacklogEvery
}

// Backlog tells the router how many frames wait for a working bus. It is a loop if a long queue
// does not shrink, while nearly all flows come from two sides and frames are seen to return.
func (r *Router) Backlog(port int, frames uint64, now frame.Time) {
	const long, reports = 256, 3
	p := r.ports[port]
	if p.overloaded++; frames < max(long, p.backlog*9/10) {
		p.overloaded = 0
	}
	if p.backlog = frames; frames < long || p.info.IsLink() {
		return
	}
	for _, m := range p.endpoints[0].members {
		g := m.bridge.guard
		if g == nil {
			continue
		}
		if p.overloaded >= reports && g.cut == nil && g.jam.isLoop(now) {
			g.jam.drainedAt = now.Add(2 * m.bridge.MaxAge)
			r.convict(m.bridge, g.jam.lastEcho, m.bridge.MaxAge/4, now)
		}
		g.jam.watchUntil = max(g.jam.drainedAt, now.Add(2*BacklogEvery))
	}
}
