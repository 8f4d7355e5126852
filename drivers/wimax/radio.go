package wimax

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/drivers/internal/link"
	"github.com/fieldgw/fieldgw/drivers/wimax/internal/mac"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/device/udp"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

// minPatience is the least time that a begun SDU waits for its next fragment.
const minPatience = 100 * time.Millisecond

// radio is what both roles have: the link above, the connections, and the socket below.
// Each link message is one SDU.
type radio struct {
	*plan
	host     *sdk.Host
	conn     medium.Conn
	peers    *link.Link
	stations []station // by peer, from 0
	now      frame.Time

	inbox    [udp.Batch]medium.Packet
	in       mac.PDU
	patience time.Duration
	expireAt frame.Time // no later than the first begun SDU's end of patience

	// datagram is being filled for to.
	datagram [1]medium.Packet
	to       *station
	out      mac.PDU
	message  []byte
}

// station is the other end of some connections.
type station struct {
	peer      uint16
	address   netip.AddrPort
	sendError error
	senders   []sender // by flow
	receivers [maxFlows]receiver
}

// sender is the mac.Source of its own Sender.
type sender struct {
	mac.Sender
	radio *radio
	peer  uint16
	flow  int
}

type receiver struct {
	mac.Receiver
	until frame.Time
}

func newRadio(p *plan, host *sdk.Host, conn medium.Conn) *radio {
	r := &radio{plan: p, host: host, conn: conn, patience: minPatience, expireAt: frame.Never}
	r.peers = link.New(host, p.link, link.Carrier{Classes: len(p.flows), Turnaround: p.frame, Reserved: func(_ uint16, class int) bool {
		return p.flows[class].class != bestEffort
	}})
	r.stations = make([]station, len(p.link.Peers))
	for i := range r.stations {
		s := &r.stations[i]
		s.peer = uint16(i + 1)
		for n, f := range p.flows {
			s.senders = append(s.senders, sender{Sender: mac.Sender{PDU: *f.pattern(p.sends())}, radio: r, peer: s.peer, flow: n})
			r.patience = max(r.patience, 3*time.Duration(f.every)*p.frame)
		}
	}
	return r
}

// receive passes each good PDU that has arrived to take. It reads a whole backlog, short
// of a flood: after a stall, the newest map and what the link's timers miss are at its end.
func (r *radio) receive(now frame.Time, take func(p *mac.PDU, from netip.AddrPort)) error {
	const mostReads = 16
	r.now = now
	for range mostReads {
		n, err := r.conn.Read(r.inbox[:])
		for i := range n {
			r.decodeBurst(&r.inbox[i], take)
		}
		if err != nil {
			return err
		} else if n < len(r.inbox) {
			break
		}
	}
	if now >= r.expireAt {
		r.expireFragments()
	}
	return nil
}

func (r *radio) decodeBurst(packet *medium.Packet, take func(p *mac.PDU, from netip.AddrPort)) {
	for burst := packet.Data; mac.More(burst); {
		var damage error
		if burst, damage = r.in.Decode(burst, r.base); damage != nil {
			r.host.DropRx(dropReason(damage), 1)
		} else if r.in.CID != mac.PaddingCID {
			take(&r.in, packet.Addr)
		}
	}
}

func dropReason(err error) string {
	switch {
	case errors.Is(err, mac.ErrHCS):
		return "bad_hcs"
	case errors.Is(err, mac.ErrCRC):
		return "bad_crc"
	case errors.Is(err, mac.ErrLength):
		return "bad_length"
	case errors.Is(err, mac.ErrSubheader):
		return "bad_subheader"
	}
	return "unsupported"
}

// reassemble returns the SDU that a piece completes, or nil.
func (r *radio) reassemble(c *receiver, piece mac.Piece) []byte {
	sdu, lost := c.Take(piece)
	if lost {
		r.host.DropRx("fragment_lost", 1)
	}
	if c.Begun() {
		c.until = r.now.Add(r.patience)
		r.expireAt = min(r.expireAt, c.until)
	}
	return sdu
}

func (r *radio) expireFragments() {
	r.expireAt = frame.Never
	for i := range r.stations {
		for j := range r.stations[i].receivers {
			if c := &r.stations[i].receivers[j]; c.Begun() && r.now >= c.until {
				c.Abandon()
				r.host.DropRx("fragment_timeout", 1)
			} else if c.Begun() {
				r.expireAt = min(r.expireAt, c.until)
			}
		}
	}
}

// wholeSDU returns the content of a PDU that is neither a request, cut nor packed, or nil.
func (r *radio) wholeSDU(p *mac.PDU) []byte {
	if len(p.Pieces) != 1 || p.Pieces[0].Part != mac.Whole {
		r.host.DropRx("bad_subheader", 1)
		return nil
	}
	return p.Pieces[0].Data
}

func (s *sender) Next(b []byte, size int) []byte {
	return s.radio.peers.Next(b, s.peer, s.flow, size, s.radio.now)
}

func (s *sender) Least() int {
	least, _ := s.radio.peers.Pending(s.peer, s.flow, s.radio.now)
	return least
}

// backlog returns the size of a grant that would take all that waits.
func (s *sender) backlog() int {
	_, all := s.radio.peers.Pending(s.peer, s.flow, s.radio.now)
	if all += s.Unsent(); all == 0 {
		return 0
	}
	perPDU := s.PDU.Overhead() + 2*mac.PackingSize
	return min(all+(all/(maxDatagram-perPDU)+1)*perPDU, mac.MaxRequest)
}

// shed drops the frames of a periodic flow whose last fragment would leave after their
// deadline. The link allows for the path, but knows nothing of the grants, and an
// overloaded queue's first frame is always about to expire.
func (s *sender) shed() {
	r := s.radio
	queue, f := r.host.ClassQueue(s.peer, s.flow), &r.flows[s.flow]
	for head := queue.Peek(r.now); head != nil && f.class.periodic(); head = queue.Peek(r.now) {
		furtherGrants := (r.link.Overhead() + len(head.Data)) / (f.grant - s.PDU.Overhead())
		if !head.Expired(r.now.Add(time.Duration(furtherGrants*f.every) * r.frame)) {
			return
		}
		queue.Take(r.now).Drop("expired")
	}
}

// useGrant sends up to size bytes of PDUs on a connection, and returns how many it sent.
func (r *radio) useGrant(to *station, flow int, cid uint16, size int) (used int) {
	s := &to.senders[flow]
	s.PDU.CID = cid
	for {
		s.shed()
		room, cutAbove := min(size-used, maxDatagram), maxDatagram-s.PDU.Overhead()
		if used == 0 && s.Unsent() == 0 {
			cutAbove = 0 // or a frame that is longer than its flow's grants would never leave
		}
		length := s.Fill(s, room, cutAbove)
		if length == 0 {
			return used
		}
		if used += length; s.PDU.GrantManagement {
			s.PDU.Slip = s.backlog() > size-used
		}
		if s.PDU.Pieces[0].Part != mac.Whole {
			r.host.Count("fragments_sent", 1)
		}
		r.put(to, to.address, &s.PDU)
	}
}

// sendControl sends the link's handshakes, heartbeats and acknowledgements. They wait for
// no grant: a subscriber has none until they have been exchanged.
func (r *radio) sendControl(to *station, address netip.AddrPort) {
	for address.IsValid() {
		r.message = r.peers.Next(r.message[:0], to.peer, link.Control, maxDatagram-r.out.Overhead(), r.now)
		if len(r.message) == 0 {
			return
		}
		r.putMessage(to, address, controlCID)
	}
}

func (r *radio) putMessage(to *station, address netip.AddrPort, cid uint16) {
	r.out = mac.PDU{CID: cid, Pieces: append(r.out.Pieces[:0], mac.Piece{Data: r.message})}
	r.put(to, address, &r.out)
}

// put adds a PDU to the datagram, or starts the next one with it.
func (r *radio) put(to *station, address netip.AddrPort, p *mac.PDU) {
	d := &r.datagram[0]
	if to != r.to || address != d.Addr || len(d.Data)+p.Length() > maxDatagram {
		r.flush()
	}
	r.to, d.Addr, d.Data = to, address, p.Append(d.Data)
}

// flush sends the datagram. One that the socket does not take has missed its grant, and
// the link repairs it like any other loss.
func (r *radio) flush() {
	d := &r.datagram[0]
	if len(d.Data) == 0 {
		return
	}
	n, err := r.conn.Write(r.datagram[:])
	if d.Data = d.Data[:0]; n == 0 {
		r.host.Count("send_errors", 1)
	}
	r.to.sendError = err
}

// explain tells the link why a peer cannot be reached, if the reason is known here.
func (r *radio) explain(s *station, err error) {
	if err == nil {
		err = s.sendError
	}
	if err == nil || r.peers.Up(s.peer) {
		r.peers.Explain(s.peer, "")
	} else {
		r.peers.Explain(s.peer, "cannot send to it: "+err.Error())
	}
}

// Report implements sdk.Reporter.
func (r *radio) Report(status *sdk.Status) {
	r.peers.Report(status)
	for i, s := range r.stations {
		if s.address.IsValid() {
			status.Peers[i].Address = s.address.String()
		}
	}
}

// Update implements sdk.Updater. It takes new keys, timers and matches.
func (r *radio) Update(next sdk.Plan) bool {
	p, ok := next.(*plan)
	sameLimit := func(a, b flow) bool { return a.maxGrant == b.maxGrant }
	if !ok || p.cell != r.cell || !slices.EqualFunc(p.flows, r.flows, sameLimit) || !r.peers.Update(p.link) {
		return false
	}
	r.plan = p
	return true
}

// Finish implements sdk.Finisher. It waits until the last frames have arrived.
func (r *radio) Finish(frame.Time) bool { return r.peers.Settled() }

func (r *radio) Close() error {
	r.peers.Close()
	return r.conn.Close()
}
