package media

import (
	"bytes"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/sys/canframe"
	"github.com/fieldgw/fieldgw/sdk/medium"
	"github.com/fieldgw/fieldgw/sim/internal/clock"
)

// CANConfig describes a CAN bus.
type CANConfig struct {
	Bitrate, DataBitrate int
	Stuffing             Stuffing
	// Heard is told of each frame as its last bit passes.
	Heard func(f *frame.Frame, tag Tag)
}

// canBus lets the first frames of all stations arbitrate whenever the bus is idle.
// A frame that is hit by an error is sent again, as a controller would.
type canBus struct {
	*Medium
	CANConfig
	timer  *clock.Timer
	sender *Station // nil while the bus is idle
	frame  frame.Frame
	idleAt frame.Time
	meter  Meter
}

// CAN makes m a CAN bus.
func (m *Medium) CAN(config CANConfig) {
	b := &canBus{Medium: m, CANConfig: config}
	b.timer = m.clock.Timer(b.step)
	m.model = b
}

func (*canBus) attach(*Station)    {}
func (*canBus) inTransit() int     { return 0 }
func (b *canBus) meters() []*Meter { return []*Meter{&b.meter} }

func (b *canBus) written(s *Station) {
	var f frame.Frame
	p := s.outbox.At(s.outbox.Len() - 1)
	p.Damaged = canframe.Decode(p.Data, &f) != nil
	p.rank = f.Rank()
	if b.sender == nil {
		b.timer.Hasten(b.idleAt)
	}
}

func (b *canBus) step() {
	if b.sender != nil {
		b.finish()
		b.timer.Set(b.idleAt)
	} else {
		b.arbitrate()
	}
}

func (b *canBus) arbitrate() {
	for _, s := range b.stations {
		b.discardUnsendable(s)
		if s.outbox.Len() > 0 && (b.sender == nil || s.outbox.At(0).rank < b.sender.outbox.At(0).rank) {
			b.sender = s
		}
	}
	if b.sender == nil {
		return
	}
	_ = canframe.Decode(b.sender.outbox.At(0).Data, &b.frame) // checked when it was written
	nominal, fast := canBits(&b.frame, b.Stuffing)
	now := b.clock.Now()
	end := now.Add(bitTime(nominal, b.Bitrate) + bitTime(fast, b.DataBitrate))
	b.idleAt = end.Add(bitTime(intermissionBits, b.Bitrate))
	b.meter.occupy(now, b.idleAt)
	b.timer.Set(end)
}

func (b *canBus) discardUnsendable(s *Station) {
	for s.outbox.Len() > 0 && (!s.connected() || s.outbox.At(0).Damaged) {
		if s.take().Damaged {
			b.Lost["malformed"]++
		} else {
			b.Lost["sender_cut_off"]++
		}
	}
}

func (b *canBus) finish() {
	sender := b.sender
	b.sender = nil
	if b.loses() || b.corrupts() {
		b.Events["error_frames"]++
		b.idleAt = b.idleAt.Add(bitTime(errorFrameBits, b.Bitrate))
		b.meter.occupy(b.clock.Now(), b.idleAt)
		return
	}
	p := sender.take()
	b.Carried++
	b.broadcast(p)
	b.Heard(&b.frame, p.tag)
}

// SendCAN writes one frame with its tag, and returns false if there is no room.
func (s *Station) SendCAN(f *frame.Frame, tag Tag) bool {
	return s.send(&packet{Packet: medium.Packet{Data: canframe.Encode(&s.raw, f)}, tag: tag})
}

// TagWritten gives its tag to the oldest frame that Write took and that has none yet.
func (s *Station) TagWritten(tag Tag) {
	if s.untagged > 0 && s.untagged <= s.outbox.Len() {
		s.outbox.At(s.outbox.Len() - s.untagged).tag = tag
	}
	s.untagged = max(s.untagged-1, 0)
}

// TagRead returns the tag of a frame that the last Read returned, once.
func (s *Station) TagRead(f *frame.Frame) (tag Tag) {
	wanted := canframe.Encode(&s.raw, f)
	for i := range s.lent {
		if p := &s.lent[i]; p.tag.Flow != 0 && bytes.Equal(p.Data, wanted) {
			tag, p.tag = p.tag, Tag{}
			break
		}
	}
	return tag
}
