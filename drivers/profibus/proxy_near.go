package profibus

import (
	"bytes"
	"cmp"
	"time"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/dp"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

const leastStale = 100 * time.Millisecond

// nearSlave imitates one remote slave. It is its dp.Slave's Device.
type nearSlave struct {
	proxy   *proxy
	address byte
	watched
	calls nearCalls
	// alarm is the number of the far half's alarm that the master has been shown.
	alarm byte

	reports      newest
	onlineUntil  frame.Time
	wasOnline    bool
	delay, cycle time.Duration // of the link, one way, and of the far bus
	maxAge       time.Duration // that the far gateway gives its reports
	inputs       []byte

	// A session lasts from an accepted Chk_Cfg until either half gives up.
	session         uint32
	live, confirmed bool // confirmed: the far half has named it
	master          byte
	prm, cfg        []byte
	outputs         []byte
	outputsValid    bool
	toldSyncs       byte
	sendAt          frame.Time
	stopUntil       frame.Time // how long its end is repeated
}

func (n *nearSlave) online(now frame.Time) bool {
	return now < n.onlineUntil && !n.proxy.port.stations.conflict(n.address, now)
}

func (n *nearSlave) stale() time.Duration {
	p := n.proxy.port
	if p.stale > 0 {
		return min(p.stale, n.maxAge)
	}
	return min(max(leastStale, 5*p.heartbeat, 3*(2*n.delay+n.cycle)), n.maxAge)
}

// learn takes the far half's report, or returns why not.
func (n *nearSlave) learn(m *proxyMessage, f *frame.Frame, now frame.Time) (reason string) {
	diagnosis, ok := dp.ParseDiagnosis(m.first)
	ours := n.live && m.session == n.session
	switch {
	case !ok && m.phase != reportLost, ours && m.phase == reportRunning && len(m.second) != n.slave.Sizes.Inputs:
		return "bad_message"
	case !n.reports.admit(m, f.Entered):
		return "overtaken"
	case m.phase == reportLost:
		n.goOffline("the real slave does not answer", now)
		return ""
	}
	n.checkOnline(now) // a report that comes too late must not hide the gap before it
	n.measure(now.Sub(f.Entered), m.cycle)
	n.maxAge = deadlineOf(f, now).Sub(f.Entered)
	n.onlineUntil = f.Entered.Add(n.stale() - m.span)
	n.calls.taken = m.syncs&takesCalls != 0
	n.slave.Ident, n.wasOnline = diagnosis.Ident, n.wasOnline || n.online(now)
	switch {
	case ours && m.phase == reportOffered:
		n.slave.Reset(dp.Status(m.flags), "the far half ended the exchange; its status says why", now)
	case ours && m.phase == reportRunning:
		n.confirmed, n.inputs = true, append(n.inputs[:0], m.second...)
		if n.slave.State == dp.Pending && n.online(now) {
			n.slave.Ready()
		}
		n.passOn(diagnosis, m.syncs&^takesCalls)
	case ours && n.slave.State != dp.DataExch:
		n.confirmed = true
	case n.live && n.confirmed:
		n.slave.Reset(0, "the real slave has no valid data, or it or the far gateway has restarted", now)
	}
	if m.phase == reportOffered && n.slave.State == dp.WaitPrm {
		n.slave.Config = append(n.slave.Config[:0], m.second...)
		n.slave.Report(diagnosis.Status, diagnosis.Blocks)
	}
	return ""
}

// passOn shows the master a diagnosis, and each alarm once.
func (n *nearSlave) passOn(diagnosis dp.Diagnosis, number byte) {
	if number != 0 {
		var alarm dp.Alarm
		if diagnosis, alarm = diagnosis.WithoutAlarm(); alarm != nil && number != n.alarm && n.slave.State == dp.DataExch {
			n.alarm = number
			n.slave.Raise(alarm)
		}
	}
	n.slave.Report(diagnosis.Status, diagnosis.Blocks)
}

// measure keeps the link's delay as it was at the start-up, so that a link that is
// getting slower cannot stretch the bound that is meant to catch it.
func (n *nearSlave) measure(delay, cycle time.Duration) {
	switch {
	case n.live:
		n.cycle = max(n.cycle, cycle)
	case !n.wasOnline:
		n.delay, n.cycle = max(delay, 0), cycle
	default:
		n.delay, n.cycle = max(min(delay, n.delay+(delay-n.delay)/8), 0), cycle
	}
}

func (n *nearSlave) checkOnline(now frame.Time) {
	switch {
	case !n.wasOnline || n.online(now):
	case now < n.onlineUntil:
		n.goOffline("its address is in use here", now)
	default:
		n.goOffline("no fresh report came from the far half", now)
	}
}

func (n *nearSlave) goOffline(why string, now frame.Time) {
	if n.wasOnline {
		n.host.Count("slaves_offline", 1)
	}
	n.onlineUntil, n.wasOnline = 0, false
	n.slave.Reset(0, why, now)
}

func (n *nearSlave) Configure(prm, cfg []byte, _ dp.Sizes, now frame.Time) (bool, error) {
	// A master that tires of waiting starts over, which must not restart the far side.
	if !n.live || !bytes.Equal(prm, n.prm) || !bytes.Equal(cfg, n.cfg) {
		n.session, n.live, n.confirmed, n.master = incarnation(now), true, false, n.slave.Master
		n.prm, n.cfg = append(n.prm[:0], prm...), append(n.cfg[:0], cfg...)
	}
	n.outputsValid, n.sendAt, n.alarm = false, now, 0
	n.calls.forgetClass1()
	return false, nil
}

func (n *nearSlave) Inputs(frame.Time) ([]byte, frame.Time) { return n.inputs, n.onlineUntil }

func (n *nearSlave) Outputs(data []byte, valid bool, now frame.Time) {
	if valid != n.outputsValid || !bytes.Equal(data, n.outputs) || n.slave.Syncs != n.toldSyncs {
		n.outputs, n.outputsValid, n.sendAt = append(n.outputs[:0], data...), valid, now
	}
}

func (n *nearSlave) Released(now frame.Time) {
	if n.calls.forgetClass1(); n.live {
		n.live, n.sendAt, n.stopUntil = false, now, now.Add(n.stale())
	}
}

func (n *nearSlave) tick(now frame.Time) frame.Time {
	p := n.proxy.port
	next := min(n.watch(now), n.repeatCalls(now))
	if n.checkOnline(now); n.wasOnline {
		next = min(next, n.onlineUntil)
	}
	if !n.live && now >= n.stopUntil {
		return next
	}
	if now >= n.sendAt {
		n.sendAt, n.toldSyncs = now.Add(p.heartbeat), n.slave.Syncs
		n.proxy.send(frame.Frame{Flags: frame.HasSrc | frame.HasDst, Src: uint32(n.master), Dst: uint32(n.address)}, n.order(), now)
	}
	return min(next, n.sendAt)
}

func (n *nearSlave) order() proxyMessage {
	m := proxyMessage{session: n.session, phase: orderRun, flags: flagClear, syncs: n.slave.Syncs, span: n.stale()}
	switch {
	case !n.live:
		m.phase = orderStop
	case !n.confirmed:
		m.phase, m.first, m.second = orderStart, n.prm, n.cfg
	case n.outputsValid:
		m.flags, m.first = 0, n.outputs
	case n.slave.FailSafe:
		m.flags |= flagFailSafe
	}
	if n.slave.Synced {
		m.flags |= flagSynced
	}
	return m
}

func (n *nearSlave) report(s *sdk.Status, now frame.Time) (exchanging int) {
	name := n.subject
	if age := n.delay + n.cycle; n.stale() < 2*age {
		note(s, "%s: its inputs can be %v old, which leaves little of stale (%v); raise stale, or the bridge's max_age, which caps it",
			name, age.Round(time.Millisecond), n.stale().Round(time.Millisecond))
	}
	if !n.online(now) {
		say := warn
		if n.session == 0 && n.slave.Complaint != "" { // no master here has ever wanted it
			say = note
		}
		reason := cmp.Or(n.slave.Complaint, "its reports arrive older than stale")
		say(s, "%s is offline: %s", name, reason)
		s.Devices = append(s.Devices, sdk.DeviceStatus{Name: name, Address: uint32(n.address), Reason: reason})
		return 0
	}
	s.Gauges["stale_us"] = max(s.Gauges["stale_us"], micros(n.stale()))
	if watchdog := n.slave.Parameters.Watchdog; n.live && watchdog > 0 && n.stale() > watchdog {
		note(s, "%s: a lost link is noticed after %v (stale), which is later than the master's watchdog of %v",
			name, n.stale().Round(time.Millisecond), watchdog)
	}
	return n.watched.report(s, name, n.address)
}
