package link

import (
	"math"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

const (
	roundSamples = 3
	roundLength  = 20 * time.Millisecond
	// fullBufferLoss is the least loss that is put down to a full buffer.
	fullBufferLoss = 0.25
	// lossMemory is over how many messages the loss is averaged.
	lossMemory = 64
)

// round is a few reports on messages that were all sent after the rate was last judged.
type round struct {
	start   frame.Time
	samples [urgencies]int
	least   [urgencies]time.Duration
	most    time.Duration
	first   passage
	rest    passage // what came after the first report
	lost    int     // of the rest

	mostInFlight int
	// heldBack says that a strict rate has done more than gather frames.
	heldBack, windowFull bool
}

func (r *round) note(urgency int, delay time.Duration) {
	r.most = max(r.most, delay)
	if r.samples[urgency]++; r.samples[urgency] == 1 || delay < r.least[urgency] {
		r.least[urgency] = delay
	}
}

// longMessages says that gathering has done what it can.
func (r *round) longMessages() bool { return r.rest.bytes > leastMessage*r.rest.messages }

// over lets two reports do where they are far apart.
func (r *round) over() bool {
	samples, length := max(r.samples[0], r.samples[1], r.samples[2]), r.rest.newest.stamp.Sub(r.first.newest.stamp)
	return r.rest.messages > 0 && r.rest.arrived > r.first.arrived &&
		(samples >= roundSamples && length >= roundLength || samples > 1 && length >= 2*roundLength)
}

// finding is the outcome of a round. Rates are in bytes a second.
type finding struct {
	// delay is that of the quickest message, and spread how much longer the slowest took.
	delay, spread time.Duration
	// passed is delivered with what was lost. Where it is less than offered, the queue has grown.
	offered, passed, delivered float64
	lossy                      bool
}

// measure takes all that one message reports.
func (p *path) measure(passed *passage, now frame.Time) {
	lost := min(p.newlyLost, passed.messages) // below 0 if messages that seemed lost have come after all
	p.newlyLost, p.loss = 0, min(max((p.loss*lossMemory+float64(lost))/float64(lossMemory+passed.messages), 0), 1)
	switch r := &p.round; {
	case passed.newest.stamp < r.start:
	case r.first.messages == 0:
		r.first = *passed
	default:
		r.lost += lost
		if r.rest.add(passed); r.over() {
			p.judge(p.find(), now)
			p.round = round{start: now}
		}
	}
}

func (p *path) find() (f finding) {
	r := &p.round
	for urgency := urgencies - 1; urgency >= 0; urgency-- { // urgent messages may pass the queue
		if r.samples[urgency] > 1 {
			f.delay = r.least[urgency]
		}
	}
	f.spread = r.most - f.delay
	messages, lost := float64(r.rest.messages), float64(min(max(r.lost, 0), r.rest.messages-1))
	f.offered = float64(r.rest.bytes+r.first.newest.size-r.rest.newest.size) / r.rest.newest.stamp.Sub(r.first.newest.stamp).Seconds()
	f.passed = float64(r.rest.bytes) / r.rest.arrived.Sub(r.first.arrived).Seconds()
	f.delivered = f.passed * (1 - lost/messages)
	// A small buffer overflows before it shows much delay. Under an overload that can have
	// crept up, so the usual loss is no excuse then.
	usual := p.calmLoss * messages
	f.lossy = lost > fullBufferLoss*messages && (lost > usual+3*math.Sqrt(usual)+1 || r.longMessages() && (!p.strict || p.loss > fullBufferLoss))
	return f
}

// copies returns how often a frame is sent again ahead of time, so that about one in 50,000
// still needs a repair. On a full path only urgent frames get any.
func (p *path) copies(urgency int) uint8 {
	const most, leastLoss, aim = 7, 0.005, 2e-5
	if p.loss < leastLoss || p.strict && urgency == 0 {
		return 0
	}
	n := uint8(0)
	for left := p.loss; left > aim && n < most; left *= p.loss {
		n++
	}
	return n
}
