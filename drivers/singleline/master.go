package singleline

import (
	"github.com/fieldgw/fieldgw/drivers/singleline/internal/wire"
	"github.com/fieldgw/fieldgw/frame"
)

// master polls each slave in a slot of its own. A dead slave keeps its slot, so the
// others' period does not change.
type master struct {
	*port
	current  int
	waiting  bool // for the current slave's reply
	slotEnds frame.Time
}

func (m *master) hear(f wire.Frame, at frame.Time) {
	if !m.waiting || f.Direction != wire.Reply || f.Address != m.stations[m.current].address {
		m.host.DropRx("unexpected", 1)
		return
	}
	s := &m.stations[m.current]
	m.waiting, s.lastRx = false, f.Values
	if !m.echoMatches(f.Echo, s.lastTx) {
		m.host.DropRx("bad_echo", 1)
		m.badSlot(s, "its echoes are wrong", at)
		return
	}
	s.fails = 0
	m.find(s)
	m.publish(s, min(at, m.slotEnds)) // reading it late must not make it younger
}

func (m *master) badSlot(s *station, reason string, now frame.Time) {
	s.digital.run = 0
	if s.fails = min(s.fails+1, m.failLimit); s.fails == m.failLimit {
		m.lose(s, reason, now)
	}
}

func (m *master) act(now frame.Time) (frame.Time, error) {
	if now < m.slotEnds {
		return m.slotEnds, nil
	}
	if m.waiting {
		m.host.Count("timeouts", 1)
		m.badSlot(&m.stations[m.current], "it does not reply", now)
	}
	m.parser.Reset()
	// The slots keep their phase unless that leaves no time for the reply.
	if m.slotEnds = m.slotEnds.Add(m.slot); now.Add(m.exchange()) > m.slotEnds {
		m.host.Count("late_slots", 1)
		m.slotEnds = now.Add(m.slot)
	}
	m.current = (m.current + 1) % len(m.stations)
	s := &m.stations[m.current]
	var err error
	if m.waiting, err = m.send(s, wire.Poll); m.waiting {
		m.host.Count("polls", 1)
	} else if err == nil {
		m.badSlot(s, "it is not polled, as there is no good value for it", now)
	}
	return m.slotEnds, err
}
