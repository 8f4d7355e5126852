package fdl

import (
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// User is the layer above a Station. Telegrams are valid during the call.
type User interface {
	// Heard is given every good telegram of another station, but for the replies that
	// go to Confirm. An SC has the addresses that the request before it implies.
	Heard(t *Telegram, now frame.Time)
	// Serves reports whether the user answers for an address, as a slave.
	Serves(address byte, now frame.Time) bool
	// Spares reports whether an address is to be left out of the GAP polls.
	Spares(address byte, now frame.Time) bool
	// Answer is given each new request that wants a reply, for a served address or the
	// station's own. The station deals with retries and FDL status by itself.
	Answer(request *Telegram, now frame.Time) Answer
	// Next fills in the job to do with the token, or returns false. With highOnly the
	// hold time is over. Visit changes whenever the token has been away.
	Next(job *Job, visit uint32, highOnly bool, now frame.Time) bool
	// Confirm ends the job. Only Answered comes with a reply.
	Confirm(outcome Outcome, reply *Telegram, now frame.Time)
}

// Counter takes a station's counts.
type Counter interface {
	Count(name string, n uint64)
	DropRx(reason string, n uint64)
}

// Station is one attachment to the line. It answers for any number of addresses and,
// if Active, is a master in the token ring.
type Station struct {
	Parameters
	// OwnReplies are the times from a request to this station's reply, and
	// OtherReplies those to the first character of another station's.
	OwnReplies, OtherReplies sdk.Histogram

	user    User
	counter Counter
	scanner scanner
	heard   Telegram

	slot, idle time.Duration
	// quietAt is when the last character on the line ended, or will end. All
	// time-outs count from it.
	quietAt frame.Time
	pause   time.Duration // what must follow quietAt before a request or token
	paused  bool          // the line was idle before the characters that Receive gets next
	// asked is the request that the next telegram may answer, whoever sent it.
	asked struct {
		open         bool
		da, sa       byte
		end, replyAt frame.Time
	}

	responder
	initiator
	ring
}

// NewStation returns a station that starts by listening.
func NewStation(p Parameters, user User, counter Counter, now frame.Time) *Station {
	s := &Station{Parameters: p, user: user, counter: counter, quietAt: now}
	s.slot, s.idle = p.Bits(p.Slot), p.Bits(p.IdleBits())
	s.scanner.count = func(name string) { counter.DropRx(name, 1) }
	return s
}

// Busy tells the station that n characters were read from the line. It comes before
// Receive, which may get them later, as they could have been an echo, or never.
func (s *Station) Busy(n int, at frame.Time) {
	// Between a request and its reply there are only MinTSDR bits, less rounding.
	s.paused = s.paused || at.Sub(s.quietAt) >= s.Bits(n*CharacterBits+MinTSDR-1)
	s.quietAt = max(s.quietAt, at)
}

// Receive takes characters, the last of which was read at the given time. If the
// reader was held up, doubt is how much earlier they may have arrived.
func (s *Station) Receive(data []byte, damaged bool, at frame.Time, doubt time.Duration) {
	if s.asked.open && s.asked.replyAt == 0 {
		s.asked.replyAt = at
	}
	afterPause := s.paused
	s.paused, s.pause = false, s.idle
	s.closeWindow()
	s.lineActive()
	if damaged {
		s.scanner.spoil()
		return
	}
	s.scanner.feed(data, afterPause)
	for s.scanner.next(&s.heard, false) {
		s.quietAt = at // a pseudo-terminal answers before the request could have left a UART
		s.handle(&s.heard, !s.scanner.waiting(), at, doubt)
	}
}

// handle acts on one telegram. One that is not the latest on the line is history:
// it is neither answered nor, if it is the token, taken.
func (s *Station) handle(t *Telegram, latest bool, at frame.Time, doubt time.Duration) {
	s.counter.Count("telegrams", 1)
	answers := s.asked.open && t.IsReply() && (t.Start == SC || t.SA == s.asked.da && t.DA == s.asked.sa)
	s.asked.open = false
	switch {
	case answers:
		t.SA, t.DA = s.asked.da, s.asked.sa
		s.OtherReplies.Observe(max(s.asked.replyAt.Sub(s.asked.end), 0))
	case t.Start == SC:
		s.counter.DropRx("stray_reply", 1)
		return
	}
	if answers && s.state == awaitReply {
		s.replied(t, at)
		return
	}
	s.user.Heard(t, at)
	if s.Active {
		s.witness(t, latest, at)
	}
	if t.IsRequest() && t.FC.WantsReply() && t.DA != Broadcast {
		s.ask(t, at)
		s.respond(t, latest, at, doubt)
	}
}

func (s *Station) ask(t *Telegram, end frame.Time) {
	s.asked.open, s.asked.da, s.asked.sa, s.asked.end, s.asked.replyAt = true, t.DA, t.SA, end, 0
}

// Poll returns a telegram to write at once, if there is one, and when to call again.
// Whatever has been received must be passed in first, or be declared as withheld.
func (s *Station) Poll(now frame.Time, withheld bool) (out []byte, next frame.Time) {
	if withheld || s.scanner.waiting() {
		if end := s.quietAt.Add(s.Silence); now < end {
			return nil, end
		}
		for s.scanner.next(&s.heard, true) {
			s.handle(&s.heard, false, now, 0)
		}
		// The masters' time-outs must start together, or they would end together.
		s.quietAt, s.scanner.adrift = now, false
	}
	if out, next = s.dueReply(now); out == nil && next == frame.Never && s.Active {
		out, next = s.runRing(now)
	}
	if out != nil {
		s.quietAt = now.Add(s.Bits(len(out) * CharacterBits))
		s.scanner.adrift, s.pause = false, s.pause+s.sendJitter()
		next = s.quietAt
	}
	return out, next
}
