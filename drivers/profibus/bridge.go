package profibus

import (
	"time"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/dp"
	"github.com/fieldgw/fieldgw/drivers/profibus/internal/fdl"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

const (
	announceEvery = time.Second
	listedMaster  = 0x80 // added to a master's address in a station list
)

// bridge is the mode sdn, on which the other two build. It forwards the telegrams
// that want no reply; the port's sender puts those of other segments on the bus.
type bridge struct {
	bystander
	port       *port
	announceAt frame.Time
	list       []byte
}

func newBridge(p *port) role {
	b := bridge{port: p, announceAt: frame.Never}
	if p.mode == modeRelay || p.acknowledgeSDA {
		b.announceAt = 0
	}
	switch p.mode {
	case modeRelay:
		return newRelay(b)
	case modeProxy:
		return newProxy(b)
	}
	return &b
}

func (b *bridge) heard(t *fdl.Telegram, now frame.Time) {
	p, known := b.port, &b.port.stations
	switch {
	case !t.IsRequest(), t.FC.Function() == fdl.FDLStatus, p.mode == modeProxy && dp.IsGlobalControl(t):
	case known.conflict(t.DA, now), known.conflict(t.SA, now):
		p.host.DropRx("address_conflict", 1)
	case known.local(t.DA, now), p.bus.Active && t.DA == p.bus.Address:
		p.host.Count("filtered_local", 1)
	case t.FC.WantsReply():
		if known.remote(t.DA, now) && !p.duty.serves(t.DA, now) {
			p.host.DropRx("needs_reply", 1)
		}
	case !known.learn && t.DA != fdl.Broadcast && !known.remote(t.DA, now):
		p.host.Count("filtered_unknown", 1)
	case p.dataOnly:
		p.deliver(event(idMessage, t, now))
	default:
		p.deliver(event(idTelegram, t, now))
	}
}

// alive reports whether another gateway has just listed the address, and it is not here too.
func (b *bridge) alive(address byte, now frame.Time) bool {
	known := &b.port.stations
	return now < known.at[address].aliveUntil && known.remote(address, now) && !known.conflict(address, now)
}

// take reads another gateway's station list.
func (b *bridge) take(o *sdk.Outgoing, now frame.Time) {
	if o.Has(frame.State) || o.ID != idStations {
		o.Drop("wrong_mode")
		return
	}
	known := &b.port.stations
	for _, entry := range o.Data {
		if address := entry &^ listedMaster; address <= fdl.MaxAddress {
			known.placeRemote(address, aliveFor, now)
			known.at[address].aliveUntil, known.at[address].remoteMaster = now.Add(aliveFor), entry&listedMaster != 0
		}
	}
	o.Sent()
}

// tick lists this segment's stations for the others. A port that cannot send has
// nothing to offer.
func (b *bridge) tick(now frame.Time) frame.Time {
	p := b.port
	if !p.bus.Active {
		return frame.Never
	}
	if now >= b.announceAt {
		b.announceAt, b.list = now.Add(announceEvery), b.list[:0]
		for a := range byte(fdl.Broadcast) {
			if !p.stations.heard(a, now) || !p.stations.local(a, now) {
				continue
			}
			if b.list = append(b.list, a); p.stations.at[a].master {
				b.list[len(b.list)-1] |= listedMaster
			}
		}
		if len(b.list) > 0 {
			p.deliver(frame.Frame{Bus: frame.PROFIBUS, ID: idStations, Data: b.list})
		}
	}
	return b.announceAt
}

func (b *bridge) report(s *sdk.Status, now frame.Time) {
	known := &b.port.stations
	if twice := known.list(func(a byte) bool { return known.conflict(a, now) }); len(twice) > 0 {
		warn(s, "the addresses %d are in use both here and on another segment; nothing is forwarded for them", twice)
	}
	remote := known.list(func(a byte) bool { return known.remote(a, now) })
	if s.Gauges["remote_stations"] = float64(len(remote)); len(remote) > 0 {
		note(s, "on other segments: %d", remote)
	}
}
