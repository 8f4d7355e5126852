package link

import (
	"bytes"
	"crypto/rand"
	"slices"
	"time"

	"github.com/flynn/noise"

	"github.com/fieldgw/fieldgw/formats/keyfile"
	"github.com/fieldgw/fieldgw/frame"
)

// Either side may call with a hello, and the other answers with a welcome: the two
// messages of Noise_NNpsk0_25519_ChaChaPoly_SHA256. A hello could be a recording, so the
// answering side only offers a session, and changes nothing until the caller has used it.
// If both call at once there are two sessions, and both work.
const (
	greetingSize  = 12
	handshakeSize = headerSize + 32 + greetingSize + tagSize

	maxSessions = 3
	maxOffers   = 8
	maxRetired  = 8

	// callLife is how long one hello is repeated, so that its welcome may take that long.
	callLife  = 10 * time.Second
	offerLife = 2 * callLife
	// answerSpacing bounds the work and the traffic that recordings can cause.
	answerSpacing = 5 * time.Millisecond

	renewAfter    = 10 * time.Minute
	renewMessages = 1 << 28
)

var suite = noise.NewCipherSuite(noise.DH25519, noise.CipherChaChaPoly, noise.HashSHA256)

// greeting is what each side says of itself in a handshake.
type greeting struct {
	// life is drawn anew whenever a side has forgotten its sequence numbers.
	life    uint64
	timeout time.Duration
}

func (p *peer) greeting() []byte {
	return be.AppendUint32(be.AppendUint64(nil, p.life), uint32(p.link.config.Timeout.Milliseconds()))
}

func readGreeting(b []byte) greeting {
	return greeting{life: be.Uint64(b), timeout: time.Duration(be.Uint32(b[8:])) * time.Millisecond}
}

func random(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.Read(b) // it never fails
	return b
}

// call is a hello that waits for its welcome.
type call struct {
	header           header
	key              keyfile.Key
	secret, greeting []byte
	hello            []byte
	state            *noise.HandshakeState
	started          frame.Time
}

// handshake binds the hello's header and both names, so that a message is good for one
// direction between two gateways, however many share the key.
func (p *peer) handshake(hello header, key keyfile.Key, secret []byte) *noise.HandshakeState {
	caller, callee := p.link.config.Gateway, p.name
	if hello.from == p.id {
		caller, callee = callee, caller
	}
	state, _ := noise.NewHandshakeState(noise.Config{ // it only refuses a key of another size
		CipherSuite: suite, Pattern: noise.HandshakeNN, Initiator: hello.from != p.id, PresharedKey: key[:],
		Prologue: append(hello.append([]byte("fieldgw link")), caller+"\x00"+callee...), Random: bytes.NewReader(secret),
	})
	return state
}

// writeHello gives the same bytes and state each time.
func (p *peer) writeHello(c *call) {
	c.state = p.handshake(c.header, c.key, c.secret)
	c.hello, _, _, _ = c.state.WriteMessage(c.header.append(nil), c.greeting) // a first message cannot fail
}

func (p *peer) hello(now frame.Time) []byte {
	if p.call == nil || now.Sub(p.call.started) > callLife {
		p.attempts++
		p.call = &call{key: p.keys[0], secret: random(32), greeting: p.greeting(), started: now}
		p.call.header = p.header(kindHello, controlLane, be.Uint16(random(2)), p.attempts)
		p.writeHello(p.call)
	}
	return p.call.hello
}

func (p *peer) receiveHello(h header, message []byte, now frame.Time) Verdict {
	for _, key := range p.keys {
		state := p.handshake(h, key, random(32))
		if payload, _, _, err := state.ReadMessage(nil, message[headerSize:]); err == nil {
			return p.offer(h, state, &session{id: h.session, attempt: h.counter, key: key, theirs: readGreeting(payload), started: now})
		}
	}
	if p.link.config.Insecure {
		return p.link.refuse(dropDamaged)
	}
	return p.suspect(dropUnauthenticated, "its calls fail authentication: the keys differ")
}

func (p *peer) offer(h header, state *noise.HandshakeState, s *session) Verdict {
	l := p.link
	if s.theirs.life == p.theirs.life && s.attempt <= p.lastAttempt {
		return l.refuse(dropReplayed)
	}
	made := slices.IndexFunc(p.offers, func(o *session) bool { return o.theirs.life == s.theirs.life && o.attempt == s.attempt })
	if made >= 0 {
		if l.host.Count(countHandshakeRepeats, 1); !p.mayAnswer(s.started) {
			return Refused
		}
		p.welcome = p.offers[made].welcome
		return Answer
	}
	if !p.mayAnswer(s.started) && len(p.offers) > 1 {
		return l.refuse(dropHandshakeFlood)
	}
	welcome, in, out, err := state.WriteMessage(p.header(kindWelcome, h.lane, h.session, h.counter).append(nil), p.greeting())
	if err != nil {
		return l.refuse(dropMalformed)
	}
	s.welcome, s.in, s.out = welcome, newSeal(in, h.clear), newSeal(out, h.clear)
	if p.offers = append(p.offers, s); len(p.offers) > maxOffers {
		p.withdrawOffer()
	}
	p.welcome = welcome
	return Answer
}

func (p *peer) mayAnswer(now frame.Time) bool {
	if now < p.answerAt {
		return false
	}
	p.answerAt = now.Add(answerSpacing)
	return true
}

func (p *peer) withdrawOffer() {
	p.offers = slices.Delete(p.offers, 0, 1)
	p.link.host.Count(countHandshakeUnconfirmed, 1)
}

func (p *peer) receiveWelcome(h header, message []byte, now frame.Time) Verdict {
	c := p.call
	if c == nil || h.session != c.header.session || h.counter != c.header.counter || h.lane != c.header.lane {
		p.link.host.Count(countHandshakeRepeats, 1) // a slow link answers a repeated hello twice
		return Refused
	}
	payload, out, in, err := c.state.ReadMessage(nil, message[headerSize:])
	if err != nil {
		p.writeHello(c) // not every failure leaves the state as it was
		return p.refuseUnsealed()
	}
	p.call, p.callDue, p.renew = nil, false, false
	s := &session{id: h.session, key: c.key, theirs: readGreeting(payload), started: now, in: newSeal(in, h.clear), out: newSeal(out, h.clear)}
	if !p.adopt(s, now) {
		return Authentic
	}
	return Newest
}

// adopt makes s, which the peer has just proved to hold, the session to send in.
func (p *peer) adopt(s *session, now frame.Time) bool {
	if slices.Contains(p.retired, s.theirs.life) {
		// Two gateways have used one name, and the first is back. It remembers sequence
		// numbers that we have forgotten, so it must see us restart.
		p.life, p.retired = be.Uint64(random(8)), nil
		p.offers, p.callDue = nil, true
		p.forget()
		return false
	}
	if s.theirs.life != p.theirs.life && p.theirs.life != 0 {
		p.tally.restarts++
		p.retired = append(p.retired[max(len(p.retired)+1-maxRetired, 0):], p.theirs.life)
		p.forget()
	}
	p.theirs, p.lastAttempt = s.theirs, max(p.lastAttempt, s.attempt)
	p.sessions = slices.Insert(p.sessions[:min(len(p.sessions), maxSessions-1)], 0, s)
	p.tally.handshakes++
	p.beatDue, p.callDue, p.beatAt = true, false, min(p.beatAt, now.Add(p.heartbeat()))
	return true
}

// wantsSession reports whether it is time to call.
func (p *peer) wantsSession(now frame.Time) bool {
	if len(p.sessions) == 0 || p.renew {
		return true
	}
	s := p.sessions[0]
	age := now.Sub(s.started)
	return !p.up && age > p.link.config.Timeout || age > renewAfter || s.sealed > renewMessages
}

func (p *peer) setKeys(keys []keyfile.Key, retimed bool) {
	revoked := func(s *session) bool { return !slices.Contains(keys, s.key) }
	if retimed || keys[0] != p.keys[0] || slices.ContainsFunc(p.sessions, revoked) {
		p.call, p.renew, p.callDue = nil, true, true
	}
	p.keys, p.welcome = keys, nil
	p.sessions, p.offers = slices.DeleteFunc(p.sessions, revoked), slices.DeleteFunc(p.offers, revoked)
	p.beatAt = min(p.beatAt, p.link.host.Now().Add(p.heartbeat()))
}
