package link

import (
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

// A sender keeps the queue in its own port, where deadlines and priority act, and out of the
// radio. Two limits do that. The window bounds what is under way before any report can warn,
// as at the start or in a stall. The rate, which rate.go sets from the reports, spaces the
// messages once the path has shown a queue. Frames that wait meanwhile share a message.
const (
	// firstRate, in bytes a second, is the narrowest path that the first window is safe on.
	firstRate = 32_000
	// firstQueue is the least time that the first window takes on that path, beyond the round trip.
	firstQueue = 65 * time.Millisecond
	// leastMessage is a size at which headers are not most of a message.
	leastMessage = 600
	// fullMessage is the size at which frames gain little from gathering further.
	fullMessage   = 1200
	longestGather = 20 * time.Millisecond
	// timerSlack is how late a wake-up may be without costing rate.
	timerSlack = time.Millisecond
	// quickProbes is how many messages go beyond a full window before their pause doubles.
	quickProbes = 4
	// lifetimeMemory is for how long the shortest lifetime of the frames is remembered.
	lifetimeMemory = 10 * time.Second
)

// path is what a sender knows of the way to one peer.
type path struct {
	base       time.Duration // the quickest round trip
	turnaround time.Duration
	peers      int // of the port
	emptySize  int // of a message without frames, with the carrier's headers
	lifetime   time.Duration
	lifetimeAt frame.Time
	delays     [urgencies]queueDelay

	window, inFlight int
	unasked          int // bytes since the last message that asked for a report
	probes           int // messages beyond the window since the last report

	limit
	lastSent, sendAt, gatherUntil frame.Time
	lastSize                      int
}

// queueDelay is the time by which messages take longer than the quickest.
type queueDelay struct {
	last, recent time.Duration // recent is the less of the last two
	at           frame.Time
}

// value forgets a delay once the queue has had time to drain.
func (d *queueDelay) value(now frame.Time) time.Duration {
	if now.Sub(d.at) > d.recent+2*maxAckDelay {
		return 0
	}
	return d.recent
}

// slack is the time that the frames with the least of it can spend in queues.
func (p *path) slack() time.Duration {
	return min(max(p.lifetime-p.base, 80*time.Millisecond), 2*time.Second)
}

func (p *path) gather() time.Duration { return min(max(p.lifetime-p.base, 0)/8, longestGather) }

// trip is the time that a peer will add to the age of a frame that is sent now.
func (p *path) trip(urgency int, now frame.Time) time.Duration {
	delay := p.delays[urgency].value(now)
	if p.strict { // the queue is ours, and has drained as far as our messages have arrived
		delay = min(delay, p.floor+timeFor(p.inFlight+leastMessage, max(p.rate, p.delivered)))
	}
	return p.base + delay
}

func (p *path) noteLifetime(lifetime time.Duration, now frame.Time) {
	if lifetime <= p.lifetime || p.lifetime == 0 || now.Sub(p.lifetimeAt) > lifetimeMemory {
		p.lifetime, p.lifetimeAt = lifetime, now
	}
}

func bytesIn(d time.Duration, rate float64) int { return int(d.Seconds() * rate) }

func timeFor(bytes int, rate float64) time.Duration {
	return time.Duration(float64(bytes) / rate * float64(time.Second))
}

func (p *path) windowSize() int {
	if p.window == 0 {
		queue := max(min(p.slack(), time.Second)/3/time.Duration(p.peers*p.peers), firstQueue) // in a mesh, all pairs share one channel
		p.window = bytesIn(p.base+2*p.turnaround+queue, firstRate)
	}
	return p.window
}

// windowFull leaves urgent frames a second window.
func (p *path) windowFull(urgency int) bool { return p.inFlight >= p.windowSize()<<min(urgency, 1) }

// releaseAt returns when the next message may leave. With enough, it would gain nothing from waiting.
func (p *path) releaseAt(urgency int, enough bool, now frame.Time) frame.Time {
	if p.windowFull(urgency) { // the reports may be lost, so a small message asks for one now and then
		if p.round.windowFull = true; p.probes == 0 {
			return p.lastSent.Add(p.trip(urgency, now) + p.turnaround + maxAckDelay/2)
		}
		return p.lastSent.Add(p.turnaround + min(p.slack()/32<<min(p.probes/quickProbes, 8), p.slack()/4))
	}
	var at frame.Time
	if p.strict {
		at = p.sendAt
	} else if p.rate > 0 && !enough {
		at = min(p.sendAt, p.gatherUntil)
	}
	if urgency > 0 { // it borrows from the frames that follow
		return at.Add(-p.slack() / 4)
	}
	if 2*p.inFlight > p.window { // or small messages would use up the window, and then all would wait
		at = max(at, p.lastSent.Add(p.base*time.Duration(p.lastSize)/time.Duration(p.window)))
	}
	return at
}

// longestMessage keeps an urgent frame from waiting long behind one message.
func (p *path) longestMessage() int {
	if !p.strict {
		return MaxMessage
	}
	return max(bytesIn(p.slack()/6, p.rate), leastMessage)
}

// wantsReport says whether a message of that size should be acknowledged at once.
func (p *path) wantsReport(size int) bool {
	if p.unasked += size; p.rate > 0 && !p.strict && p.probes == 0 && timeFor(size, p.rate) > maxAckDelay/4 {
		return false // on a shared channel, a report for each few messages would undo the gathering
	}
	if 3*(p.inFlight+size) <= p.windowSize() || 6*p.unasked < p.window && p.inFlight+size < p.window {
		return false
	}
	p.unasked = 0
	return true
}

// sent takes note of a message with frames. With more, it has left others waiting.
func (p *path) sent(urgency, size int, more bool, now frame.Time) {
	if p.windowFull(urgency) {
		p.probes++
	}
	p.inFlight += size
	p.round.mostInFlight = max(p.round.mostInFlight, p.inFlight)
	if p.lastSent, p.lastSize = now, size; p.rate == 0 {
		return
	}
	p.sendAt = max(p.sendAt, now.Add(-timerSlack)).Add(timeFor(size, p.rate))
	if p.gatherUntil = now.Add(p.gather()); p.strict {
		p.round.heldBack = p.round.heldBack || more || p.sendAt > p.gatherUntil
		return
	}
	if p.sendAt = min(p.sendAt, p.gatherUntil.Add(p.slack()/4)); more {
		p.gatherUntil = now
	}
}

// passage is the messages that a report shows to be no longer under way: the newest that
// has arrived, and all before it.
type passage struct {
	messages, bytes int
	newest          sentMessage
	arrived         frame.Time // on the peer's clock
}

func (a *passage) add(b *passage) {
	if a.messages, a.bytes = a.messages+b.messages, a.bytes+b.bytes; b.newest.stamp > a.newest.stamp {
		a.newest, a.arrived = b.newest, b.arrived
	}
}

// observe takes the report on one lane. The window doubles in a round trip without a queue,
// until it is four times what is used.
func (p *path) observe(urgency int, passed *passage, delay time.Duration, now frame.Time) {
	d := &p.delays[urgency]
	*d = queueDelay{last: delay, recent: min(delay, d.last), at: now}
	delay = max(delay-p.ownTime(passed.newest.size, delay, now), 0)
	wanted := 4 * p.inFlight
	if p.rate > 0 { // the path is known to be nearly full
		wanted = p.inFlight + max(p.inFlight/2, 2*leastMessage)
	}
	calm := delay-p.floor < max(deepQueue+p.jitter, p.tolerance())+p.turnaround || now < p.sharedUntil && delay < p.slack()/2
	if calm && p.windowSize() < wanted {
		p.window += int(float64(passed.bytes) * (1 - p.loss))
	}
	if p.inFlight, p.probes = p.inFlight-passed.bytes, 0; passed.newest.stamp >= p.round.start {
		p.round.note(urgency, delay)
	}
}

// ownTime is the part of a message's delay that its length explains, on a narrow path.
func (p *path) ownTime(size int, delay time.Duration, now frame.Time) time.Duration {
	extra := size - p.emptySize - reportSize
	if p.rate == 0 || !p.strict && !p.narrow(now) || extra <= 0 {
		return 0
	}
	carried := max(p.rate, min(p.last.offered, p.last.delivered))
	if !p.strict {
		return min(timeFor(extra, carried), p.gather())
	}
	if p.lineRate = max(p.lineRate, carried); extra > p.emptySize {
		p.lineRate = max(p.lineRate, min(float64(extra)/max(delay-p.floor, 1).Seconds(), 2*p.lineRate))
	}
	return timeFor(extra, p.lineRate)
}

// flight lists the messages of one lane that are under way.
type flight struct {
	messages    ring[sentMessage]
	first, next uint32
}

type sentMessage struct {
	stamp frame.Time
	size  int
}

func (f *flight) add(m sentMessage) {
	f.messages.cover(f.first, f.next-f.first+1)
	*f.messages.at(f.next) = m
	f.next++
}

// passUpTo takes out the messages that were sent until then.
func (f *flight) passUpTo(stamp frame.Time) (s passage) {
	for ; f.first != f.next && f.messages.at(f.first).stamp <= stamp; f.first++ {
		s.newest = *f.messages.at(f.first)
		s.messages, s.bytes = s.messages+1, s.bytes+s.newest.size
	}
	return s
}
