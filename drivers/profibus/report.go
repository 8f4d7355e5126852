package profibus

import (
	"fmt"
	"time"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/fdl"
	"github.com/fieldgw/fieldgw/sdk"
)

// adapterDelay is what a USB adapter can add to a reply, there and back, unseen from here.
const adapterDelay = 2 * time.Millisecond

func note(s *sdk.Status, format string, args ...any) {
	s.Notes = append(s.Notes, fmt.Sprintf(format, args...))
}

// warn is note for what needs attention. The first becomes the port's reason.
func warn(s *sdk.Status, format string, args ...any) {
	if note(s, format, args...); s.State == sdk.Up {
		s.State, s.Reason = sdk.Degraded, s.Notes[len(s.Notes)-1]
	}
}

func micros(d time.Duration) float64 { return float64(d.Microseconds()) }

func (p *port) Report(s *sdk.Status) {
	now := p.host.Now()
	s.Notes, s.Warnings = append(s.Notes, p.notes...), append(s.Warnings, p.warnings...)
	switch {
	case !p.bus.Active:
	case p.station.Duplicate(now):
		warn(s, "the port keeps silent: another station has its address %d (or the adapter echoes, and echo is off)", p.bus.Address)
	case !p.station.InRing():
		note(s, "not in the token ring yet; other masters look for new ones only up to their HSA")
	default:
		s.Gauges["masters"], s.Gauges["token_rotation_us"] = float64(len(p.station.Masters())), micros(p.station.Rotation())
	}
	p.duty.report(s, now)
	masters := p.stations.list(func(a byte) bool { return p.stations.heard(a, now) && p.stations.at[a].master })
	slaves := p.stations.list(func(a byte) bool { return p.stations.heard(a, now) && !p.stations.at[a].master })
	if s.Gauges["live_stations"] = float64(len(masters) + len(slaves)); len(masters)+len(slaves) > 0 {
		note(s, "live list: masters %d, slaves %d", masters, slaves)
	}
	p.reportReplies(s)
}

// reportReplies advises twice the slowest reply seen. The port's own replies have
// still to cross the adapter; those of others already have.
func (p *port) reportReplies(s *sdk.Status) {
	slot, needed := p.bus.Bits(p.bus.Slot), time.Duration(0)
	s.Gauges["slot_time_us"] = micros(slot)
	show := func(gauge, whose string, h *sdk.Histogram, unseen time.Duration) {
		if h.Count() == 0 {
			return
		}
		median, p99, slowest := h.Quantile(0.5), h.Quantile(0.99), h.Quantile(1)
		s.Gauges[gauge+"_p50_us"], s.Gauges[gauge+"_p99_us"], s.Gauges[gauge+"_max_us"] = micros(median), micros(p99), micros(slowest)
		note(s, "%s replies: half within %v, 99 %% within %v, the slowest after %v; the slot time is %v",
			whose, median, p99, slowest, slot.Round(time.Microsecond))
		needed = max(needed, 2*slowest+unseen, 1)
	}
	show("own_reply", "this port's", &p.station.OwnReplies, adapterDelay)
	var allowed time.Duration // a master waits that long in addition to the slot time
	if p.bus.Active {
		allowed = p.bus.ReceiveDelay
	}
	show("other_reply", "other stations'", &p.station.OtherReplies, -allowed)
	if needed == 0 {
		return
	}
	bits := p.bus.InBits(needed) + fdl.SlotMargin
	advised := min(max(bits, p.bus.MaxTSDR+fdl.SlotMargin), fdl.MaxSlotBits)
	switch s.Gauges["advised_slot_bits"] = float64(advised); {
	case bits > fdl.MaxSlotBits:
		note(s, "advice: even the longest slot time, slot_bits = %d, leaves too little margin; use a lower rate", advised)
	case advised > p.bus.Slot:
		note(s, "advice: set slot_bits = %d, here and in every master of the segment", advised)
	default:
		note(s, "advice: the slot time is long enough; slot_bits = %d would do", advised)
	}
}
