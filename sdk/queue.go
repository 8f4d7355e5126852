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
)

// QueueConfig is what the options queue_size, queue_order and queue_policy set.
type QueueConfig struct {
	Size   int
	Order  frame.Order
	Policy QueuePolicy
}

const (
	reasonFull       = "queue_full"
	reasonSuperseded = "superseded"
	reasonClosed     = "port_closed"

	// sweepEvery spaces the searches for expired frames. It only delays their being
	// counted: Peek and Take check the deadline themselves.
	sweepEvery = 20 * time.Millisecond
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
	sweepAt frame.Time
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
	return &Queue{config: config, status: status, index: index, waiting: newWaitingRoom(), sweepAt: frame.Never}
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

// Sent counts the frame as having reached the device.
func (o *Outgoing) Sent() {
	q := o.settle()
	q.sent++
	q.status.Sent++
	q.status.Delay.Observe(o.takenAt.Sub(o.Entered))
	q.spare = append(q.spare, o)
}

// Drop counts the frame as lost, under a lower_snake_case reason.
func (o *Outgoing) Drop(reason string) { o.settle().recycle(o, reason) }

// PutBack returns the frame to its place in the queue, for when the device had no
// room. Put several back in the reverse of the order in which they were taken.
func (o *Outgoing) PutBack() {
	q := o.settle()
	q.waiting.addFirst(o)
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
		o := q.waiting.first()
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
	order := f.Order
	if order == frame.PortOrder {
		order = q.config.Order
	}
	if order == frame.Newest || f.Has(frame.State) {
		if old := q.waiting.newestOf(f.Flow()); old != nil {
			q.status.TxDropped[reasonSuperseded]++
			old.CopyFrom(f) // it keeps the old one's turn, or a busy flow would never leave
			q.noteDeadline(old)
			return
		}
	}
	if q.Len() >= q.config.Size && !q.makeRoom(f, now) {
		q.status.TxDropped[reasonFull]++
		return
	}
	o := q.allocate()
	o.CopyFrom(f)
	q.waiting.addLast(o, order == frame.ByRank)
	q.noteDeadline(o)
	q.status.QueuePeak = max(q.status.QueuePeak, uint64(q.Len()))
}

// makeRoom drops a waiting frame for f's sake, or returns false if f is to go.
func (q *Queue) makeRoom(f *frame.Frame, now frame.Time) bool {
	if q.next(now); q.Len() < q.config.Size {
		return true
	}
	if q.config.Policy == TailDrop {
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
		q.sweepAt = min(q.sweepAt, o.Deadline.Add(sweepEvery))
	}
}

// sweep counts out the expired frames that nobody is taking, and returns when to
// do so again.
func (q *Queue) sweep(now frame.Time) frame.Time {
	if q.Len() == 0 {
		q.sweepAt = frame.Never
	} else if now >= q.sweepAt {
		q.sweepAt = frame.Never
		for o := range q.waiting.all {
			if o.Expired(now) {
				q.discard(o, q.expiryReason())
			} else {
				q.noteDeadline(o)
			}
		}
	}
	return q.sweepAt
}
