package profibus

import (
	"github.com/fieldgw/fieldgw/drivers/profibus/internal/fdl"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// sender puts queued telegrams and messages on the bus, high priority first.
type sender struct {
	port    *port
	sending *sdk.Outgoing
}

func (s *sender) next(job *fdl.Job, _ uint32, highOnly bool, now frame.Time) bool {
	for {
		o := s.port.host.ClassQueue(0, laneHigh).Take(now)
		if o == nil && !highOnly {
			o = s.port.host.ClassQueue(0, laneLow).Take(now)
		}
		if o == nil {
			return false
		}
		if reason := s.prepare(&job.Request, &o.Frame, now); reason != "" {
			o.Drop(reason)
			job.Request = fdl.Telegram{}
			continue
		}
		if m, isMaster := s.port.duty.(*master); isMaster {
			m.commanded(&job.Request)
		}
		s.sending, job.Deadline = o, o.Deadline
		return true
	}
}

// prepare makes the telegram, or returns why the frame is not sent.
func (s *sender) prepare(t *fdl.Telegram, f *frame.Frame, now frame.Time) (reason string) {
	p := s.port
	switch {
	case f.ID == idMessage:
		*t = messageTelegram(f, p.bus.Address)
		if p.role == roleBridge && f.Has(frame.HasSrc) && f.Src <= fdl.MaxAddress {
			t.SA = byte(f.Src)
		}
		if t.DataUnit() > fdl.MaxDataUnit {
			return "too_long"
		}
	case t.ParseWhole(f.Data) != nil || !t.IsRequest():
		return "bad_telegram"
	case t.FC.WantsReply() && (f.ID != idRequest || p.mode != modeRelay || t.DA == fdl.Broadcast):
		return "needs_reply"
	}
	known := &p.stations
	if t.SA != p.bus.Address && p.role == roleBridge {
		known.placeRemote(t.SA, learnedFor, now)
	}
	switch {
	case t.DA == p.bus.Address:
		return "own_address"
	case known.heard(t.SA, now), known.at[t.SA].fixedLocal, known.conflict(t.DA, now):
		return "address_conflict"
	case known.remote(t.DA, now), !known.learn && t.DA != fdl.Broadcast && !known.local(t.DA, now):
		return "not_local"
	}
	return ""
}

func (s *sender) confirm(outcome fdl.Outcome, reply *fdl.Telegram, now frame.Time) {
	switch o := s.sending; {
	case outcome == fdl.Silent:
		o.Drop("no_reply")
	case outcome == fdl.Aborted:
		o.Drop("unconfirmed")
	case outcome == fdl.Answered && o.ID == idRequest:
		f := event(idReply, reply, now)
		f.Aux, f.Priority = o.Aux, o.Priority
		s.port.deliver(f)
		o.Sent()
	case outcome == fdl.Answered && reply.FC.Function() != fdl.OK:
		o.Drop("refused")
	default:
		o.Sent()
	}
}
