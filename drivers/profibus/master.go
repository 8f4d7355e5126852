package profibus

import (
	"cmp"
	"fmt"
	"log/slog"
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
	announcer
	reference byte // of the last PROFIdrive request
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
	late      bool   // a reply of its has come after the slot time
	told      string // the complaint that the journal has
	mode
	diagnoses
}

func newMaster(p *port) *master {
	m := &master{port: p}
	for _, c := range p.slaves {
		s := &polled{slaveConfig: c, poller: dp.Poller{Master: p.bus.Address, Address: c.address, Prm: c.prm.Bytes(), Cfg: c.cfg, Sizes: c.sizes}}
		s.prepareDiagnoses()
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
	if m.farewell(job) {
		return true
	}
	for turn := range m.slaves {
		at := (m.current + 1 + turn) % len(m.slaves)
		s := m.slaves[at]
		if s.visit == visit || now < s.dueAt || m.closingSince != 0 && !s.poller.Running() {
			continue
		}
		if m.announce(job, s, now) { // the slave keeps its turn
			return true
		}
		m.current, s.visit, s.dueAt, s.justTold = at, visit, now.Add(max(m.port.cycle, s.minInterval)), false
		var outputs []byte
		switch {
		case !s.poller.Exchanging():
		case s.outputs.valid(now):
			outputs, job.Deadline = s.outputs.data, s.outputs.until
		case s.sizes.Outputs > 0:
			m.port.host.Count("safe_outputs", 1)
			if outputs = s.safeOutputs; outputs == nil && !s.failSafe {
				outputs = dp.Zeros(s.sizes.Outputs)
			}
		}
		s.sentLast = s.sentLast || s.poller.Exchanging()
		job.Request = s.poller.Request(outputs)
		return true
	}
	return false
}

func (m *master) confirm(outcome fdl.Outcome, reply *fdl.Telegram, now frame.Time) {
	if outcome == fdl.Aborted || outcome == fdl.Sent {
		return
	}
	p, s := m.port, m.slaves[m.current]
	wasRunning := s.poller.Running()
	s.failsAt = now.Add(s.patience)
	event := s.poller.Confirm(reply, now)
	if reply != nil && reply.SSAP == dp.SlaveDiag {
		m.diagnosed(s, now)
	}
	if !s.poller.Running() {
		s.untold = announcements
	}
	switch event {
	case dp.Progress:
		return
	case dp.Exchanged:
		p.host.Count("exchanges", 1)
		s.inputs.publish(p, uint32(s.address), reply.Data, true, now)
		if !s.exchanges {
			s.exchanges, s.late, s.told = true, false, ""
			p.host.Event(slog.LevelInfo, s.label(), "it exchanges data")
		}
		return
	case dp.NoData:
		if !wasRunning { // a start-up may take its time
			return
		}
	case dp.Refused:
		p.host.Count("startups_refused", 1)
		s.dueAt = now.Add(refusalPause)
	case dp.Lost:
		if p.stations.miss(s.address); s.late {
			s.poller.Complaint = "it does not answer in time, though a reply has come later; raise slot_bits, or receive_delay if the adapter is slow"
		}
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
		if s.diagnosis {
			next = min(next, s.publishDiagnosis(m.port, true, now))
		}
	}
	return next
}

func (m *master) fail(s *polled, now frame.Time) {
	if s.told != s.poller.Complaint {
		s.told = s.poller.Complaint
		m.port.host.Event(slog.LevelWarn, s.label(), "no data exchange: "+s.told)
	}
	m.invalidate(s, now)
}

func (m *master) invalidate(s *polled, now frame.Time) {
	if s.exchanges {
		s.exchanges = false
		s.inputs.publish(m.port, uint32(s.address), dp.Zeros(s.sizes.Inputs), false, now)
	}
}

func (m *master) close(now frame.Time) {
	for _, s := range m.slaves {
		if m.invalidate(s, now); s.diagnosis {
			s.publishDiagnosis(m.port, false, now)
		}
	}
}

func (m *master) heard(t *fdl.Telegram, now frame.Time) {
	own := t.DA == m.port.bus.Address
	if s := m.byAddress[t.SA]; s != nil && own && t.IsReply() {
		s.late = true
	}
	if t.FC.IsSDN() && (own || t.DA == fdl.Broadcast && !dp.IsGlobalControl(t)) {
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
		complaint := cmp.Or(s.poller.Complaint, "starting")
		if status.Devices = append(status.Devices, s.faulty.status(s.name(), s.address, s.exchanges, complaint)); !s.exchanges {
			warn(status, "%s: %s", s.label(), complaint)
			continue
		}
		exchanging++
		if d, _ := dp.ParseDiagnosis(s.poller.Diagnosis); d.Status&dp.ExtDiag != 0 {
			warn(status, "%s: %s", s.label(), d.Words(&s.guide))
		}
		switch {
		case s.heldClear:
			note(status, "%s: a Global_Control that was sent through this port keeps it in Clear", s.label())
		case s.lacksOutputs(now):
			note(status, "%s: no valid outputs are routed to it, so it is in Clear", s.label())
		case s.sizes.Outputs > 0 && !s.outputs.valid(now):
			note(status, "%s: no valid outputs are routed to it, so it is sent its safe_outputs", s.label())
		}
	}
	status.Gauges["slaves_exchanging"] = float64(exchanging)
}
