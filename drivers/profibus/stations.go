package profibus

import (
	"time"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/fdl"
	"github.com/fieldgw/fieldgw/frame"
)

const (
	// learnedFor is how long an address is remembered without a sign of it.
	learnedFor = time.Minute
	// recheckAfter is the silence after which a known station is asked for its status,
	// and aliveFor is how long another gateway's word on one holds.
	recheckAfter = time.Second
	aliveFor     = 3500 * time.Millisecond
)

// whereabouts is what is known of one address.
type whereabouts struct {
	fixedLocal, fixedRemote bool
	master, passedToken     bool
	heardUntil              frame.Time // it was heard on this segment
	recheckAt               frame.Time
	misses                  int
	remoteUntil             frame.Time // another gateway has spoken for it
	aliveUntil              frame.Time // and has listed it as alive
	remoteMaster            bool
}

// stations is the live list of this segment and, for a bridge, of the others.
type stations struct {
	at    [fdl.Broadcast + 1]whereabouts
	learn bool
	// found, if set, is told of each station that was not on the list.
	found func(address byte, now frame.Time)
}

func (s *stations) configure(p *plan) {
	s.learn = p.learn
	for _, a := range p.local {
		s.at[a].fixedLocal = true
	}
	for _, a := range p.remote {
		s.at[a].fixedRemote = true
	}
}

func (s *stations) hear(t *fdl.Telegram, now frame.Time) {
	w := &s.at[t.SA]
	if t.Start == fdl.SD4 && !w.passedToken { // it has no checksum, so once is not enough
		w.passedToken = true
		return
	}
	if t.Start != fdl.SC {
		w.master = !t.IsReply() || t.FC.Station() != fdl.Slave
	}
	known := s.heard(t.SA, now)
	w.heardUntil, w.recheckAt, w.misses = now.Add(learnedFor), now.Add(recheckAfter), 0
	if !known && s.found != nil {
		s.found(t.SA, now)
	}
}

// miss notes an unanswered request. One may be noise.
func (s *stations) miss(address byte) {
	w := &s.at[address]
	if w.misses++; w.misses > 1 {
		w.heardUntil, w.passedToken = 0, false
	}
}

func (s *stations) heard(address byte, now frame.Time) bool { return now < s.at[address].heardUntil }

// placeRemote notes that another gateway speaks for an address, unless it is fixed here.
func (s *stations) placeRemote(address byte, lasting time.Duration, now frame.Time) {
	if w := &s.at[address]; !w.fixedLocal && (s.learn || w.fixedRemote) {
		w.remoteUntil = max(w.remoteUntil, now.Add(lasting))
	}
}

func (s *stations) local(address byte, now frame.Time) bool {
	return s.at[address].fixedLocal || s.learn && s.heard(address, now)
}

func (s *stations) remote(address byte, now frame.Time) bool {
	return s.at[address].fixedRemote || now < s.at[address].remoteUntil
}

// conflict reports whether an address is in two places. Nothing is then sent to it or for it.
func (s *stations) conflict(address byte, now frame.Time) bool {
	return s.heard(address, now) && s.remote(address, now)
}

func (s *stations) list(chosen func(address byte) bool) (addresses []byte) {
	for a := range byte(fdl.Broadcast) {
		if chosen(a) {
			addresses = append(addresses, a)
		}
	}
	return addresses
}

// prober keeps the live list with FDL status requests: slaves never speak first.
type prober struct {
	port           *port
	dueAt          frame.Time
	visit          uint32
	asked          byte
	scanned, known byte // the addresses last asked, of either kind
	scanTurn       bool
}

func (r *prober) next(job *fdl.Job, visit uint32, highOnly bool, now frame.Time) bool {
	p := r.port
	if highOnly || now < r.dueAt || visit == r.visit || !p.scan && (p.role != roleBridge || p.mode == modeSDN) {
		return false
	}
	// An absent station costs a slot time; this keeps that to a quarter of the bus.
	r.visit, r.dueAt, r.scanTurn = visit, now.Add(4*p.bus.Bits(p.statusBits())), !r.scanTurn
	if found := r.scanTurn && r.scan(now) || r.recheck(now) || r.scan(now); !found {
		return false
	}
	p.stations.at[r.asked].recheckAt = now.Add(recheckAfter)
	job.Request = fdl.Telegram{DA: r.asked, SA: p.bus.Address, FC: fdl.FDLStatus}
	return true
}

func (r *prober) scan(now frame.Time) bool {
	return r.port.scan && r.advance(&r.scanned, now, func(*whereabouts) bool { return true })
}

func (r *prober) recheck(now frame.Time) bool {
	return r.advance(&r.known, now, func(w *whereabouts) bool { return w.fixedLocal || now < w.heardUntil })
}

func (r *prober) advance(cursor *byte, now frame.Time, wanted func(*whereabouts) bool) bool {
	p := r.port
	for range fdl.Broadcast {
		*cursor = (*cursor + 1) % fdl.Broadcast
		if w := &p.stations.at[*cursor]; wanted(w) && now >= w.recheckAt && *cursor != p.bus.Address && !p.Spares(*cursor, now) {
			r.asked = *cursor
			return true
		}
	}
	return false
}

func (r *prober) confirm(outcome fdl.Outcome, _ *fdl.Telegram, _ frame.Time) {
	if outcome == fdl.Silent {
		r.port.stations.miss(r.asked)
	}
}
