package worldfip

import (
	"github.com/fieldgw/fieldgw/drivers/worldfip/internal/wire"
	"github.com/fieldgw/fieldgw/frame"
)

// talker is a protocol machine on a line: a station or the arbitrator.
type talker interface {
	// due returns when act must be called.
	due() frame.Time
	// act returns the frame to begin now, or nil. carrier says that the line is in use.
	act(now frame.Time, carrier bool) *wire.Frame
	// hear takes each frame as it ends, the talker's own too.
	hear(h *heard)
}

// heard is a frame that has been on the line.
type heard struct {
	wire.Frame
	// damage names what is wrong with it; Frame then means nothing.
	damage     string
	from       talker // nil if it came from outside
	start, end frame.Time
}

// line is the twisted pair. It runs its talkers on the bus's own clock, so their timing
// is exact however late advance is called.
type line struct {
	timing  wire.Timing
	talkers []talker
	// outside continues the line to talkers that something else runs, if it is not nil.
	outside interface {
		carrier() bool
		transmit(raw []byte)
	}

	raw      []byte // the frame on the line; empty while it is idle
	from     talker
	endsAt   frame.Time
	collided bool
	heard    heard
}

// next returns the time of the next event, and whose it is; nil for the end of a frame.
func (l *line) next() (at frame.Time, who talker) {
	if at = frame.Never; len(l.raw) > 0 {
		at = l.endsAt
	}
	for _, t := range l.talkers {
		if due := t.due(); due < at {
			at, who = due, t
		}
	}
	return at, who
}

// advance lets all happen that is due by now, and returns the time of the next event.
func (l *line) advance(now frame.Time) frame.Time {
	for {
		at, who := l.next()
		switch {
		case at > now:
			return at
		case who == nil:
			raw := l.raw
			l.raw = l.raw[:0]
			l.deliver(raw, l.from, l.collided, at)
		default:
			if f := who.act(at, len(l.raw) > 0 || l.outside != nil && l.outside.carrier()); f != nil {
				l.begin(f, who, at)
			}
		}
	}
}

func (l *line) begin(f *wire.Frame, from talker, now frame.Time) {
	l.collided = len(l.raw) > 0
	l.raw, l.from = f.Append(l.raw[:0]), from
	l.endsAt = max(l.endsAt, now.Add(l.timing.Frame(len(l.raw))))
	if l.outside != nil {
		l.outside.transmit(l.raw)
	}
}

// deliver passes a frame that ended at the given time to every talker.
func (l *line) deliver(raw []byte, from talker, collided bool, end frame.Time) {
	h := &l.heard
	*h = heard{from: from, start: end.Add(-l.timing.Frame(len(raw))), end: end}
	if h.damage = wire.Damage(h.Decode(raw)); collided {
		h.damage = "collision"
	}
	for _, t := range l.talkers {
		t.hear(h)
	}
}
