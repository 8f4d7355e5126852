package profibus

import (
	"bytes"
	"fmt"
	"time"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/dp"
	"github.com/fieldgw/fieldgw/drivers/profibus/internal/fdl"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// firstInputsWithin is how long after a start-up inputs may be missing without a
// diagnosis, if there have never been any: many devices speak only when spoken to.
const firstInputsWithin = time.Second

// noInputsBlock is a device-related diagnosis with bit 0 set, which the GSD explains.
var noInputsBlock = []byte{0x02, 0x01}

// slaves is the slave role: it answers for each configured address from memory.
type slaves struct {
	bystander
	port      *port
	all       []*served
	byAddress [fdl.Broadcast + 1]*served
}

// served is one address, and its slave's dp.Device.
type served struct {
	*slaveConfig
	port       *port
	slave      dp.Slave
	inputs     heldImage
	outputs    publisher
	graceUntil frame.Time
	hadInputs  bool
	// twinUntil is how long the slave keeps silent because another has its address.
	twinUntil frame.Time
}

func newSlaves(p *port) *slaves {
	r := &slaves{port: p}
	for _, c := range p.slaves {
		s := &served{slaveConfig: c, port: p}
		s.slave = dp.Slave{Ident: c.prm.Ident, Config: c.cfg, Device: s}
		r.all, r.byAddress[c.address] = append(r.all, s), s
	}
	return r
}

func (r *slaves) take(o *sdk.Outgoing, now frame.Time) {
	switch {
	case !o.Has(frame.State):
		o.Drop("wrong_role")
	case o.ID >= fdl.Broadcast || r.byAddress[o.ID] == nil:
		o.Drop("unknown_slave")
	default:
		s := r.byAddress[o.ID]
		s.inputs.take(o, s.sizes.Inputs, now)
		s.hadInputs = s.hadInputs || s.inputs.valid(now)
	}
}

func (r *slaves) heard(t *fdl.Telegram, now frame.Time) {
	if s := r.byAddress[t.SA]; s != nil && t.Start != fdl.SD4 && t.Start != fdl.SC {
		r.port.host.Count("duplicate_address", 1)
		s.twinUntil = now.Add(aliveFor)
	}
	if !dp.IsGlobalControl(t) {
		return
	}
	for _, s := range r.all {
		if t.DA == s.address || t.DA == fdl.Broadcast {
			s.slave.Control(t, now)
		}
	}
}

func (r *slaves) serves(address byte, now frame.Time) bool {
	s := r.byAddress[address]
	return s != nil && now >= s.twinUntil && (s.onStale != staleOffline || !s.starved(now))
}

func (s *served) starved(now frame.Time) bool { return s.sizes.Inputs > 0 && !s.inputs.valid(now) }

func (r *slaves) answer(t *fdl.Telegram, now frame.Time) fdl.Answer {
	s := r.byAddress[t.DA]
	if s.onStale == staleDiagnose && s.starved(now) && (s.hadInputs || s.slave.State == dp.DataExch && now > s.graceUntil) {
		s.slave.Report(dp.ExtDiag, noInputsBlock)
	} else {
		s.slave.Report(0, nil)
	}
	return answerAs(&s.slave, t, r.port.host, now)
}

// answerAs counts and logs what a request does to a slave.
func answerAs(slave *dp.Slave, t *fdl.Telegram, host *sdk.Host, now frame.Time) fdl.Answer {
	watch(slave, t.DA, host, now)
	complaint := slave.Complaint
	answer := slave.Answer(t, now)
	if t.DSAP == dp.DataExchange && answer.Reply.FC != fdl.RS {
		host.Count("exchanges", 1)
	} else if slave.Complaint != complaint && slave.Complaint != "" {
		host.Log().Warn("no data exchange", "address", t.DA, "cause", slave.Complaint)
	}
	return answer
}

func watch(slave *dp.Slave, address byte, host *sdk.Host, now frame.Time) frame.Time {
	expired, next := slave.Watch(now)
	if expired {
		host.Count("watchdog_expired", 1)
		host.Log().Warn("no data exchange", "address", address, "cause", slave.Complaint)
	}
	return next
}

func (r *slaves) tick(now frame.Time) frame.Time {
	next := frame.Never
	for _, s := range r.all {
		next = min(next, watch(&s.slave, s.address, r.port.host, now))
	}
	return next
}

func (r *slaves) close(now frame.Time) {
	for _, s := range r.all {
		s.slave.Reset(0, "", now)
	}
}

func (s *served) Configure(_, cfg []byte, sizes dp.Sizes, now frame.Time) (bool, error) {
	switch {
	case s.exactConfig && !bytes.Equal(cfg, s.cfg):
		return false, fmt.Errorf("this slave's config is % X", s.cfg)
	case sizes != s.sizes:
		return false, fmt.Errorf("it makes %v, but this slave has %v", sizes, s.sizes)
	}
	s.graceUntil = now.Add(firstInputsWithin)
	return true, nil
}

func (s *served) Inputs(now frame.Time) ([]byte, frame.Time) {
	if s.starved(now) {
		s.port.host.Count("safe_inputs", 1)
	}
	if !s.inputs.valid(now) {
		return nil, 0
	}
	return s.inputs.data, s.inputs.until
}

func (s *served) Outputs(data []byte, valid bool, now frame.Time) {
	s.outputs.publish(s.port, s.address, data, valid, now)
}

func (s *served) Released(frame.Time) {}

func (r *slaves) report(status *sdk.Status, now frame.Time) {
	exchanging := 0
	for _, s := range r.all {
		name := fmt.Sprintf("slave %s (%d)", s.name(), s.address)
		if now < s.twinUntil {
			warn(status, "%s keeps silent: another station has its address", name)
		}
		exchanging += reportSlave(status, name, &s.slave)
		if s.starved(now) {
			note(status, "%s: no valid inputs are routed to it (on_stale = %s)", name, s.onStale)
		}
	}
	status.Gauges["slaves_exchanging"] = float64(exchanging)
}

// reportSlave returns 1 if the slave is exchanging data.
func reportSlave(status *sdk.Status, name string, slave *dp.Slave) int {
	switch {
	case slave.State != dp.DataExch && slave.Complaint != "":
		warn(status, "%s is %v: %s", name, slave.State, slave.Complaint)
		return 0
	case slave.State != dp.DataExch:
		note(status, "%s is %v", name, slave.State)
		return 0
	case slave.Cleared:
		note(status, "%s: master %d is in Clear, so the outputs are safe", name, slave.Master)
	case slave.Parameters.Watchdog == 0:
		note(status, "%s: master %d has set no watchdog, so its failure will not be noticed", name, slave.Master)
	}
	return 1
}
