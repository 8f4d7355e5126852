package media

import (
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sim/internal/clock"
)

// Adapter is what stands between a serial line and a station. The zero value holds nothing back.
type Adapter struct {
	// Trigger makes it a UART, which tells of input when it has so many characters, or when the
	// line has been idle for four.
	Trigger int
	// Latency makes it a USB adapter, which passes input on at this interval, and takes output
	// at the next frame of its bus.
	Latency time.Duration
}

const (
	idleCharacters = 4
	usbFrame       = time.Millisecond
)

// HearsAtOnce tells a driver that it need not allow for an adapter.
func (s *Station) HearsAtOnce() bool { return s.Adapter == Adapter{} }

// holder is the input that an adapter has not passed on yet.
type holder struct {
	held  packet
	flush *clock.Timer
}

func nextTick(now frame.Time, period time.Duration) frame.Time {
	return now - now%frame.Time(period) + frame.Time(period)
}

func (l *line) hold(s *lineSender, piece *packet) {
	s.held.Data, s.held.Damaged, s.held.from = append(s.held.Data, piece.Data...), s.held.Damaged || piece.Damaged, piece.from
	switch now := l.clock.Now(); {
	case s.Adapter.Latency > 0:
		s.flush.Set(nextTick(now-1, s.Adapter.Latency))
	case len(s.held.Data) >= s.Adapter.Trigger:
		s.passOn()
	default:
		s.flush.Set(now.Add(l.duration(idleCharacters)))
	}
}

func (s *lineSender) passOn() {
	if len(s.held.Data) > 0 {
		s.hear(&s.held)
	}
	s.held.Data, s.held.Damaged = s.held.Data[:0], false
}
