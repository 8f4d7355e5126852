package link

import (
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

const (
	// driftDivisor allows two monotonic clocks to differ in rate by 1 in 1000: each may
	// be slewed by 500 ppm.
	driftDivisor = 1000
	// clockSlack is how far two readings may contradict each other before a clock is
	// taken to have jumped.
	clockSlack = time.Millisecond
)

// peerClock bounds a peer's clock from one side. A message arrives after it was sent,
// so our time of arrival less the peer's time of sending, the lag, is at least the true
// difference of the clocks. Any time of ours less that lag is therefore no later than
// the same moment on the peer's clock, and a deadline converted with it is never late.
// It is early by the quickest recent trip from the peer to us.
type peerClock struct {
	known bool
	lag   time.Duration
	at    frame.Time
}

// lagAt widens the bound by what the clocks may have drifted since it was taken.
func (c *peerClock) lagAt(now frame.Time) time.Duration {
	return c.lag + max(now.Sub(c.at), 0)/driftDivisor
}

func (c *peerClock) observe(sent, now frame.Time) {
	if lag := now.Sub(sent); !c.known || lag <= c.lagAt(now) {
		*c = peerClock{known: true, lag: lag, at: now}
	}
}

// check starts anew if the two sides' lags, which add up to a round trip, give less than
// nothing. That happens when one machine's clock has stood still, as in a suspend.
func (c *peerClock) check(theirLag time.Duration, sent, now frame.Time) {
	if c.lagAt(now)+theirLag < -clockSlack {
		*c = peerClock{known: true, lag: now.Sub(sent), at: now}
	}
}

// estimate smooths a round trip as TCP does.
type estimate struct {
	known           bool
	mean, deviation time.Duration
}

func (e *estimate) observe(sample time.Duration) {
	if sample = max(sample, 0); !e.known {
		*e = estimate{known: true, mean: sample, deviation: sample / 2}
		return
	}
	e.deviation += ((sample - e.mean).Abs() - e.deviation) / 4
	e.mean += (sample - e.mean) / 8
}
