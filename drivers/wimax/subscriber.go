package wimax

import (
	"net/netip"

	"github.com/fieldgw/fieldgw/drivers/wimax/internal/mac"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/device/udp"
)

// recentMaps is how far behind a map's number may be to count as overtaken. One that is
// further off comes from a base that has restarted.
const recentMaps = 16

// subscriber sends frames only in the grants of its base, and asks for more when it is polled.
type subscriber struct {
	*radio
	toBase *station
	remote *udp.Remote

	// grants is the newest map, and arriving the one being read.
	grants, arriving grantMap
	heard, unused    bool
	// requested says by flow that the base takes it to have a backlog.
	requested [maxFlows]bool
}

func newSubscriber(r *radio) *subscriber {
	return &subscriber{radio: r, toBase: &r.stations[0], remote: udp.NewRemote(r.host, r.baseAt, r.listen)}
}

func (s *subscriber) Poll(now frame.Time) (frame.Time, error) {
	base := s.toBase
	next := s.remote.Poll(now, !s.peers.Up(base.peer))
	base.address = s.remote.Addr()
	if err := s.receive(now, s.take); err != nil {
		return 0, err
	}
	s.peers.Tick(now)
	if s.unused {
		s.unused = false
		s.useMap()
	}
	s.sendControl(base, base.address)
	s.flush()
	s.explain(base, s.remote.Err())
	return min(next, s.expireAt, s.peers.NextTick()), nil
}

func (s *subscriber) take(p *mac.PDU, from netip.AddrPort) {
	peer, flow, d := splitCID(p.CID)
	switch {
	case from != s.toBase.address:
		s.host.DropRx("unknown_sender", 1)
	case p.CID == mapCID:
		s.takeMap(s.wholeSDU(p))
	case p.CID == controlCID:
		s.deliver(s.wholeSDU(p))
	case peer == 0 || d != downlink:
		s.host.DropRx("unknown_cid", 1)
	default:
		for _, piece := range p.Pieces {
			s.deliver(s.reassemble(&s.toBase.receivers[flow], piece))
		}
	}
}

func (s *subscriber) deliver(sdu []byte) {
	if sdu != nil {
		s.peers.Receive(sdu)
	}
}

// takeMap keeps only the newest map, as the frames of earlier ones are over.
func (s *subscriber) takeMap(sdu []byte) {
	switch {
	case sdu == nil:
	case !s.arriving.decode(sdu):
		s.host.DropRx("bad_map", 1)
	case s.heard && s.grants.number-s.arriving.number < recentMaps:
		s.host.Count("maps_missed", 1)
	default:
		if s.unused {
			s.host.Count("maps_missed", 1)
		}
		s.grants, s.arriving, s.heard, s.unused = s.arriving, s.grants, true, true
	}
}

func (s *subscriber) useMap() {
	if s.grants.digest != s.digest {
		s.host.SetState(sdk.Down, "the base has other flows: frame, and each flow's name, class, grant and period, must be the same on both")
		return
	}
	s.host.SetState(sdk.Up, "")
	for _, g := range s.grants.grants {
		peer, flow, d := splitCID(g.cid)
		if peer == 0 || d != uplink || flow >= len(s.flows) {
			s.host.DropRx("bad_map", 1)
			continue
		}
		s.useUplinkGrant(flow, g.cid, int(min(g.bytes, mac.MaxRequest)))
	}
}

func (s *subscriber) useUplinkGrant(flow int, cid uint16, size int) {
	class, sender := s.flows[flow].class, &s.toBase.senders[flow]
	wanted := sender.backlog() // an ertPS flow expects to need as much again
	if size > 0 {
		s.host.Count("granted_bytes", uint64(size))
		s.host.Count("sent_bytes", uint64(s.useGrant(s.toBase, flow, cid, size)))
	}
	if class != ertPS {
		wanted = sender.backlog()
	}
	if class != ugs && (wanted > 0 || s.requested[flow] || class == ertPS && size > 0) {
		s.host.Count("bandwidth_requests", 1)
		s.put(s.toBase, s.toBase.address, &mac.PDU{CID: cid, Request: true, Aggregate: true, Bytes: wanted})
	}
	if s.requested[flow] = wanted > 0; class.periodic() {
		s.flush() // ahead of the bulk that may follow
	}
}

func (s *subscriber) Close() error {
	s.remote.Close()
	return s.radio.Close()
}
