package d3rip

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/fieldgw/fieldgw/drivers/d3rip/internal/protocol"
	"github.com/fieldgw/fieldgw/drivers/internal/link"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

const (
	// A busy node gives one turn in so many to a beacon, and more while a node is away,
	// which may be waiting for one.
	beaconEvery, beaconEveryWhileAway = 100, 8

	faultCorruptState = "corrupt_state"
	faultWrongSlot    = "wrong_slot"
)

// sender is what the port keeps between its slots.
type sender struct {
	triedIn     int64 // slot
	sinceBeacon int   // turns
	cutters     [protocol.Levels]protocol.Cutter
	overtook    bool // the last turn went to a High packet
	// firstPeer, by class after Control, moves on so that no peer is always served last.
	firstPeer [2 + protocol.MaxChannels]int
	fault     string

	outgoing             protocol.Frame
	body, messages, wire []byte
	previewed            []*sdk.Outgoing
	earliest             []int // by grant: the position of the first frame that matches
}

// Inject implements medium.Faulty. The fault strikes in the next slot that suits it.
func (p *port) Inject(fault string) error {
	if fault != faultCorruptState && fault != faultWrongSlot {
		return fmt.Errorf("unknown fault %.40q; use %s or %s", fault, faultCorruptState, faultWrongSlot)
	}
	p.fault = fault
	return nil
}

// mayUseSlot is true at most once in a slot.
func (p *port) mayUseSlot() bool {
	slot := p.node.Slot()
	if p.node.Phase() != protocol.Running || slot == p.triedIn {
		return false
	}
	p.triedIn = slot
	mine := p.node.Mine()
	if p.host.Now() > p.startOf(slot).Add(p.txLate) {
		if mine {
			p.host.Count("late_sends", 1)
		}
		return false
	}
	if p.fault == faultWrongSlot && !mine {
		p.node.Usurp()
		p.fault = ""
	}
	return p.node.Mine()
}

func (p *port) send() error {
	now, f, size := p.host.Now(), &p.outgoing, protocol.MinFrame
	*f = protocol.Frame{Type: protocol.Beacon, Time: int64(p.timeOf(now)), Requests: f.Requests[:0]}
	switch owner := p.node.Owner(); {
	case p.node.Failed() || owner.Node != p.self:
	case owner.Channel != 0:
		p.fillRealTime(f, p.own[owner.Channel-1], now)
		if p.padded {
			size = p.frameMax - protocol.FCSSize
		}
	default:
		p.fillTurn(f, now)
	}
	if p.fault == faultCorruptState {
		p.node.Corrupt()
		p.fault = ""
	}
	p.node.Send(f)
	p.wire = f.Append(p.wire[:0], p.etherType, size)
	p.packets[0] = medium.Packet{Data: p.wire}
	n, err := p.conn.Write(p.packets[:1])
	if n == 0 {
		p.host.Count("send_failures", 1) // the link repairs it as any other loss
	}
	return err
}

func (p *port) fillRealTime(f *protocol.Frame, c *channel, now frame.Time) {
	p.body = p.appendMessages(p.body[:0], int(c.number), p.room(c), now)
	// To a waiting request, any body says that its data has come.
	if c.carried == nil || c.carried.Kind != protocol.Wait {
		p.body = p.appendMessages(p.body, link.Control, p.room(c), now)
	}
	f.Type, f.Channel, f.Body = protocol.RealTime, c.number, p.body
	p.askIfBehind(c, now)
}

// fillTurn uses a slot of the rotation. It also asks for the channels that have data and
// no request: one that a rollback took away is thereby made good.
func (p *port) fillTurn(f *protocol.Frame, now frame.Time) {
	for _, c := range p.own {
		p.askIfBehind(c, now)
	}
	if p.sinceBeacon++; p.sinceBeacon >= beaconEvery || p.sinceBeacon >= beaconEveryWhileAway && p.anyAway() {
		p.sinceBeacon = 0
		return
	}
	size, level := p.fragmentSize(), protocol.Normal
	if !p.cutters[protocol.Normal].Busy() {
		p.cutters[protocol.Normal].Start(p.nextPacket(size, now), size)
	} else if !p.overtook {
		if p.messages = p.appendMessages(p.messages[:0], link.Control, size, now); len(p.messages) > 0 {
			level = protocol.High
			p.cutters[level].Start(p.messages, size)
		}
	}
	if p.overtook = level == protocol.High; !p.cutters[level].Busy() {
		p.sinceBeacon = 0
		return
	}
	p.body = p.cutters[level].AppendNext(p.body[:0], p.self)
	f.Type, f.Channel, f.Body = protocol.NonRealTime, uint8(level), p.body
}

func (p *port) anyAway() bool {
	for node := 1; node < len(p.stations); node++ {
		if node != int(p.self) && p.node.Slot()-p.stations[node].heardIn > int64(2*p.gap) {
			return true
		}
	}
	return false
}

// nextPacket is one fragment long, unless the frame whose turn it is needs more.
func (p *port) nextPacket(size int, now frame.Time) []byte {
	p.messages = p.appendMessages(p.messages[:0], link.Control, size, now)
	p.dropHopeless(len(p.messages), size, now)
	needed := len(p.messages) + lengthSize + p.firstWaiting(bestEffort, now)
	p.messages = p.appendMessages(p.messages, bestEffort, (needed+size-1)/size*size, now)
	return p.messages
}

// dropHopeless keeps an overloaded rotation useful. The oldest frames of a backlog are
// about to expire, and without this each would do so between its fragments.
func (p *port) dropHopeless(used, size int, now frame.Time) {
	for peer := range p.link.Peers {
		queue := p.host.ClassQueue(uint16(peer+1), bestEffort)
		for f := queue.Peek(now); f != nil && f.Deadline != 0 && queue.Len() > 1; f = queue.Peek(now) {
			laterFragments := (used + lengthSize + p.link.Overhead() + link.Cost(f) - 1) / size
			if left := f.Deadline.Sub(now); left > p.slots(1+2*laterFragments*p.gap) || left > now.Sub(f.Entered) {
				break
			}
			queue.Take(now).Drop("expired")
		}
	}
}

// firstWaiting moves the class on to a peer that has something waiting, and returns the
// least budget that it needs, or 0.
func (p *port) firstWaiting(class int, now frame.Time) int {
	first, peers := &p.firstPeer[class-link.Control], len(p.link.Peers)
	for range peers {
		if least, _ := p.peers.Pending(uint16(*first+1), class, now); least > 0 {
			return least
		}
		*first = (*first + 1) % peers
	}
	return 0
}

// appendMessages lets b grow to limit with a message of the class for each peer.
func (p *port) appendMessages(b []byte, class, limit int, now frame.Time) []byte {
	first, peers := &p.firstPeer[class-link.Control], len(p.link.Peers)
	if p.firstWaiting(class, now) == 0 {
		return b
	}
	b = slices.Grow(b, limit+2*frame.MaxPayload) // the link writes a frame before it finds that it does not fit
	for i := range peers {
		peer, start := uint16((*first+i)%peers+1), len(b)
		budget := limit - start - lengthSize
		if budget < p.link.Overhead() {
			break
		}
		if b = p.nextMessage(append(b, 0, 0), peer, class, budget, now); len(b) == start+lengthSize {
			b = b[:start]
		} else {
			binary.BigEndian.PutUint16(b[start:], uint16(len(b)-start-lengthSize))
		}
	}
	*first = (*first + 1) % peers
	return b
}

// nextMessage is the link's Next, and asks for what the frames in the message grant.
func (p *port) nextMessage(b []byte, peer uint16, class, budget int, now frame.Time) []byte {
	if class <= bestEffort || len(p.own[class-1].grants) == 0 {
		return p.peers.Next(b, peer, class, budget, now)
	}
	grants, queue := p.own[class-1].grants, p.host.ClassQueue(peer, class)
	p.preview(queue, grants, budget, now)
	waiting := queue.Len()
	b = p.peers.Next(b, peer, class, budget, now)
	for i, position := range p.earliest {
		if position >= 0 && position < waiting-queue.Len() {
			p.ask(grants[i].request)
		}
	}
	return b
}

// preview sets earliest from the first frames of the queue, and leaves them where they were.
func (p *port) preview(queue *sdk.Queue, grants []grant, most int, now frame.Time) {
	p.previewed, p.earliest = p.previewed[:0], p.earliest[:0]
	for len(p.previewed) < most && queue.Peek(now) != nil {
		p.previewed = append(p.previewed, queue.Take(now))
	}
	for _, g := range grants {
		p.earliest = append(p.earliest, slices.IndexFunc(p.previewed, func(o *sdk.Outgoing) bool { return g.match.Matches(&o.Frame) }))
	}
	for _, o := range slices.Backward(p.previewed) {
		o.PutBack()
	}
}

func (p *port) askIfBehind(c *channel, now frame.Time) {
	if c.carried != nil && p.firstWaiting(int(c.number), now) > 0 {
		p.ask(*c.carried)
	}
}

func (p *port) ask(r protocol.Request) {
	if f := &p.outgoing; !p.node.Queued(r) && !slices.Contains(f.Requests, r) {
		f.Requests = append(f.Requests, r)
	}
}
