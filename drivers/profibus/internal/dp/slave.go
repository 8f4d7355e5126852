package dp

import (
	"bytes"
	"cmp"
	"fmt"
	"time"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/fdl"
	"github.com/fieldgw/fieldgw/frame"
)

// Device is what stands behind a Slave.
type Device interface {
	// Configure judges a start-up. If it is not ready at once, it calls Slave.Ready or
	// Slave.Reset later.
	Configure(prm, cfg []byte, sizes Sizes, now frame.Time) (ready bool, err error)
	// Inputs returns the present inputs and how long they hold, or nil.
	Inputs(now frame.Time) (data []byte, until frame.Time)
	// Outputs is given the outputs in force, at every exchange and whenever they change.
	// When they are not valid, they are zeros.
	Outputs(data []byte, valid bool, now frame.Time)
	// Acyclic answers a request or a poll of DP-V1: of class 2 from any master, and of class 1
	// from the slave's own.
	Acyclic(t *fdl.Telegram, now frame.Time) fdl.Telegram
	// Released says that the slave has lost its master.
	Released(now frame.Time)
}

// SlaveState is how far a slave's start-up has come.
type SlaveState int

// The states of a slave.
const (
	WaitPrm SlaveState = iota
	WaitCfg
	Pending // configured, but the device is not ready
	DataExch
)

func (s SlaveState) String() string {
	return [...]string{"waiting for parameters", "waiting for its configuration", "starting", "exchanging data"}[s]
}

// Slave is a DP slave. Set Ident, Config and Device before its first use.
type Slave struct {
	Ident uint16
	// Config is the answer to Get_Cfg; an accepted Chk_Cfg replaces it.
	Config []byte
	Device Device

	State SlaveState
	// Master and Parameters are valid outside WaitPrm, and Sizes from Pending on.
	Master     byte
	Parameters Parameters
	Sizes      Sizes
	// Complaint says why the last start-up or exchange ended, until the next succeeds.
	Complaint string
	// Synced and Cleared follow Global_Control; Syncs counts its Sync commands.
	Synced, Cleared bool
	Syncs           byte
	// FailSafe says that the last exchange had no outputs, as in a master's Clear state.
	FailSafe bool
	// V1 says that the master has switched DP-V1 on, and Alarms are the kinds that it takes.
	V1     bool
	Alarms byte
	// Deserted says that a master without a watchdog has stopped polling.
	Deserted bool

	prm        []byte
	faults     Status
	minTSDR    byte
	watchdogAt frame.Time
	polledAt   frame.Time
	gaps       [2]time.Duration // between the last three requests of the master

	received, outputs []byte // the newest from the master, and those in force
	frozen            bool
	frozenInputs      []byte

	device Diagnosis
	unread bool  // the master has yet to fetch it
	alarm  Alarm // which it is shown once
	reply  []byte
}

// leastSilence is the shortest silence of a master without a watchdog that counts as its failure.
const leastSilence = time.Second

// Watch runs the watchdog, and returns when to call it again. If the master has set none, a long
// silence still makes the outputs safe, but the master need not start the slave anew.
func (s *Slave) Watch(now frame.Time) (expired bool, next frame.Time) {
	switch {
	case s.State == WaitPrm || s.Deserted:
		return false, frame.Never
	case now < s.watchdogAt:
		return false, s.watchdogAt
	case s.Parameters.Watchdog > 0:
		s.Reset(0, fmt.Sprintf("master %d was silent for the watchdog time of %v", s.Master, s.Parameters.Watchdog), now)
		return true, frame.Never
	}
	if s.Deserted = true; s.State == DataExch {
		s.makeSafe(now)
	}
	s.Complaint = fmt.Sprintf("master %d has stopped polling it, so its outputs are not valid; check the PLC and the cable", s.Master)
	return true, frame.Never
}

func (s *Slave) polled(now frame.Time) {
	if s.Deserted {
		s.Deserted, s.Complaint = false, ""
	}
	if s.polledAt != 0 {
		s.gaps = [2]time.Duration{s.gaps[1], now.Sub(s.polledAt)}
	}
	// Two long gaps in a row are a slow master. One is an outage, which must not raise the limit.
	s.polledAt, s.watchdogAt = now, now.Add(cmp.Or(s.Parameters.Watchdog, max(leastSilence, 4*min(s.gaps[0], s.gaps[1]))))
}

// Reset makes the outputs safe and asks for parameters, with the given faults shown.
func (s *Slave) Reset(faults Status, complaint string, now frame.Time) {
	owned := s.State != WaitPrm
	s.stop(WaitPrm, now)
	s.faults, s.Complaint = faults&Faults, complaint
	if owned {
		s.Device.Released(now)
	}
}

func (s *Slave) stop(next SlaveState, now frame.Time) {
	if s.State == DataExch {
		s.makeSafe(now)
	}
	s.State, s.Synced, s.Cleared, s.FailSafe, s.frozen, s.Deserted, s.alarm = next, false, false, false, false, false, nil
}

func (s *Slave) makeSafe(now frame.Time) {
	s.received, s.outputs = s.received[:0], s.outputs[:0]
	s.Device.Outputs(Zeros(s.Sizes.Outputs), false, now)
}

// Ready ends the state Pending.
func (s *Slave) Ready() { s.State, s.Complaint = DataExch, "" }

// Report sets the device's part of the diagnosis. The master is told of a change.
func (s *Slave) Report(status Status, blocks []byte) {
	if status &= deviceStatus; status != s.device.Status || !bytes.Equal(blocks, s.device.Blocks) {
		s.device.Status, s.device.Blocks, s.unread = status, append(s.device.Blocks[:0], blocks...), true
	}
}

// Raise shows the master an alarm, in the next diagnosis that it fetches.
func (s *Slave) Raise(alarm Alarm) { s.alarm, s.unread = bytes.Clone(alarm), true }

// Unread reports whether the master has yet to fetch a changed diagnosis.
func (s *Slave) Unread() bool { return s.unread }

// Answer serves a request.
func (s *Slave) Answer(t *fdl.Telegram, now frame.Time) fdl.Answer {
	s.Watch(now)
	answer := fdl.Answer{Reply: fdl.Telegram{Start: fdl.SC}, Until: frame.Never}
	switch exchanging := s.State == DataExch; {
	case !t.FC.IsSRD() || t.Segmented:
		answer.Reply = t.Reply(fdl.RS, nil)
	case IsClass2(t.DSAP), (t.DSAP == Class1 || t.DSAP == AlarmSAP) && exchanging && s.V1 && t.SA == s.Master:
		answer.Reply = s.Device.Acyclic(t, now)
	case t.DSAP == SlaveDiag:
		answer.Reply = t.Reply(fdl.DL, s.diagnose(t.SA))
	case t.DSAP == SetPrm:
		s.setParameters(t, now)
	case t.DSAP == ChkCfg:
		s.checkConfig(t, now)
	case t.DSAP == GetCfg && len(s.Config) > 0:
		answer.Reply = t.Reply(fdl.DL, s.Config)
	case t.DSAP == ReadOutputs && exchanging:
		answer.Reply = dataReply(t, fdl.DL, s.inForce())
	case t.DSAP == ReadInputs && exchanging, t.DSAP == DataExchange && exchanging && t.SA == s.Master && s.takeOutputs(t.Data, now):
		var inputs []byte
		inputs, answer.Until = s.inputs(now)
		answer.Reply = dataReply(t, fdl.DL, inputs)
		if t.DSAP == DataExchange && s.unread {
			if len(inputs) == 0 { // an SC could not say DH
				inputs = Zeros(1)
			}
			answer.Reply = t.Reply(fdl.DH, inputs)
		}
	default:
		answer.Reply = t.Reply(fdl.RS, nil)
	}
	if s.State != WaitPrm && t.SA == s.Master {
		s.polled(now)
		answer.Until = min(answer.Until, s.watchdogAt)
	}
	answer.MinTSDR = int(s.minTSDR)
	return answer
}

func dataReply(t *fdl.Telegram, status fdl.Control, data []byte) fdl.Telegram {
	if len(data) == 0 {
		return fdl.Telegram{Start: fdl.SC}
	}
	return t.Reply(status, data)
}

func (s *Slave) diagnose(asker byte) []byte {
	d := Diagnosis{Status: alwaysSet | s.faults | s.device.Status, Master: s.Master, Ident: s.Ident, Blocks: s.device.Blocks}
	set := func(bit Status, condition bool) {
		if condition {
			d.Status |= bit
		}
	}
	set(NotReady, s.State != DataExch)
	set(PrmReq, s.State == WaitPrm)
	set(watchdogRuns, s.State != WaitPrm && s.Parameters.Watchdog > 0)
	set(frozen, s.frozen)
	set(synced, s.Synced)
	if s.State == WaitPrm {
		d.Master = NoMaster
	}
	var alarm Alarm
	if asker == s.Master {
		alarm, s.alarm, s.unread = s.alarm, nil, false
	}
	s.reply = d.AppendWith(s.reply[:0], alarm)
	return s.reply
}

func (s *Slave) setParameters(t *fdl.Telegram, now frame.Time) {
	if s.State != WaitPrm && t.SA != s.Master {
		return
	}
	p, err := ParseParameters(t.Data)
	switch {
	case err != nil:
		s.Reset(PrmFault, fmt.Sprintf("parameters from master %d refused: %v", t.SA, err), now)
	case p.Mode&Unlock != 0:
		s.Reset(0, fmt.Sprintf("master %d released it", t.SA), now)
	case p.Mode&Lock == 0:
		s.setMinTSDR(p.MinTSDR)
	case p.Ident != s.Ident:
		s.Reset(PrmFault, fmt.Sprintf("master %d expects ident 0x%04X, but this slave has 0x%04X", t.SA, p.Ident, s.Ident), now)
	default:
		s.stop(WaitCfg, now)
		s.setMinTSDR(p.MinTSDR)
		s.V1, s.Alarms = p.V1(), p.Alarms()
		s.prm, p.User = append(s.prm[:0], t.Data...), nil
		s.Master, s.Parameters, s.faults = t.SA, p, 0
	}
}

func (s *Slave) setMinTSDR(bits byte) {
	if bits != 0 {
		s.minTSDR = bits
	}
}

func (s *Slave) checkConfig(t *fdl.Telegram, now frame.Time) {
	if s.State == WaitPrm || t.SA != s.Master || s.State != WaitCfg && bytes.Equal(t.Data, s.Config) {
		return
	}
	s.stop(WaitCfg, now)
	sizes, err := ParseConfig(t.Data)
	ready := false
	if err == nil {
		ready, err = s.Device.Configure(s.prm, t.Data, sizes, now)
	}
	if err != nil {
		s.Reset(CfgFault, fmt.Sprintf("configuration % X from master %d refused: %v", t.Data, t.SA, err), now)
		return
	}
	if s.State, s.Sizes, s.Config = Pending, sizes, bytes.Clone(t.Data); ready {
		s.Ready()
	}
}

func (s *Slave) takeOutputs(data []byte, now frame.Time) bool {
	s.FailSafe = len(data) == 0 && s.Sizes.Outputs > 0
	switch {
	case len(data) != s.Sizes.Outputs && !s.FailSafe:
		s.Reset(0, fmt.Sprintf("master %d sent %d output bytes, but configured %d", s.Master, len(data), s.Sizes.Outputs), now)
		return false
	case s.Cleared || s.FailSafe:
		s.makeSafe(now)
	default:
		s.received = append(s.received[:0], data...)
		s.apply(!s.Synced, now)
	}
	return true
}

func (s *Slave) apply(newest bool, now frame.Time) {
	if newest {
		s.outputs = append(s.outputs[:0], s.received...)
	}
	s.Device.Outputs(s.inForce(), len(s.outputs) == s.Sizes.Outputs && !s.Cleared, now)
}

func (s *Slave) inForce() []byte {
	if len(s.outputs) == 0 {
		return Zeros(s.Sizes.Outputs)
	}
	return s.outputs
}

// inputs returns zeros when the device has none, even under Freeze: a value that was
// latched on command must not outlive its source.
func (s *Slave) inputs(now frame.Time) ([]byte, frame.Time) {
	data, until := s.Device.Inputs(now)
	switch {
	case data == nil:
		s.frozenInputs = append(s.frozenInputs[:0], Zeros(s.Sizes.Inputs)...)
		return Zeros(s.Sizes.Inputs), frame.Never
	case s.frozen:
		return s.frozenInputs, until
	}
	return data, until
}

// Control obeys a Global_Control that is for the slave's address or for all.
func (s *Slave) Control(t *fdl.Telegram, now frame.Time) {
	command, groups := t.Data[0], t.Data[1]
	if s.State < Pending || t.SA != s.Master || groups != 0 && groups&s.Parameters.Groups == 0 {
		return
	}
	if s.Cleared = command&Clear != 0; s.State != DataExch {
		return
	}
	if s.Cleared {
		s.makeSafe(now)
	}
	if command&(Sync|Unsync) != 0 && s.Parameters.Mode&SyncReq != 0 {
		s.Synced, s.Syncs = command&Unsync == 0, s.Syncs+1
		s.apply(true, now)
	}
	if command&(Freeze|Unfreeze) != 0 && s.Parameters.Mode&FreezeReq != 0 {
		s.frozen = false
		data, _ := s.inputs(now)
		s.frozenInputs, s.frozen = append(s.frozenInputs[:0], data...), command&Unfreeze == 0
	}
}
