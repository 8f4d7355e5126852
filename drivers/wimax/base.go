package wimax

import (
	"net/netip"

	"github.com/fieldgw/fieldgw/drivers/internal/link"
	"github.com/fieldgw/fieldgw/drivers/wimax/internal/mac"
	"github.com/fieldgw/fieldgw/frame"
)

// baseStation begins each frame: it divides both directions among the connections, and
// sends each subscriber its grants and its downlink burst.
type baseStation struct {
	*radio
	up, down *scheduler
	number   uint64
	frameAt  frame.Time
	grants   grantMap
}

func newBase(r *radio) *baseStation {
	return &baseStation{radio: r, up: newScheduler(r.plan, uplink), down: newScheduler(r.plan, downlink), frameAt: r.host.Now()}
}

func (b *baseStation) Poll(now frame.Time) (frame.Time, error) {
	if err := b.receive(now, b.take); err != nil {
		return 0, err
	}
	b.peers.Tick(now)
	if now >= b.frameAt {
		b.runFrame()
		if b.frameAt = b.frameAt.Add(b.frame); b.frameAt <= now {
			b.host.Count("late_frames", 1)
			b.frameAt = now.Add(b.frame) // air time that has passed cannot be had again
		}
	}
	for i := range b.stations {
		s := &b.stations[i]
		b.sendControl(s, s.address)
		b.explain(s, nil)
	}
	b.flush()
	return min(b.frameAt, b.expireAt, b.peers.NextTick()), nil
}

func (b *baseStation) take(p *mac.PDU, from netip.AddrPort) {
	peer, flow, d := splitCID(p.CID)
	switch {
	case p.CID == controlCID:
		b.deliver(b.wholeSDU(p), from)
	case peer == 0 || int(peer) > len(b.stations) || flow >= len(b.flows) || d != uplink:
		b.host.DropRx("unknown_cid", 1)
	case from == b.stations[peer-1].address:
		b.takeUplink(p, &b.stations[peer-1], flow)
	case len(p.Pieces) == 1 && p.Pieces[0].Part == mac.Whole:
		b.deliver(p.Pieces[0].Data, from) // the link can tell whether the subscriber has moved
	default:
		b.host.DropRx("unknown_sender", 1)
	}
}

func (b *baseStation) takeUplink(p *mac.PDU, s *station, flow int) {
	if p.Request {
		b.host.Count("bandwidth_requests", 1)
		b.up.shares[s.peer-1][flow].request(p.Bytes, p.Aggregate)
	} else if p.Slip {
		b.host.Count("slips", 1)
	}
	for _, piece := range p.Pieces {
		b.deliver(b.reassemble(&s.receivers[flow], piece), s.address)
	}
}

func (b *baseStation) deliver(sdu []byte, from netip.AddrPort) {
	if sdu == nil {
		return
	}
	switch peer, verdict := b.peers.Receive(sdu); verdict {
	case link.Newest:
		b.stations[peer-1].address = from
	case link.Answer:
		b.sendControl(&b.stations[peer-1], from)
	}
}

func (b *baseStation) runFrame() {
	b.number++
	for i := range b.stations {
		s := &b.stations[i]
		present := b.peers.Up(s.peer) && s.address.IsValid()
		for flow := range b.flows {
			if !present {
				s.senders[flow].Reset()
			}
			b.up.shares[i][flow].active = present
			b.down.shares[i][flow] = share{active: present, wanted: s.senders[flow].backlog()}
		}
	}
	b.host.Count("granted_bytes", uint64(b.up.schedule(b.number)))
	b.down.schedule(b.number)
	// All periodic traffic leaves before any other, so one subscriber's bulk delays no other's.
	for _, periodic := range [...]bool{true, false} {
		for i := range b.stations {
			if b.up.shares[i][0].active {
				b.sendBurst(&b.stations[i], periodic)
			}
		}
		b.flush()
	}
}

func (b *baseStation) sendBurst(to *station, periodic bool) {
	if periodic {
		m := &b.grants
		m.number, m.digest, m.grants = uint32(b.number), b.digest, m.grants[:0]
		for flow, sh := range b.up.shares[to.peer-1] {
			if sh.granted > 0 || sh.polled {
				m.grants = append(m.grants, grant{transportCID(to.peer, flow, uplink), uint32(sh.granted)})
			}
		}
		b.message = m.append(b.message[:0])
		b.putMessage(to, to.address, mapCID)
	}
	for flow, sh := range b.down.shares[to.peer-1] {
		if sh.granted > 0 && b.flows[flow].class.periodic() == periodic {
			b.host.Count("sent_bytes", uint64(b.useGrant(to, flow, transportCID(to.peer, flow, downlink), sh.granted)))
		}
	}
}
