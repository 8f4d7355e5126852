// Package link is the gateway-to-gateway protocol that all link drivers share: peers,
// heartbeats, sequence, age, repair, congestion control and security.
// docs/reference/links.md has its wire format.
//
// It does no I/O. The driver, called the carrier here, moves opaque messages, and may
// lose, repeat, delay or reorder them. Each message is for one peer, and must arrive
// with the length it had. A carrier's Poll goes:
//
//	for each message that has arrived { l.Receive(message) }
//	l.Tick(now)
//	for each peer, and each class or Control that may send now {
//		message := l.Next(buffer[:0], peer, class, budget, now) // until it is empty
//	}
//	return min(l.NextTick(), the carrier's own next time)
//
// The link takes frames from Host.ClassQueue and settles them, and calls Host.Deliver,
// Host.SetPeer, Host.SetPeerPorts and Host.DropRx. Each class has its own order and repair,
// so one never holds up another. Next gives only what the path has room for. A Link is for
// one goroutine.
package link

import (
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

const (
	// Control stands in the place of a class for the messages that hold no frames:
	// handshakes, heartbeats, and acknowledgements that found no ride. A carrier must
	// serve it for every peer, at least once a heartbeat, or the peer stays down.
	Control = -1
	// MaxClasses is the most classes that a port may have.
	MaxClasses = 255
	// MinBudget is enough for any Control message to make progress.
	MinBudget = 84
	// MaxMessage is the longest message, whatever the budget.
	MaxMessage = 1<<16 - 1
)

// Carrier says what the link must know of the driver under it. The zero value suits
// one class on a medium that sends at once.
type Carrier struct {
	// Classes is what the Plan's sdk.Classifier returns; 0 means 1. Peers need not agree.
	Classes int
	// Turnaround is the longest that a Control message waits for its grant or slot.
	// The link waits that much longer before it takes silence for loss.
	Turnaround time.Duration
	// Headers is what the carrier adds to each message on the path, in bytes.
	Headers int
	// Reserved, if set, names the classes whose rate the carrier guarantees. The link holds
	// none of their frames back, and leaves the order of their queues alone.
	Reserved func(peer uint16, class int) bool
	// MessagePerFrame says that this guarantee holds even if each frame has a message of its
	// own. Only then do the urgent frames of a reserved class get their own order and repair.
	MessagePerFrame bool
	// Shared says that messages between other gateways, and our own, are heard too.
	// They are then ignored without being counted.
	Shared bool
	// Annex is optional, and used on a clear link only.
	Annex Annex
}

// Annex lets a carrier hold the identifier and data of some frames outside the
// message, in a standard form that other tools can read. The carrier empties it before
// each Next, and fills it before each Receive.
type Annex interface {
	// Size returns the bytes of the budget that Put would use, or 0 if f is to stay
	// in the message.
	Size(f *frame.Frame) int
	Put(f *frame.Frame)
	// Get sets ID and Data from the next entry, or returns false if there is none.
	Get(f *frame.Frame) bool
	// Bytes returns all entries, for the message's checksum to cover.
	Bytes() []byte
}

// Verdict is what a received message proved.
type Verdict uint8

// The verdicts. Only the last two say that the message is the peer's.
const (
	// Refused messages have been counted under their cause.
	Refused Verdict = iota
	// Answer says that the message may be the peer's or a recording of it. A carrier
	// that learns addresses sends the peer's next Control message to where this one
	// came from, and learns nothing.
	Answer
	// Authentic messages are the peer's and seen for the first time, but were overtaken
	// or held up.
	Authentic
	// Newest is Authentic and the latest word from the peer: where it came from is
	// where the peer is.
	Newest
)

// Link is one port's side of the protocol, with all its peers.
type Link struct {
	host     *sdk.Host
	config   *Config
	carrier  Carrier
	id       uint32
	peers    []*peer
	byID     map[uint32]*peer
	ownPorts []byte
	urgency  int // of the last message

	opened  []byte   // the message being read, decrypted
	records []record // its frames
}

// New starts a link from a Config that was read without error. Peers begin as down.
func New(host *sdk.Host, config *Config, carrier Carrier) *Link {
	if carrier.Classes = min(max(carrier.Classes, 1), MaxClasses); !config.Insecure {
		carrier.Annex = nil
	}
	l := &Link{host: host, config: config, carrier: carrier, id: frame.GatewayID(config.Gateway), byID: map[uint32]*peer{}}
	for i, c := range config.Peers {
		p := newPeer(l, uint16(i+1), c)
		l.peers, l.byID[p.id] = append(l.peers, p), p
	}
	return l
}

// Receive takes one message, delivers the frames that are in turn, and returns the
// peer that the message names, or 0 if it is Refused. It neither changes nor keeps the
// bytes. It reads the Host's clock, because the time at which a poll began may be before
// the message arrived, which would make frames look younger than they are.
func (l *Link) Receive(message []byte) (peer uint16, verdict Verdict) {
	return l.ReceiveAt(message, 0, l.host.Now())
}

// ReceiveAt is Receive for a carrier that knows when the message reached this machine, and
// when its poll began. A stall of this process is then not taken for a queue on the path.
func (l *Link) ReceiveAt(message []byte, arrived, now frame.Time) (peer uint16, verdict Verdict) {
	if now = max(now, arrived); arrived == 0 {
		arrived = now
	}
	h, ok := readHeader(message)
	if !ok {
		return 0, l.refuse(dropMalformed)
	}
	p := l.byID[h.from]
	switch {
	case h.to != l.id && l.carrier.Shared:
	case h.from == l.id:
		l.refuse(dropReflected)
	case p == nil:
		l.refuse(dropUnknownPeer)
	case h.to != l.id:
		p.suspect(dropMisaddressed, "it calls this gateway by another name")
	case h.clear != l.config.Insecure:
		p.suspect(dropMismatch, "one side has a key, and the other insecure = true")
	case h.kind == kindHello:
		verdict = p.receiveHello(h, message, now)
	case h.kind == kindWelcome:
		verdict = p.receiveWelcome(h, message, now)
	default:
		verdict = p.receiveData(h, message, arrived, now)
	}
	if verdict == Refused {
		return 0, Refused
	}
	return p.number, verdict
}

func (l *Link) refuse(reason string) Verdict {
	l.host.DropRx(reason, 1)
	return Refused
}

// Tick does what time has made due. Call it in every poll, after Receive and before Next.
func (l *Link) Tick(now frame.Time) {
	l.followOwnPorts()
	for _, p := range l.peers {
		p.tick(now)
	}
}

// NextTick returns when Tick must be called again. Call it last in a poll. Messages
// that wait for Next do not count, so a carrier that cannot send does not spin.
func (l *Link) NextTick() frame.Time {
	next := frame.Never
	for _, p := range l.peers {
		next = min(next, p.nextTick())
	}
	return next
}

// Next appends the peer's next message of a class, or of Control, to b. The message
// is at most budget bytes long; if nothing fits, nothing is appended. As with append,
// keep the result for the next call: the work needs some room beyond the budget.
// The message's frames count as sent. It should leave at once: if it is kept waiting, its frames
// still cannot arrive stale, and if it is thrown away they are repaired.
func (l *Link) Next(b []byte, peer uint16, class, budget int, now frame.Time) []byte {
	p := l.peers[peer-1]
	if budget, l.urgency = min(budget, MaxMessage), 0; class == Control {
		return p.appendControl(b, budget, now)
	}
	return p.appendFrames(b, class, budget, now)
}

// Urgency tells of the message that Next has just made: 0 is normal, 1 holds frames of
// priority 1 to 5, and 2 those of 6 and 7.
func (l *Link) Urgency() int { return l.urgency }

// Pending says what waits for Next, for a carrier that must ask for its grants. A budget
// of least bytes is sure to get a message, and about all bytes would take everything
// in one. Both are 0 if nothing waits. Frames do not count while their peer is down, or
// while the path has no room for them.
func (l *Link) Pending(peer uint16, class int, now frame.Time) (least, all int) {
	p := l.peers[peer-1]
	if class == Control {
		return p.pendingControl()
	}
	return p.pendingFrames(class, now)
}

// Up reports whether the peer and this gateway hear each other.
func (l *Link) Up(peer uint16) bool { return l.peers[peer-1].up }

// Explain gives the carrier's own reason why a peer cannot be reached, such as a host
// name that does not resolve. It is shown while the peer is down; "" withdraws it.
func (l *Link) Explain(peer uint16, reason string) {
	if p := l.peers[peer-1]; p.obstacle != reason {
		p.obstacle = reason
		p.publish()
	}
}

// Update adopts new keys and timers without losing a frame, for the port's sdk.Updater.
// Sessions under a key that is gone end at once. It changes nothing and returns false
// if the names or insecure differ.
func (l *Link) Update(config *Config) bool {
	if config.Gateway != l.config.Gateway || config.Insecure != l.config.Insecure || len(config.Peers) != len(l.peers) {
		return false
	}
	for i, p := range l.peers {
		if config.Peers[i].Name != p.name {
			return false
		}
	}
	retimed := config.Timeout != l.config.Timeout
	l.config = config
	for i, p := range l.peers {
		p.setKeys(config.Peers[i].Keys, retimed)
	}
	return true
}

// Settled reports whether each peer that is up has acknowledged all that can still reach it,
// for the port's sdk.Finisher.
func (l *Link) Settled() bool {
	for _, p := range l.peers {
		for _, s := range p.streams {
			if p.up && s.out.floor != s.out.next {
				return false
			}
		}
	}
	return true
}

// Close counts the frames that wait behind a gap or for an acknowledgement. Call it from
// the port's Close.
func (l *Link) Close() {
	for _, p := range l.peers {
		for _, s := range p.streams {
			l.host.DropRx(dropClosed, uint64(s.in.held-s.in.done))
			s.out.settle()
			s.out.countUnconfirmed()
		}
		p.streams = nil
	}
}
