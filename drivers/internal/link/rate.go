package link

import (
	"math"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

// The rate is judged once in each round. If even the quickest message was delayed, the path has
// a queue, and the rate is cut to below what the path delivered. That must drain a queue of our
// own making. A delay that stays is someone else's, or a longer route, and becomes the floor.
//
// Jitter and a busy machine look like a queue too, so the response grows with the evidence:
//
//	no rate   each frame leaves at once
//	a rate    frames gather, for longestGather at most; the rate is soon lifted again
//	narrow    a deep queue has drained after a cut: the rate stays, and grows gently
//	strict    the queue was about to cost frames: the rate holds, and what does not fit is dropped here
const (
	// queueThreshold is the least delay that is taken for a queue.
	queueThreshold = 3 * time.Millisecond
	// deepQueue is a delay that must last for two rounds to prove a path narrow.
	deepQueue = 10 * time.Millisecond
	// drainTime is in how long a cut should drain the queue.
	drainTime = 150 * time.Millisecond
	// radioLoss is the most loss without a queue that is put down to the radio.
	radioLoss = 0.7
	// futileLimit is reached by two rounds in which a cut leaves the delay as it was, or by three
	// in which the queue does not shrink.
	futileLimit = 12

	// A round without a queue raises the rate by one of these. The last two grow with each
	// further round, and growthStep, in bytes a second, evens out the shares of links on one path.
	freeGrowth, gentleGrowth, strictGrowth = 0.3, 0.005, 0.02
	growthStep                             = 800

	// For how long a path is taken to be narrow, taken to be shared, and shown with its capacity.
	narrowMemory, sharedMemory, capacityMemory = 30 * time.Second, 10 * time.Second, time.Minute
)

// limit is the rate and what it is judged by. Rates are in bytes a second.
type limit struct {
	rate         float64 // 0 is no limit
	strict       bool
	beforeStrict float64 // the rate that got through when it became so

	round      round
	last       finding
	calmRounds int
	cut        cut
	futile     int // evidence that our cuts do not drain the queue

	floor       time.Duration // the delay that is not of our making
	jitter      time.Duration // the usual spread of a round without a queue
	sharedUntil frame.Time    // until when the queue is taken for someone else's

	lineRate   float64 // at which one message crosses
	delivered  float64 // when the path last had a queue
	capacity   float64 // the same, where that queue was surely ours
	capacityAt frame.Time

	// loss is the share of messages that are lost, and calmLoss what it was without a queue.
	loss, calmLoss float64
	newlyLost      int
}

// cut is a run of rounds with a queue.
type cut struct {
	rounds, lossyRounds, deepRounds int

	before   float64       // the rate that got through in its first round
	repeated bool          // a rate was in use when it began
	delay    time.Duration // of its latest round
	worst    time.Duration // above the floor
}

// leastRate lets a message through for each frame's lifetime, whatever else fills the path.
func (p *path) leastRate() float64 { return leastMessage / p.slack().Seconds() }

// narrow says that the path has lately been full, and that our own sending filled it.
func (p *path) narrow(now frame.Time) bool {
	return p.capacity > 0 && now.Sub(p.capacityAt) < narrowMemory
}

func (p *path) excess(delay time.Duration) time.Duration { return delay - p.floor - p.turnaround }

func (p *path) judge(f finding, now frame.Time) {
	// No queue appears at once, and then stands still while nothing is lost or held back.
	if p.rate == 0 && f.delay-p.last.delay > queueThreshold && f.spread < queueThreshold/3 && p.round.lost <= 0 && !p.round.windowFull {
		p.floor = f.delay
	}
	p.floor, p.last, p.lineRate = min(p.floor, f.delay), f, 0.95*p.lineRate
	threshold := p.threshold(f, now)
	queued := p.excess(f.delay) > threshold
	f.lossy = f.lossy && (queued || p.strict || p.loss > radioLoss || p.cut.lossyRounds > 0)
	if queued || f.lossy {
		p.backOff(f, now)
		return
	}
	if !p.strict || p.excess(f.delay) < threshold/4 {
		p.futile = max(p.futile-1, 0)
	}
	p.jitter += (min(f.spread, deepQueue) - p.jitter) / 8
	if p.cut.rounds > 0 {
		p.resume(f, now)
	} else {
		p.grow(f, now)
	}
}

// threshold is the delay above which a round has a queue.
func (p *path) threshold(f finding, now frame.Time) time.Duration {
	switch r := &p.round; {
	case p.strict:
		return p.tolerance()
	case p.narrow(now): // on a shared channel some messages always pass at once, so the slowest counts too
		return min(queueThreshold/3, queueThreshold*2/3-f.spread/2)
	case p.cut.rounds > 1: // what is left may be the time that a longer message takes
		return queueThreshold + p.jitter + timeFor(max(r.rest.bytes/r.rest.messages-p.emptySize-reportSize, 0), p.cut.before)
	}
	return queueThreshold + p.jitter
}

// tolerance is the queue that a strict rate keeps, so that the path stays in full use. It is a number
// of bytes, so of two links on one path the quicker yields first.
func (p *path) tolerance() time.Duration {
	if !p.strict {
		return 0
	}
	return min(max(timeFor(leastMessage, p.rate), p.slack()/32), p.slack()/4)
}

func (p *path) backOff(f finding, now frame.Time) {
	c, excess := &p.cut, max(p.excess(f.delay), 0)
	draining := c.rounds > 0 && !f.lossy && f.delay < c.delay && f.passed > 1.15*f.offered
	if c.rounds == 0 {
		p.beginCut(&f, now)
	} else {
		p.weighCut(f, now)
	}
	if p.notOurs(f) {
		p.acceptDelay(f, now)
		return
	}
	soon := f.delay + max(f.delay-max(c.delay, p.floor), 0)
	if c.worst = max(c.worst, excess); excess > deepQueue {
		c.deepRounds++
	}
	if c.rounds, c.delay, p.delivered = c.rounds+1, f.delay, max(f.delivered, p.delivered*0.9); draining {
		return
	}
	p.lowerRate(f, excess)
	if !p.strict && (c.rounds > 1 || c.repeated) && p.round.mostInFlight > 2*leastMessage && p.dangerous(f.delay, soon, now) {
		p.strict, p.beforeStrict = true, c.before
	}
	if p.strict {
		p.sharedUntil = 0
		p.fitWindow()
	}
}

func (p *path) beginCut(f *finding, now frame.Time) {
	p.cut = cut{before: min(f.offered, f.passed), repeated: p.rate > 0 && f.offered > p.rate/2}
	if p.delivered = 0; p.narrow(now) && !p.cut.repeated { // a round with little to send has not measured the path
		p.cut.before = min(p.rate, p.capacity/(1-min(p.calmLoss, radioLoss)))
		f.offered, f.delivered = p.cut.before, p.capacity
	}
}

// weighCut looks at what sending less has done to the queue.
func (p *path) weighCut(f finding, now frame.Time) {
	switch sentLess := p.strict || f.offered < 0.95*min(p.cut.before, p.delivered); {
	case !sentLess:
	case (f.delay-p.cut.delay).Abs() <= queueThreshold/2 && !p.strict && !p.narrow(now):
		p.futile = min(p.futile+futileLimit/2, futileLimit)
	case f.passed < 1.05*f.offered && p.excess(f.delay) > queueThreshold || f.lossy:
		p.futile = min(p.futile+futileLimit/3, futileLimit)
	}
}

// notOurs says whether cuts have been tried enough. To give up a strict rate wrongly would cost
// frames, so that also takes a rate far below what the path has carried.
func (p *path) notOurs(f finding) bool {
	if f.delay-p.cut.delay > 2*deepQueue { // this is new, whatever came before
		return false
	}
	if left := p.rate / p.beforeStrict; p.strict {
		othersOverflow := p.loss > fullBufferLoss/2
		stands := p.futile > futileLimit/2 && f.delay > p.cut.delay*3/4
		return p.futile == futileLimit && left < 0.6 || (stands || othersOverflow) && left < 0.35
	}
	return p.futile == futileLimit && p.cut.rounds > 1
}

// acceptDelay ends a cut that was in vain.
func (p *path) acceptDelay(f finding, now frame.Time) {
	if (f.delay - p.cut.delay).Abs() > queueThreshold { // a delay that moves is believed only in steps
		f.delay = min(f.delay, p.floor+p.slack()/16)
	}
	if !p.narrow(now) {
		p.rate = max(p.cut.before, p.leastRate())
	}
	p.floor, p.calmLoss, p.sharedUntil = f.delay, p.loss, now.Add(sharedMemory)
	p.strict, p.cut, p.calmRounds, p.futile = false, cut{}, 0, 0
}

func (p *path) lowerRate(f finding, excess time.Duration) {
	if p.rate > 0 { // a round has few messages, so one alone must not move the rate far
		f.delivered = min(max(f.delivered, 0.7*min(p.rate, f.offered)), max(p.rate, f.offered))
	}
	share := min(max(1-float64(excess)/float64(drainTime), 0.6), 0.85)
	if p.rate = max(f.delivered*share, p.leastRate()); f.lossy {
		p.cut.lossyRounds++
	} else if !p.strict {
		p.cut.lossyRounds = 0
	}
	if !p.strict && p.cut.worst < deepQueue && p.rate < p.capacity/3 { // so deep a cut for so little: it was noise
		p.capacity = 0
	}
}

// dangerous says whether gathering is not enough: the queue overflows, or will soon cost frames their deadline.
func (p *path) dangerous(delay, soon time.Duration, now frame.Time) bool {
	if p.loss > radioLoss && p.cut.lossyRounds > 0 && p.round.longMessages() {
		return true
	}
	if now < p.sharedUntil { // yielding would only hand the path to the others
		return soon > p.slack()*3/4 && delay-p.floor > p.slack()/8
	}
	overflows := p.cut.lossyRounds > 2 && p.round.longMessages()
	return overflows || p.excess(delay) > p.slack()/8 && (soon > p.slack()*3/5 || p.round.windowFull && p.futile < futileLimit/2)
}

// fitWindow lets the window stop the queue in time if the path should narrow further.
func (p *path) fitWindow() {
	p.window = min(p.window, max(bytesIn(p.base+p.floor+2*p.turnaround+min(p.slack()/2, firstQueue), p.delivered), 4*leastMessage))
}

// resume follows a cut that has drained the queue.
func (p *path) resume(f finding, now frame.Time) {
	c := p.cut
	if p.cut, p.calmRounds, p.delivered = (cut{}), 0, max(p.delivered, f.delivered); c.repeated || c.rounds > 1 {
		p.delivered = min(p.delivered, 1.1*c.before) // a queue that drains says more than our share of the path
	}
	if c.lossyRounds > 0 && p.strict { // the loss was of our making too
		if p.calmLoss = min(p.calmLoss, 1-f.delivered/f.passed); c.lossyRounds > 1 {
			p.loss = p.calmLoss
		}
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
		if p.rate *= 1 + freeGrowth; p.rate > 4*f.offered {
			p.rate = 0
		}
	case p.strict:
		if p.futile == 0 && p.loss <= fullBufferLoss/2 { // the cuts work, so this is what the path has for us
			p.beforeStrict = min(p.beforeStrict, 1.2*p.rate)
		}
		if p.excess(f.delay) > p.tolerance()/4 {
			p.calmRounds = 0
		}
		p.rate += p.rate*min(strictGrowth*math.Pow(1.5, float64(p.calmRounds)), 1) + growthStep
		p.calmRounds++
	case f.offered > 0.8*p.rate: // a rate that is not used has not been tried
		p.rate += p.rate*min(gentleGrowth*math.Pow(1.1, float64(p.calmRounds)), 1) + growthStep/16
		p.calmRounds++
	}
}
