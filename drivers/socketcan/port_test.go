package socketcan

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/sys/canframe"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

// bench is a port's interface, core and clock.
type bench struct {
	*sdktest.Simulated
	*plan
	t          *testing.T
	port       *port
	confirming bool
	now        frame.Time

	incoming []medium.Packet
	room     int
	written  [][]byte
	writes   int
}

func newBench(t *testing.T, confirming bool, options string) *bench {
	setup := sdktest.Configure(t, Driver(), "hall", "interface = 'can0'\n"+options)
	b := &bench{t: t, plan: setup.Plan.(*plan), confirming: confirming, now: 1, room: 1 << 30}
	setup.Plan = b
	b.Simulated = sdktest.Simulate(t, setup, nil, &b.now)
	b.OnDeliver = func(*frame.Frame) {}
	b.run(0)
	return b
}

func (b *bench) Open(host *sdk.Host) (sdk.Port, error) {
	if b.port = newPort(b.plan, host, b, idealLink{}); b.confirming {
		b.port.window = &window{host: host, size: b.window, kernelHolds: func() bool { return false }}
		b.port.Written = b.port.window.add
	}
	return b.port, nil
}

func (b *bench) Close() error { return nil }

func (b *bench) Read(packets []medium.Packet) (int, error) {
	n := copy(packets, b.incoming)
	b.incoming = b.incoming[n:]
	return n, nil
}

func (b *bench) Write(packets []medium.Packet) (int, error) {
	b.writes++
	for n, p := range packets {
		if b.room == 0 {
			return n, errQueueFull
		}
		b.room, b.written = b.room-1, append(b.written, slices.Clone(p.Data))
	}
	return len(packets), nil
}

func (b *bench) send(maxAge time.Duration, texts ...string) {
	for _, text := range texts {
		f := sdktest.Frame(b.t, text)
		f.Entered, f.Deadline = b.now, b.now.Add(maxAge)
		b.Enqueue(&f, b.now)
	}
	b.run(0)
}

// run polls the port when it asks to be, for that long.
func (b *bench) run(d time.Duration) {
	end := b.now.Add(d)
	for next := b.Poll(b.now); next <= end; next = b.Poll(b.now) {
		if next <= b.now {
			b.t.Fatal("the port spins")
		}
		b.now = next
	}
	b.now = end
}

func (b *bench) report(class uint32, controller byte) {
	raw := append(binary.NativeEndian.AppendUint32(nil, canframe.ErrorBit|class), 8, 0, 0, 0, 0, controller, 0, 0, 0, 0, 130, 7)
	b.incoming = append(b.incoming, medium.Packet{Data: raw, At: b.now})
	b.run(0)
}

func (b *bench) echo(i int) {
	b.port.window.confirm(b.written[i], b.now)
	b.run(0)
}

func (b *bench) expect(state sdk.State, written, dropped string) sdk.Status {
	b.t.Helper()
	var texts []string
	for _, raw := range b.written {
		var f frame.Frame
		_ = canframe.Decode(raw, &f)
		texts = append(texts, f.String())
	}
	s := b.Status()
	if got := strings.Join(texts, " "); got != written || s.State != state || fmt.Sprint(s.TxDropped) != "map["+dropped+"]" {
		b.t.Fatalf("%s (%s), wrote %q, dropped %v; want %s, %q, %s", s.State, s.Reason, got, s.TxDropped, state, written, dropped)
	}
	return s
}

func TestFullInterfaceIsBackPressure(t *testing.T) {
	b := newBench(t, false, "")
	b.room = 1
	b.send(time.Minute, "001#", "002#")
	b.send(100*time.Millisecond, "003#")
	b.send(time.Minute, "004#")
	b.run(time.Second)
	if b.expect(sdk.Degraded, "001#", "expired:1"); b.writes > 210 {
		t.Errorf("%d tries in a second", b.writes)
	}
	b.room = 10
	b.run(lastRetry)
	b.expect(sdk.Up, "001# 002# 004#", "expired:1")
}

func TestUrgentFrameWaitsOnlyForTheWindow(t *testing.T) {
	b := newBench(t, true, "tx_window = 2\nqueue_order = 'priority'")
	b.send(time.Minute, "700#", "701#R2", "702#", "703#")
	b.send(time.Minute, "001#")
	b.echo(1)
	if s := b.expect(sdk.Up, "700# 701#R2 001#", ""); s.Sent != 1 || s.Queued != 4 {
		t.Errorf("%+v", s)
	}
}

func TestLostEchoDoesNotEndSending(t *testing.T) {
	b := newBench(t, true, "tx_window = 1")
	b.send(time.Minute, "001#", "002#", "003#")
	b.run(confirmWithin)
	b.expect(sdk.Degraded, "001# 002#", "unconfirmed:1")
	b.echo(1)
	b.expect(sdk.Up, "001# 002# 003#", "unconfirmed:1")
}

func TestBusOffReplaysNothingOld(t *testing.T) {
	b := newBench(t, true, "")
	b.send(time.Minute, "001#")
	b.report(unix.CAN_ERR_BUSOFF, 0)
	b.send(50*time.Millisecond, "002#")
	b.send(time.Minute, "003#")
	b.run(100 * time.Millisecond)
	b.expect(sdk.Down, "001#", "bus_off:1 port_down:1")
	b.report(unix.CAN_ERR_RESTARTED, 0)
	if s := b.expect(sdk.Up, "001# 003#", "bus_off:1 port_down:1"); s.Received != 0 || fmt.Sprint(s.Counters) != "map[bus_off:1 error_frames:2 restarts:1]" {
		t.Errorf("%+v", s)
	}
}

func TestControllerReportsAreShown(t *testing.T) {
	b := newBench(t, false, "")
	b.report(unix.CAN_ERR_CRTL|unix.CAN_ERR_CNT, unix.CAN_ERR_CRTL_TX_PASSIVE|unix.CAN_ERR_CRTL_RX_OVERFLOW)
	s := b.expect(sdk.Degraded, "", "")
	if !strings.Contains(s.Reason, "can0 is error-passive") || s.Gauges["tx_error_count"] != 130 || s.Gauges["rx_error_count"] != 7 || s.RxDropped["controller_overrun"] != 1 {
		t.Errorf("%+v", s)
	}
	b.report(unix.CAN_ERR_CRTL, unix.CAN_ERR_CRTL_ACTIVE)
	b.expect(sdk.Up, "", "")
}

func TestClassicBusGetsNoFDFrame(t *testing.T) {
	b := newBench(t, false, "fd = false")
	b.send(time.Minute, "001#", "002##0AA", "003##0"+strings.Repeat("00", 12), "004#")
	b.expect(sdk.Up, "001# 004#", "fd_unsupported:1 too_long:1")
}

func TestForwardingDoesNotAllocate(t *testing.T) {
	b := newBench(t, true, "")
	f := sdktest.Frame(t, "123#1122")
	arriving := []medium.Packet{{Data: canframe.Encode(new(canframe.Raw), &f), At: 1}}
	allocations := testing.AllocsPerRun(100, func() {
		b.incoming, b.written = arriving, b.written[:0]
		b.Enqueue(&f, b.now)
		b.run(0)
		b.echo(0)
	})
	if s := b.Status(); allocations != 1 || s.Sent != 101 || s.Received != 101 { // the one is the bench's copy of what was written
		t.Errorf("%v allocations; %+v", allocations, s)
	}
}

func TestOptionProblems(t *testing.T) {
	for options, want := range map[string]string{
		"": `"interface" is required`, "interface = ''": "no interface name", "interface = '/dev/ttyUSB0'": "no interface name",
		"interface = 'can0'\nbitrate = 500":                         "from 5000",
		"interface = 'can0'\ndata_bitrate = 2000000":                "needs a bitrate",
		"interface = 'can0'\nsample_point = 0.8":                    "needs bitrate",
		"interface = 'can0'\nbitrate = 500000\nsample_point = 87.5": "as 0.875",
		"interface = 'can0'\nrestart_after = '10us'":                "milliseconds",
		"interface = 'can0'\nabort_stale = true\ntx_window = 0":     "tx_window above 0",
	} {
		if problems := sdktest.Check(t, Driver(), "hall", options).Problems; len(problems) != 1 || !strings.Contains(problems[0].Message, want) {
			t.Errorf("%q: %v; want %s", options, problems, want)
		}
	}
}

func TestWrongInterfaceIsDownWithAReason(t *testing.T) {
	for name, want := range map[string]string{"nowhere9": "no such interface nowhere9", "lo": "lo is not a CAN interface"} {
		port := sdktest.Start(t, Driver(), "hall", fmt.Sprintf("interface = %q", name))
		port.Await(want, func(s sdk.Status) bool { return s.State == sdk.Down && s.Reason == want })
	}
}
