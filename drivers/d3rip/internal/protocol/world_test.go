package protocol

import (
	"encoding/binary"
	"fmt"
	"math"
	"slices"
)

// A world is a segment of production Nodes that exchange encoded frames, slot by
// slot. Whatever is left open (what a node sends, which fault strikes whom) is put to
// a chooser, so one world serves the exhaustive search and the seeded runs. It checks:
//
//	P1   without a fault, one node sends in a slot
//	P4   without a fault, all nodes hold the same state, and so agree on the owner
//	P10  a fault is repaired within repairBound
//	P11  without a fault, no request is overdue
//	P12  nodes that heard the same rollbacks hold the same state in the next slot
//	P13  no frame is accepted twice, and a dead node causes no rollback
type world struct {
	config *Config
	slot   int64
	nodes  []station
	// age is the number of slots since the fault that is not yet repaired, or -1.
	age   int
	fault fault
	// longest is shared by all copies of a world: the slowest repair of each fault.
	longest *[faults]int
}

type station struct {
	*Node
	dead   bool
	asleep int // slots
	inbox  [][]byte
}

type chooser func(options int) int

type fault int

const (
	noFault     fault = iota
	lost              // at any set of receivers
	late              // by a slot, at any set of receivers
	repeated          // at any set of receivers
	corruptTurn       // to any other position
	corruptQueue
	wrongSlot
	stalled
	restarted
	died
	faults
)

func (f fault) String() string {
	return [...]string{"none", "lost", "late", "repeated", "turn", "queue", "wrong slot", "stall", "restart", "death"}[f]
}

const testEtherType = 0x88B5

func (w *world) patience() Patience { return Patience{Listen: 2 * int64(w.config.Rewind), Stall: 2} }

// repairBound is a slot to notice, the longest gap until the node's turn, and a slot in
// which rollbacks may cross. A node that restarts or stalls waits for a beacon first.
func (w *world) repairBound() int {
	if w.fault == restarted || w.fault == stalled {
		return 2*w.config.Rewind + 3
	}
	return w.config.Rewind + 2
}

func newWorld(c *Config, firstSlot int64) *world {
	w := &world{config: c, age: -1, longest: new([faults]int), slot: firstSlot}
	for id := range c.Nodes {
		n := NewNode(c, uint8(id+1), w.patience())
		n.Join(firstSlot)
		w.nodes = append(w.nodes, station{Node: n})
	}
	for w.nodes[0].Phase() != Running {
		w.slot++
		for _, n := range w.nodes {
			n.Advance(w.slot)
		}
	}
	return w
}

func (w *world) anyDead() bool {
	return slices.ContainsFunc(w.nodes, func(s station) bool { return s.dead })
}

// step plays one slot and begins the next.
func (w *world) step(choose chooser, strike fault) error {
	calm, receivers := w.age < 0 && strike == noFault, 0
	if strike != noFault {
		w.age, w.fault = 0, strike
		if strike <= repeated {
			receivers = 1 + choose(1<<len(w.nodes)-1)
		} else {
			w.strike(&w.nodes[choose(len(w.nodes))], choose)
		}
	}
	before := make([]Counters, len(w.nodes))
	var frames []Frame
	for i, n := range w.nodes {
		before[i] = n.Counters
		if !n.dead && n.asleep == 0 && n.Mine() {
			frames = append(frames, w.compose(n.Node, choose))
		}
	}
	if calm && (len(frames) > 1 || len(frames) == 0 && !w.anyDead()) {
		return fmt.Errorf("P1: %d nodes sent", len(frames))
	}
	rollbacks := make([]string, len(w.nodes)) // whose each node heard in time
	for i := range w.nodes {
		n, suffers := &w.nodes[i], noFault
		if receivers>>i&1 != 0 {
			suffers = strike
		}
		for _, f := range frames {
			inTime, err := w.carry(&f, n, suffers)
			if err != nil {
				return err
			}
			if inTime && f.Type == Rollback {
				rollbacks[i] += string(rune(f.Sender))
			}
		}
	}
	if err := w.nextSlot(); err != nil {
		return err
	}
	return w.judge(calm, before, rollbacks)
}

func (w *world) strike(n *station, choose chooser) {
	s := &n.state
	switch w.fault {
	case corruptTurn:
		s.turn = (s.turn + 1 + choose(len(w.config.Rotation)-1)) % len(w.config.Rotation)
	case corruptQueue:
		task := w.config.Tasks[choose(len(w.config.Tasks))]
		s.queue = slices.DeleteFunc(s.queue, func(e entry) bool { return e.Request == task.Request })
		// Gone, long overdue, eligible now, soon, or never.
		if from := []int64{math.MinInt16, -1000, 0, 2, 1000}[choose(5)]; from != math.MinInt16 {
			s.insert(task.Request, s.slot+from)
		}
	case wrongSlot:
		n.Usurp()
	case stalled:
		n.asleep = 1 + choose(int(w.patience().Stall)+1)
	case restarted:
		n.Node = NewNode(w.config, n.id, w.patience())
		n.Join(w.slot)
	case died:
		n.dead = true
	}
	if w.fault == corruptTurn || w.fault == corruptQueue {
		n.takeDigest()
	}
}

// compose lets a real-time frame carry any one request, and a turn in the rotation
// one for the node itself.
func (w *world) compose(n *Node, choose chooser) Frame {
	f, owner := Frame{Type: Beacon}, n.Owner()
	if !n.Failed() {
		if owner.Channel != 0 && owner.Node == n.id {
			f.Type, f.Channel = RealTime, owner.Channel
			if n.state.queue[n.state.head(w.config)].Kind == Wait {
				f.Body = make([]byte, choose(2))
			}
		}
		var open []Request
		for _, t := range w.config.Tasks {
			if t.Kind != Standing && !n.Queued(t.Request) && (f.Type == RealTime || t.Node == n.id) {
				open = append(open, t.Request)
			}
		}
		if i := choose(len(open) + 1); i < len(open) {
			f.Requests = open[i : i+1]
		}
	}
	n.Send(&f)
	f.Body = slices.Clone(f.Body)
	return f
}

func (w *world) carry(f *Frame, to *station, suffers fault) (inTime bool, err error) {
	if f.Sender == to.id {
		return true, nil
	}
	if to.dead || suffers == lost {
		return false, nil
	}
	wire := f.Append(nil, testEtherType, MinFrame)
	if to.asleep > 0 || suffers == late {
		to.inbox = append(to.inbox, wire)
		return false, nil
	}
	if err := w.hear(to, wire); err != nil {
		return false, err
	}
	if suffers == repeated && w.hear(to, wire) == nil {
		return false, fmt.Errorf("P13: node %d accepted a frame twice", to.id)
	}
	return true, nil
}

func (w *world) hear(n *station, wire []byte) error {
	var f Frame
	err := f.Decode(wire, testEtherType)
	if err == nil {
		err = n.Hear(&f, w.slot)
	}
	if err == ErrState && w.age >= 0 && f.Type == Beacon { //nolint:errorlint // never wrapped
		return nil // the beacon of a corrupted node
	}
	return err
}

func (w *world) nextSlot() error {
	w.slot++
	for i := range w.nodes {
		n := &w.nodes[i]
		if n.asleep = max(0, n.asleep-1); n.dead || n.asleep > 0 {
			continue
		}
		if w.fault == late || w.slot-n.Slot() > w.patience().Stall {
			n.Advance(w.slot)
		}
		for _, wire := range n.inbox {
			if err := w.hear(n, wire); err != nil {
				return err
			}
		}
		n.inbox = nil
		n.Advance(w.slot)
	}
	return nil
}

func (w *world) judge(calm bool, before []Counters, rollbacks []string) error {
	agreed := true
	for i, n := range w.nodes {
		if n.dead {
			continue
		}
		agreed = agreed && n.asleep == 0 && n.Phase() == Running && !n.Failed()
		for j, other := range w.nodes[:i] {
			same := n.state.turn == other.state.turn && slices.Equal(n.state.queue, other.state.queue)
			if rollbacks[i] != "" && rollbacks[i] == rollbacks[j] && !same {
				return fmt.Errorf("P12: nodes %d and %d differ after the same rollbacks", j+1, i+1)
			}
			agreed = agreed && (same || other.dead)
		}
		if calm && n.Overdue > before[i].Overdue {
			return fmt.Errorf("P11: node %d served an overdue request", i+1)
		}
		if w.fault == died && n.FailedTests > before[i].FailedTests {
			return fmt.Errorf("P13: a dead node failed node %d's test", i+1)
		}
	}
	if calm && !agreed {
		return fmt.Errorf("P4: the nodes disagree without a fault")
	}
	if !calm {
		w.age++
		w.longest[w.fault] = max(w.longest[w.fault], w.age)
		if agreed {
			w.age = -1
		} else if w.age >= w.repairBound() {
			return fmt.Errorf("P10: fault %q is not repaired after %d slots", w.fault, w.age)
		}
	}
	return nil
}

// mayStrike keeps to one fault at a time. Strict silence presumes that no node is away.
func (w *world) mayStrike(f fault) bool {
	return f == noFault || w.age < 0 && !w.anyDead() && (f < stalled || !w.config.StrictSilence)
}

func (w *world) clone() *world {
	c := *w
	c.nodes = slices.Clone(w.nodes)
	for i := range c.nodes {
		n := *c.nodes[i].Node
		n.Silent, n.latest, n.checkpoints = slices.Clone(n.Silent), slices.Clone(n.latest), slices.Clone(n.checkpoints)
		n.scratch, n.heard.adopted, n.heard.requests, n.block, n.early = state{}, state{}, nil, nil, nil
		n.state.queue, n.fallback.queue = slices.Clone(n.state.queue), slices.Clone(n.fallback.queue)
		for j := range n.checkpoints {
			n.checkpoints[j].queue = slices.Clone(n.checkpoints[j].queue)
		}
		c.nodes[i].Node, c.nodes[i].inbox = &n, slices.Clone(c.nodes[i].inbox)
	}
	return &c
}

// key is equal for worlds that can behave alike: it holds all that a node can act on,
// with times relative to the present. A checkpoint counts by what a rollback would make
// of it. period is one after which the configuration's own timing repeats.
func (w *world) key(period int64) string {
	b := []byte{uint8(modulo(w.slot, period)), uint8(w.age)}
	if w.age >= 0 {
		b = append(b, uint8(w.fault))
	}
	var s state
	restored := func(from *state, slot int64) {
		s.copyFrom(from)
		b = append(b, bit(s.plausible(w.config)))
		s.bringTo(w.config, slot)
		b = s.appendBlock(b)
	}
	for _, n := range w.nodes {
		if b = append(b, bit(n.dead)); n.dead {
			continue
		}
		b = append(b, uint8(n.asleep), uint8(n.phase), bit(n.failed), bit(n.usurp), uint8(w.slot-n.Slot()), uint8(len(n.inbox)))
		for _, wire := range n.inbox {
			b = append(append(b, uint8(uint32(w.slot)-binary.BigEndian.Uint32(wire[atSlot:]))), wire[atLength:]...)
		}
		switch {
		case n.phase != Running:
			b = append(b, bit(n.others), uint8(n.startAt-w.slot))
		case n.failed:
			b = n.state.appendBlock(b)
			restored(&n.fallback, n.Slot())
		default:
			b = n.state.appendBlock(b)
			for back := range int64(w.config.Rewind) + 1 {
				restored(n.checkpointOf(max(n.Slot()-back, n.floor)), n.Slot())
			}
		}
	}
	return string(b)
}
