package singleline

import (
	"github.com/fieldgw/fieldgw/drivers/singleline/internal/wire"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// station is one slave address, and this port's side of the exchange on it.
type station struct {
	slaveConfig

	// out is what the router last gave; it is good until outUntil.
	out      wire.Values
	outUntil frame.Time
	unsent   *sdk.Outgoing
	// lastTx and lastRx are the values as they were on the line, confirmed or not.
	lastTx, lastRx wire.Values
	// replied is for a monitor: lastTx is from the frame just before.
	replied bool

	// heard is set by any frame, which may be noise, and up once the peer is known to be there.
	heard, up, invalid bool
	reason             string     // why it is not up
	fails              int        // master: bad slots in a row
	silentAt           frame.Time // slave and monitor: when the watchdog expires
	digital            confirmer
}

// take makes o the values to send.
func (s *station) take(o *sdk.Outgoing) {
	if s.unsent != nil {
		s.unsent.Drop("superseded")
	}
	s.unsent, s.outUntil = o, 0
	if !o.Has(frame.Invalid) {
		s.out, s.outUntil = wire.Values{Analog: o.Data[0], Digital: o.Data[1]}, o.Deadline
		if o.Deadline == 0 {
			s.outUntil = frame.Never
		}
	}
}

// dropExpired settles a value that no slot came for in time.
func (s *station) dropExpired(now frame.Time) {
	if s.unsent != nil && s.unsent.Expired(now) {
		if s.up {
			s.unsent.Drop("expired")
		} else {
			s.unsent.Drop("slave_down")
		}
		s.unsent = nil
	}
}

// confirmer holds back a digital byte until it has come several times in a row, because
// the receiver of a frame cannot tell that it was damaged.
type confirmer struct {
	value, candidate byte
	known            bool
	run              int // of the candidate
	doubts           int // readings since value was last among them
}

// add takes a reading, and reports whether value can be used. It cannot before the
// first confirmation, nor once patience readings in a row have contradicted it.
func (c *confirmer) add(reading byte, needed, patience int) bool {
	if reading != c.candidate {
		c.candidate, c.run = reading, 0
	}
	if c.run = min(c.run+1, needed); c.run == needed {
		c.value, c.known = reading, true
	}
	if reading == c.value {
		c.doubts = 0
	} else if c.doubts++; c.doubts >= patience {
		c.known, c.doubts = false, 0
	}
	return c.known
}
