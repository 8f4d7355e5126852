package link

import (
	"math"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// What is lost or refused on the way in. These count frames:
const (
	dropLost       = "lost"
	dropStale      = "stale"
	dropClosed     = "port_closed"
	dropSuperseded = "superseded"
)

// These count messages, whose frames are then repaired or counted as lost.
const (
	dropMalformed       = "malformed"
	dropDamaged         = "damaged"
	dropUnauthenticated = "unauthenticated"
	dropReplayed        = "replayed"
	dropReflected       = "reflected"
	dropUnknownPeer     = "unknown_peer"
	dropMisaddressed    = "misaddressed"
	dropMismatch        = "security_mismatch"
	dropNoSession       = "no_session"
	dropHandshakeFlood  = "handshake_flood"
	dropClockJump       = "clock_jump"
)

// Events that are counted for the whole port.
const (
	countUnconfirmed          = "unconfirmed"
	countHandshakeRepeats     = "handshake_repeats"
	countHandshakeUnconfirmed = "handshakes_unconfirmed"
)

// tally holds one peer's counters. They are plain fields because some move with every frame.
type tally struct {
	messagesSent, messagesReceived       uint64
	skipped, reordered, duplicates       uint64 // messages
	messagesLost                         uint64
	received, lost, stale, superseded    uint64 // frames
	resent, copies, surplus, unconfirmed uint64 // frames
	handshakes, restarts, outages        uint64
}

// settleLoss takes the skipped messages that have not turned up for lost. One that
// still does is set against the next loss, as a counter cannot go back.
func (t *tally) settleLoss() {
	if t.skipped > t.reordered {
		t.messagesLost = max(t.messagesLost, t.skipped-t.reordered)
	}
}

// Report adds the path and the counters of each peer, and an overload as a problem, for the port's
// sdk.Reporter. PeerStatus.Address is left to the carrier.
func (l *Link) Report(s *sdk.Status) {
	unacknowledged, now := 0, l.host.Now()
	for i, p := range l.peers {
		status, t := &s.Peers[i], &p.tally
		if p.up {
			status.RoundTripMicros = p.roundTrip.mean.Microseconds()
			p.reportPath(status, now)
		}
		if problem := p.problem(now); problem != "" && s.State == sdk.Up {
			s.State, s.Reason = sdk.Degraded, problem
		}
		if status.Counters == nil {
			status.Counters = sdk.Counts{}
		}
		for name, n := range map[string]uint64{
			"messages_sent": t.messagesSent, "messages_received": t.messagesReceived, "messages_lost": t.messagesLost,
			"reordered": t.reordered, "duplicates": t.duplicates,
			"received": t.received, dropLost: t.lost, dropStale: t.stale, dropSuperseded: t.superseded,
			"resent": t.resent, "copies": t.copies, "surplus": t.surplus, countUnconfirmed: t.unconfirmed,
			"handshakes": t.handshakes, "restarts": t.restarts, "outages": t.outages,
		} {
			if n > 0 {
				status.Counters[name] = n
			}
		}
		for _, stream := range p.streams {
			unacknowledged += int(stream.out.next - stream.out.acked)
		}
	}
	s.Gauges["unacknowledged_frames"] = float64(unacknowledged)
}

func (p *peer) reportPath(status *sdk.PeerStatus, now frame.Time) {
	for i := range p.path.delays {
		status.QueueDelayMicros = max(status.QueueDelayMicros, p.path.delays[i].value(now).Microseconds())
	}
	status.Bitrate = int64(8 * p.meter.rate)
	if capacity := p.path.shownCapacity(now); capacity > 0 {
		status.Capacity, status.Usage = int64(8*capacity), math.Round(100*min(p.meter.rate/capacity, 1))/100
	}
}
