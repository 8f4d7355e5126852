package singleline

import (
	"github.com/fieldgw/fieldgw/drivers/singleline/internal/wire"
	"github.com/fieldgw/fieldgw/frame"
)

// looksPerLimit is how often within reply_limit a follower looks at the line. A UART
// keeps no times, so only its last look tells it how old a poll can be.
const looksPerLimit = 4

// follower is a slave, which answers the polls for its addresses, or a monitor.
type follower struct {
	*port
	owed             *station // a reply
	replyAt, tooLate frame.Time
	// otherPollAt is when a slave that is not this port's was last polled.
	otherPollAt frame.Time
}

func (w *follower) hear(f wire.Frame, at frame.Time) {
	if w.owed != nil { // the master has moved on
		w.owed = nil
		w.host.Count("late_replies", 1)
	}
	switch s := w.station(uint32(f.Address)); {
	case s == nil:
		w.host.Count("other_frames", 1)
		if f.Direction == wire.Poll {
			w.otherPollAt = at
		}
	case f.Direction == w.publishes:
		w.hearPeer(s, f, at)
	case w.role == roleMonitor:
		if s.heard {
			w.echoMatches(f.Echo, s.lastRx)
		}
		s.lastTx, s.replied = f.Values, true
	default:
		w.host.DropRx("unexpected", 1)
	}
}

// hearPeer publishes whatever the echo says: a wrong one is about the frame before.
func (w *follower) hearPeer(s *station, f wire.Frame, at frame.Time) {
	if s.heard && s.replied && !w.echoMatches(f.Echo, s.lastTx) {
		s.digital.run = 0
	}
	earliest := min(at, w.lookedAt)
	s.lastRx, s.replied, s.silentAt = f.Values, false, at.Add(w.watchdog)
	// Noise makes a frame now and then, but hardly two with the same digital byte before the watchdog.
	if w.publish(s, min(at, earliest.Add(w.replyLimit))); s.heard && s.digital.known && s.digital.value == f.Values.Digital {
		w.find(s)
	}
	s.heard = true
	if w.role == roleSlave {
		w.owed, w.replyAt, w.tooLate = s, at.Add(w.turnaround), at.Add(w.replyLimit)
		if at.Sub(earliest) > w.replyLimit/2 {
			w.tooLate = earliest.Add(w.replyLimit)
		}
	}
}

func (w *follower) act(now frame.Time) (next frame.Time, err error) {
	next = now.Add(w.replyLimit / looksPerLimit)
	for i := range w.stations {
		if s := &w.stations[i]; now >= s.silentAt {
			w.lose(s, w.whySilent(now), now)
			s.silentAt = frame.Never
		} else {
			next = min(next, s.silentAt)
		}
	}
	switch s := w.owed; {
	case s == nil:
	case w.host.Now() > w.tooLate: // it might run into the next slot
		w.owed = nil
		w.host.Count("late_replies", 1)
	case now < w.replyAt:
		next = min(next, w.replyAt)
	default:
		w.owed = nil
		if s.replied, err = w.send(s, wire.Reply); s.replied {
			w.host.Count("replies", 1)
		}
	}
	return next, err
}

func (w *follower) whySilent(now frame.Time) string {
	switch {
	case w.publishes == wire.Reply:
		return "it does not reply"
	case w.otherPollAt != 0 && now.Sub(w.otherPollAt) < w.watchdog:
		return "only other slaves are polled; check the address, and that watchdog covers several cycles"
	}
	return "it is not polled"
}
