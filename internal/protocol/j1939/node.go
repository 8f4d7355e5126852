package j1939

import (
	"encoding/binary"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

// ClaimState is how far a Node is with its address.
type ClaimState uint8

// The states of a claim.
const (
	Unclaimed ClaimState = iota
	Claiming             // the claim is out, and others may still object
	Claimed
	CannotClaim
)

const (
	// retryClaim is how long a node without an address waits before it tries again,
	// as the device that won may have gone.
	retryClaim = 30 * time.Second
	// defendEvery bounds the answers to a device that uses the address without a claim.
	defendEvery = time.Second
	// transferIdle is T2 of J1939-21: how long a receiver waits for packets.
	transferIdle = 1250 * time.Millisecond
)

// Node is the gateway as a device on one segment. It claims and defends an address as
// J1939-81 says, and answers what is sent to that address.
type Node struct {
	Name Name
	// Addresses are tried in this order.
	Addresses []uint8
	// Rival is the NAME to which it last lost an address.
	Rival Name

	state     ClaimState
	tried     int
	due       frame.Time
	defendAt  frame.Time
	transfers table[transfer]
	out       outgoing
}

// transfer is a long message that is being sent to the node.
type transfer struct {
	pgn                   uint32
	size                  int
	packets, most         uint8 // in all, and for one CTS
	received, lastAllowed uint8
}

// State returns how far the claim is.
func (n *Node) State() ClaimState { return n.state }

// Address returns the address that the node has or is claiming, or Null.
func (n *Node) Address() uint8 {
	if n.state == CannotClaim {
		return Null
	}
	return n.Addresses[n.tried]
}

// Restart makes the node claim again, as it must when it has been off the bus.
func (n *Node) Restart() {
	if n.state == CannotClaim {
		n.tried = 0
	}
	n.state, n.due = Unclaimed, 0
}

// Tick does what is due, and returns when it must be called again.
func (n *Node) Tick(now frame.Time, send Send) frame.Time {
	switch {
	case now < n.due:
	case n.state == Claiming:
		n.state, n.due = Claimed, frame.Never
	default:
		n.Restart()
		n.claim(now, send)
	}
	return n.due
}

func (n *Node) claim(now frame.Time, send Send) {
	n.state, n.due = Claiming, now.Add(contestTime)
	n.announce(send)
}

func (n *Node) announce(send Send) {
	f := n.out.build(Header{AddressClaim, DefaultPriority, n.Address(), Global})
	binary.LittleEndian.PutUint64(f.Data, uint64(n.Name))
	send(f)
}

// Hear takes a frame from the segment. If that is a request which the node should
// answer, it returns the group. Call Tick afterwards.
func (n *Node) Hear(f *frame.Frame, now frame.Time, send Send) (requested uint32, ok bool) {
	if !Is(f) || n.state == Unclaimed {
		return 0, false
	}
	h, own := Split(f.ID), n.Address()
	switch {
	case h.Src == own && own != Null:
		n.contest(f, now, send)
	case h.PGN == Request && (h.Dst == own || h.Dst == Global) && len(f.Data) >= 3:
		if requested = readPGN(f.Data); requested != AddressClaim {
			return requested, n.state == Claimed
		}
		n.announce(send)
	case h.Dst == own && n.state == Claimed && IsTransport(h.PGN):
		n.receive(h, f, now, send)
	}
	return 0, false
}

// contest answers another device that uses the node's address.
func (n *Node) contest(f *frame.Frame, now frame.Time, send Send) {
	_, name, isClaim := ClaimOf(f)
	switch {
	case !isClaim && now < n.defendAt:
	case !isClaim || name > n.Name:
		n.defendAt = now.Add(defendEvery)
		n.announce(send)
	case n.tried+1 < len(n.Addresses): // an equal NAME wins too: two of us must not share an address
		n.Rival = name
		n.tried++
		n.claim(now, send)
	default:
		n.Rival, n.state, n.due = name, CannotClaim, now.Add(retryClaim)
		n.announce(send)
	}
}

// Refuse answers a request for a group that the node does not send. One that went to
// all nodes gets no answer.
func (n *Node) Refuse(request *frame.Frame, send Send) {
	const negative = 1
	if t := TopicOf(request); t.Sender != Global {
		send(n.out.about(Header{Acknowledgement, DefaultPriority, n.Address(), Global}, t.PGN, [5]byte{negative, 0xFF, 0xFF, 0xFF, t.Receiver}))
	}
}

// receive does a receiver's flow control. An Assembler keeps the bytes.
func (n *Node) receive(h Header, f *frame.Frame, now frame.Time, send Send) {
	const noResources, badSequence = 2, 7 // reasons for an abort
	c, reply := channelOf(0, f), Header{TransportControl, transportPriority, h.Dst, h.Src}
	topic, s := TopicOf(f), n.transfers.find(c)
	switch {
	case topic.Role == Announce && h.PGN == ExtendedControl:
		reply.PGN = ExtendedControl
		send(n.out.about(reply, topic.PGN, [5]byte{abortSession, noResources, 0xFF, 0xFF, 0xFF}))
		return
	case topic.Role == Announce && f.Data[0] == requestToSend:
		s = n.transfers.open(c, now)
		s.value = transfer{pgn: topic.PGN, size: announcedSize(f.Data), packets: f.Data[3], most: max(f.Data[4], 1)}
	case h.PGN != TransportData || s == nil || now > s.until || len(f.Data) == 0:
		return
	case f.Data[0] != s.value.received+1:
		s.close()
		send(n.out.about(reply, s.value.pgn, [5]byte{abortSession, badSequence, 0xFF, 0xFF, 0xFF}))
		return
	default:
		s.value.received++
	}
	s.until = now.Add(transferIdle)
	switch t := &s.value; t.received {
	case t.packets:
		s.close()
		send(n.out.about(reply, t.pgn, [5]byte{endOfMessage, byte(t.size), byte(t.size >> 8), t.packets, 0xFF}))
	case t.lastAllowed:
		count := min(t.most, t.packets-t.received)
		t.lastAllowed += count
		send(n.out.about(reply, t.pgn, [5]byte{clearToSend, count, t.received + 1, 0xFF, 0xFF}))
	}
}
