package media

import (
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sim/internal/clock"
)

// tdd is an 802.16 channel. Each frame is a downlink subframe, in which the base
// station sends, and then an uplink subframe, which the subscribers share in turn.
// Who may send how much is the business of the base station's port.
type tdd struct {
	*Medium
	bitrate          int
	period           time.Duration
	base             string
	downlink, uplink subframe
}

type subframe struct {
	from, until time.Duration // within a frame
	timer       *clock.Timer
	air         *pipe
	meter       Meter
	sender      *Station      // whose packet is going out, or nil
	left        time.Duration // of that packet
	turn        int
}

// WiMAX makes m an 802.16 channel around the station named base.
func (m *Medium) WiMAX(bitrate int, period, downlink time.Duration, base string) {
	t := &tdd{Medium: m, bitrate: bitrate, period: period, base: base,
		downlink: subframe{until: downlink, meter: Meter{Part: "downlink", Unavailable: 1 - float64(downlink)/float64(period)}},
		uplink:   subframe{from: downlink, until: period, meter: Meter{Part: "uplink", Unavailable: float64(downlink) / float64(period)}}}
	for _, sub := range []*subframe{&t.downlink, &t.uplink} {
		sub.air, sub.timer = newPipe(m.clock, m.arrive), m.clock.Timer(func() { t.serve(sub) })
	}
	m.model = t
}

func (*tdd) attach(*Station)    {}
func (t *tdd) meters() []*Meter { return []*Meter{&t.downlink.meter, &t.uplink.meter} }
func (t *tdd) inTransit() int   { return t.downlink.air.packets.Len() + t.uplink.air.packets.Len() }

func (t *tdd) subframeOf(s *Station) *subframe {
	if s.Name == t.base {
		return &t.downlink
	}
	return &t.uplink
}

func (t *tdd) written(s *Station) {
	if sub := t.subframeOf(s); sub.sender == nil {
		t.serve(sub)
	}
}

// serve sends as much of one packet as the present subframe holds.
func (t *tdd) serve(sub *subframe) {
	now := t.clock.Now()
	if sub.sender != nil && sub.left == 0 {
		t.launch(sub.air, sub.sender.take(), now)
		sub.sender = nil
	}
	for i := 0; sub.sender == nil && i < len(t.stations); i++ {
		sub.turn = (sub.turn + 1) % len(t.stations)
		if s := t.stations[sub.turn]; s.outbox.Len() > 0 && t.subframeOf(s) == sub {
			sub.sender, sub.left = s, bitTime(8*len(s.outbox.At(0).Data), t.bitrate)
		}
	}
	if sub.sender == nil {
		return
	}
	phase := time.Duration(now % frame.Time(t.period))
	if phase < sub.from || phase >= sub.until {
		sub.timer.Set(now.Add((sub.from - phase + t.period) % t.period))
		return
	}
	span := min(sub.left, sub.until-phase)
	sub.left -= span
	sub.meter.occupy(now, now.Add(span))
	sub.timer.Set(now.Add(span))
}
