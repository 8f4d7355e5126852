package wlan

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/fieldgw/fieldgw/drivers/internal/link"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/device/udp"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

// maxBacklogs is for how many polls a flood can put off the timers.
const maxBacklogs = 16

// port wraps the link's messages into datagrams, and knows where each peer is.
type port struct {
	host     *sdk.Host
	plan     *plan
	conn     medium.Conn
	link     *link.Link
	stations []station // by peer
	backlogs int       // polls in a row that left datagrams unread
	turn     int       // the station that is served next

	mac      mac
	header   []byte
	budget   int
	sequence uint16
	annex    canAnnex
	message  []byte

	inbox [udp.Batch]medium.Packet
	// outbox[written:filled] wait for the socket, and were made for the stations in sentTo.
	outbox          [udp.Batch]medium.Packet
	sentTo          [udp.Batch]*station
	written, filled int
}

// station is a peer as the network sees it.
type station struct {
	peer     uint16
	mac      mac
	sequence uint8
	sendAt   frame.Time     // frames wait until then
	remote   *udp.Remote    // nil for a peer that calls in
	learned  netip.AddrPort // where that one last spoke from
	// sendError and shownError are the last failure to send, and what the link was told.
	sendError, shownError error
}

func (s *station) address() netip.AddrPort {
	if s.remote != nil {
		return s.remote.Addr()
	}
	return s.learned
}

func (p *plan) OpenOn(host *sdk.Host, conn medium.Conn) (sdk.Port, error) {
	w := &port{
		host: host, plan: p, conn: conn, mac: macOf(frame.GatewayID(p.link.Gateway)),
		header: carrierHeaders[p.framing], budget: p.budget(), annex: canAnnex{space: make([]byte, maxAnnex)},
	}
	w.link = link.New(host, p.link, link.Carrier{Annex: &w.annex, Headers: udpOverIPv4 + len(w.header) + dot11Size + snapSize})
	for i, peer := range p.link.Peers {
		w.stations = append(w.stations, station{peer: uint16(i + 1), mac: macOf(frame.GatewayID(peer.Name))})
		w.follow(&w.stations[i], p.endpoints[i])
	}
	return w, nil
}

func (w *port) follow(s *station, endpoint udp.Endpoint) {
	if s.remote != nil {
		s.remote.Close()
	}
	if s.remote = nil; endpoint.IsSet() {
		s.remote = udp.NewRemote(w.host, endpoint, w.plan.socket.Listen)
	}
}

func (w *port) Poll(now frame.Time) (frame.Time, error) {
	n, err := w.conn.Read(w.inbox[:])
	if err != nil {
		return 0, err
	}
	for i := range n {
		w.receive(&w.inbox[i], now)
	}
	// After a stall, the repairs and heartbeats that the timers miss may be in the socket.
	if w.backlogs++; n < len(w.inbox) || w.backlogs > maxBacklogs {
		w.backlogs = 0
		w.link.Tick(now)
	}
	next := frame.Never
	for i := range w.stations {
		if s := &w.stations[i]; s.remote != nil {
			next = min(next, s.remote.Poll(now, !w.link.Up(s.peer)))
		}
	}
	err = w.send(now)
	for i := range w.stations {
		s := &w.stations[i]
		if w.explain(s); s.sendAt > now {
			if waiting, _ := w.link.Pending(s.peer, 0, now); waiting > 0 {
				next = min(next, s.sendAt)
			}
		}
	}
	return min(next, w.link.NextTick()), err
}

func (w *port) receive(packet *medium.Packet, now frame.Time) {
	w.annex.clear()
	etherType, message, drop := unwrap(packet.Data)
	if etherType == etherTypeAVTP {
		message, drop = w.annex.readNTSCF(message)
	} else if drop == "" && etherType != etherTypeLink {
		drop = dropForeign
	}
	if drop != "" {
		w.host.DropRx(drop, 1)
		return
	}
	peer, verdict := w.link.ReceiveAt(message, packet.At, now)
	if verdict == link.Refused || w.stations[peer-1].remote != nil {
		return // a configured address is never overruled
	}
	switch s := &w.stations[peer-1]; {
	case verdict == link.Newest && s.learned != packet.Addr:
		if s.learned.IsValid() {
			w.host.Count("address_changes", 1)
		}
		s.learned = packet.Addr
	case verdict == link.Answer && w.filled < len(w.outbox):
		w.compose(s, link.Control, packet.Addr, now)
	}
}

// send serves the stations in turn, a datagram each, until nothing is left or the socket
// is full. Frames then stay in their queues, where deadline and priority still act.
func (w *port) send(now frame.Time) error {
	for idle := 0; ; {
		busy := w.written < w.filled
		for !busy && idle < len(w.stations) && w.filled < len(w.outbox) {
			s := &w.stations[w.turn]
			w.turn = (w.turn + 1) % len(w.stations)
			if to := s.address(); to.IsValid() && (w.composeFrames(s, to, now) || w.compose(s, link.Control, to, now)) {
				idle = 0
			} else {
				idle++
			}
		}
		if err := w.flush(); err != nil || w.filled > 0 || idle == len(w.stations) {
			return err
		}
	}
}

func (w *port) composeFrames(s *station, to netip.AddrPort, now frame.Time) bool {
	if now < s.sendAt || !w.compose(s, 0, to, now) {
		return false
	}
	s.sendAt = now.Add(w.plan.interval)
	return true
}

// compose puts the station's next message of a class in the outbox, if there is one.
func (w *port) compose(s *station, class int, to netip.AddrPort, now frame.Time) bool {
	w.annex.clear()
	if w.message = w.link.Next(w.message[:0], s.peer, class, w.budget, now); len(w.message) == 0 {
		return false
	}
	w.sequence++
	b := append(w.outbox[w.filled].Data[:0], w.header...)
	if len(w.annex.messages) == 0 {
		b = appendDot11(b, s.mac, w.mac, w.sequence, etherTypeLink)
	} else {
		s.sequence++
		b = w.annex.appendNTSCF(appendDot11(b, s.mac, w.mac, w.sequence, etherTypeAVTP), w.mac, s.peer, s.sequence)
	}
	w.outbox[w.filled], w.sentTo[w.filled] = medium.Packet{Data: append(b, w.message...), Addr: to, DSCP: w.plan.marks[w.link.Urgency()]}, s
	w.filled++
	return true
}

// flush leaves the outbox empty unless the socket is full. A datagram that the kernel
// refuses is as good as lost on the way, and the link deals with it so.
func (w *port) flush() error {
	for w.written < w.filled {
		n, err := w.conn.Write(w.outbox[w.written:w.filled])
		for _, s := range w.sentTo[w.written : w.written+n] {
			s.sendError = nil
		}
		if w.written += n; udp.Lost(err) {
			return fmt.Errorf("interface %s: %w", w.plan.socket.Interface, err)
		} else if err != nil {
			w.host.Count("send_errors", 1)
			w.sentTo[w.written].sendError = err
			w.written++
		} else if w.written < w.filled {
			return nil
		}
	}
	w.written, w.filled = 0, 0
	return nil
}

// explain tells the link what keeps datagrams from leaving, when that changes.
func (w *port) explain(s *station) {
	err := s.sendError
	if s.remote != nil && s.remote.Err() != nil && err == nil {
		err = s.remote.Err()
	}
	if errors.Is(err, s.shownError) {
		return
	}
	if s.shownError = err; err == nil {
		w.link.Explain(s.peer, "")
	} else {
		w.link.Explain(s.peer, "cannot send to it: "+err.Error())
	}
}

func (w *port) Report(status *sdk.Status) {
	w.link.Report(status)
	for i := range w.stations {
		if address := w.stations[i].address(); address.IsValid() {
			status.Peers[i].Address = address.String()
		}
	}
}

// Update takes new keys, timers, framing and peers' addresses. A new socket needs a restart.
func (w *port) Update(next sdk.Plan) bool {
	p, ok := next.(*plan)
	if !ok || p.socket != w.plan.socket || !w.link.Update(p.link) {
		return false
	}
	for i, endpoint := range p.endpoints {
		if endpoint != w.plan.endpoints[i] {
			w.follow(&w.stations[i], endpoint)
		}
	}
	w.plan, w.header, w.budget = p, carrierHeaders[p.framing], p.budget()
	return true
}

// Finish waits until the last frames have arrived.
func (w *port) Finish(frame.Time) bool { return w.link.Settled() }

func (w *port) Close() error {
	w.link.Close()
	for i := range w.stations {
		w.follow(&w.stations[i], udp.Endpoint{})
	}
	return w.conn.Close()
}
