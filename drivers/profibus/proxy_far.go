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

// surveyEvery spaces the looks at a slave that nobody uses, and the repeats of
// Global_Control, which nothing acknowledges.
const surveyEvery = 500 * time.Millisecond

type farState int

const (
	readingDiagnosis farState = iota // no session: is it there, and free?
	readingConfig
	releasing // it is still locked to this address, as after a restart of the gateway
	serving
	clearing // the session is over: Clear, then one exchange of zeros, then rest
	zeroing
)

// farSlave is the far half's side of one real slave.
type farSlave struct {
	proxy  *proxy
	poller dp.Poller
	state  farState
	asked  farState // when the request under way was made
	visit  uint32

	offered   bool
	config    []byte
	surveyAt  frame.Time
	restUntil frame.Time // it is left alone, so that its own watchdog runs out
	reportAt  frame.Time

	orders       newest
	session      uint32
	owner        uint32
	faults       dp.Status
	until        frame.Time // when the last order runs out
	flags, syncs byte
	outputs      []byte
	inputs       []byte
	inputsAt     frame.Time // 0 without valid inputs

	toldClear             bool
	controlAt             frame.Time
	sentSyncs, givenSyncs byte // with the last outputs, and by the last Sync
	syncDue               bool
	control               [2]byte

	calls  map[callKey]*farCall
	alarms byte // that have been acknowledged
	faulty faultList
}

// obey takes the near half's order, or returns why not.
func (f *farSlave) obey(m *proxyMessage, from *frame.Frame, now frame.Time) (reason string) {
	f.expire(now)
	switch {
	case f.state == serving && from.Src != f.owner:
		return "slave_busy"
	case !f.orders.admit(m, from.Entered):
		return "overtaken"
	case m.session != f.session && m.phase == orderStart:
		if reason := f.start(m, from.Src); reason != "" {
			return reason
		}
	case m.phase == orderStop:
		if f.state == serving && m.session == f.session {
			f.end("its master has stopped, or was silent for the watchdog time", now)
		}
		return ""
	case m.session != f.session || f.state != serving:
		return "old_session"
	case m.flags&flagClear == 0 && len(m.first) != f.poller.Sizes.Outputs:
		return "bad_message"
	}
	stale := m.span
	if own := f.proxy.port.stale; own > 0 {
		stale = own
	}
	f.until = min(deadlineOf(from, now), from.Entered.Add(stale))
	f.flags, f.syncs, f.outputs = m.flags, m.syncs, append(f.outputs[:0], m.first...)
	return ""
}

func (f *farSlave) start(m *proxyMessage, owner uint32) (reason string) {
	sizes, cfgErr := dp.ParseConfig(m.second)
	if _, err := dp.ParseParameters(m.first); err != nil || cfgErr != nil || m.flags&flagClear == 0 {
		return "bad_message"
	}
	if !f.offered || f.proxy.finishing {
		return "not_local"
	}
	if f.state >= serving && f.poller.Running() { // the old outputs go first; the order will be repeated
		f.state, f.inputsAt = max(f.state, clearing), 0
		return "slave_busy"
	}
	f.poller.Prm, f.poller.Cfg, f.poller.Sizes = bytes.Clone(m.first), bytes.Clone(m.second), sizes
	f.poller.Restart()
	f.state, f.asked, f.session, f.owner, f.faults = serving, clearing, m.session, owner, 0
	f.inputsAt, f.restUntil, f.controlAt, f.reportAt = 0, 0, 0, 0
	f.givenSyncs, f.syncDue = m.syncs, false
	return ""
}

func (f *farSlave) expire(now frame.Time) {
	if f.state == serving && now >= f.until {
		f.proxy.port.host.Count("sessions_expired", 1)
		f.end("no fresh order from the near half, so its outputs were cleared", now)
	}
}

func (f *farSlave) end(why string, now frame.Time) {
	f.state, f.poller.Complaint, f.inputsAt, f.reportAt = clearing, why, 0, now
	f.proxy.port.host.Event(slog.LevelWarn, f.label(), "no data exchange: "+why)
}

func (f *farSlave) label() string { return fmt.Sprintf("slave %d", f.poller.Address) }

func (f *farSlave) next(job *fdl.Job, visit uint32, now frame.Time) bool {
	f.expire(now)
	p := &f.poller
	if command, due := f.command(now); due {
		f.control[0] = command
		job.Request = dp.Request(p.Master, p.Address, dp.GlobalControl, f.control[:])
		return true
	}
	if f.state == zeroing && !p.Running() {
		f.rest(now)
	}
	if f.visit == visit || f.state < serving && now < max(f.surveyAt, f.restUntil) {
		return false
	}
	switch f.visit, f.asked = visit, f.state; {
	case f.state == readingDiagnosis:
		job.Request = dp.Request(p.Master, p.Address, dp.SlaveDiag, nil)
	case f.state == readingConfig:
		job.Request = dp.Request(p.Master, p.Address, dp.GetCfg, nil)
	case f.state == releasing:
		d, _ := dp.ParseDiagnosis(p.Diagnosis)
		job.Request = dp.Request(p.Master, p.Address, dp.SetPrm, dp.Parameters{Mode: dp.Unlock, Ident: d.Ident}.Bytes())
	case f.state == zeroing:
		job.Request = dp.Request(p.Master, p.Address, dp.DataExchange, dp.Zeros(p.Sizes.Outputs))
	case f.flags&flagFailSafe != 0:
		job.Request = p.Request(nil)
	case f.flags&flagClear != 0:
		job.Request = p.Request(dp.Zeros(p.Sizes.Outputs))
	default:
		job.Request, job.Deadline = p.Request(f.outputs), f.until
	}
	f.sentSyncs = f.syncs
	return true
}

// command returns the Global_Control that the slave is owed, if any.
func (f *farSlave) command(now frame.Time) (command byte, due bool) {
	if f.state == clearing {
		f.state = zeroing
		return dp.Clear, true
	}
	cleared := f.flags&flagClear != 0
	if f.state != serving || !f.poller.Running() || cleared == f.toldClear && now < f.controlAt && !f.syncDue {
		return 0, false
	}
	if cleared {
		command = dp.Clear
	}
	if f.syncDue && f.flags&flagSynced != 0 {
		command |= dp.Sync
	} else if f.syncDue {
		command |= dp.Unsync
	}
	f.toldClear, f.controlAt, f.syncDue = cleared, now.Add(surveyEvery), false
	return command, true
}

func (f *farSlave) rest(now frame.Time) {
	prm, _ := dp.ParseParameters(f.poller.Prm) // checked at the start
	f.state, f.restUntil = readingDiagnosis, now.Add(prm.Watchdog+prm.Watchdog/4)
	f.poller.Restart()
}

func (f *farSlave) confirm(reply *fdl.Telegram, now frame.Time) {
	switch {
	case f.asked != f.state: // an order has overtaken the request
	case reply == nil:
		f.proxy.port.stations.miss(f.poller.Address)
		if f.poller.Confirm(nil, now); f.offered {
			f.proxy.port.host.Event(slog.LevelWarn, f.label(), "no data exchange: "+f.poller.Complaint)
		}
		f.state, f.surveyAt, f.faults = readingDiagnosis, now.Add(surveyEvery), 0
		f.withdraw(now)
	case f.state == readingDiagnosis:
		f.survey(reply, now)
	case f.state == releasing:
		f.state = readingConfig
	case f.state == readingConfig:
		f.config = append(f.config[:0], reply.Data[:min(len(reply.Data), dp.MaxData)]...)
		f.state, f.surveyAt, f.offered = readingDiagnosis, now.Add(surveyEvery), true
	case f.state == zeroing:
		f.rest(now)
	default:
		f.served(reply, now)
	}
}

func (f *farSlave) survey(reply *fdl.Telegram, now frame.Time) {
	d, ok := dp.ParseDiagnosis(reply.Data)
	if !ok || d.Master != dp.NoMaster && d.Master != f.poller.Master && d.Status&dp.PrmReq == 0 {
		f.poller.Complaint, f.surveyAt = "", now.Add(10*surveyEvery) // no DP slave, or another master's
		f.withdraw(now)
		return
	}
	if !f.offered {
		f.poller.Complaint = ""
	}
	f.state, f.poller.Diagnosis = readingConfig, append(f.poller.Diagnosis[:0], reply.Data...)
	if d.Master == f.poller.Master && d.Status&dp.PrmReq == 0 { // or these looks would feed its watchdog
		f.state = releasing
	}
}

func (f *farSlave) served(reply *fdl.Telegram, now frame.Time) {
	host := f.proxy.port.host
	event := f.poller.Confirm(reply, now)
	if reply.SSAP == dp.SlaveDiag {
		prm, _ := dp.ParseParameters(f.poller.Prm) // checked at the start
		f.faulty.update(f.poller.Diagnosis, &dp.Guide{V1: prm.V1()}, host, f.label())
		f.reportAt = now
	}
	switch event {
	case dp.Exchanged:
		host.Count("exchanges", 1)
		if f.inputsAt == 0 || !bytes.Equal(reply.Data, f.inputs) {
			f.inputs, f.reportAt = append(f.inputs[:0], reply.Data...), now
		}
		f.inputsAt, f.syncDue, f.givenSyncs = now.Add(-f.proxy.port.doubt), f.sentSyncs != f.givenSyncs, f.sentSyncs
	case dp.NoData:
		f.inputsAt = 0
	case dp.Refused:
		host.Count("startups_refused", 1)
		f.faults = f.poller.Faults
		f.end(f.poller.Complaint, now)
	case dp.Restarted:
		host.Count("slave_restarts", 1)
		f.end(f.poller.Complaint, now)
	}
}

// withdraw says once that the slave is gone. If that is lost, the silence says it too.
func (f *farSlave) withdraw(now frame.Time) {
	if f.offered {
		f.offered = false
		f.send(proxyMessage{phase: reportLost}, now)
	}
}

func (f *farSlave) send(m proxyMessage, now frame.Time) {
	m.session, m.syncs = f.session, m.syncs|takesCalls
	f.proxy.send(frame.Frame{Flags: frame.HasSrc, Src: uint32(f.poller.Address)}, m, now)
}

func (f *farSlave) tick(now frame.Time) frame.Time {
	if f.expire(now); !f.offered {
		return frame.Never
	}
	if now >= f.reportAt {
		f.reportAt = now.Add(f.proxy.port.heartbeat)
		m := proxyMessage{phase: reportStarting, cycle: f.proxy.farCycle(), first: f.poller.Diagnosis}
		if f.state != serving {
			m.phase, m.flags, m.second = reportOffered, byte(f.faults), f.config
		} else if f.inputsAt != 0 {
			m.phase, m.span, m.second = reportRunning, now.Sub(f.inputsAt), f.inputs
			f.addAlarm(&m)
		}
		f.send(m, now)
	}
	if f.state == serving {
		return min(f.reportAt, f.until)
	}
	return f.reportAt
}

func (f *farSlave) report(s *sdk.Status) (exchanging int) {
	running := f.state == serving && f.inputsAt != 0
	if f.session != 0 {
		s.Devices = append(s.Devices, f.faulty.status(f.label(), f.poller.Address, running, f.poller.Complaint))
	}
	switch address := f.poller.Address; {
	case running:
		for _, finding := range f.faulty.present {
			note(s, "slave %d: %v", address, finding)
		}
		return 1
	case f.poller.Complaint != "":
		warn(s, "slave %d: %s", address, f.poller.Complaint)
	case f.state == serving:
		note(s, "slave %d is starting, for master %d", address, f.owner)
	case f.offered:
		note(s, "slave %d is offered to other segments", address)
	}
	return 0
}
