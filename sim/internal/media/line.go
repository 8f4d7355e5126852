package media

import (
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk/medium"
	"github.com/fieldgw/fieldgw/sim/internal/clock"
)

// line is a shared wire without arbitration: a station sends when it likes, and
// what overlaps is damaged. The stations' protocol must keep them apart.
type line struct {
	*Medium
	// duration returns how long so many bytes take.
	duration func(bytes int) time.Duration
	// characters has each byte heard as it ends, instead of the whole packet.
	characters bool
	// parity has a character with one wrong bit arrive as damaged.
	parity bool
	// checked has the hardware discard a damaged packet.
	checked bool

	senders []*lineSender
	meter   Meter
}

type lineSender struct {
	*Station
	timer           *clock.Timer
	start, end      frame.Time // of the packet on the wire
	active          bool
	done            int // bytes heard so far
	lost, collided  bool
	garbledUntil    frame.Time
	corruptedOffset int
	starter         *clock.Timer // of a USB adapter
	holder
}

// Serial makes m a half-duplex line of characters, such as RS-485.
func (m *Medium) Serial(baud, characterBits int) {
	const withParity = 1 + 8 + 1 + 1
	m.model = &line{Medium: m, characters: true, parity: characterBits >= withParity,
		duration: func(n int) time.Duration { return bitTime(n*characterBits, baud) }}
}

// WorldFIP makes m a WorldFIP bus.
func (m *Medium) WorldFIP(bitrate int) {
	const delimiterBits = 24 // the preamble, and the start and end delimiters
	m.model = &line{Medium: m, duration: func(n int) time.Duration { return bitTime(8*n+delimiterBits, bitrate) }}
}

// Hub makes m shared Ethernet whose stations do not sense the carrier.
func (m *Medium) Hub(bitrate int) {
	m.model = &line{Medium: m, checked: true, duration: func(n int) time.Duration { return bitTime(ethernetBits(n), bitrate) }}
}

func (l *line) attach(s *Station) {
	sender := &lineSender{Station: s}
	sender.timer = l.clock.Timer(func() { l.advance(sender) })
	sender.starter, sender.flush = l.clock.Timer(func() { l.begin(sender) }), l.clock.Timer(sender.passOn)
	l.senders = append(l.senders, sender)
}

func (l *line) inTransit() int   { return 0 }
func (l *line) meters() []*Meter { return []*Meter{&l.meter} }

func (l *line) written(s *Station) {
	switch sender := l.senders[s.index]; {
	case sender.active:
	case s.Adapter.Latency > 0:
		sender.starter.Set(nextTick(l.clock.Now()-1, usbFrame))
	default:
		l.begin(sender)
	}
}

func (l *line) begin(s *lineSender) {
	size := len(s.outbox.At(0).Data)
	s.start = l.clock.Now()
	s.end = s.start.Add(l.duration(size))
	s.active, s.done, s.collided, s.garbledUntil, s.corruptedOffset = true, 0, false, 0, -1
	s.lost = !s.connected() || l.loses()
	if size > 0 && l.corrupts() {
		s.corruptedOffset = l.random.IntN(size)
	}
	if !s.lost {
		l.meter.occupy(s.start, s.end)
		for _, other := range l.senders {
			if other != s && other.active && !other.lost && other.end > s.start {
				l.Events["collisions"]++
				overlap := min(s.end, other.end)
				s.collided, s.garbledUntil = true, max(s.garbledUntil, overlap)
				other.collided, other.garbledUntil = true, max(other.garbledUntil, overlap)
			}
		}
	}
	l.schedule(s)
}

// nextPiece returns where the part of its packet ends that s has heard next.
func (l *line) nextPiece(s *lineSender) int {
	size := len(s.outbox.At(0).Data)
	if l.characters {
		return min(s.done+1, size)
	}
	return size
}

func (l *line) schedule(s *lineSender) { s.timer.Set(s.start.Add(l.duration(l.nextPiece(s)))) }

func (l *line) advance(s *lineSender) {
	data, end := s.outbox.At(0).Data, l.nextPiece(s)
	piece := packet{Packet: medium.Packet{Data: data[s.done:end]}, from: s.Station}
	garbled := s.garbledUntil > s.start.Add(l.duration(s.done)) || s.collided && !l.characters
	if garbled || s.corruptedOffset >= s.done && s.corruptedOffset < end {
		l.flipBit(piece.Data)
		piece.Damaged = garbled || l.parity
	}
	if !s.lost && (!l.checked || !garbled && s.corruptedOffset < 0) {
		for _, other := range l.senders {
			if other != s && other.HearsAtOnce() {
				other.hear(&piece)
			} else if other != s {
				l.hold(other, &piece)
			}
		}
	}
	if s.done = end; end < len(data) {
		l.schedule(s)
		return
	}
	l.finish(s)
}

func (l *line) finish(s *lineSender) {
	switch {
	case s.lost:
		l.Lost["loss"]++
	case s.collided:
		l.Lost["collision"]++
	case s.corruptedOffset >= 0:
		l.Lost["corrupted"]++
	default:
		l.Carried++
	}
	s.take()
	if s.active = false; s.outbox.Len() > 0 {
		l.begin(s)
	}
}

// Carrier reports whether another station is sending on a line.
func (s *Station) Carrier() bool {
	l, isLine := s.medium.model.(*line)
	return isLine && s.connected() && slices.ContainsFunc(l.senders, func(other *lineSender) bool {
		return other.Station != s && other.active && !other.lost
	})
}
