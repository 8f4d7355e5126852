package protocol

import (
	"encoding/binary"
	"hash/crc32"
	"math"
	"slices"
)

// Phase is how far a node takes part.
type Phase uint8

// The phases.
const (
	Silent  Phase = iota // stopped, as when its clock cannot be trusted
	Joining              // listening for a state to adopt
	Running
)

// Patience is a node's own timing, in slots.
type Patience struct {
	// Listen is how long a node listens, at least, before it starts a schedule itself.
	// It does so at a multiple of Listen, so nodes that boot together start together.
	Listen int64
	// Stall is the most slots that a node catches up on. After more it joins anew.
	Stall int64
}

// Counters count what a node has seen.
type Counters struct {
	Joins, Stalls         uint64
	FailedTests           uint64
	Rollbacks             uint64 // adopted, its own too
	Overdue               uint64 // requests served at or after their deadline
	Missed                uint64 // its own real-time slots that it did not use for the request
	LateFrames            uint64 // heard after their slot
	RealTime, NonRealTime uint64 // slots
	// Silent counts the slots in which nothing was heard, by their owner's number.
	Silent []uint64
}

// Node is one station. In every slot, call Advance, then Hear for each frame that
// arrives, and Send once if Mine says so. It holds no data, so a rollback can repeat none.
type Node struct {
	Counters
	// LastRollback describes the latest rollback that the node adopted, in slots before
	// its announcement: the checkpoint, and the node's own failed test, or 0.
	LastRollback struct{ Rewound, Failed int64 }

	config   *Config
	checksum uint32
	id       uint8
	patience Patience

	phase   Phase
	startAt int64 // Joining: when to start a schedule, unless others are heard
	others  bool  // Joining: they were

	state  state
	digest uint32
	heard  hearing
	early  []Frame // for the next slot
	latest []int64 // by sender: the slot of its last frame

	checkpoints []state // a ring, by slot
	floor       int64   // no checkpoint is older
	failed      bool
	failedAt    int64
	fallback    state // failed: the checkpoint to announce
	usurp       bool  // an injected fault

	scratch state
	block   []byte
}

// hearing is what the present slot has brought.
type hearing struct {
	any, sent, wrong bool
	data             bool
	requests         []Request
	rollbackBy       uint8
	checkpoint       int64
	adopted          state
}

// NewNode returns a Silent node of an admitted configuration.
func NewNode(c *Config, id uint8, patience Patience) *Node {
	n := &Node{config: c, checksum: c.Checksum(), id: id, patience: patience,
		latest: make([]int64, c.Nodes+1), checkpoints: make([]state, c.Rewind+1)}
	n.Silent = make([]uint64, c.Nodes+1)
	return n
}

// Phase returns the node's phase.
func (n *Node) Phase() Phase { return n.phase }

// Slot returns the present slot.
func (n *Node) Slot() int64 { return n.state.slot }

// Stop makes the node Silent.
func (n *Node) Stop() { n.phase = Silent }

// Join makes the node listen from the slot on, which may lie before the present one.
func (n *Node) Join(slot int64) {
	for i := range n.latest {
		n.latest[i] = math.MinInt64
	}
	n.listen(slot)
}

func (n *Node) listen(slot int64) {
	n.phase, n.state.slot, n.others, n.early = Joining, slot, false, n.early[:0]
	earliest := slot + n.patience.Listen
	n.startAt = earliest + modulo(-earliest, n.patience.Listen)
}

// Advance ends every slot before the given one.
func (n *Node) Advance(slot int64) {
	if n.phase != Silent && slot-n.state.slot > n.patience.Stall {
		n.Stalls++
		n.listen(slot)
	}
	for n.phase != Silent && n.state.slot < slot {
		if n.phase == Running {
			n.endSlot()
		} else {
			n.keepListening()
		}
		for i := range n.early {
			n.take(&n.early[i])
		}
		n.early = n.early[:0]
	}
}

func (n *Node) keepListening() {
	switch n.state.slot++; {
	case n.state.slot < n.startAt:
	case n.others:
		n.startAt, n.others = n.startAt+n.patience.Listen, false
	default:
		n.state.reset(n.config, n.state.slot)
		n.run()
	}
}

func (n *Node) run() {
	n.Joins++
	n.phase, n.floor, n.failed = Running, n.state.slot, false
	n.beginSlot()
}

func (n *Node) beginSlot() {
	n.heard = hearing{requests: n.heard.requests[:0], adopted: n.heard.adopted}
	n.checkpointOf(n.state.slot).copyFrom(&n.state)
	n.takeDigest()
}

func (n *Node) takeDigest() {
	n.block = n.state.appendBlock(n.block[:0])
	n.digest = crc32.Checksum(n.block, castagnoli)
}

func (n *Node) checkpointOf(slot int64) *state {
	return &n.checkpoints[modulo(slot, int64(len(n.checkpoints)))]
}

func (n *Node) endSlot() {
	h, owner := &n.heard, n.Owner()
	if owner.Channel == 0 {
		n.NonRealTime++
	} else {
		n.RealTime++
	}
	if owner.Channel != 0 && owner.Node == n.id && (!h.sent || n.failed) {
		n.Missed++
	}
	if !h.any && int(owner.Node) < len(n.Silent) {
		n.Silent[owner.Node]++
	}
	if h.rollbackBy != 0 {
		n.Rollbacks++
		n.LastRollback.Rewound, n.LastRollback.Failed = n.state.slot-h.checkpoint, 0
		if n.failed {
			n.LastRollback.Failed = n.state.slot - n.failedAt
		}
		n.state.copyFrom(&h.adopted)
		n.floor, n.failed = n.state.slot, false
	} else {
		if h.wrong || (!h.any && n.config.StrictSilence) {
			n.fail()
		}
		if n.state.step(n.config, h.data, h.requests) {
			n.Overdue++
		}
		if !n.state.plausible(n.config) {
			// It might never give this node a turn in which to say so.
			n.fail()
			n.restore(&n.state, n.state.slot)
		}
	}
	n.beginSlot()
}

// fail latches a failed acceptance test, and with it the checkpoint to go back to.
func (n *Node) fail() {
	if !n.failed {
		n.FailedTests++
		n.failed, n.failedAt = true, n.state.slot
		n.fallback.copyFrom(n.checkpointOf(max(n.state.slot-int64(n.config.Rewind), n.floor)))
	}
}

// restore sets s to what a rollback makes the state for the slot. A checkpoint can
// hold the very damage that is to be repaired; the schedule then starts afresh.
func (n *Node) restore(s *state, slot int64) {
	if s.copyFrom(&n.fallback); s.plausible(n.config) {
		s.bringTo(n.config, slot)
	}
	if !s.plausible(n.config) {
		s.reset(n.config, slot)
	}
}

// Owner returns who may send in the present slot, by this Running node's state.
func (n *Node) Owner() Owner { return n.state.owner(n.config) }

// Mine reports whether the node has the present slot and has not used it yet.
func (n *Node) Mine() bool {
	return n.phase == Running && !n.heard.sent && (n.usurp || n.Owner().Node == n.id)
}

// Failed reports whether the node's next frame will be a Rollback.
func (n *Node) Failed() bool { return n.failed }

// Queued reports whether a request waits for a later slot than the present one.
func (n *Node) Queued(r Request) bool {
	head := n.state.head(n.config)
	return n.state.holds(r) && (head < 0 || n.state.queue[head].Request != r)
}

// Send completes the node's frame for the present slot, and hears it. The caller sets
// Type and Requests, and with data Channel and Body. A Failed node's frame becomes a
// Rollback. The Body of that and of a Beacon is valid until the node is next used.
func (n *Node) Send(f *Frame) {
	f.Sender, f.Slot, f.Digest, f.Config = n.id, uint32(n.state.slot), n.digest, n.checksum
	if n.failed {
		n.restore(&n.scratch, n.state.slot+1)
		f.Type, f.Channel, f.Requests = Rollback, 0, f.Requests[:0]
		n.block = n.scratch.appendBlock(binary.BigEndian.AppendUint32(n.block[:0], uint32(n.fallback.slot)))
		f.Body = n.block
	} else if f.Type == Beacon {
		n.block = n.state.appendBlock(binary.BigEndian.AppendUint32(n.block[:0], 0))
		f.Channel, f.Body = 0, n.block
	}
	n.take(f)
	n.heard.sent, n.usurp = true, false
}

// Hear takes another node's frame, while the clock shows the slot now. A node that
// has fallen behind advances as far as the frame's slot, so hear what waits before
// calling Advance. Unless the result is a Refusal, the frame's data is to be delivered:
// no sender's slot is accepted twice.
func (n *Node) Hear(f *Frame, now int64) error {
	slot := f.SlotNear(now)
	err := n.check(f, slot)
	if err == nil && slot > now+1 {
		err = ErrFuture
	}
	if err == nil || err == ErrConfig || err == ErrFuture || err == ErrOwnName { //nolint:errorlint // never wrapped
		defer func() { n.others = true }() // a schedule is running: this node must not start a second one
	}
	switch {
	case err != nil:
		return err
	case slot <= n.latest[f.Sender]:
		return ErrRepeated
	}
	n.latest[f.Sender] = slot
	switch n.Advance(min(slot, now)); {
	case n.phase == Silent:
	case slot == n.state.slot:
		n.take(f)
	case slot < n.state.slot:
		n.LateFrames++
	default:
		n.early = slices.Grow(n.early, 1)[:len(n.early)+1]
		n.early[len(n.early)-1].copyFrom(f)
	}
	return nil
}

func (n *Node) check(f *Frame, slot int64) error {
	c := n.config
	switch {
	case f.Config != n.checksum:
		return ErrConfig
	case f.Sender == 0 || int(f.Sender) > c.Nodes:
		return ErrSender
	case f.Sender == n.id:
		return ErrOwnName
	case f.Type == RealTime && !c.hasChannel(f.Sender, f.Channel), f.Type == NonRealTime && f.Channel >= Levels:
		return ErrChannel
	case slices.ContainsFunc(f.Requests, func(r Request) bool { return r.Kind == Standing || !c.permits(r) }):
		return ErrRequest
	case f.Type >= Beacon && !n.readState(&n.scratch, f, slot):
		return ErrState
	}
	return nil
}

func (n *Node) readState(s *state, f *Frame, slot int64) bool {
	if f.Type == Rollback {
		slot++
	}
	return len(f.Body) >= checkpointSize && s.readBlock(n.config, f.Body[checkpointSize:], slot)
}

// take applies the acceptance test to a checked frame of the present slot.
func (n *Node) take(f *Frame) {
	slot, h := n.state.slot, &n.heard
	if n.phase == Joining {
		if f.Type < Beacon {
			return
		}
		if n.readState(&n.state, f, slot); f.Type == Rollback {
			n.state.reset(n.config, slot) // any state will do for the rest of this slot
		}
		n.run()
	}
	h.any = true
	owner := n.Owner()
	switch {
	case f.Type == Rollback:
		if h.rollbackBy == 0 || f.Sender < h.rollbackBy {
			h.rollbackBy = f.Sender
			h.checkpoint = slot + int64(int32(binary.BigEndian.Uint32(f.Body)-uint32(slot)))
			n.readState(&h.adopted, f, slot)
		}
	case f.Sender != owner.Node || f.Digest != n.digest,
		f.Type == RealTime && f.Channel != owner.Channel, f.Type != RealTime && owner.Channel != 0:
		h.wrong = true
	default:
		h.data = f.Type == RealTime && len(f.Body) > 0
		h.requests = append(h.requests[:0], f.Requests...)
	}
}

// Corrupt damages a Running node's state as a software fault might: the last request
// in the queue comes a slot later or, without any, the rotation skips a turn.
func (n *Node) Corrupt() {
	if last := len(n.state.queue) - 1; last >= 0 {
		n.state.queue[last].from++
		n.state.queue[last].due++
	} else {
		n.state.turn = (n.state.turn + 1) % len(n.config.Rotation)
	}
	n.takeDigest()
}

// Usurp makes the node take the present slot for its own.
func (n *Node) Usurp() { n.usurp = true }
