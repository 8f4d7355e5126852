package inbox

import (
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

// stampSlack is how long the kernel may take from stamping a datagram to queuing it.
const stampSlack = 20 * time.Millisecond

// instant is one moment on both clocks.
type instant struct {
	mono frame.Time
	wall int64 // ns since 1970
}

func readClocks() instant {
	now := time.Now()
	return instant{mono: frame.TimeOf(now), wall: now.UnixNano()}
}

// pairingLasts is how long two clocks are taken to run side by side. It is also the most by
// which setting the date can make a datagram look younger.
const pairingLasts = 10 * time.Millisecond

// clocks spares a busy socket two readings of the clock for each datagram.
type clocks struct{ paired instant }

func (c *clocks) read() instant {
	c.paired = readClocks()
	return c.paired
}

// at returns a moment that is not before mono, which has passed.
func (c *clocks) at(mono frame.Time) instant {
	if since := mono.Sub(c.paired.mono); c.paired.mono != 0 && since >= 0 && since < pairingLasts {
		return instant{mono, c.paired.wall + int64(since)}
	}
	return c.read()
}

// arrival moves the kernel's wall-clock stamp to the monotonic clock. The datagram
// came between empty, when the socket last held nothing, and now. If the date was
// set in between, the stamp may be by either date: the earlier reading that fits
// wins, and if none does the datagram is as old as it can be.
func arrival(stamp int64, empty, now instant) frame.Time {
	at := frame.Never
	for _, by := range [...]instant{empty, now} {
		if t := by.mono + frame.Time(stamp-by.wall); t >= empty.mono.Add(-stampSlack) && t <= now.mono.Add(time.Millisecond) {
			at = min(at, t, now.mono)
		}
	}
	if at == frame.Never {
		return empty.mono
	}
	return at
}
