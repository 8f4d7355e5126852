package socketcan

import (
	"encoding/hex"
	"fmt"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

// script is an interface whose state the test plays, and which notes what it is told.
type script struct {
	idealLink
	state      linkState
	told       []string
	refuse     func(change) error
	restartErr error
}

func newScript() *script {
	return &script{state: linkState{up: true, carrier: true, hasController: true, nominal: phase{computed: true,
		timing: timing{Bitrate: 500_000, SamplePoint: 750, Quantum: 125, Propagation: 5, Phase1: 6, Phase2: 4, Jump: 2, Prescaler: 1}}}}
}

func (s *script) read() (linkState, error) { return s.state, nil }

func (s *script) restart() error {
	if s.told = append(s.told, "restart"); s.restartErr == nil {
		s.state.errorState = unix.CAN_STATE_ERROR_ACTIVE
	}
	return s.restartErr
}

func (s *script) setUp(up bool) error {
	s.state.up, s.told = up, append(s.told, map[bool]string{true: "up", false: "down"}[up])
	return nil
}

func (s *script) set(c change) error {
	s.told = append(s.told, fmt.Sprintf("set(%v %v %x/%x)", c.nominal, c.data, c.modes, c.modeMask))
	if s.refuse != nil {
		return s.refuse(c)
	}
	return nil
}

// Older kernels refuse a mask with a mode that the controller lacks.
func TestOnlyWhatDiffersIsSent(t *testing.T) {
	for options, want := range map[string]string{
		"bitrate = 500000":                          "",
		"bitrate = 501000\nsample_point = 0.75":     "",
		"bitrate = 500000\nlisten_only = true":      "<nil> <nil> 2/2",
		"bitrate = 250000":                          "&{250000 750 0 0 0 0 0 0} <nil> 0/0",
		"bitrate = 500000\nsample_point = 0.875":    "&{500000 875 0 0 0 0 0 0} <nil> 0/0",
		"bitrate = 500000\ndata_bitrate = 2000000":  "&{0 0 125 5 6 4 2 1} &{2000000 0 0 0 0 0 0 0} 20/20",
		"bitrate = 500000\nrestart_after = '100ms'": "",
	} {
		s := newScript()
		s.state.data.computed = true
		got := ""
		if c := sdktest.Configure(t, Driver(), "hall", "interface = 'can0'\n"+options).Plan.(*plan).busChange(s.state); c != (change{}) {
			got = fmt.Sprintf("%v %v %x/%x", c.nominal, c.data, c.modes, c.modeMask)
		}
		if got != want {
			t.Errorf("%q: %s, want %s", options, got, want)
		}
	}
}

func TestWithoutPrivilegeAWorkingInterfaceIsUsed(t *testing.T) {
	s := newScript()
	s.refuse = func(change) error { return errNoPrivilege }
	p := sdktest.Configure(t, Driver(), "hall", "interface = 'can0'\nbitrate = 500000\nrestart_after = '100ms'").Plan.(*plan)
	if a, err := p.apply(s, 1, s.state); err != nil || !s.state.up || len(a.warnings) != 1 || !strings.Contains(a.warnings[0], "CAP_NET_ADMIN") {
		t.Errorf("%v; %+v; told %v", err, a, s.told)
	}
}

// These are error frames as Linux's drivers make them, in little-endian order.
const (
	busOffFrame    = "40000020 08000000 0000000000000000" // sja1000, mcp251x, gs_usb
	passiveFrame   = "04020020 08000000 0020000000008000" // the transmit counter has reached 128
	noAckFrame     = "a8000020 08000000 0000001900000000" // a bus error in the acknowledgement slot
	activeFrame    = "04020020 08000000 0040000000005f00"
	restartedFrame = "00010020 08000000 0000000000000000"
)

func (b *bench) play(s *script, state uint32, frames ...string) {
	s.state.errorState = state
	for _, text := range frames {
		raw, _ := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
		native.PutUint32(raw, uint32(raw[0])|uint32(raw[1])<<8|uint32(raw[2])<<16|uint32(raw[3])<<24)
		b.incoming = append(b.incoming, medium.Packet{Data: raw, At: b.now})
	}
	b.run(0)
}

func scriptedBench(t *testing.T, options string) (*bench, *script) {
	b, s := newBench(t, true, options), newScript()
	b.port.link, b.port.checkAt = s, 0
	return b, s
}

// mcp251x leaves bus-off by itself, and sends no report of it.
func TestSilentReturnFromBusOffIsSeen(t *testing.T) {
	b, s := scriptedBench(t, "restart_after = '100ms'")
	s.state.restartAfter = 100 * time.Millisecond
	b.play(s, unix.CAN_STATE_BUS_OFF, busOffFrame)
	b.send(time.Minute, "001#")
	b.run(250 * time.Millisecond)
	b.expect(sdk.Down, "", "")
	s.state.errorState = unix.CAN_STATE_ERROR_ACTIVE
	b.run(50 * time.Millisecond)
	if b.expect(sdk.Up, "001#", ""); len(s.told) > 0 {
		t.Errorf("the kernel's own restart was disturbed: %v", s.told)
	}
	b.play(s, unix.CAN_STATE_ERROR_ACTIVE, busOffFrame, restartedFrame)
	b.expect(sdk.Up, "001#", "bus_off:1")
}

func TestControllerThatTheKernelCannotRestart(t *testing.T) {
	b, s := scriptedBench(t, "restart_after = '100ms'")
	b.port.applied.restartHere, s.restartErr = true, errNoPrivilege
	b.play(s, unix.CAN_STATE_BUS_OFF, busOffFrame)
	b.run(99 * time.Millisecond)
	if len(s.told) > 0 {
		t.Error("it was restarted early")
	}
	b.run(102 * time.Millisecond)
	if status := b.expect(sdk.Down, "", ""); len(s.told) != 2 || len(status.Warnings) != 1 {
		t.Errorf("told %v; %+v", s.told, status)
	}
	s.restartErr = nil
	b.run(time.Second)
	if status := b.expect(sdk.Up, "", ""); len(s.told) != 3 || status.Counters["restarts"] != 1 || len(status.Warnings) != 0 {
		t.Errorf("told %v; %+v", s.told, status)
	}
}

func TestMissingAcknowledgementIsNamed(t *testing.T) {
	b, s := scriptedBench(t, "")
	b.send(time.Minute, "001#")
	b.play(s, unix.CAN_STATE_ERROR_PASSIVE, noAckFrame, passiveFrame, noAckFrame)
	if status := b.expect(sdk.Degraded, "001#", ""); !strings.Contains(status.Reason, "no other node acknowledges") || status.Counters["no_ack"] != 2 || status.Gauges["tx_error_count"] != 128 {
		t.Errorf("%+v", status)
	}
	b.play(s, unix.CAN_STATE_ERROR_ACTIVE, activeFrame)
	b.echo(0)
	b.expect(sdk.Up, "001#", "")
}

func TestAbortStaleEmptiesAnAdapterThatEchoesEarly(t *testing.T) {
	b, s := scriptedBench(t, "abort_stale = true")
	b.port.window.early = true
	b.send(50*time.Millisecond, "001#")
	b.echo(0)
	b.run(time.Second)
	b.send(50*time.Millisecond, "002#")
	b.echo(1)
	b.play(s, unix.CAN_STATE_ERROR_PASSIVE, passiveFrame)
	b.run(30 * time.Millisecond)
	b.send(50*time.Millisecond, "003#")
	b.echo(2)
	if b.run(20 * time.Millisecond); len(s.told) > 0 {
		t.Error("it was restarted before a deadline")
	}
	if b.run(time.Millisecond); len(s.told) != 1 {
		t.Errorf("at the deadline of the frame that nobody acknowledged: %v", s.told)
	}
	if b.run(5 * time.Second); b.expect(sdk.Up, "001# 002# 003#", "").Counters["aborts"] != 1 {
		t.Errorf("told %v", s.told)
	}
}

func TestRateThatAnotherProgramSetIsShown(t *testing.T) {
	b, _ := scriptedBench(t, "bitrate = 250000")
	b.run(0)
	if status := b.expect(sdk.Degraded, "", ""); !strings.Contains(status.Reason, "no longer has the bit rate") {
		t.Errorf("%+v", status)
	}
}
