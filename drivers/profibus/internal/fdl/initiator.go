package fdl

import "github.com/fieldgw/fieldgw/frame"

// Job is one message cycle that a master is to run.
type Job struct {
	// Request is encoded from its fields, unless it has Raw. The station sets FCB and FCV.
	Request Telegram
	// Deadline, if set, is when the request may no longer be repeated.
	Deadline frame.Time
}

// Outcome is how a Job ended.
type Outcome int

// The outcomes.
const (
	Sent     Outcome = iota // no reply was wanted
	Answered                // a good reply came
	Silent                  // none came, to any retry
	Aborted                 // the token was lost, or the deadline passed, before it was known
)

// initiator holds the message cycle under way.
type initiator struct {
	// sequence holds FCV and FCB for the next request to each address, and 0 for a
	// station that is new or was silent.
	sequence [Broadcast + 1]Control
	job      Job
	encoded  []byte
	retries  int  // that are left
	forGap   bool // the job is the station's own
}

func (s *Station) begin(now frame.Time) []byte {
	t := &s.job.Request
	if t.Raw != nil {
		s.encoded = append(s.encoded[:0], t.Raw...)
	} else {
		s.encoded = t.Append(s.encoded[:0])
	}
	t.Raw, t.Data, s.retries = nil, nil, 0
	if !t.FC.WantsReply() {
		s.pause = s.Bits(max(s.MaxTSDR, s.IdleBits()))
		s.user.Confirm(Sent, nil, now)
		return s.encoded
	}
	if t.FC.counted() {
		bits := s.sequence[t.DA]
		if s.retries = s.Retries; bits == 0 {
			bits, s.retries = FCB, 0
		}
		t.FC = t.FC&^(FCB|FCV) | bits
		setControl(s.encoded, t.FC)
	}
	return s.attempt(now)
}

func (s *Station) attempt(now frame.Time) []byte {
	s.state = awaitReply
	s.ask(&s.job.Request, now.Add(s.Bits(len(s.encoded)*CharacterBits)))
	return s.encoded
}

// timedOut returns the retry, or ends the job.
func (s *Station) timedOut(now frame.Time) []byte {
	s.state, s.asked.open = useToken, false
	switch {
	case s.retries == 0:
		s.fail(Silent, now)
	case s.job.Deadline != 0 && now > s.job.Deadline:
		s.fail(Aborted, now)
	default:
		s.retries--
		s.counter.Count("retries", 1)
		return s.attempt(now)
	}
	return nil
}

func (s *Station) fail(outcome Outcome, now frame.Time) {
	if s.job.Request.FC.counted() {
		s.sequence[s.job.Request.DA] = 0
	}
	if !s.forGap {
		s.user.Confirm(outcome, nil, now)
	}
}

func (s *Station) replied(reply *Telegram, now frame.Time) {
	s.state = useToken
	if request := &s.job.Request; request.FC.counted() {
		s.sequence[request.DA] = FCV | ^request.FC&FCB
	}
	if s.forGap {
		s.user.Heard(reply, now)
		s.gapAnswered(reply)
	} else {
		s.user.Confirm(Answered, reply, now)
	}
}
