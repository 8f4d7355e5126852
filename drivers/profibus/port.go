package profibus

import (
	"errors"
	"time"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/fdl"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/device/serial"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

const (
	// spinBelow is the longest pause before a reply that is spent watching the clock. A
	// timer would oversleep it, and the core, once woken, might take the processor.
	spinBelow = 100 * time.Microsecond
	// The bounds on how often a port that may have to reply looks at the clock.
	leastGlance, longestGlance = 500 * time.Microsecond, 10 * time.Millisecond
)

// role is what a port does with the bus. Embed bystander for what it does not do.
type role interface {
	worker
	heard(t *fdl.Telegram, now frame.Time)
	serves(address byte, now frame.Time) bool
	// rests reports whether an address must be left in peace, though it is not served.
	rests(address byte, now frame.Time) bool
	answer(t *fdl.Telegram, now frame.Time) fdl.Answer
	// take settles a frame that needs no token.
	take(o *sdk.Outgoing, now frame.Time)
	// tick runs the timers, and returns when the next is due.
	tick(now frame.Time) frame.Time
	report(s *sdk.Status, now frame.Time)
	// finish leaves the other stations in a safe state; see sdk.Finisher.
	finish(now frame.Time) (done bool)
	close(now frame.Time)
	operations() []sdk.Operation
}

// worker has uses for the token; see fdl.User.
type worker interface {
	next(job *fdl.Job, visit uint32, highOnly bool, now frame.Time) bool
	confirm(outcome fdl.Outcome, reply *fdl.Telegram, now frame.Time)
}

type bystander struct{}

func (bystander) next(*fdl.Job, uint32, bool, frame.Time) bool   { return false }
func (bystander) confirm(fdl.Outcome, *fdl.Telegram, frame.Time) {}
func (bystander) heard(*fdl.Telegram, frame.Time)                {}
func (bystander) serves(byte, frame.Time) bool                   { return false }
func (bystander) rests(byte, frame.Time) bool                    { return false }
func (bystander) take(o *sdk.Outgoing, _ frame.Time)             { o.Drop("wrong_role") }
func (bystander) tick(frame.Time) frame.Time                     { return frame.Never }
func (bystander) report(*sdk.Status, frame.Time)                 {}
func (bystander) finish(frame.Time) bool                         { return true }
func (bystander) operations() []sdk.Operation                    { return nil }
func (bystander) close(frame.Time)                               {}
func (bystander) answer(t *fdl.Telegram, _ frame.Time) fdl.Answer {
	return fdl.Answer{Reply: t.Reply(fdl.RS, nil)}
}

// port joins a line, an FDL station and a role. It is the station's fdl.User.
type port struct {
	*plan
	host            *sdk.Host
	conn            medium.Conn
	station         *fdl.Station
	duty            role
	stations        stations
	notes, warnings []string
	spins           bool

	sender  sender
	errands errands
	prober  prober
	working worker // whose job is under way
	sentIn  uint32 // the token visit in which the sender last had a turn

	// On a real device the process can be held up while a request waits for it, and
	// characters bear no time. So it asks to be polled every glance: what it reads
	// after expectedAt may have come that much earlier.
	glance     time.Duration
	expectedAt frame.Time
	doubt      time.Duration // that much, while the input is being handled

	packets   [8]medium.Packet
	delivered frame.Frame
}

func newPort(plan *plan, host *sdk.Host, conn medium.Conn, realTime bool) *port {
	p := &port{plan: plan, host: host, expectedAt: frame.Never}
	parameters := plan.bus
	if quarter := plan.bus.Bits(plan.bus.Slot) / 4; realTime && plan.role != roleMonitor {
		p.glance = min(max(quarter, leastGlance), longestGlance)
		parameters.Uncertainty = min(p.glance, quarter)
	}
	p.station = fdl.NewStation(parameters, p, host, host.Now())
	p.conn = serial.WithoutEcho(&tap{conn, p.station}, plan.line, host)
	p.sender.port, p.errands.port, p.prober.port = p, p, p
	p.stations.configure(plan)
	switch {
	case plan.survey != nil:
		p.duty = plan.survey.open(p)
	case plan.role == roleMaster:
		p.duty = newMaster(p)
	case plan.role == roleSlave:
		p.duty = newSlaves(p)
	case plan.role == roleBridge:
		p.duty = newBridge(p)
	default:
		p.duty = &monitor{port: p}
	}
	return p
}

// tap lets the station know of characters that echo removal takes or holds back: a
// reply begins like its request, and the slot timer must stop for it all the same.
type tap struct {
	medium.Conn
	station *fdl.Station
}

func (t *tap) Read(packets []medium.Packet) (int, error) {
	n, err := t.Conn.Read(packets)
	for _, packet := range packets[:n] {
		t.station.Busy(len(packet.Data), packet.At)
	}
	return n, err
}

func (p *port) Poll(now frame.Time) (frame.Time, error) {
	for queue := p.host.ClassQueue(0, laneAtOnce); queue.Peek(now) != nil; {
		if o := queue.Take(now); needsToken(&o.Frame) && p.role == roleBridge {
			o.Drop("no_address")
		} else {
			p.duty.take(o, now)
		}
	}
	if err := p.read(); err != nil {
		return 0, err
	}
	now = p.host.Now()
	out, next := p.station.Poll(now, serial.Withholds(p.conn))
	for p.spins && p.station.Owes() && next.Sub(now) < spinBelow {
		now = p.host.Now()
		out, next = p.station.Poll(now, false)
	}
	if out != nil {
		p.packets[0] = medium.Packet{Data: out}
		if _, err := p.conn.Write(p.packets[:1]); err != nil {
			return 0, err
		}
	}
	next = min(next, p.duty.tick(now))
	if p.glance > 0 {
		p.expectedAt = now.Add(p.glance)
		next = min(next, p.expectedAt)
	}
	return next, nil
}

func (p *port) read() error {
	for {
		n, err := p.conn.Read(p.packets[:])
		for _, packet := range p.packets[:n] {
			p.doubt = max(packet.At.Sub(p.expectedAt), 0)
			p.station.Receive(packet.Data, packet.Damaged, packet.At, p.doubt)
		}
		// After a hold-up, the whole backlog must be read under the same doubt.
		if err != nil || n == 0 || n < len(p.packets) && p.doubt <= p.glance {
			p.doubt = 0
			return err
		}
	}
}

func (p *port) Finish(now frame.Time) bool { return p.duty.finish(now) && !p.station.Sending(now) }

func (p *port) Close() error {
	p.duty.close(p.host.Now())
	return p.conn.Close()
}

// deliver makes the frame as old as it may be, and keeps it off the heap.
func (p *port) deliver(f frame.Frame) {
	if p.delivered = f; f.Entered != 0 {
		p.delivered.Entered = f.Entered.Add(-p.doubt)
	}
	p.host.Deliver(&p.delivered)
}

func (p *port) HoldsToken() bool { return p.station.HoldsToken() }

func (p *port) Inject(fault string) error {
	switch {
	case !p.bus.Active:
		return errors.New("the port has no address, so it never has the token")
	case fault == "lose_token":
		p.station.LoseToken()
	case fault == "duplicate_token":
		p.station.ForgeToken(p.host.Now())
	default:
		return errors.New("the faults of a PROFIBUS master are lose_token and duplicate_token")
	}
	return nil
}

func (p *port) Heard(t *fdl.Telegram, now frame.Time) {
	p.stations.hear(t, now)
	p.duty.heard(t, now)
}

func (p *port) Serves(address byte, now frame.Time) bool { return p.duty.serves(address, now) }

func (p *port) Spares(address byte, now frame.Time) bool {
	return p.duty.serves(address, now) || p.duty.rests(address, now)
}

func (p *port) Answer(t *fdl.Telegram, now frame.Time) fdl.Answer { return p.duty.answer(t, now) }

// Next lets one queued message per visit go ahead of the role's polls, so that neither
// starves the other. Any more, and long messages would run out the slaves' watchdogs.
// Errands come last, unless the hold time has left them no turn for long.
func (p *port) Next(job *fdl.Job, visit uint32, highOnly bool, now frame.Time) bool {
	order := [...]worker{p.duty, &p.sender, &p.errands, &p.prober}
	switch {
	case visit-p.errands.visit > errandStarvedAfter && len(p.errands.waiting) > 0:
		order[0], order[1], order[2] = order[2], order[0], order[1]
	case p.working == p.duty && p.sentIn != visit:
		order[0], order[1] = order[1], order[0]
	}
	for _, w := range order {
		if w.next(job, visit, highOnly, now) {
			if p.working = w; w == &p.sender {
				p.sentIn = visit
			}
			return true
		}
	}
	return false
}

func (p *port) Confirm(outcome fdl.Outcome, reply *fdl.Telegram, now frame.Time) {
	if reply != nil {
		p.stations.hear(reply, now)
	}
	p.working.confirm(outcome, reply, now)
}
