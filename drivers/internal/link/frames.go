package link

import (
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// followerCost is about what a record takes besides its data, after a similar one.
const followerCost = 8

// turn is the lane of a class that is served next.
type turn struct {
	queue    *sdk.Queue
	class    int
	urgency  int
	reserved bool
	head     *frame.Frame // the queue's next frame, if it is for this lane
}

// nextTurn returns false if nothing may be sent now.
func (p *peer) nextTurn(class int, now frame.Time) (t turn, ok bool) {
	if !p.up || !p.canSend() {
		return t, false
	}
	t = turn{queue: p.link.host.ClassQueue(p.number, class), class: class, urgency: -1, reserved: p.reserved[class]}
	if t.queue.Len() > 0 {
		if t.head, t.urgency = p.head(&t, now); t.head != nil && p.stream(uint8(p.link.laneOf(class, t.urgency))).out.full() {
			t.head, t.urgency = nil, -1
		}
	}
	for urgency := urgencies - 1; urgency > t.urgency; urgency-- {
		if out := p.usedLane(class, urgency); out != nil && out.missing > 0 && out.nextMissing(now) != nil {
			t.head, t.urgency = nil, urgency
		}
	}
	if t.urgency < 0 || t.reserved {
		return t, t.urgency >= 0
	}
	full := t.head != nil && t.queue.Full()
	if at := p.path.releaseAt(t.urgency, full || t.waitingBytes() >= fullMessage, now); at > now {
		if p.releaseAt = min(p.releaseAt, at); full {
			p.overload.note(t.queue, t.head, now)
		}
		return t, false
	}
	return t, true
}

func (t *turn) waitingBytes() int {
	if t.head == nil {
		return 0
	}
	return t.queue.Len() * (followerCost + len(t.head.Data))
}

// head returns the queue's next frame that can arrive in time, and its urgency, or nil and -1.
func (p *peer) head(t *turn, now frame.Time) (*frame.Frame, int) {
	for f := t.queue.Peek(now); f != nil; f = t.queue.Peek(now) {
		urgency := p.urgencyFor(t.class, f, t.reserved)
		if p.path.noteLifetime(lifetime(f), now); !p.tooLate(t, f, urgency, now) {
			return f, urgency
		}
		p.overload.note(t.queue, f, now)
		t.queue.Take(now).Drop("expired")
	}
	return nil, -1
}

// tooLate asks a margin of a frame that has waited while others are behind it: a saturated
// queue offers only frames that are about to expire, and sending those would let none through.
func (p *peer) tooLate(t *turn, f *frame.Frame, urgency int, now frame.Time) bool {
	trip := p.path.trip(urgency, now)
	if t.queue.Len() > 1 {
		trip += min(now.Sub(f.Entered)/3, lifetime(f)/4)
		if t.reserved { // the timing analysis relies on a frame having the rest
			trip = min(trip, max(p.path.base, lifetime(f)/4))
		}
	} else if now.Sub(p.path.lastSent) >= p.heartbeat() {
		return false // it measures the path anew, and shows the peer what is wrong
	}
	return f.Expired(now.Add(trip))
}

// appendFrames puts repairs first: the frames behind them are waiting at the far end.
func (p *peer) appendFrames(b []byte, class, budget int, now frame.Time) []byte {
	t, ok := p.nextTurn(class, now)
	if !ok {
		return b
	}
	lane := uint8(p.link.laneOf(class, t.urgency))
	s := p.stream(lane)
	out := &s.out
	out.dropExpired(now) // the message has the new floor
	var d draft
	p.begin(&d, b, budget, out.floor, now)
	if d.inline = p.path.rate > 0 || 2*p.path.inFlight > p.path.window; !t.reserved {
		if d.enough = d.start + p.path.longestMessage() - p.link.carrier.Headers; p.path.windowFull(t.urgency) {
			d.enough = 0
		}
	}
	more := !out.resend(&d, now)
	if !more && t.head != nil {
		out.addRiders(&d, t.waitingBytes()+Cost(t.head)-len(t.head.Data), now)
		more = !p.addNew(&d, &t, out, now)
	}
	if d.empty() {
		return d.b[:d.start]
	}
	if !t.reserved && p.path.wantsReport(d.size(p.link)) {
		d.flags |= flagReportNow
	} else if t.reserved && !p.link.config.Repair {
		d.flags |= flagNoRepair
	}
	s.used, p.link.urgency = true, t.urgency
	b = p.finish(&d, lane, now)
	size := d.size(p.link)
	out.flight.add(sentMessage{stamp: d.coder.sent, size: size})
	p.path.sent(t.urgency, size, more, now)
	return b
}

// addNew takes frames from the queue, and returns whether all that are for the lane fitted.
func (p *peer) addNew(d *draft, t *turn, out *outbound, now frame.Time) bool {
	copies := p.path.copies(t.urgency)
	for f, urgency := t.head, t.urgency; urgency == t.urgency; f, urgency = p.head(t, now) {
		if out.full() || !d.add(f, out.next) {
			return false
		}
		out.keep(f, d.coder.sent, copies)
		t.queue.Take(now).Sent()
	}
	return true
}

// addRiders sends the latest frames once more, ahead of any report of their loss. They leave
// room for the new frames, and at most double the bytes that are sent.
func (o *outbound) addRiders(d *draft, fresh int, now frame.Time) {
	if o.rideFrom == o.next {
		return
	}
	if after(o.floor, o.rideFrom) {
		o.rideFrom = o.floor
	}
	end, inline := d.end, d.inline
	o.rideCredit = min(o.rideCredit+o.peer.path.emptySize+fresh, fullMessage)
	room, first := min(o.rideCredit, d.room()-fresh), o.next
	for ; first != o.rideFrom && (o.kept.at(first-1).rides > 0 || o.kept.at(first-1).resent); first-- {
		if room -= followerCost + len(o.kept.at(first-1).Data); room < 0 {
			break
		}
	}
	for ; o.rideFrom != first; o.rideFrom++ {
		o.kept.at(o.rideFrom).rides = 0
	}
	d.end, d.inline = d.end-fresh, true
	for seq, late := first, now.Add(o.peer.path.trip(o.urgency, now)); seq != o.next; seq++ {
		k, coder := o.kept.at(seq), d.coder
		if k.rides == 0 {
			continue
		}
		if k.rides--; k.fate != underway || k.Expired(late) || after(coder.seq, seq) {
			continue
		}
		if d.addKept(k, seq) {
			k.sentAt, o.rideCredit = d.coder.sent, o.rideCredit-followerCost-len(k.Data)
			o.peer.tally.copies++
		} else {
			d.coder = coder
		}
	}
	d.end, d.inline = end, inline
}

// earlyRepeat is how long a frame waits for a ride before it gets a message of its own. It gets
// one, or under heavy loss as many as it has rides.
func (p *path) earlyRepeat(k *keptFrame) (wait time.Duration, ok bool) {
	const heavyLoss, least = 0.35, 5 * time.Millisecond
	if k.rides == 0 || k.replaced {
		return 0, false
	}
	if p.loss > heavyLoss && !p.strict {
		return max(p.base/5, least) + p.turnaround, true
	}
	return max(p.base/2, least) + p.turnaround, !k.resent
}

func (p *peer) pendingFrames(class int, now frame.Time) (least, all int) {
	t, ok := p.nextTurn(class, now)
	if !ok {
		return 0, 0
	}
	least, all = p.stream(uint8(p.link.laneOf(class, t.urgency))).out.pending(now)
	if t.head != nil {
		if all += Cost(t.head) * t.queue.Len(); least == 0 {
			least = Cost(t.head)
		}
	}
	overhead := p.link.config.Overhead()
	return overhead + least, overhead + all
}
