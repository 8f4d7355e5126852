package atm

import (
	"errors"
	"reflect"
	"time"

	"github.com/fieldgw/fieldgw/drivers/atm/internal/aal"
	"github.com/fieldgw/fieldgw/drivers/atm/internal/trunk"
	"github.com/fieldgw/fieldgw/drivers/internal/link"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

const (
	// maxLinkMessage fills 46 cells of AAL5, and holds the longest frame.
	maxLinkMessage = 2200
	// Frames that wait together share a message of up to batchCells, as one lost cell
	// costs the whole of it.
	batchCells = 10
	batchSize  = batchCells*48 - 8
	// cellHeaders is about what a short message gains from its trailer, padding and cell headers.
	cellHeaders = 48
	// messagesPerPoll lets the other peers, and what arrives, have their turn.
	messagesPerPoll = 16
)

type linkProfile struct{ *link.Config }

func readLink(c *sdk.Config, r *trunkReader) linkProfile {
	r.config.Limits.Size = maxLinkMessage
	return linkProfile{link.ReadConfig(c, r.readCircuit)}
}

func (p linkProfile) Info() sdk.PortInfo { return p.Config.Info(maxLinkMessage) }

func (p linkProfile) start(host *sdk.Host, config *trunk.Config, circuits *trunk.Trunk) sdk.Port {
	carrier := link.Carrier{
		Headers: cellHeaders, MessagePerFrame: true,
		Reserved: func(peer uint16, _ int) bool { return config.Circuits[peer-1].Rate > 0 },
	}
	for _, c := range config.Circuits {
		if c.Rate > 0 { // an acknowledgement waits behind a message
			carrier.Turnaround = max(carrier.Turnaround, 2*batchCells*time.Second/time.Duration(c.Rate))
		}
	}
	port := &linkPort{host: host, config: config, trunk: circuits, link: link.New(host, p.Config, carrier), peers: make([]linkPeer, len(config.Circuits))}
	port.receive = func(_ int, m aal.Message) { port.link.Receive(m.Data) }
	return port
}

// linkPort carries the link protocol's messages. Peer n has circuit n-1.
type linkPort struct {
	host    *sdk.Host
	config  *trunk.Config
	trunk   *trunk.Trunk
	link    *link.Link
	peers   []linkPeer
	receive func(int, aal.Message)
}

type linkPeer struct {
	message        []byte // made, but not yet taken by the circuit
	controlWasLast bool
	sendError      error
	explained      error
}

func (p *linkPort) Poll(now frame.Time) (frame.Time, error) {
	if err := p.trunk.Receive(now, p.receive); err != nil {
		return 0, err
	}
	p.link.Tick(now)
	again := frame.Never
	for i := range p.peers {
		if more := p.serve(i, now); more {
			again = now
		}
		p.explain(i)
	}
	next, err := p.trunk.Next()
	return min(next, again, p.link.NextTick()), err
}

// serve sends what the circuit takes, and says whether it stopped short of that.
func (p *linkPort) serve(circuit int, now frame.Time) (more bool) {
	peer := &p.peers[circuit]
	if p.trunk.Trouble(circuit) != nil {
		peer.message = peer.message[:0]
		return false
	}
	for range messagesPerPoll {
		if len(peer.message) == 0 && p.trunk.Ready(circuit, now) {
			peer.message = p.nextMessage(circuit, now)
		}
		if len(peer.message) == 0 {
			return false
		}
		err := p.trunk.Send(circuit, aal.Message{Data: peer.message}, now)
		if errors.Is(err, trunk.ErrBusy) {
			return false
		}
		if peer.message, peer.sendError = peer.message[:0], err; err != nil {
			p.host.Count("send_errors", 1) // the link repairs its frames, or counts them
			return false
		}
	}
	return true
}

// nextMessage lets control messages and frames take turns, and keeps the former short on
// a circuit with a cell rate. The guarantee of Service rests on both.
func (p *linkPort) nextMessage(circuit int, now frame.Time) []byte {
	peer, controlSize := &p.peers[circuit], batchSize
	if p.config.Circuits[circuit].Rate > 0 {
		controlSize = link.MinBudget
	}
	b := peer.message
	for range 2 {
		if peer.controlWasLast = !peer.controlWasLast; peer.controlWasLast {
			b = p.link.Next(b, uint16(circuit+1), link.Control, controlSize, now)
		} else if b = p.link.Next(b, uint16(circuit+1), 0, batchSize, now); len(b) == 0 {
			b = p.link.Next(b, uint16(circuit+1), 0, maxLinkMessage, now) // a long frame may be next
		}
		if len(b) > 0 {
			break
		}
	}
	return b
}

func (p *linkPort) explain(circuit int) {
	peer, cause := &p.peers[circuit], p.trunk.Trouble(circuit)
	if cause == nil {
		cause = peer.sendError
	}
	if errors.Is(cause, peer.explained) {
		return
	}
	var reason string
	if peer.explained = cause; cause != nil {
		reason = cause.Error()
	}
	p.link.Explain(uint16(circuit+1), reason)
}

// Update takes new keys and timers. Other changes restart the port.
func (p *linkPort) Update(changed sdk.Plan) bool {
	next := changed.(interface{ base() *plan }).base()
	profile, ok := next.profile.(linkProfile)
	return ok && reflect.DeepEqual(&next.trunk, p.config) && p.link.Update(profile.Config)
}

func (p *linkPort) Report(s *sdk.Status) {
	p.link.Report(s)
	for i, c := range p.config.Circuits {
		if s.Peers[i].Address = c.String(); c.Remote.IsSet() {
			s.Peers[i].Address += " at " + c.Remote.String()
		}
	}
}

// Finish waits until the last frames have arrived.
func (p *linkPort) Finish(frame.Time) bool { return p.link.Settled() }

func (p *linkPort) Close() error {
	p.link.Close()
	return p.trunk.Close()
}
