package worldfip

import (
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

const (
	clockWindow = 250 * time.Millisecond
	// steadyWithin allows for the analyser's clock error and for this machine's scheduling.
	steadyWithin = 4 * time.Millisecond
	// lostFrom is the least step of the origin that counts as a loss of samples.
	lostFrom = 20 * time.Millisecond
)

// sampleClock dates a stream of samples, which carry no time of their own.
//
// No sample arrives before it was taken, so each arrival gives a latest time for the
// stream's origin. The earliest of those holds, and samples that waited somewhere keep
// their true age. The origin moves later only when two whole windows in a row agree on it:
// then the samples flow at the line's pace, and no backlog is shrinking or growing.
type sampleClock struct {
	// set says that two windows have agreed, so that origin can be trusted.
	set    bool
	origin frame.Time
	// pace is the samples' rate over the nominal one, or 0 unless that is clearly not 1.
	pace float64

	window, previous clockSpan
}

// clockSpan is one window of a sampleClock.
type clockSpan struct {
	start  frame.Time
	length time.Duration // of the stream at start
	// origin is the earliest that an arrival gave which left no samples waiting.
	origin frame.Time
}

// observe takes the stream's length so far. It returns the age of the newest sample, and
// how much of the stream has turned out to be missing.
func (c *sampleClock) observe(now frame.Time, length time.Duration, drained bool) (backlog, lost time.Duration) {
	origin := now.Add(-length)
	if c.window.start == 0 {
		c.origin, c.window, c.previous.origin = origin, clockSpan{now, length, frame.Never}, frame.Never
	}
	c.origin = min(c.origin, origin)
	if took := now.Sub(c.window.start); took >= clockWindow {
		if c.pace = float64(length-c.window.length) / float64(took); c.pace > 0.95 && c.pace < 1.05 {
			c.pace = 0
		}
		if steady := min(c.window.origin, c.previous.origin); c.pace == 0 && steady != frame.Never &&
			max(c.window.origin, c.previous.origin).Sub(steady) <= steadyWithin {
			if c.set && steady.Sub(c.origin) >= lostFrom {
				lost = steady.Sub(c.origin)
			}
			c.origin, c.set = min(steady, origin), true
		}
		c.previous, c.window = c.window, clockSpan{now, length, frame.Never}
	}
	if drained {
		c.window.origin = min(c.window.origin, origin)
	}
	return origin.Sub(c.origin), lost
}
