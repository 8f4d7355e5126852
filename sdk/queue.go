package sdk

import (
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

// QueuePolicy says what a queue gives up when frames come faster than they leave.
type QueuePolicy string

// The queue policies.
const (
	// FairDrop drops the oldest frame of the flow that has most frames waiting, so
	// that one busy identifier cannot push out the others.
	FairDrop QueuePolicy = "fair"
	// TailDrop drops the arriving frame.
	TailDrop QueuePolicy = "tail"
	// FuzzyDrop is TailDrop that starts early: it drops arriving frames at random, the
	// more the fuller the queue and the busier the port.
	FuzzyDrop QueuePolicy = "fuzzy"
)

// QueueConfig is what a port's queue_ options set.
type QueueConfig struct {
	Size   int
	Order  frame.Order
	Policy QueuePolicy
	// FullLoad is the frames per second that FuzzyDrop takes for a fully busy port.
	FullLoad int

	seed uint64
}

const (
	reasonFull       = "queue_full"
	reasonEarly      = "early_drop"
	reasonSuperseded = "superseded"
	reasonClosed     = "port_closed"

	// sweepEvery spaces the searches for expired frames. It only delays their being
	// counted: Peek and Take check the deadline themselves.
	sweepEvery = 20 * time.Millisecond
	// sweepWhenFullEvery spaces them while frames are dropped for want of room.
	sweepWhenFullEvery = time.Millisecond
)

// Queue holds the frames that wait for one device or peer. It is bounded, and never
// hands out a frame that is past its deadline.
//
// Frames wait in order of arrival, or by rank. If one port gets both kinds, the
// first in line competes with the best-ranked as two nodes on a CAN bus would.
type Queue struct {
	config QueueConfig
	status *Status
	index  int // of its peer

	waiting waitingRoom
	taken   []*Outgoing
	spare   []*Outgoing
	sent    uint64
	onSent  func(*frame.Frame)
	fuzzy   *fuzzyControl // nil under the other policies

	// keepsAll suspends the rule that a state replaces an older one.
	keepsAll bool

	earliest frame.Time // no waiting frame has a deadline before this
	sweptAt  frame.Time
}

// Outgoing is a frame in a Queue. Whoever takes it must settle it, once, with Sent,
// Drop or PutBack, and must not use it afterwards. A port that holds one across
// polls checks Expired again before it writes.
type Outgoing struct {
	frame.Frame
	queue   *Queue
	takenAt frame.Time
	slot    int // in queue.taken; -1 when not taken
	place
}

func newQueue(config QueueConfig, status *Status, index int) *Queue {
	q := &Queue{status: status, index: index, waiting: newWaitingRoom(), earliest: frame.Never}
	q.configure(config)
	return q
}

// configure leaves the waiting frames as they are, even if they are now too many.
func (q *Queue) configure(config QueueConfig) {
	if q.config, q.fuzzy = config, nil; config.Policy == FuzzyDrop {
		q.fuzzy = newFuzzyControl(config, q.index)
	}
}

// Len returns how many frames wait, some of which may have expired.
func (q *Queue) Len() int { return q.waiting.count }

// Peek returns the frame that Take would return, or nil. It is valid until the
// queue is next used.
func (q *Queue) Peek(now frame.Time) *frame.Frame {
	if o := q.next(now); o != nil {
		return &o.Frame
	}
	return nil
}

// Take removes and returns the next frame to send, or nil.
func (q *Queue) Take(now frame.Time) *Outgoing {
	o := q.next(now)
	if o != nil {
		q.waiting.remove(o)
		o.takenAt, o.slot = now, len(q.taken)
		q.taken = append(q.taken, o)
	}
	return o
}

// DropAll drops every waiting frame under the reason.
func (q *Queue) DropAll(reason string) {
	for q.Len() > 0 {
		q.discard(q.waiting.first(), reason)
	}
}

// OnSent has observe called with every frame that is counted as sent, for a test or a
// simulation to follow it. The frame is valid during the call.
func (q *Queue) OnSent(observe func(f *frame.Frame)) { q.onSent = observe }

// Sent counts the frame as having reached the device.
func (o *Outgoing) Sent() {
	q := o.settle()
	q.sent++
	q.status.Sent++
	q.status.Delay.Observe(o.takenAt.Sub(o.Entered))
	if q.onSent != nil {
		q.onSent(&o.Frame)
	}
	q.spare = append(q.spare, o)
}

// Drop counts the frame as lost, under a lower_snake_case reason.
func (o *Outgoing) Drop(reason string) { o.settle().recycle(o, reason) }

// PutBack returns the frame to its place in the queue, for when the device had no
// room. If a frame that supersedes it has come meanwhile, that one gets the place.
// Putting several back is quickest in the reverse of the order of taking.
func (o *Outgoing) PutBack() {
	q := o.settle()
	if newer := q.waiting.oldestOf(o.Flow()); newer != nil && newer.arrival > o.arrival && q.supersedes(&newer.Frame) {
		o.CopyFrom(&newer.Frame)
		q.discard(newer, reasonSuperseded)
	}
	q.waiting.restore(o)
	q.noteDeadline(o)
}

func (o *Outgoing) settle() *Queue {
	if o.slot < 0 {
		panic("sdk: a frame was settled twice")
	}
	q := o.queue
	last := q.taken[len(q.taken)-1]
	q.taken[o.slot], last.slot = last, o.slot
	q.taken, o.slot = q.taken[:len(q.taken)-1], -1
	return q
}

func (q *Queue) next(now frame.Time) *Outgoing {
	for {
		// The head of the line goes first if it has expired, or it would hold up those
		// behind it for as long as ranked frames beat it.
		o := q.waiting.lines[plainLine].head
		if o == nil || !o.Expired(now) {
			o = q.waiting.first()
		}
		if o == nil || !o.Expired(now) {
			return o
		}
		q.discard(o, q.expiryReason())
	}
}

// expiryReason names the cause, where one is known, instead of the symptom.
func (q *Queue) expiryReason() string {
	switch {
	case q.status.State == Down:
		return "port_down"
	case q.index < len(q.status.Peers) && !q.status.Peers[q.index].Up:
		return "peer_down"
	}
	return "expired"
}

func (q *Queue) push(f *frame.Frame, now frame.Time) {
	if f.Expired(now) {
		q.status.TxDropped["expired"]++
		return
	}
	if q.fuzzy != nil {
		q.fuzzy.observe(now, q.status.Received)
	}
	if q.supersedes(f) {
		if old := q.waiting.newestOf(f.Flow()); old != nil {
			q.status.TxDropped[reasonSuperseded]++
			old.CopyFrom(f) // it keeps the old one's turn, or a busy flow would never leave
			q.waiting.rerank(old)
			q.noteDeadline(old)
			return
		}
	}
	if q.Len() >= q.config.Size && !q.makeRoom(f, now) {
		q.status.TxDropped[reasonFull]++
		return
	}
	if q.fuzzy != nil && q.fuzzy.drops(f, float64(q.Len())/float64(q.config.Size)) {
		q.status.TxDropped[reasonEarly]++
		return
	}
	o := q.allocate()
	o.CopyFrom(f)
	q.waiting.addLast(o, q.orderOf(f) == frame.ByRank)
	q.noteDeadline(o)
	q.status.QueuePeak = max(q.status.QueuePeak, uint64(q.Len()))
}

func (q *Queue) orderOf(f *frame.Frame) frame.Order {
	if f.Order == frame.PortOrder {
		return q.config.Order
	}
	return f.Order
}

// supersedes reports whether f replaces a waiting frame of its flow.
func (q *Queue) supersedes(f *frame.Frame) bool {
	return f.Has(frame.State) && !q.keepsAll || q.orderOf(f) == frame.Newest
}

// makeRoom drops a waiting frame for f's sake, or returns false if f is to go. Frames
// that have expired go before any that could still be sent.
func (q *Queue) makeRoom(f *frame.Frame, now frame.Time) bool {
	if q.next(now); q.Len() >= q.config.Size && now > q.earliest && now >= q.sweptAt.Add(sweepWhenFullEvery) {
		q.dropExpired(now)
	}
	if q.Len() < q.config.Size {
		return true
	}
	if q.config.Policy != FairDrop {
		return false
	}
	victim := q.waiting.victimFor(f)
	if victim != nil {
		q.discard(victim, reasonFull)
	}
	return victim != nil
}

func (q *Queue) allocate() *Outgoing {
	if len(q.spare) == 0 {
		return &Outgoing{queue: q, slot: -1}
	}
	o := q.spare[len(q.spare)-1]
	q.spare = q.spare[:len(q.spare)-1]
	return o
}

func (q *Queue) discard(o *Outgoing, reason string) {
	q.waiting.remove(o)
	q.recycle(o, reason)
}

func (q *Queue) recycle(o *Outgoing, reason string) {
	q.status.TxDropped[reason]++
	q.spare = append(q.spare, o)
}

func (q *Queue) dropTaken() {
	for len(q.taken) > 0 {
		q.taken[0].Drop(reasonClosed)
	}
}

func (q *Queue) noteDeadline(o *Outgoing) {
	if o.Deadline != 0 {
		q.earliest = min(q.earliest, o.Deadline)
	}
}

// sweep counts out the expired frames that nobody is taking, and returns when to
// do so again.
func (q *Queue) sweep(now frame.Time) frame.Time {
	if q.Len() == 0 {
		q.earliest = frame.Never
	} else if now >= q.earliest.Add(sweepEvery) {
		q.dropExpired(now)
	}
	return q.earliest.Add(sweepEvery)
}

func (q *Queue) dropExpired(now frame.Time) {
	q.earliest, q.sweptAt = frame.Never, now
	for o := range q.waiting.all {
		if o.Expired(now) {
			q.discard(o, q.expiryReason())
		} else {
			q.noteDeadline(o)
		}
	}
}
