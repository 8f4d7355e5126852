package profibus

import (
	"fmt"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/dp"
	"github.com/fieldgw/fieldgw/drivers/profibus/internal/fdl"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// proxy is both halves of the DP proxy. Its near half imitates the slaves of other
// segments for a master on this one; its far half, which needs an address, is the
// real master of this segment's slaves on behalf of a master elsewhere.
type proxy struct {
	bridge
	epoch, sequence uint32
	encoded         []byte

	near       []*nearSlave
	nearAt     [fdl.Broadcast + 1]*nearSlave
	far        []*farSlave
	farAt      [fdl.Broadcast + 1]*farSlave
	currentFar int
	finishing  bool
}

func newProxy(b bridge) *proxy {
	p := b.port
	x := &proxy{bridge: b, epoch: incarnation(p.host.Now())}
	if p.bus.Active {
		p.stations.found = x.adopt
		for _, address := range p.local {
			x.adopt(address, p.host.Now())
		}
	}
	return x
}

// adopt has the far half look at a station of this segment.
func (x *proxy) adopt(address byte, now frame.Time) {
	if known := &x.port.stations; x.farAt[address] == nil && known.local(address, now) && !known.at[address].master {
		x.farAt[address] = &farSlave{proxy: x, poller: dp.Poller{Master: x.port.bus.Address, Address: address}}
		x.far = append(x.far, x.farAt[address])
	}
}

func (x *proxy) send(f frame.Frame, m proxyMessage, now frame.Time) {
	x.sequence++
	m.epoch, m.sequence = x.epoch, x.sequence
	x.encoded = m.append(x.encoded[:0])
	f.Bus, f.ID, f.Priority, f.Entered, f.Data = frame.PROFIBUS, m.phase.frameID(), highPriority, now, x.encoded
	if m.phase < callRequest { // one slave may have several calls under way
		f.Order = frame.Newest
	}
	x.port.deliver(f)
}

func (x *proxy) take(o *sdk.Outgoing, now frame.Time) {
	var m proxyMessage
	reason := ""
	switch {
	case o.Has(frame.State) || o.ID != idOrder && o.ID != idReport && o.ID != idCall && o.ID != idAnswer:
		x.bridge.take(o, now)
		return
	case !m.parse(o.Data) || o.ID != m.phase.frameID() || o.Src > fdl.MaxAddress:
		reason = "bad_message"
	case o.ID == idReport:
		reason = x.takeReport(&m, &o.Frame, now)
	case o.ID == idAnswer && x.nearAt[o.Src] == nil:
		reason = "unknown_slave"
	case o.ID == idAnswer:
		reason = x.nearAt[o.Src].takeAnswer(&m)
	case x.farAt[o.Dst] == nil:
		reason = "not_local"
	case o.ID == idCall:
		reason = x.farAt[o.Dst].takeCall(&m, &o.Frame, now)
	default:
		reason = x.farAt[o.Dst].obey(&m, &o.Frame, now)
	}
	if reason != "" {
		o.Drop(reason)
	} else {
		o.Sent()
	}
}

func (x *proxy) takeReport(m *proxyMessage, f *frame.Frame, now frame.Time) (reason string) {
	address, p := byte(f.Src), x.port
	if p.stations.at[address].fixedLocal || p.bus.Active && address == p.bus.Address {
		return "address_conflict"
	}
	if p.stations.placeRemote(address, aliveFor, now); !p.stations.remote(address, now) {
		return "unknown_slave"
	}
	if x.nearAt[address] == nil {
		n := &nearSlave{proxy: x, address: address, watched: watched{host: p.host, subject: fmt.Sprintf("remote slave %d", address)}}
		n.slave.Device = n
		x.near, x.nearAt[address] = append(x.near, n), n
	}
	return x.nearAt[address].learn(m, f, now)
}

func (x *proxy) heard(t *fdl.Telegram, now frame.Time) {
	if x.bridge.heard(t, now); !dp.IsGlobalControl(t) {
		return
	}
	for _, n := range x.near {
		if t.DA == n.address || t.DA == fdl.Broadcast {
			n.slave.Control(t, now)
		}
	}
}

func (x *proxy) serves(address byte, now frame.Time) bool {
	if n := x.nearAt[address]; n != nil && n.online(now) {
		return true
	}
	return x.port.acknowledgeSDA && x.alive(address, now) && x.port.stations.at[address].remoteMaster
}

func (x *proxy) rests(address byte, now frame.Time) bool {
	return x.farAt[address] != nil && now < x.farAt[address].restUntil
}

func (x *proxy) answer(t *fdl.Telegram, now frame.Time) fdl.Answer {
	if n := x.nearAt[t.DA]; n != nil && n.online(now) {
		answer := n.answer(t, now)
		answer.Until = min(answer.Until, n.onlineUntil)
		return answer
	}
	if !t.FC.IsSDA() || !x.serves(t.DA, now) {
		return x.bridge.answer(t, now)
	}
	x.port.deliver(event(idMessage, t, now))
	return fdl.Answer{Reply: fdl.Telegram{Start: fdl.SC}}
}

func (x *proxy) next(job *fdl.Job, visit uint32, _ bool, now frame.Time) bool {
	for range x.far {
		if x.currentFar %= len(x.far); x.far[x.currentFar].next(job, visit, now) {
			return true
		}
		x.currentFar++
	}
	return false
}

func (x *proxy) confirm(outcome fdl.Outcome, reply *fdl.Telegram, now frame.Time) {
	f := x.far[x.currentFar]
	if outcome == fdl.Sent { // a Global_Control; the slave keeps its turn
		return
	}
	if x.currentFar++; outcome != fdl.Aborted {
		f.confirm(reply, now)
	}
	if address := f.poller.Address; outcome == fdl.Silent && !x.port.stations.local(address, now) {
		x.far, x.farAt[address] = slices.DeleteFunc(x.far, func(other *farSlave) bool { return other == f }), nil
	}
}

// farCycle is how long the far half may need to come round to a slave, with one
// other slave failing and one GAP poll; or longer, if the token has just taken longer.
func (x *proxy) farCycle() time.Duration {
	bus := &x.port.bus
	bits := bus.TokenBits() + (bus.Retries+2)*bus.UnansweredBits(0)
	for _, f := range x.far {
		bits += bus.CycleBits(f.poller.Sizes.Outputs, f.poller.Sizes.Inputs)
	}
	return max(bus.Bits(bits), x.port.station.Rotation())
}

func (x *proxy) tick(now frame.Time) frame.Time {
	next := x.bridge.tick(now)
	for _, n := range x.near {
		next = min(next, n.tick(now))
	}
	for _, f := range x.far {
		next = min(next, f.tick(now))
	}
	return next
}

// finish has the far half clear its slaves. The near half only has to fall silent.
func (x *proxy) finish(now frame.Time) (done bool) {
	x.finishing, done = true, true
	for _, f := range x.far {
		if f.state == serving {
			f.end("the port is closing, so its outputs were cleared", now)
		}
		done = done && f.state < serving
	}
	return done
}

func (x *proxy) close(now frame.Time) {
	for _, n := range x.near {
		n.slave.Reset(0, "", now)
		n.tick(now)
	}
	for _, f := range x.far {
		f.withdraw(now)
	}
}

func (x *proxy) report(s *sdk.Status, now frame.Time) {
	x.bridge.report(s, now)
	exchanging := 0
	for _, n := range x.near {
		exchanging += n.report(s, now)
	}
	for _, f := range x.far {
		exchanging += f.report(s)
	}
	s.Gauges["slaves_exchanging"] = float64(exchanging)
}
