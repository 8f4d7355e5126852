package sdk

import (
	"log/slog"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/sys/poll"
)

// Events is a set of conditions on a descriptor.
type Events int16

// An error or a hang-up counts as Readable, so that the next read reports it.
const (
	Readable = Events(poll.Readable)
	Writable = Events(poll.Writable)
)

// Host is a port's view of the gateway. Except for Wake and Log, its methods may
// be called only from Plan.Open and the methods of the Port.
type Host struct {
	env      Env
	info     PortInfo
	status   Status
	queues   []*Queue // one for each class and, on a link port, each peer
	watched  map[int]Events
	pause    readPause
	polledAt frame.Time
	values   *portValues // nil unless the bus is frame.Values

	ownPorts               []byte
	events, eventsReported uint64
}

// Now returns the current time, which is virtual in a test or a simulation.
func (h *Host) Now() frame.Time { return h.env.Now() }

// PolledAt returns the time that the current Poll was given. It is for helpers that would
// otherwise read the clock again, which on some machines is a system call.
func (h *Host) PolledAt() frame.Time { return h.polledAt }

// Log returns the port's logger. Count what can happen per frame; do not log it.
func (h *Host) Log() *slog.Logger { return h.env.Log }

// Deliver copies a received frame to the core; it leaves when Poll returns. A zero
// Entered is set to now. Link ports set Peer, and pass on the Origin, Hops and
// Deadline that the frame came with.
func (h *Host) Deliver(f *frame.Frame) {
	if f.Entered == 0 {
		f.Entered = h.Now()
		defer func() { f.Entered = 0 }() // the caller may reuse f for a later frame
	}
	switch {
	case f.Validate() != nil:
		h.DropRx("invalid", 1)
	case !h.env.Deliver(f):
		h.DropRx("core_busy", 1)
	default:
		h.status.Received++
	}
}

// DropRx counts input that was lost or refused before it could be delivered.
func (h *Host) DropRx(reason string, n uint64) {
	if n > 0 {
		h.status.RxDropped[reason] += n
	}
}

// Count counts events that are not lost frames.
func (h *Host) Count(name string, n uint64) { h.status.Counters[name] += n }

// Queue returns the frames that wait for a field port's device.
func (h *Host) Queue() *Queue { return h.queues[0] }

// PeerQueue returns the frames that wait for one peer of a link port, from 1.
func (h *Host) PeerQueue(peer uint16) *Queue { return h.queues[peer-1] }

// ClassQueue returns one peer's frames of one class, where the Plan is a
// Classifier. Class 0 is PeerQueue, or on a field port, which ignores peer, Queue.
func (h *Host) ClassQueue(peer uint16, class int) *Queue {
	if len(h.info.Peers) == 0 {
		return h.queues[class]
	}
	return h.queues[class*len(h.info.Peers)+int(peer)-1]
}

// SetState says how the port is doing and, unless it is Up, why.
func (h *Host) SetState(state State, reason string) {
	h.status.State, h.status.Reason = state, reason
}

// SetPeer says whether a peer, counted from 1, can be reached and, if not, why.
// Peers start as down.
func (h *Host) SetPeer(peer uint16, up bool, reason string) {
	p := &h.status.Peers[peer-1]
	changed := p.Up != up
	p.Up, p.Reason = up, reason
	if changed && h.env.PeerChanged != nil {
		h.env.PeerChanged(peer, up)
	}
}

// Watch has the port polled for as long as one of the events holds on fd. No events
// ends the watch, which must happen before fd is closed outside Port.Close.
func (h *Host) Watch(fd int, events Events) {
	h.env.Waiter.Watch(fd, events)
	if h.watched[fd] = events; events == 0 {
		delete(h.watched, fd)
	}
}

// Ready returns the watched events that held on fd when this poll began. It saves
// a system call that would find nothing.
func (h *Host) Ready(fd int) Events {
	if h.pause.paused != 0 && fd == h.pause.paused-1 {
		return Readable
	}
	return h.env.Waiter.Ready(fd)
}

// Wake has the port polled soon. Any goroutine may call it; package worker builds on that.
func (h *Host) Wake() { h.env.Waiter.Wake() }
