package fdl

import (
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

// Answer is what a User says to a request.
type Answer struct {
	Reply Telegram
	// Later says that the reply will be given to Station.Complete.
	Later bool
	// Until, if set, is when the reply is out of date. It is not sent after that, and a
	// retry then counts as a new request.
	Until frame.Time
	// MinTSDR is the pause that the master has asked for, in bit times.
	MinTSDR int
}

// memory is the last message cycle of one served address.
type memory struct {
	counted   bool // a retry can be recognised
	initiator byte
	fcb       Control
	dsap      SAP
	reply     []byte // empty while it is awaited
	until     frame.Time
	minTSDR   int
}

// responder holds what it takes to answer once, and in time.
type responder struct {
	memories [MaxAddress + 1]memory
	status   memory // for FDL status, which must not disturb the others

	// owed is the reply that the line is waiting for, if any.
	owed               *memory
	owedSince, owedEnd frame.Time
}

func (s *Station) respond(t *Telegram, latest bool, at frame.Time, doubt time.Duration) {
	own := s.Active && t.DA == s.Address
	if own && at < s.mutedUntil || !own && !s.user.Serves(t.DA, at) {
		return
	}
	if !latest {
		s.counter.Count("late_replies", 1)
		return
	}
	m := &s.memories[t.DA]
	switch {
	case t.FC.Function() == FDLStatus:
		reply := t.Reply(Slave|OK, nil)
		if own {
			reply.FC |= s.ringStatus(t.SA)
		}
		m = &s.status
		m.reply, m.until, m.minTSDR = reply.Append(m.reply[:0]), frame.Never, s.memories[t.DA].minTSDR
	case m.counted && t.FC&FCV != 0 && t.SA == m.initiator && t.FC&FCB == m.fcb && t.DSAP == m.dsap && at <= m.until:
		s.counter.Count("retries_heard", 1)
	default:
		answer := s.user.Answer(t, at)
		*m = memory{counted: t.FC.counted(), initiator: t.SA, fcb: t.FC & FCB, dsap: t.DSAP,
			reply: m.reply[:0], until: answer.Until, minTSDR: answer.MinTSDR}
		if m.until == 0 {
			m.until = frame.Never
		}
		if own {
			answer.Reply.FC |= s.ringStatus(t.SA)
		}
		if !answer.Later {
			m.reply = answer.Reply.Append(m.reply)
		}
	}
	s.owed, s.owedSince = m, at.Add(-doubt)
	s.owedEnd = s.owedSince.Add(s.Bits(s.Slot-SlotMargin) - s.Uncertainty)
}

// Complete gives the reply that was promised for an address. If the slot time is
// over, it is kept for the master's retry.
func (s *Station) Complete(address byte, raw []byte, until frame.Time) {
	m := &s.memories[address]
	m.reply, m.until = append(m.reply[:0], raw...), until
	if s.owed != m {
		s.counter.Count("late_replies", 1)
	}
}

// Owes reports whether a reply is ready, and only waits for the least pause.
func (s *Station) Owes() bool { return s.owed != nil && len(s.owed.reply) > 0 }

// closeWindow ends the chance to reply, as someone else is sending.
func (s *Station) closeWindow() {
	if s.Owes() {
		s.counter.Count("late_replies", 1)
	}
	s.owed = nil
}

func (s *Station) dueReply(now frame.Time) (out []byte, next frame.Time) {
	if !s.Owes() {
		return nil, frame.Never
	}
	m := s.owed
	if earliest := s.quietAt.Add(s.Bits(max(m.minTSDR, s.LeastPause, MinTSDR))); now < earliest {
		return nil, earliest
	}
	s.OwnReplies.Observe(now.Sub(s.owedSince))
	if now > min(s.owedEnd, m.until) {
		s.closeWindow()
		return nil, frame.Never
	}
	s.counter.Count("replies", 1)
	s.owed, s.asked.open, s.pause = nil, false, s.idle
	return m.reply, frame.Never
}
