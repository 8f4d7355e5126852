package atm

import (
	"errors"
	"fmt"
	"slices"

	"github.com/fieldgw/fieldgw/drivers/atm/internal/aal"
	"github.com/fieldgw/fieldgw/drivers/atm/internal/trunk"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// Between a translating bridge and plain nodes, a message is a station number and up to
// 256 bytes. AAL5 has the number as its first byte, AAL3/4 as its MID. An empty message
// is a probe, a reply or a receipt, by who sends which number.
const (
	maxStationMessage = 1 + 256
	// maxOwed is how many empty messages may wait for one circuit.
	maxOwed = 512

	everyCircuit = -1
)

// addressing gives the parts of a WorldFIP address that do not cross.
type addressing struct{ lsap, segment uint8 }

func (a addressing) of(station uint8) uint32 {
	return uint32(a.lsap)<<16 | uint32(station)<<8 | uint32(a.segment)
}

func stationOf(address uint32) uint8 { return uint8(address >> 8) }

// role is what tells a bridge from a node.
type role interface {
	// route returns the circuit for a message with a destination, or why it is dropped.
	route(f *frame.Frame, now frame.Time) (circuit int, dropped string)
	receive(circuit int, station uint8, data []byte, at frame.Time)
	// tick does what is due, and returns when more is.
	tick(now frame.Time) frame.Time
	report(s *sdk.Status)
}

// messagePort moves WorldFIP messages between the core and the circuits.
type messagePort struct {
	host   *sdk.Host
	config *trunk.Config
	trunk  *trunk.Trunk
	role   role

	now       frame.Time
	onMessage func(int, aal.Message)
	owed      [][]uint8 // by circuit: the station numbers of empty messages
	blocked   []bool    // by circuit, in this poll
	passed    []*sdk.Outgoing
	wire      []byte
	incoming  frame.Frame
	trouble   error
	troubled  int
}

func newMessagePort(host *sdk.Host, config *trunk.Config, circuits *trunk.Trunk) *messagePort {
	n := len(config.Circuits)
	p := &messagePort{host: host, config: config, trunk: circuits, owed: make([][]uint8, n), blocked: make([]bool, n)}
	p.onMessage = p.receive
	return p
}

func (p *messagePort) Poll(now frame.Time) (frame.Time, error) {
	p.now = now
	if err := p.trunk.Receive(now, p.onMessage); err != nil {
		return 0, err
	}
	p.checkHealth()
	due := p.role.tick(now)
	for circuit := range p.owed {
		p.sendOwed(circuit)
	}
	p.sendQueued()
	next, err := p.trunk.Next()
	return min(next, due), err
}

func (p *messagePort) receive(circuit int, m aal.Message) {
	switch {
	case !p.config.Circuits[circuit].AAL34:
		p.role.receive(circuit, m.Data[0], m.Data[1:], m.At)
	case m.MID > 0xFF:
		p.host.DropRx("unknown_station", 1)
	case len(m.Data) == maxStationMessage:
		p.host.DropRx(string(aal.TooLong), 1)
	default:
		p.role.receive(circuit, uint8(m.MID), m.Data, m.At)
	}
}

func (p *messagePort) deliver(f frame.Frame) {
	p.incoming = f // a local would be allocated
	p.incoming.Bus = frame.WorldFIP
	p.host.Deliver(&p.incoming)
}

func (p *messagePort) send(circuit int, station uint8, data []byte) error {
	m := aal.Message{MID: uint16(station), Data: data}
	if !p.config.Circuits[circuit].AAL34 {
		p.wire = append(append(p.wire[:0], station), data...)
		m.Data = p.wire
	}
	return p.trunk.Send(circuit, m, p.now)
}

// owe sends an empty message as soon as the circuit takes it.
func (p *messagePort) owe(circuit int, station uint8) {
	if len(p.owed[circuit]) == maxOwed {
		p.host.Count("empty_messages_dropped", 1)
		return
	}
	p.owed[circuit] = append(p.owed[circuit], station)
	p.sendOwed(circuit)
}

func (p *messagePort) sendOwed(circuit int) {
	done := 0
	for _, station := range p.owed[circuit] {
		err := p.send(circuit, station, nil)
		if errors.Is(err, trunk.ErrBusy) {
			break
		}
		if done++; err != nil {
			p.host.Count("empty_messages_dropped", 1)
		}
	}
	p.owed[circuit] = slices.Delete(p.owed[circuit], 0, done)
}

func (p *messagePort) probe(station uint8) {
	p.host.Count("probes", 1)
	for circuit := range p.owed {
		p.owe(circuit, station)
	}
}

// sendQueued passes over the messages of a circuit that takes none now, so that they
// hold up no other circuit's.
func (p *messagePort) sendQueued() {
	clear(p.blocked)
	queue := p.host.Queue()
	for free := len(p.blocked); free > 0; {
		o := queue.Take(p.now)
		if o == nil {
			break
		}
		if circuit, settled := p.sendOne(o); !settled {
			if p.passed = append(p.passed, o); !p.blocked[circuit] {
				p.blocked[circuit] = true
				free--
			}
		}
	}
	for _, o := range slices.Backward(p.passed) {
		o.PutBack()
	}
	p.passed = p.passed[:0]
}

func (p *messagePort) sendOne(o *sdk.Outgoing) (circuit int, settled bool) {
	var dropped string
	switch {
	case o.Has(frame.State):
		dropped = "not_a_message"
	case !o.Has(frame.HasDst):
		dropped = "no_destination"
	default:
		circuit, dropped = p.role.route(&o.Frame, p.now)
	}
	switch {
	case dropped != "":
		o.Drop(dropped)
	case circuit == everyCircuit:
		p.probe(stationOf(o.Dst))
		o.Sent()
	case p.blocked[circuit] || p.trunk.Trouble(circuit) != nil:
		return circuit, false
	default:
		switch err := p.send(circuit, stationOf(o.Dst), o.Data); {
		case err == nil:
			o.Sent()
		case errors.Is(err, trunk.ErrBusy):
			return circuit, false
		default:
			o.Drop("send_error")
		}
	}
	return circuit, true
}

// checkHealth makes the port degraded while some circuits cannot send, and down while
// none can.
func (p *messagePort) checkHealth() {
	var cause error
	first, troubled := 0, 0
	for circuit := range slices.Backward(p.owed) {
		if err := p.trunk.Trouble(circuit); err != nil {
			cause, first, troubled = err, circuit, troubled+1
		}
	}
	if troubled == p.troubled && errors.Is(cause, p.trouble) {
		return
	}
	if p.trouble, p.troubled = cause, troubled; cause == nil {
		p.host.SetState(sdk.Up, "")
		return
	}
	state := sdk.Degraded
	if troubled == len(p.owed) {
		state = sdk.Down
	}
	p.host.SetState(state, fmt.Sprintf("circuit %s: %v", p.config.Circuits[first].Name, cause))
}

func (p *messagePort) Report(s *sdk.Status) { p.role.report(s) }

func (p *messagePort) Close() error { return p.trunk.Close() }
