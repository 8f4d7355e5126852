package sdk

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

const (
	// FinishTime is the longest that a port is served after Runner.Finish.
	FinishTime = 500 * time.Millisecond
	// finishEvery spaces the calls of a Finisher whose port asks for no poll.
	finishEvery = 5 * time.Millisecond

	// reasonWithdrawn counts the frames that would have followed a safe state.
	reasonWithdrawn = "control_lost"
	// maxStates bounds the memory. A state beyond it ends by its deadline alone.
	maxStates = 1 << 16
)

// Finisher is a Port that has something to do before it closes for good, as a PROFIBUS
// master announces Clear. That is at a stop, at a reload that closes the port, and when the
// core has died. The port's queues then get the safe values that the config names, and each
// other state once more with the Invalid flag.
type Finisher interface {
	// Finish is called after each Poll that leaves the queues empty, until it returns true
	// or FinishTime is over.
	Finish(now frame.Time) (done bool)
}

// safety is what a Runner needs to leave its device in the safe state by itself.
type safety struct {
	last map[int]*frame.Frame
	// states holds the latest frame of each state, with zeros for its data.
	states map[stateKey]*frame.Frame
	// finishBy is 0 until Finish.
	finishBy frame.Time
	finished bool
}

type stateKey struct {
	frame.Flow
	peer uint16
}

var zeros [frame.MaxPayload]byte

func (s *safety) noteState(f *frame.Frame, now frame.Time) {
	key := stateKey{f.Flow(), f.Peer}
	latest := s.states[key]
	if latest == nil {
		if len(s.states) >= maxStates {
			s.forgetOneExpired(now)
			return
		}
		latest = new(frame.Frame)
		s.states[key] = latest
	}
	if f.Bus == frame.Values { // its name is in its data
		latest.CopyFrom(f)
		return
	}
	*latest = *f
	latest.Data = zeros[:len(f.Data)]
}

func (s *safety) forgetOneExpired(now frame.Time) {
	for key, f := range s.states { // it starts at random
		if f.Expired(now) {
			delete(s.states, key)
		}
		return
	}
}

// SetLastFrame keeps a copy of a frame for Finish, or with nil empties that slot. The time
// from its Entered to its Deadline is how long it will then be good for.
func (r *Runner) SetLastFrame(slot int, f *frame.Frame) {
	if f == nil {
		delete(r.last, slot)
		return
	}
	if r.last[slot] == nil {
		r.last[slot] = new(frame.Frame)
	}
	r.last[slot].CopyFrom(f)
}

// Withdraw drops the waiting frames that have this Watch, or with 0 all but the safe ones, and
// marks the states among them and before them invalid. Nothing older can then follow a safe value.
func (r *Runner) Withdraw(watch uint8) {
	chosen := func(f *frame.Frame) bool { return f.Watch == watch || (watch == 0 && f.Watch != frame.SafeWatch) }
	r.dropWaiting(chosen, reasonWithdrawn)
	r.noteValues(r.host.Now())
	r.invalidate(chosen, r.host.Now())
}

func (r *Runner) dropWaiting(chosen func(*frame.Frame) bool, reason string) {
	for _, q := range r.host.queues {
		for o := range q.waiting.all {
			if chosen(&o.Frame) {
				q.discard(o, reason)
			}
		}
	}
}

func (r *Runner) invalidate(chosen func(*frame.Frame) bool, now frame.Time) {
	var live []*frame.Frame
	for _, f := range r.states {
		if chosen(f) && !f.Expired(now) {
			live = append(live, f)
		}
	}
	slices.SortFunc(live, func(a, b *frame.Frame) int { return cmp.Or(cmp.Compare(a.ID, b.ID), cmp.Compare(a.Peer, b.Peer)) })
	for _, f := range live {
		invalid := *f
		invalid.Flags |= frame.Invalid
		r.enqueueOwn(invalid, now)
	}
}

// enqueueOwn queues a frame as if the core had sent it now.
func (r *Runner) enqueueOwn(f frame.Frame, now frame.Time) {
	if f.Deadline != 0 {
		f.Deadline = now.Add(f.Deadline.Sub(f.Entered))
	}
	f.Entered, f.Origin, f.Watch = now, frame.Origin{}, 0
	r.host.status.Own++
	r.Enqueue(&f, now)
}

// Finish replaces what waits with the last frames, and marks all other states invalid. Frames
// that come later are dropped. Go on calling Poll until Finished, and then Close.
func (r *Runner) Finish() {
	if r.finishBy != 0 {
		return
	}
	now := r.host.Now()
	if r.port != nil { // what waits gets one more chance
		r.Poll(now)
	}
	r.dropWaiting(func(*frame.Frame) bool { return true }, reasonClosed)
	r.noteValues(now)
	for _, f := range r.last {
		delete(r.states, stateKey{f.Flow(), f.Peer})
	}
	for _, q := range r.host.queues { // none of these may be dropped, or overtake another
		q.configure(QueueConfig{Size: len(r.states) + len(r.last) + 1, Order: frame.FIFO, Policy: TailDrop})
	}
	r.invalidate(func(*frame.Frame) bool { return true }, now)
	for _, slot := range slices.Sorted(maps.Keys(r.last)) {
		f := *r.last[slot]
		f.Order = frame.FIFO
		r.enqueueOwn(f, now)
	}
	r.finishBy = now.Add(FinishTime)
}

// Finishing reports whether Finish has been called.
func (r *Runner) Finishing() bool { return r.finishBy != 0 }

// Finished reports whether the port has done all that it can since Finish.
func (r *Runner) Finished() bool { return r.finished }

// pollFinish returns when to look again.
func (r *Runner) pollFinish(now frame.Time) frame.Time {
	r.finished = now >= r.finishBy || r.port == nil || (!r.host.hasFramesToSend() && r.portFinished(now))
	return now.Add(finishEvery)
}

func (h *Host) hasFramesToSend() bool {
	peers := h.status.Peers
	return slices.ContainsFunc(h.queues, func(q *Queue) bool {
		return q.Len()+len(q.taken) > 0 && (q.index >= len(peers) || peers[q.index].Up)
	})
}

func (r *Runner) portFinished(now frame.Time) bool {
	finisher, ok := r.port.(Finisher)
	return !ok || finisher.Finish(now)
}

// SetOwnPorts sets what Host.OwnPorts returns.
func (r *Runner) SetOwnPorts(report []byte) {
	r.host.ownPorts = append([]byte{}, report...)
}

// OwnPorts returns the core's report on this gateway's ports, of at most 1024 bytes, or
// nothing if there is none yet. A link port looks at it in each poll, and carries it to each
// peer when it has changed and when the peer returns. A new report is a new slice.
func (h *Host) OwnPorts() []byte { return h.ownPorts }

// SetPeerPorts hands the core a peer's latest report. The core forgets it when the peer goes
// down. An empty report says that the peer is of a version which sends none.
func (h *Host) SetPeerPorts(peer uint16, report []byte) {
	if h.env.PeerPorts != nil {
		h.env.PeerPorts(peer, report)
	}
}
