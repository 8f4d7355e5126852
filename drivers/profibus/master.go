package profibus

import (
	"cmp"
	"fmt"
	"time"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/dp"
	"github.com/fieldgw/fieldgw/drivers/profibus/internal/fdl"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// refusalPause spaces the start-ups of a slave that refuses them.
const refusalPause = 500 * time.Millisecond

// master polls each slave once per token visit, and takes the messages sent to it.
type master struct {
	bystander
	port      *port
	slaves    []*polled
	byAddress [fdl.Broadcast]*polled
	current   int
}

type polled struct {
	*slaveConfig
	poller    dp.Poller
	visit     uint32
	dueAt     frame.Time
	failsAt   frame.Time // unless it is polled again
	outputs   heldImage
	inputs    publisher
	exchanges bool
	logged    string
}

func newMaster(p *port) *master {
	m := &master{port: p}
	for _, c := range p.slaves {
		s := &polled{slaveConfig: c, poller: dp.Poller{Master: p.bus.Address, Address: c.address, Prm: c.prm.Bytes(), Cfg: c.cfg, Sizes: c.sizes}}
		m.slaves, m.byAddress[c.address] = append(m.slaves, s), s
	}
	return m
}

func (m *master) take(o *sdk.Outgoing, now frame.Time) {
	switch {
	case !o.Has(frame.State):
		o.Drop("wrong_role")
	case o.ID >= fdl.Broadcast || m.byAddress[o.ID] == nil:
		o.Drop("unknown_slave")
	default:
		s := m.byAddress[o.ID]
		s.outputs.take(o, s.sizes.Outputs, now)
	}
}

func (m *master) next(job *fdl.Job, visit uint32, _ bool, now frame.Time) bool {
	for range m.slaves {
		m.current = (m.current + 1) % len(m.slaves)
		s := m.slaves[m.current]
		if s.visit == visit || now < s.dueAt {
			continue
		}
		s.visit, s.dueAt = visit, now.Add(max(m.port.cycle, s.minInterval))
		var outputs []byte
		switch {
		case !s.poller.Exchanging():
		case s.outputs.valid(now):
			outputs, job.Deadline = s.outputs.data, s.outputs.until
		case s.sizes.Outputs > 0:
			m.port.host.Count("safe_outputs", 1)
			if !s.failSafe {
				outputs = dp.Zeros(s.sizes.Outputs)
			}
		}
		job.Request = s.poller.Request(outputs)
		return true
	}
	return false
}

func (m *master) confirm(outcome fdl.Outcome, reply *fdl.Telegram, now frame.Time) {
	if outcome == fdl.Aborted {
		return
	}
	p, s := m.port, m.slaves[m.current]
	wasRunning := s.poller.Running()
	s.failsAt = now.Add(s.patience)
	switch s.poller.Confirm(reply) {
	case dp.Progress:
		return
	case dp.Exchanged:
		p.host.Count("exchanges", 1)
		s.inputs.publish(p, s.address, reply.Data, true, now)
		s.exchanges, s.logged, s.poller.Complaint = true, "", ""
		return
	case dp.Refused:
		p.host.Count("startups_refused", 1)
		s.dueAt = now.Add(refusalPause)
	case dp.Lost:
		p.stations.miss(s.address)
	}
	if wasRunning && !s.poller.Running() {
		p.host.Count("slave_restarts", 1)
	}
	m.fail(s, now)
}

// tick notices the slaves that fail without a poll failing, because none is made.
func (m *master) tick(now frame.Time) frame.Time {
	next := frame.Never
	for _, s := range m.slaves {
		switch {
		case !s.exchanges:
		case now < s.failsAt:
			next = min(next, s.failsAt)
		default:
			s.poller.Complaint = fmt.Sprintf("it has had no turn for %v: the bus is jammed, or the token does not come", s.patience.Round(time.Millisecond))
			m.fail(s, now)
		}
	}
	return next
}

func (m *master) fail(s *polled, now frame.Time) {
	if s.logged != s.poller.Complaint {
		s.logged = s.poller.Complaint
		m.port.host.Log().Warn("no data exchange", "slave", s.name(), "address", s.address, "cause", s.logged)
	}
	m.invalidate(s, now)
}

func (m *master) invalidate(s *polled, now frame.Time) {
	if s.exchanges {
		s.exchanges = false
		s.inputs.publish(m.port, s.address, dp.Zeros(s.sizes.Inputs), false, now)
	}
}

func (m *master) close(now frame.Time) {
	for _, s := range m.slaves {
		m.invalidate(s, now)
	}
}

func (m *master) heard(t *fdl.Telegram, now frame.Time) {
	if t.FC.IsSDN() && (t.DA == m.port.bus.Address || t.DA == fdl.Broadcast && !dp.IsGlobalControl(t)) {
		m.port.deliver(event(idMessage, t, now))
	}
}

func (m *master) answer(t *fdl.Telegram, now frame.Time) fdl.Answer {
	if !t.FC.IsSDA() {
		return m.bystander.answer(t, now)
	}
	m.port.deliver(event(idMessage, t, now))
	return fdl.Answer{Reply: fdl.Telegram{Start: fdl.SC}}
}

func (m *master) report(status *sdk.Status, now frame.Time) {
	exchanging := 0
	for _, s := range m.slaves {
		if !s.exchanges {
			warn(status, "slave %s (%d): %s", s.name(), s.address, cmp.Or(s.poller.Complaint, "starting"))
			continue
		}
		exchanging++
		if d, _ := dp.ParseDiagnosis(s.poller.Diagnosis); d.Status&dp.ExtDiag != 0 {
			warn(status, "slave %s (%d): %s", s.name(), s.address, d.Words(s.texts))
		}
		if s.sizes.Outputs > 0 && !s.outputs.valid(now) {
			note(status, "slave %s (%d): no valid outputs are routed to it, so it is sent safe ones", s.name(), s.address)
		}
	}
	status.Gauges["slaves_exchanging"] = float64(exchanging)
}
