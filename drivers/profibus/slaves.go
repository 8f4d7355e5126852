package profibus

import (
	"bytes"
	"fmt"
	"log/slog"
	"time"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/dp"
	"github.com/fieldgw/fieldgw/drivers/profibus/internal/fdl"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// firstInputsWithin is how long after a start-up inputs may be missing without a
// diagnosis, if there have never been any: many devices speak only when spoken to.
const firstInputsWithin = time.Second

// These are device-related diagnoses with their first bit of data set, which the GSD explains.
var (
	noInputsBlock  = []byte{0x02, 0x01}
	noInputsStatus = dp.NewAlarm(dp.StatusMessage, 0, dp.Appears, noInputsBlock[1:])
)

// slaves is the slave role: it answers for each configured address from memory.
type slaves struct {
	bystander
	port      *port
	all       []*served
	byAddress [fdl.Broadcast + 1]*served
	finishing bool
}

// served is one address, and its slave's dp.Device.
type served struct {
	*slaveConfig
	port *port
	watched
	inputs     heldImage
	outputs    publisher
	graceUntil frame.Time
	hadInputs  bool
	diagnosing bool // it tells the master that it has no inputs
	exchanged  bool // since the port began to finish
	acyclic
	// twinUntil is how long the slave keeps silent because another has its address.
	twinUntil frame.Time
}

func newSlaves(p *port) *slaves {
	r := &slaves{port: p}
	for _, c := range p.slaves {
		s := &served{slaveConfig: c, port: p, watched: watched{host: p.host, subject: c.label()}}
		s.slave, s.stored = dp.Slave{Ident: c.prm.Ident, Config: c.cfg, Device: s}, make([]record, len(c.records))
		r.all, r.byAddress[c.address] = append(r.all, s), s
	}
	return r
}

func (r *slaves) take(o *sdk.Outgoing, now frame.Time) {
	address, isAlarm := o.ID&0xFF, !o.Has(frame.State) && o.ID == idAlarm
	if isAlarm {
		address = o.Src
	}
	switch s := r.byAddress[min(address, fdl.Broadcast)]; {
	case !o.Has(frame.State) && !isAlarm:
		o.Drop("wrong_role")
	case s == nil:
		o.Drop("unknown_slave")
	case isAlarm:
		s.takeAlarm(o, now)
	case o.ID != address:
		s.takeRecord(o, now)
	default:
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
	s.diagnose(s.onStale == staleDiagnose && s.starved(now) && (s.hadInputs || s.slave.State == dp.DataExch && now > s.graceUntil))
	s.raiseNext(now)
	s.exchanged = s.exchanged || t.DSAP == dp.DataExchange
	return s.answer(t, now)
}

func (s *served) diagnose(noInputs bool) {
	switch {
	case !noInputs:
		s.slave.Report(0, nil)
	case s.slave.V1:
		s.slave.Report(dp.ExtDiag, noInputsStatus)
	default:
		s.slave.Report(dp.ExtDiag, noInputsBlock)
	}
	if noInputs == s.diagnosing || s.slave.State != dp.DataExch {
		return
	}
	specifier, data := byte(dp.Disappears), []byte{0}
	if s.diagnosing = noInputs; noInputs {
		specifier, data = dp.Appears, noInputsBlock[1:]
		s.host.Event(slog.LevelWarn, s.subject, "it has no valid inputs, so its master gets zeros and a diagnosis")
	} else {
		s.host.Event(slog.LevelInfo, s.subject, "its inputs are valid again")
	}
	_ = s.queueAlarm(pendingAlarm{alarm: dp.NewAlarm(dp.DiagnosticAlarm, 0, specifier, data), until: frame.Never}) // the master may want none
}

func (r *slaves) tick(now frame.Time) frame.Time {
	next := frame.Never
	for _, s := range r.all {
		next = min(next, s.watch(now))
	}
	return next
}

// finish waits until each master has fetched the safe inputs, and the diagnosis that goes with them.
func (r *slaves) finish(now frame.Time) (done bool) {
	done = true
	for _, s := range r.all {
		s.exchanged = s.exchanged && r.finishing
		polled := s.slave.State == dp.DataExch && !s.slave.Deserted && r.serves(s.address, now)
		done = done && (!polled || s.sizes.Inputs == 0 || s.exchanged && !s.slave.Unread())
	}
	r.finishing = true
	return done && !r.port.station.Owes()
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
	case len(s.modules) > 0 && !bytes.Equal(cfg, s.cfg) && !bytes.Equal(cfg, s.sizes.Config()):
		return false, fmt.Errorf("this slave's modules make % X; give the PLC its present GSD file", s.cfg)
	case sizes != s.sizes:
		return false, fmt.Errorf("it makes %v, but this slave has %v", sizes, s.sizes)
	}
	s.graceUntil, s.diagnosing = now.Add(firstInputsWithin), false
	s.forgetRequests()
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
	s.outputs.publish(s.port, uint32(s.address), data, valid, now)
	s.publishRecords(!s.slave.Deserted, now)
}

func (s *served) Released(now frame.Time) {
	s.publishRecords(false, now)
	s.forgetRequests()
}

func (r *slaves) report(status *sdk.Status, now frame.Time) {
	exchanging := 0
	for _, s := range r.all {
		name := s.subject
		if now < s.twinUntil {
			warn(status, "%s keeps silent: another station has its address", name)
		}
		exchanging += s.report(status, s.name(), s.address)
		if s.starved(now) {
			note(status, "%s: no valid inputs are routed to it (on_stale = %s)", name, s.onStale)
		}
	}
	status.Gauges["slaves_exchanging"] = float64(exchanging)
}
