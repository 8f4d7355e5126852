package profibus

import (
	"github.com/fieldgw/fieldgw/drivers/profibus/internal/fdl"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// relay sends each request for a remote station across, and lets the master wait for
// the real reply. Retries stay on this bus: the station answers them from memory.
type relay struct {
	bridge
	number  uint32
	awaited [fdl.Broadcast]struct {
		number uint32
		until  frame.Time
	}
	parsed fdl.Telegram
}

func newRelay(b bridge) *relay {
	r := &relay{bridge: b, number: incarnation(b.port.host.Now())}
	b.port.stations.found = func(_ byte, now frame.Time) { r.announceAt = now }
	return r
}

func (r *relay) serves(address byte, now frame.Time) bool { return r.alive(address, now) }

func (r *relay) answer(t *fdl.Telegram, now frame.Time) fdl.Answer {
	p := r.port
	if p.bus.Active && t.DA == p.bus.Address {
		return r.bridge.answer(t, now)
	}
	attempts := 1 + p.bus.Retries
	if t.FC&fdl.FCV == 0 { // it will not be repeated
		attempts = 1
	}
	r.number++
	f := event(idRequest, t, now)
	f.Aux, f.Deadline = r.number, now.Add(p.bus.Bits(attempts*(len(t.Raw)*fdl.CharacterBits+p.bus.Slot))-p.doubt)
	r.awaited[t.DA].number, r.awaited[t.DA].until = f.Aux, f.Deadline
	p.deliver(f)
	return fdl.Answer{Later: true, Until: f.Deadline}
}

func (r *relay) take(o *sdk.Outgoing, now frame.Time) {
	if o.Has(frame.State) || o.ID != idReply {
		r.bridge.take(o, now)
		return
	}
	t := &r.parsed
	if t.ParseWhole(o.Data) != nil || !t.IsReply() || o.Src > fdl.MaxAddress || t.Start != fdl.SC && uint32(t.SA) != o.Src {
		o.Drop("bad_telegram")
		return
	}
	awaited := &r.awaited[o.Src]
	if awaited.number != o.Aux || now > awaited.until {
		o.Drop("late_reply")
		return
	}
	awaited.until = 0
	r.port.station.Complete(byte(o.Src), o.Data, deadlineOf(&o.Frame, now))
	o.Sent()
}
