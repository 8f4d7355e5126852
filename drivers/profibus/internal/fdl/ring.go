package fdl

import (
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

// A master's states. The bus falling silent leads from the first two to the token.
//
//	listen -> activeIdle <-> useToken <-> awaitReply
//	   |          ^           ^   |
//	   |          |           |   v
//	   |          +------- checkPass
//	   +-> claimToken -> useToken
type state int

const (
	listen state = iota
	activeIdle
	claimToken
	useToken
	awaitReply
	checkPass
)

const (
	passAttempts = 3
	// muteFor is how long a master keeps off the bus after another has used its address.
	muteFor = 3 * time.Second
)

type ring struct {
	state state
	las   masters

	// While listening, the LAS is trusted once it has held for two rotations.
	steadyRotations int
	lasChanged      bool
	lastToken       [2]byte // DA and SA
	ownHeardUntil   frame.Time
	mutedUntil      frame.Time

	visit              uint32
	tokenAt, holdUntil frame.Time
	rotation           time.Duration
	patience           time.Duration // for a reply, or for the next master to use the token
	cycles             int           // in this visit
	attempts           int           // at claiming or passing
	token              [3]byte
	losing             bool

	gapAt     byte // the address last polled; the station's own before a sweep
	gapPause  int  // rotations until the next sweep
	gapPolled bool // in this visit
	gapWhole  bool // poll all of it in this visit
}

// HoldsToken reports whether the station may send.
func (s *Station) HoldsToken() bool { return s.state >= claimToken && s.state <= awaitReply }

// InRing reports whether the station takes its turn with the token.
func (s *Station) InRing() bool { return s.state != listen }

// Duplicate reports whether the station keeps silent because another has its address.
func (s *Station) Duplicate(now frame.Time) bool { return now < s.mutedUntil }

// Masters returns the list of active stations.
func (s *Station) Masters() []byte { return s.las.list() }

// Rotation returns how long the token last took to come round.
func (s *Station) Rotation() time.Duration { return s.rotation }

// Sending reports whether a telegram of this station's, or of another's, is still on the line.
func (s *Station) Sending(now frame.Time) bool { return now < s.quietAt }

// LoseToken makes the station drop the token when it next has it.
func (s *Station) LoseToken() { s.losing = true }

// ForgeToken makes the station act as if it had been given the token.
func (s *Station) ForgeToken(now frame.Time) {
	if s.Active && !s.HoldsToken() {
		s.takeToken(now)
	}
}

func (s *Station) ready() bool { return s.state != listen || s.steadyRotations >= 2 }

func (s *Station) ringStatus(asker byte) Control {
	switch {
	case s.state != listen:
		return MasterInRing
	case s.ready() && asker == s.las.before(s.Address):
		return MasterReady
	}
	return MasterNotReady
}

// lineActive takes any character after a pass as the next master's: if it was noise,
// the lost token is claimed, whereas sending again could make two of it.
func (s *Station) lineActive() {
	if s.state == checkPass {
		s.state = activeIdle
	}
}

// witness is given the telegrams that answer nothing of this station's.
func (s *Station) witness(t *Telegram, latest bool, now frame.Time) {
	if s.HoldsToken() {
		s.counter.Count("duplicate_tokens", 1)
		if s.state == awaitReply {
			s.fail(Aborted, now)
		}
		s.state = activeIdle
	}
	if t.SA == s.Address {
		if now < s.ownHeardUntil { // once may be a damaged token
			s.counter.Count("duplicate_address", 1)
			s.state, s.steadyRotations, s.mutedUntil = listen, 0, now.Add(muteFor)
		}
		s.ownHeardUntil = now.Add(muteFor)
		return
	}
	repeated := s.lastToken == [2]byte{t.DA, t.SA}
	if s.lastToken = [2]byte{}; t.Start != SD4 {
		return
	}
	s.lastToken = [2]byte{t.DA, t.SA}
	if t.DA != s.Address {
		s.notePass(t.SA, t.DA, repeated)
	} else if latest && s.ready() && now >= s.mutedUntil && (repeated || t.SA == s.las.before(s.Address)) {
		s.las.notePass(t.SA, t.DA)
		s.takeToken(now)
	}
}

func (s *Station) notePass(from, to byte, repeated bool) {
	s.lasChanged = s.las.notePass(from, to) || s.lasChanged
	switch {
	case s.state != listen:
		if between(from, s.Address, to) {
			s.counter.Count("ring_exits", 1)
			s.state, s.steadyRotations = listen, 2
		}
	case to > from || repeated && to != from, s.ready():
	case s.lasChanged:
		s.steadyRotations, s.lasChanged = 0, false
	default:
		s.steadyRotations++
	}
}

func (s *Station) takeToken(now frame.Time) {
	if s.state == listen {
		s.tokenAt, s.gapAt, s.gapPause = now, s.Address, 0
	}
	s.counter.Count("tokens", 1)
	s.las.add(s.Address)
	s.setPatience()
	s.holdUntil = s.tokenAt.Add(s.Bits(s.TTR))
	if s.Hold > 0 {
		s.holdUntil = min(s.holdUntil, now.Add(s.Hold))
	}
	s.rotation, s.tokenAt, s.lastToken = now.Sub(s.tokenAt), now, [2]byte{}
	s.state, s.visit, s.cycles, s.gapPolled = useToken, s.visit+1, 0, false
	s.gapPause = max(s.gapPause-1, 0)
}

// runRing steps through the states until one sends or has to wait.
func (s *Station) runRing(now frame.Time) (out []byte, next frame.Time) {
	for out == nil {
		if next = s.dueAt(); now < next {
			return nil, next
		}
		s.pause = s.idle
		switch s.state {
		case listen, activeIdle:
			s.recoverToken(now)
		case claimToken:
			out = s.claim(now)
		case useToken:
			out = s.use(now)
		case awaitReply:
			out = s.timedOut(now)
		case checkPass:
			out = s.passAgain(now)
		}
	}
	s.owed = nil
	return out, next
}

func (s *Station) dueAt() frame.Time {
	switch s.state {
	case listen, activeIdle: // the lowest address is first, and early enough for the next to hear it
		return max(s.quietAt, s.mutedUntil).Add(s.tokenTimeout(s.Address) + time.Duration(1+int(s.Address))*s.ReceiveDelay)
	case awaitReply, checkPass:
		return s.quietAt.Add(max(s.patience, s.idle))
	}
	return s.quietAt.Add(s.pause)
}

// tokenTimeout is the silence after which the standard lets a master claim the token.
func (s *Station) tokenTimeout(address byte) time.Duration {
	return time.Duration(6+2*int(address)) * s.slot
}

// setPatience allows for the receiver's delay, but never so far that another master would
// take the silence for a lost token.
func (s *Station) setPatience() {
	s.patience = s.slot + s.ReceiveDelay
	for address, present := range &s.las {
		if present && byte(address) != s.Address {
			s.patience = min(s.patience, s.tokenTimeout(byte(address))-s.slot)
			return
		}
	}
}

// recoverToken ends a silence. A member of the ring carries on with the masters it
// knows, so that their slaves do not wait for the ring to be built anew.
func (s *Station) recoverToken(now frame.Time) {
	s.counter.Count("token_claims", 1)
	if s.state == activeIdle {
		s.takeToken(now)
		return
	}
	s.las = masters{}
	s.takeToken(now)
	s.state, s.attempts, s.gapWhole = claimToken, 0, true
}

func (s *Station) claim(now frame.Time) []byte {
	if s.attempts++; s.attempts == 2 {
		s.state, s.tokenAt = useToken, now
	}
	return s.tokenFor(s.Address)
}

func (s *Station) use(now frame.Time) []byte {
	if s.losing { // without a sign of life, the last master would just pass it again
		s.losing, s.state = false, activeIdle
		return (&Telegram{DA: s.Address, SA: s.Address, FC: SDNLow}).Append(nil)
	}
	inTime := now < s.holdUntil
	if !s.gapWhole && !s.gapPolled && (inTime || s.cycles == 0) {
		if s.job = (Job{}); s.user.Next(&s.job, s.visit, !inTime, now) {
			s.cycles, s.forGap = s.cycles+1, false
			return s.begin(now)
		}
	}
	// The GAP is polled even when time is up, or a busy master would keep others out for good.
	if s.gapWhole || !s.gapPolled && s.gapPause == 0 {
		if s.gapPolled = true; s.advanceGap() {
			s.job, s.forGap = Job{Request: Telegram{DA: s.gapAt, SA: s.Address, FC: FDLStatus}}, true
			return s.begin(now)
		}
	}
	s.attempts = 0
	return s.pass(now)
}

// advanceGap moves to the next address before the next master, or ends the sweep.
func (s *Station) advanceGap() bool {
	successor := s.las.after(s.Address)
	for {
		if s.gapAt++; s.gapAt > max(s.HSA, s.Address) {
			s.gapAt = 0
		}
		if !between(s.Address, s.gapAt, successor) {
			s.endSweep()
			return false
		}
		if !s.user.Spares(s.gapAt, s.quietAt) {
			return true
		}
	}
}

func (s *Station) endSweep() { s.gapAt, s.gapPause, s.gapWhole = s.Address, s.GapFactor, false }

func (s *Station) gapAnswered(reply *Telegram) {
	if reply.Start != SC && reply.FC.Station() >= MasterReady {
		s.las.add(reply.SA)
		s.endSweep()
	}
}

func (s *Station) pass(now frame.Time) []byte {
	successor := s.las.after(s.Address)
	if successor == s.Address {
		s.takeToken(now)
	} else {
		s.state, s.attempts = checkPass, s.attempts+1
	}
	return s.tokenFor(successor)
}

func (s *Station) passAgain(now frame.Time) []byte {
	s.counter.Count("token_retries", 1)
	if s.attempts >= passAttempts {
		s.counter.Count("masters_lost", 1)
		s.las.remove(s.las.after(s.Address))
		s.attempts = 0
	}
	return s.pass(now)
}

func (s *Station) tokenFor(address byte) []byte {
	s.token, s.asked.open = [3]byte{SD4, address, s.Address}, false
	return s.token[:]
}
