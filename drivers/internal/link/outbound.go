package link

import (
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

const (
	// window is the most frames of one stream that may be kept for repair. When it is
	// full, frames wait in their queue.
	window = 1 << 14
	// probeFrames is the most frames that are sent again on silence alone. The report
	// that they draw says what else is missing.
	probeFrames = 64
	// eagerProbes is how many go out before the pause between them starts to double.
	eagerProbes = 3

	maxAckDelay = 20 * time.Millisecond
	minMargin   = time.Millisecond
)

// lifetime is the time that a frame has in all, from which its timers are scaled.
func lifetime(f *frame.Frame) time.Duration {
	if f.Deadline == 0 {
		return time.Hour
	}
	return min(max(f.Deadline.Sub(f.Entered), 0), time.Hour)
}

// ackDelay is how long a receiver may wait for an acknowledgement to find a ride.
func ackDelay(f *frame.Frame) time.Duration { return min(lifetime(f)/8, maxAckDelay) }

// ring holds a slot for each sequence number of a range. It grows to what is used.
type ring[T any] []T

func (r ring[T]) at(seq uint32) *T { return &r[seq&uint32(len(r)-1)] }

// cover makes room for count numbers from first on.
func (r *ring[T]) cover(first, count uint32) {
	if int(count) <= len(*r) {
		return
	}
	size := max(len(*r), 16)
	for size < int(count) {
		size *= 2
	}
	larger := make(ring[T], size)
	for i := range uint32(len(*r)) {
		*larger.at(first + i) = *r.at(first + i)
	}
	*r = larger
}

type fate uint8

const (
	underway fate = iota
	missing       // to be sent again
	arrived       // the peer holds it behind a gap
)

type keptFrame struct {
	frame.Frame
	sentAt           frame.Time
	before           uint32 // see flowIndex
	fate             fate
	rides            uint8 // copies that are yet to go ahead of time
	resent, replaced bool
}

// outbound numbers a stream's frames, and keeps those from floor to next for repair.
// A frame is missing when the peer reports a later message without it, or when no report
// comes in time, which is how a loss at the end of a burst is found.
type outbound struct {
	peer        *peer
	urgency     int
	flight      flight
	kept        ring[keptFrame]
	latest      *flowIndex // nil until the first frame
	floor, next uint32
	acked       uint32 // the peer is done with all before this; it can trail floor
	settled     uint32 // frames before this are confirmed, or counted as unconfirmed

	missing    int
	resendFrom uint32 // no frame before this is missing
	rideFrom   uint32 // no frame before this has rides
	rideCredit int    // bytes that riders may still take
	echo       frame.Time
	trip       estimate
	probeAt    frame.Time
	probes     int

	// Without repair no frame is kept, and these tell when the frames before a number expire.
	expired                uint32
	expiring               uint32
	expiringAt, lastExpiry frame.Time
}

func (o *outbound) full() bool { return o.next-o.floor >= window }

// reportedFloor passes only frames that are acknowledged or expired, because a report may
// travel in another class and overtake them.
func (o *outbound) reportedFloor(now frame.Time) uint32 {
	if o.peer.link.config.Repair && now > o.lastExpiry {
		o.expired, o.expiring = o.floor, o.floor
	} else if now > o.expiringAt {
		o.expired, o.expiring, o.expiringAt = o.expiring, o.floor, o.lastExpiry
	}
	return o.expired
}

func (o *outbound) roundTrip() *estimate {
	if o.trip.known {
		return &o.trip
	}
	return &o.peer.roundTrip
}

func (o *outbound) keep(f *frame.Frame, sentAt frame.Time, copies uint8) {
	if o.latest == nil {
		o.latest = new(flowIndex)
	}
	if replaces(f) && o.peer.notes {
		if older := o.latestOf(f); older != nil {
			older.replaced = true
		}
	}
	latest := o.latest.of(f)
	before := *latest
	if *latest = o.next + 1; !o.peer.link.config.Repair && o.floor == o.next {
		o.next++
		o.floor++
		o.rideFrom = o.next
		o.lastExpiry = max(o.lastExpiry, sentAt.Add(lifetime(f)))
		return
	}
	o.kept.cover(o.floor, o.next-o.floor+1)
	k := o.kept.at(o.next)
	k.CopyFrom(f)
	k.sentAt, k.before, k.fate, k.rides, k.resent, k.replaced = sentAt, before, underway, copies, false, false
	if o.next++; copies == 0 && o.rideFrom == o.next-1 {
		o.rideFrom = o.next
	}
	o.probeAt = min(o.probeAt, o.overdueAt(k))
}

// patience is how long a report that is sent at once may take. Its margin is bounded, so
// that one stall does not use up the time for several tries.
func (o *outbound) patience(k *keptFrame) time.Duration {
	trip := o.roundTrip()
	return max(trip.mean, o.peer.path.base+o.peer.path.delays[o.urgency].last) + max(min(4*trip.deviation, lifetime(&k.Frame)/16), minMargin) + o.peer.link.carrier.Turnaround
}

func (o *outbound) overdueAt(k *keptFrame) frame.Time {
	if wait, ok := o.peer.path.earlyRepeat(k); ok {
		return k.sentAt.Add(wait)
	}
	wait := o.patience(k)
	if !k.resent {
		return k.sentAt.Add(wait + ackDelay(&k.Frame))
	}
	longest := max(wait, min(lifetime(&k.Frame)/16, o.peer.link.config.Heartbeat))
	return k.sentAt.Add(min(wait<<min(max(o.probes-eagerProbes, 0), 10), longest))
}

func (o *outbound) setFate(seq uint32, fate fate) {
	k := o.kept.at(seq)
	if k.fate == missing {
		o.missing--
	}
	if k.fate = fate; fate == missing {
		if o.missing++; o.missing == 1 || after(o.resendFrom, seq) {
			o.resendFrom = seq
		}
	}
}

func (o *outbound) release() {
	o.setFate(o.floor, arrived)
	o.floor++
}

// dropExpired raises the floor past the frames that are too late to repair, and returns
// whether the peer should be told.
func (o *outbound) dropExpired(now frame.Time) (raised bool) {
	for o.floor != o.next && o.kept.at(o.floor).Expired(now) {
		o.release()
		raised = true
	}
	return raised
}

// nextMissing returns the first missing frame that is still worth sending, or nil.
func (o *outbound) nextMissing(now frame.Time) *keptFrame {
	if after(o.floor, o.resendFrom) {
		o.resendFrom = o.floor
	}
	for ; o.missing > 0; o.resendFrom++ {
		if k := o.kept.at(o.resendFrom); k.fate == missing {
			if !k.Expired(now.Add(o.peer.path.trip(o.urgency, now))) {
				return k
			}
			o.setFate(o.resendFrom, underway) // until the floor reaches it
			o.probeAt = min(o.probeAt, now.Add(o.patience(k)))
		}
	}
	return nil
}

// resend adds the missing frames to d, and returns whether all of them fitted.
func (o *outbound) resend(d *draft, now frame.Time) bool {
	for k := o.nextMissing(now); k != nil; k = o.nextMissing(now) {
		if !d.addKept(k, o.resendFrom) {
			return false
		}
		o.setFate(o.resendFrom, underway)
		k.sentAt, k.resent, k.rides = d.coder.sent, true, max(k.rides, 1)-1
		o.probeAt = min(o.probeAt, o.overdueAt(k))
		d.flags |= flagReportNow
		o.peer.tally.resent++
	}
	return true
}

func (o *outbound) pending(now frame.Time) (least, all int) {
	if k := o.nextMissing(now); k != nil {
		return Cost(&k.Frame), Cost(&k.Frame) * o.missing
	}
	return 0, 0
}

// probe marks the oldest overdue frames as missing. It returns whether the floor rose.
func (o *outbound) probe(now frame.Time) bool {
	raised := o.dropExpired(now)
	if o.probeAt = frame.Never; o.floor == o.next {
		return raised
	}
	before := o.missing
	for seq := o.floor; seq != o.next && o.missing < probeFrames; seq++ {
		k := o.kept.at(seq)
		if k.fate != underway || k.Expired(now) {
			continue
		}
		if due := o.overdueAt(k); due > now {
			o.probeAt = min(o.probeAt, due)
		} else {
			o.setFate(seq, missing)
		}
	}
	if o.missing > before {
		o.probes++
		o.probeAt = frame.Never // sending them sets it
	}
	o.watchFloor(now)
	return raised
}

// watchFloor sees to it that the oldest frame is let go when it expires.
func (o *outbound) watchFloor(now frame.Time) {
	if o.floor != o.next && o.kept.at(o.floor).Deadline != 0 {
		o.probeAt = min(o.probeAt, max(o.kept.at(o.floor).Deadline.Add(1), now.Add(minMargin)))
	}
}

func (o *outbound) acknowledge(r *report, now frame.Time) {
	if after(r.expected, o.next) || after(o.acked, r.expected) || r.echo < o.echo {
		return // overtaken by a later report
	}
	if r.echo > o.echo {
		sample := now.Sub(r.echo) - r.heldFor
		if o.trip.known { // one stall of the peer must not make repairs slow for long after
			sample = min(sample, 2*o.trip.mean+4*o.trip.deviation+maxAckDelay+o.peer.link.carrier.Turnaround)
		}
		o.trip.observe(sample)
		o.echo, o.probes = r.echo, 0
	}
	// A report leaves before the peer's core has the frames, so only the next one shows
	// that they did not die with its driver.
	o.settle()
	o.acked = r.expected
	for after(o.acked, o.floor) {
		o.release()
	}
	covered := r.expected
	for runs := r.runs; len(runs) > 0; runs = runs[runSize:] {
		first := r.expected + uint32(be.Uint16(runs))
		covered = first + uint32(be.Uint16(runs[2:]))
		for seq := first; seq != covered && after(o.next, seq); seq++ {
			if !after(o.floor, seq) {
				o.setFate(seq, arrived)
			}
		}
	}
	o.probeAt = frame.Never
	var lastLost frame.Time
	for seq := o.floor; seq != o.next; seq++ {
		switch k := o.kept.at(seq); {
		case k.fate != underway || k.Expired(now):
		case k.sentAt > r.echo:
			o.probeAt = min(o.probeAt, o.overdueAt(k))
		case !r.partial || after(covered, seq):
			if o.setFate(seq, missing); !o.peer.notes && k.sentAt != lastLost { // such a peer does not count for us
				o.peer.path.newlyLost, lastLost = o.peer.path.newlyLost+1, k.sentAt
			}
		default:
			o.probeAt = min(o.probeAt, now.Add(o.patience(k)))
		}
	}
	o.watchFloor(now)
}

func (o *outbound) settle() {
	if after(o.acked, o.settled) {
		o.settled = o.acked
	}
}

// countUnconfirmed counts, once each, the frames of which a lost peer has said nothing.
func (o *outbound) countUnconfirmed() {
	if n := uint64(o.next - o.settled); n > 0 {
		o.settled = o.next
		o.peer.tally.unconfirmed += n
		o.peer.link.host.Count(countUnconfirmed, n)
	}
}
