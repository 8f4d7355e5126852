package link

import (
	"math"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

// The rate is judged once in each round: a few reports on messages that were sent after the
// last judgement. If even the quickest of them was delayed, the path has a queue, and the
// rate is cut to below what the path delivered. That must drain a queue of our own making.
// A delay that stays is someone else's, or a longer route, and becomes the floor.
const (
	roundSamples = 3
	roundLength  = 20 * time.Millisecond
	// queueThreshold is the least delay that is taken for a queue.
	queueThreshold = 3 * time.Millisecond
	// deepQueue is a delay that must last for two rounds to prove a path narrow.
	deepQueue = 10 * time.Millisecond
	// drainTime is in how long a cut should drain the queue.
	drainTime = 150 * time.Millisecond
	// On a narrow path, the rate grows by one of these in a round without a queue, and by more in
	// each further one. growthStep, in bytes a second, evens out the shares of links on one path.
	strictGrowth, gentleGrowth = 0.02, 0.005
	growthStep                 = 800
	narrowMemory, sharedMemory = 30 * time.Second, 10 * time.Second
	futileLimit                = 12
	// fullBufferLoss is the least loss that is put down to a full buffer.
	fullBufferLoss = 0.25
	// lossMemory is over how many messages the loss is averaged.
	lossMemory = 64
	// radioLoss is the most loss that is put down to the radio without a trial.
	radioLoss = 0.7
	// capacityMemory is for how long a capacity is shown after the path was last full.
	capacityMemory = time.Minute
)

// limit is the rate and what it is judged by. Rates are in bytes a second.
type limit struct {
	rate float64 // 0 is no limit
	// strict says that the rate holds whatever it costs. Otherwise it only gathers frames into
	// fewer messages, which does little harm if the queue was imagined.
	strict       bool
	beforeStrict float64 // the rate that got through when it became so
	floor        time.Duration

	round      round
	calmRounds int
	cut        cut
	futile     int           // evidence that our cuts do not drain the queue
	offered    float64       // in the last round
	lineRate   float64       // at which one message crosses
	jitter     time.Duration // how far the delays of a round without a queue lie apart
	lastDelay  time.Duration
	delivered  float64 // when the path last had a queue
	capacity   float64 // the same, where that queue was surely ours
	capacityAt frame.Time

	// sharedUntil is for how long the queue is taken for someone else's.
	sharedUntil frame.Time

	// loss is the share of messages that are lost, and calmLoss what it was without a queue.
	loss, calmLoss float64
	newlyLost      int
}

type round struct {
	start                frame.Time
	samples              [urgencies]int
	least                [urgencies]time.Duration
	most                 time.Duration
	first                passage
	rest                 passage // what came after the first report
	lost                 int     // of the rest
	mostInFlight         int
	heldBack, windowFull bool
}

func (r *round) note(urgency int, delay time.Duration) {
	r.most = max(r.most, delay)
	if r.samples[urgency]++; r.samples[urgency] == 1 || delay < r.least[urgency] {
		r.least[urgency] = delay
	}
}

// over lets two reports do where they are far apart.
func (r *round) over() bool {
	samples, length := max(r.samples[0], r.samples[1], r.samples[2]), r.rest.newest.stamp.Sub(r.first.newest.stamp)
	return r.rest.messages > 0 && r.rest.arrived > r.first.arrived &&
		(samples >= roundSamples && length >= roundLength || samples > 1 && length >= 2*roundLength)
}

// cut is a run of rounds with a queue.
type cut struct {
	rounds, lossyRounds, deepRounds int
	before                          float64 // the rate that got through in its first round
	repeated                        bool
	delay                           time.Duration // of its latest round
	worst                           time.Duration // above the floor
}

// finding is the outcome of a round.
type finding struct {
	delay time.Duration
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
	messages, lost := float64(r.rest.messages), float64(min(max(r.lost, 0), r.rest.messages-1))
	f.offered = float64(r.rest.bytes+r.first.newest.size-r.rest.newest.size) / r.rest.newest.stamp.Sub(r.first.newest.stamp).Seconds()
	f.passed = float64(r.rest.bytes) / r.rest.arrived.Sub(r.first.arrived).Seconds()
	f.delivered = f.passed * (1 - lost/messages)
	// A small buffer overflows before it shows much delay.
	usual := p.calmLoss * messages
	f.lossy = lost > usual+3*math.Sqrt(usual)+1 && lost > fullBufferLoss*messages
	return f
}

func (p *path) judge(f finding, now frame.Time) {
	// No queue appears at once, and then stands still while nothing is lost or held back.
	if r := &p.round; p.rate == 0 && f.delay-p.lastDelay > queueThreshold && r.most-f.delay < queueThreshold/3 && r.lost <= 0 && !r.windowFull {
		p.floor = f.delay
	}
	p.floor, p.offered, p.lastDelay = min(p.floor, f.delay), f.offered, f.delay
	threshold := queueThreshold
	if p.lineRate *= 0.95; p.strict {
		threshold = p.tolerance()
	} else if p.narrow(now) {
		// On a shared channel some messages always pass at once, so the slowest counts too.
		threshold = min(queueThreshold/3, queueThreshold*2/3-(p.round.most-f.delay)/2)
	} else if threshold += p.jitter; p.cut.rounds > 1 { // what is left may be the time that a longer message takes
		threshold += timeFor(max(p.round.rest.bytes/p.round.rest.messages-p.emptySize-reportSize, 0), p.cut.before)
	}
	excess := f.delay - p.floor - p.turnaround
	f.lossy = f.lossy && (excess > threshold || p.strict || p.loss > radioLoss || p.cut.lossyRounds > 0)
	if excess > threshold || f.lossy {
		p.backOff(f, max(excess, 0), now)
		return
	}
	if !p.strict || f.delay-p.floor-p.turnaround < threshold/4 {
		p.futile = max(p.futile-1, 0)
	}
	p.jitter += (min(p.round.most-f.delay, deepQueue) - p.jitter) / 8
	if p.cut.rounds > 0 {
		p.resume(f, now)
	} else {
		p.grow(f, now)
	}
}

// tolerance is the queue that a strict rate keeps, so that the path stays in full use. It is a number
// of bytes, so of two links on one path the quicker yields first.
func (p *path) tolerance() time.Duration {
	if !p.strict {
		return 0
	}
	return min(max(timeFor(leastMessage, p.rate), p.slack()/32), p.slack()/4)
}

func (p *path) backOff(f finding, excess time.Duration, now frame.Time) {
	c := &p.cut
	draining := c.rounds > 0 && !f.lossy && f.delay < c.delay && f.passed > 1.15*f.offered
	if c.rounds == 0 {
		*c = cut{before: min(f.offered, f.passed), repeated: p.rate > 0 && f.offered > p.rate/2}
		if p.delivered = 0; p.narrow(now) && !c.repeated { // a round with little to send has not measured the path
			c.before = min(p.rate, p.capacity/(1-min(p.calmLoss, radioLoss)))
			f.offered, f.delivered = c.before, p.capacity
		}
	} else if sentLess := p.strict || f.offered < 0.95*c.before; sentLess {
		if (f.delay-c.delay).Abs() <= queueThreshold/2 && !p.strict && !p.narrow(now) {
			p.futile += futileLimit / 2
		} else if f.passed < 1.05*f.offered && excess > queueThreshold || f.lossy { // the queue does not shrink
			p.futile += futileLimit / 3
		}
	}
	if p.futile = min(p.futile, futileLimit); p.notOurs(f) {
		if (f.delay - c.delay).Abs() > queueThreshold { // a delay that moves is believed only in steps
			f.delay = min(f.delay, p.floor+p.slack()/16)
		}
		p.floor, p.calmLoss, p.calmRounds, p.futile = f.delay, p.loss, 0, 0
		if p.strict = false; !p.narrow(now) {
			p.rate = max(c.before, p.leastRate())
		}
		p.cut = cut{}
		p.sharedUntil = now.Add(sharedMemory)
		return
	}
	soon := f.delay + max(f.delay-max(c.delay, p.floor), 0)
	if c.worst = max(c.worst, excess); excess > deepQueue {
		c.deepRounds++
	}
	c.rounds, c.delay, p.delivered = c.rounds+1, f.delay, max(f.delivered, p.delivered*0.9)
	if draining {
		return
	}
	share := min(max(1-float64(excess)/float64(drainTime), 0.6), 0.85)
	if p.rate > 0 { // a round has few messages, so one alone must not move the rate far
		f.delivered = min(max(f.delivered, 0.7*min(p.rate, f.offered)), max(p.rate, f.offered))
	}
	if p.rate = max(f.delivered*share, p.leastRate()); f.lossy {
		c.lossyRounds++
	} else if !p.strict {
		c.lossyRounds = 0
	}
	if !p.strict && c.worst < deepQueue && p.rate < p.capacity/3 { // so deep a cut for so little: it was noise
		p.capacity = 0
	}
	if !p.strict && (c.rounds > 1 || c.repeated) && p.round.mostInFlight > 2*leastMessage && p.dangerous(f.delay, soon, now) {
		p.strict, p.beforeStrict = true, c.before
	}
	if p.strict {
		p.sharedUntil = 0
		p.fitWindow()
	}
}

// fitWindow lets the window stop the queue in time if the path should narrow further.
func (p *path) fitWindow() {
	p.window = min(p.window, max(bytesIn(p.base+p.floor+2*p.turnaround+min(p.slack()/2, firstQueue), p.delivered), 4*leastMessage))
}

// notOurs says whether cuts have been tried enough. To give up a strict rate wrongly would cost
// frames, so that also takes a rate far below what the path has carried.
func (p *path) notOurs(f finding) bool {
	if f.delay-p.cut.delay > 2*deepQueue { // this is new, whatever came before
		return false
	}
	if left := p.rate / p.beforeStrict; p.strict {
		return p.futile == futileLimit && left < 0.6 || p.futile > futileLimit/2 && left < 0.35 && f.delay > p.cut.delay*3/4
	}
	return p.futile == futileLimit && p.cut.rounds > 1
}

// dangerous says whether gathering is not enough: the queue overflows, or will soon cost frames their deadline.
func (p *path) dangerous(delay, soon time.Duration, now frame.Time) bool {
	if now < p.sharedUntil { // yielding would only hand the path to the others
		return soon > p.slack()*3/4 && delay-p.floor > p.slack()/8
	}
	overflows := p.cut.lossyRounds > 2 && p.round.rest.bytes > leastMessage*p.round.rest.messages
	return overflows || delay-p.floor-p.turnaround > p.slack()/8 && (soon > p.slack()*3/5 || p.round.windowFull && p.futile < futileLimit/2)
}

// leastRate lets a message through for each frame's lifetime, whatever else fills the path.
func (p *path) leastRate() float64 { return leastMessage / p.slack().Seconds() }

// narrow says that the path has lately been full, and that our own sending filled it.
func (p *path) narrow(now frame.Time) bool {
	return p.capacity > 0 && now.Sub(p.capacityAt) < narrowMemory
}

// resume follows a cut that has drained the queue.
func (p *path) resume(f finding, now frame.Time) {
	c := p.cut
	if p.cut, p.calmRounds, p.delivered = (cut{}), 0, max(p.delivered, f.delivered); c.repeated || c.rounds > 1 {
		p.delivered = min(p.delivered, 1.1*c.before) // a queue that drains says more than our share of the path
	}
	if c.lossyRounds > 1 && p.strict { // the loss was of our making too
		p.calmLoss = min(p.calmLoss, 1-f.delivered/f.passed)
		p.loss = p.calmLoss
	}
	p.rate = max(0.95*p.delivered/(1-min(p.calmLoss, radioLoss)), p.leastRate())
	if proved := c.deepRounds > 1 && c.worst > 2*deepQueue || c.deepRounds > 0 && c.rounds > 1 && p.narrow(now); !proved && !p.strict {
		return // jitter, or a machine that was busy for a moment, looks the same
	}
	if p.capacityAt = now; math.Abs(p.delivered-p.capacity) > p.capacity/4 {
		p.capacity = p.delivered
	}
	p.capacity += (p.delivered - p.capacity) / 4
	p.fitWindow()
}

func (p *path) grow(f finding, now frame.Time) {
	if carried := min(f.offered, f.delivered); p.rate == 0 && carried > 1.5*p.capacity {
		p.capacity = 0
	} else if p.capacity > 0 && carried > p.capacity {
		p.capacity += (carried - p.capacity) / 4
	}
	p.calmLoss, p.strict = p.loss, p.strict && p.round.heldBack
	switch {
	case p.rate == 0:
	case !p.narrow(now) && !p.strict:
		if p.rate *= 1.3; p.rate > 4*f.offered {
			p.rate = 0
		}
	case p.strict:
		if f.delay-p.floor-p.turnaround > p.tolerance()/4 {
			p.calmRounds = 0
		}
		p.rate += p.rate*min(strictGrowth*math.Pow(1.5, float64(p.calmRounds)), 1) + growthStep
		p.calmRounds++
	case f.offered > 0.8*p.rate: // a rate that is not used has not been tried
		p.rate += p.rate*min(gentleGrowth*math.Pow(1.1, float64(p.calmRounds)), 1) + growthStep/16
		p.calmRounds++
	}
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
