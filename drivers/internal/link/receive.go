package link

import (
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

// body is a data message that has been opened. Its frames are in Link.records.
type body struct {
	flags   byte
	sent    frame.Time // on the peer's clock
	arrived frame.Time // on ours
	lag     time.Duration
	floor   uint32
	reports []byte // and notes
}

// earliest is the soonest that the message can have been sent, on our clock.
func (m *body) earliest() frame.Time { return m.sent - frame.Time(m.lag) }

func (p *peer) receiveData(h header, message []byte, arrived, now frame.Time) Verdict {
	l := p.link
	s, opened, verdict := p.open(h, message, now)
	if opened == nil {
		return verdict
	}
	skipped, first := s.lane(h.lane).seen.admit(h.counter)
	if !first {
		p.tally.duplicates++
		return l.refuse(dropReplayed)
	}
	if p.tally.messagesReceived++; skipped < 0 {
		p.tally.reordered++
	} else {
		p.tally.skipped += uint64(skipped)
	}
	if h.lane != controlLane && skipped != 0 {
		p.missed, p.everMissed = p.missed+uint16(skipped), true
	}
	m, ok := l.readBody(h, opened)
	if !ok {
		return l.refuse(dropMalformed)
	}
	m.arrived, p.notes = arrived, m.flags&flagNotes != 0
	verdict = p.hear(&m, p.takeNotes(&m), now)
	if len(l.records) > 0 {
		if m.earliest().Sub(now) > clockSlack {
			l.refuse(dropClockJump) // the frames' ages are unknown; our reply sets the peer right
			p.beatDue = true
			return verdict
		}
		stream := p.stream(h.lane)
		if stream.used = true; stream.in.accept(&m, l.records, now) {
			stream.reportDue = true
		}
	}
	p.takeReports(&m, now)
	return verdict
}

func (p *peer) takeReports(m *body, now frame.Time) {
	var all passage
	for rest := m.reports; len(rest) > 0; {
		if isNote(rest) {
			_, _, rest, _ = readNote(rest)
			continue
		}
		var r report
		r, rest, _ = readReport(rest)
		s := p.stream(r.class)
		s.used = true
		s.in.skipTo(r.floor, now)
		s.out.acknowledge(&r, now)
		if passed := s.out.flight.passUpTo(r.echo); passed.messages > 0 {
			passed.arrived = m.sent.Add(-r.heldFor)
			p.path.observe(s.out.urgency, &passed, max(passed.arrived.Sub(r.echo)-m.lag, 0), now)
			all.add(&passed)
		}
	}
	if all.messages > 0 {
		p.path.measure(&all, now)
	}
}

// open finds the session that a message is sealed in. Without one it returns a verdict.
func (p *peer) open(h header, message []byte, now frame.Time) (*session, []byte, Verdict) {
	l, named := p.link, false
	l.opened = slices.Grow(l.opened[:0], len(message))
	for list, sessions := range [...][]*session{p.sessions, p.offers} {
		for i, s := range sessions {
			if s.id != h.session {
				continue
			}
			opened := s.in.open(l.opened, message, l.carrier.Annex)
			if named = true; opened == nil {
				continue
			}
			if offered := list == 1; offered {
				if p.offers = slices.Delete(p.offers, i, i+1); !p.adopt(s, now) {
					l.refuse(dropNoSession)
					return nil, nil, Answer
				}
			}
			return s, opened, Authentic
		}
	}
	if named {
		return nil, nil, p.refuseUnsealed()
	}
	if l.refuse(dropNoSession); p.hears || !p.mayAnswer(now) {
		return nil, nil, Refused
	}
	p.callDue = true // we have restarted, and may have no other way to learn where the peer is
	return nil, nil, Answer
}

func (p *peer) refuseUnsealed() Verdict {
	if p.link.config.Insecure {
		return p.link.refuse(dropDamaged)
	}
	return p.link.refuse(dropUnauthenticated)
}

// readBody checks the whole message before any of it takes effect.
func (l *Link) readBody(h header, opened []byte) (m body, ok bool) {
	m = body{
		flags: opened[atFlags], sent: frame.Time(be.Uint64(opened[atSent:])),
		lag: time.Duration(be.Uint64(opened[atLag:])), floor: be.Uint32(opened[atFloor:]),
	}
	end := atRecords + int(be.Uint16(opened[atSize:]))
	if end > len(opened) || end > atRecords && (h.lane == controlLane || m.flags&flagLag == 0) {
		return m, false
	}
	l.records, m.reports = l.records[:0], opened[end:]
	in, c := input{rest: opened[atRecords:end]}, coder{sent: m.earliest(), seq: m.floor}
	for len(in.rest) > 0 {
		l.records = slices.Grow(l.records, 1)[:len(l.records)+1]
		r := &l.records[len(l.records)-1]
		if c.read(&in, r, l.carrier.Annex); in.bad || r.seq-m.floor >= window {
			return m, false
		}
	}
	for rest := m.reports; len(rest) > 0; {
		if isNote(rest) {
			_, _, rest, ok = readNote(rest)
		} else {
			_, rest, ok = readReport(rest)
		}
		if !ok {
			return m, false
		}
	}
	return m, true
}

// takeNotes returns whether we have the peer's report on its ports as of this message.
func (p *peer) takeNotes(m *body) (portsCurrent bool) {
	portsCurrent = m.flags&flagPortsSettled != 0
	for rest := m.reports; len(rest) > 0; {
		if !isNote(rest) {
			_, rest, _ = readReport(rest)
			continue
		}
		var kind byte
		var content []byte
		switch kind, content, rest, _ = readNote(rest); kind {
		case notePorts:
			portsCurrent = p.takePorts(content)
		case notePortsGot:
			p.takePortsGot(content)
		case noteLoss:
			if missed := be.Uint16(content); m.sent > p.newest {
				p.path.newlyLost, p.missedByPeer = p.path.newlyLost+int(int16(missed-p.missedByPeer)), missed
			}
		}
	}
	return portsCurrent
}

// hear takes a message as a sign of life, unless it is old news.
func (p *peer) hear(m *body, portsCurrent bool, now frame.Time) Verdict {
	newest := !p.clock.known || m.sent > p.newest
	if p.clock.observe(m.sent, now); !newest {
		return Authentic
	}
	if p.newest = m.sent; m.flags&flagLag != 0 {
		p.clock.check(m.lag, m.sent, now)
		p.path.base = max(p.clock.lagAt(now)+m.lag, 0)
		trip := now.Sub(m.earliest()) // this way now, and the other way at its best
		if trip > p.link.config.Timeout {
			return Authentic
		}
		p.roundTrip.observe(trip)
	}
	p.heardAt, p.peerPorts.current = now, portsCurrent
	p.setHearing(true, m.flags&flagHears != 0)
	return Newest
}
