package link

import (
	"fmt"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/formats/keyfile"
	"github.com/fieldgw/fieldgw/frame"
)

// peer is all that is known of one other gateway. Timers only set the fields that end
// in Due; the carrier collects the messages when it can.
type peer struct {
	link   *Link
	number uint16
	id     uint32
	name   string
	keys   []keyfile.Key

	life        uint64
	theirs      greeting
	retired     []uint64   // the peer's earlier lives
	sessions    []*session // the first is for sending
	offers      []*session // oldest first
	call        *call
	attempts    uint32
	lastAttempt uint32 // the peer's latest call that became a session
	answerAt    frame.Time
	renew       bool

	welcome          []byte // due, if not nil
	callDue, beatDue bool
	beatAt           frame.Time

	notes     bool // it has set flagNotes
	ownPorts  ownPorts
	peerPorts peerPorts

	hears, heard, up bool // we hear it; it hears us; both, and its report on ports is here
	heardAt          frame.Time
	newest, stamp    frame.Time // the latest time of sending: the peer's, and ours
	clock            peerClock
	roundTrip        estimate

	path      path
	releaseAt frame.Time // when the path lets a waiting message go
	// missed counts the peer's messages with frames that have not come, and missedByPeer ours.
	missed, missedByPeer uint16
	everMissed           bool
	meter                meter
	overload             overload

	obstacle, suspicion string
	reserved            []bool    // by class
	streams             []*stream // by lane
	tally               tally
}

// stream is one lane of one peer, in both directions.
type stream struct {
	out       outbound
	in        inbound
	used      bool
	reportDue bool
}

func newPeer(l *Link, number uint16, c PeerConfig) *peer {
	p := &peer{
		link: l, number: number, id: frame.GatewayID(c.Name), name: c.Name, keys: c.Keys, life: be.Uint64(random(8)),
		ownPorts: ownPorts{retryAt: frame.Never}, releaseAt: frame.Never,
	}
	p.resetPath()
	for class := range l.carrier.Classes {
		if p.reserved = append(p.reserved, l.carrier.Reserved != nil && l.carrier.Reserved(number, class)); !p.reserved[class] {
			l.host.ClassQueue(number, class).PreferUrgent()
		}
	}
	return p
}

// resetPath starts anew, since the peer may come back by another way.
func (p *peer) resetPath() {
	l := p.link
	p.path = path{base: p.path.base, turnaround: l.carrier.Turnaround, peers: len(l.config.Peers), emptySize: l.config.Overhead() + l.carrier.Headers}
	for _, s := range p.streams {
		s.out.flight.passUpTo(frame.Never)
	}
}

func (p *peer) stream(lane uint8) *stream {
	for len(p.streams) <= int(lane) {
		p.streams = append(p.streams, &stream{
			out: outbound{peer: p, urgency: min(len(p.streams)/p.link.carrier.Classes, urgencies-1), probeAt: frame.Never},
			in:  inbound{peer: p, ackAt: frame.Never, giveUpAt: frame.Never},
		})
	}
	return p.streams[lane]
}

func (p *peer) header(kind, lane uint8, session uint16, counter uint32) header {
	return header{kind: kind, clear: p.link.config.Insecure, lane: lane, session: session, from: p.link.id, to: p.id, counter: counter}
}

// heartbeat is shortened for a peer that is less patient than we are.
func (p *peer) heartbeat() time.Duration {
	c := p.link.config
	if p.theirs.timeout == 0 || p.theirs.timeout >= c.Timeout {
		return c.Heartbeat
	}
	return max(min(c.Heartbeat, p.theirs.timeout/missedBeats), time.Millisecond)
}

func (p *peer) tick(now frame.Time) {
	if p.releaseAt = frame.Never; p.hears && now >= p.silentAt() {
		p.setHearing(false, false)
	}
	if now >= p.beatAt {
		p.beat(now)
	}
	if now >= p.ownPorts.retryAt {
		p.ownPorts.tries++
		p.ownPorts.rewind()
	}
	for _, s := range p.streams {
		if now >= s.in.giveUpAt {
			s.in.giveUp(now)
		}
		if now >= s.in.ackAt {
			s.in.ackAt, s.reportDue = frame.Never, true
		}
		if now >= s.out.probeAt && s.out.probe(now) && p.up { // the next message tells, and on a full path one must do
			s.in.ackAt = min(s.in.ackAt, now.Add(2*maxAckDelay))
		}
	}
}

func (p *peer) beat(now frame.Time) {
	every := frame.Time(p.heartbeat())
	p.beatAt = now - now%every + every // in step, so that one wake-up serves all peers
	p.beatDue, p.callDue = true, p.wantsSession(now)
	for _, s := range p.streams {
		s.reportDue = s.used
		p.path.inFlight -= s.out.flight.passUpTo(now.Add(-p.link.config.Timeout)).bytes // no report will name them
	}
	p.meter.update(now)
	for len(p.offers) > 0 && now.Sub(p.offers[0].started) > offerLife {
		p.withdrawOffer()
	}
	p.tally.settleLoss()
}

func (p *peer) silentAt() frame.Time { return p.heardAt.Add(p.link.config.Timeout) }

func (p *peer) nextTick() frame.Time {
	next := min(p.beatAt, p.releaseAt, p.ownPorts.retryAt)
	if p.hears {
		next = min(next, p.silentAt())
	}
	for _, s := range p.streams {
		next = min(next, s.in.giveUpAt, s.in.ackAt, s.out.probeAt)
	}
	return next
}

// setHearing tells the peer of any change at once, so that a link comes up in two
// round trips and not in two heartbeats.
func (p *peer) setHearing(hears, heard bool) {
	up := hears && heard && (p.up || !p.notes || p.peerPorts.current)
	if hears == p.hears && heard == p.heard && up == p.up {
		return
	}
	if p.up {
		p.tally.outages++
		p.resetPath()
		for _, s := range p.streams {
			s.out.countUnconfirmed()
		}
	}
	p.hears, p.heard, p.up, p.beatDue = hears, heard, up, true
	if p.suspicion = ""; up {
		p.announcePorts()
	} else {
		p.ownPorts.rewind()
	}
	p.publish()
}

func (p *peer) publish() {
	var reason string
	switch {
	case p.up:
	case p.obstacle != "":
		reason = p.obstacle
	case p.heard:
		reason = "the report on its ports has not come yet"
	case p.hears:
		reason = "it does not hear this gateway"
	case p.suspicion != "":
		reason = p.suspicion
	case p.tally.outages == 0:
		reason = "not heard from yet"
	case !p.clock.known:
		reason = "it has restarted"
	default:
		reason = fmt.Sprintf("silent for more than %v", p.link.config.Timeout)
	}
	p.link.host.SetPeer(p.number, p.up, reason)
}

// suspect refuses a message that may explain why the peer is down.
func (p *peer) suspect(counter, reason string) Verdict {
	if !p.up && p.suspicion != reason {
		p.suspicion = reason
		p.publish()
	}
	return p.link.refuse(counter)
}

// forget ends all that was shared with the peer's last life. Frames that it never
// acknowledged are not sent again, since it may have delivered them.
func (p *peer) forget() {
	now := p.link.host.Now()
	for _, s := range p.streams {
		s.in.skipTo(s.in.end, now)
		s.out.countUnconfirmed()
	}
	p.offers = slices.DeleteFunc(p.offers, func(s *session) bool { return s.theirs.life == p.theirs.life })
	p.streams, p.sessions, p.call, p.welcome = nil, nil, nil, nil
	p.theirs, p.lastAttempt, p.clock, p.roundTrip = greeting{}, 0, peerClock{}, estimate{}
	p.notes, p.peerPorts, p.missed, p.missedByPeer, p.everMissed = false, peerPorts{}, 0, 0, false
	p.ownPorts.set(p.link.ownPorts)
	p.setHearing(false, false)
}
