package socketcan

import (
	"bufio"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/sys/pty"
	"github.com/fieldgw/fieldgw/internal/testkit/kernel"
	"github.com/fieldgw/fieldgw/internal/testkit/need"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

// With echo=1 a vcan confirms a frame when it leaves the interface's queue, as a real
// adapter does, and tc can slow that queue down.
func TestKernel(t *testing.T) {
	need.Tool(t, "tc")
	need.Tool(t, "cansend")
	if !kernel.Enter(t, "vcan echo=1", "can-raw", "sch_netem", "sch_tbf", "slcan", "kvaser_pci") {
		return
	}
	for _, window := range []int{0, 4} {
		t.Run(fmt.Sprint("SlowBusWindow", window), func(t *testing.T) { slowBusLosesNothing(t, window) })
	}
	t.Run("ClassicInterface", classicInterfaceRefusesFD)
	t.Run("SilentBus", silentBusHoldsOnlyTheWindow)
	t.Run("AbortStale", abortStaleTakesFramesBack)
	t.Run("SJA1000", sja1000)
	t.Run("Controller", controllerIsSetAndWatched)
}

func addBus(t *testing.T, settings string) {
	kernel.Shell(t, "ip link add vcan0 type vcan; "+settings+"; ip link set vcan0 up")
	kernel.KeepOrder("vcan0")
	t.Cleanup(func() { kernel.Shell(t, "ip link del vcan0") })
}

func is(state sdk.State, reason string) func(sdk.Status) bool {
	return func(s sdk.Status) bool { return s.State == state && strings.Contains(s.Reason, reason) }
}

func attach(t *testing.T, options string) *sdktest.Port {
	port := sdktest.Start(t, Driver(), "hall", "interface = 'vcan0'\n"+options)
	port.Await("the port", is(sdk.Up, ""))
	return port
}

func expectNext(t *testing.T, port *sdktest.Port, want string) {
	t.Helper()
	if got := port.Next(); got.String() != want {
		t.Fatalf("got %v, want %s", got, want)
	}
}

func slowBusLosesNothing(t *testing.T, window int) {
	addBus(t, "tc qdisc add dev vcan0 root tbf rate 50kbit burst 100 limit 32") // room for two frames
	sender, listener := attach(t, fmt.Sprint("tx_window = ", window)), attach(t, "")
	const total = 200
	for n := range total {
		sender.Send(sdktest.Frame(t, fmt.Sprintf("%03X#", n)))
	}
	for n := range total {
		expectNext(t, listener, fmt.Sprintf("%03X#", n))
	}
	s := sender.Await("all to count as sent", func(s sdk.Status) bool { return s.Sent == total })
	if s.Counters["interface_full"] == 0 || s.Received != 0 {
		t.Errorf("no ENOBUFS, or its own frames came back: %+v", s)
	}
}

func classicInterfaceRefusesFD(t *testing.T) {
	addBus(t, "ip link set vcan0 mtu 16")
	sender, listener := attach(t, "bitrate = 500000"), attach(t, "")
	sender.Send(sdktest.Frame(t, "001##1AA"))
	sender.Send(sdktest.Frame(t, "002#1122334455667788_C"))
	expectNext(t, listener, "002#1122334455667788_C")
	sender.Await("the counters", func(s sdk.Status) bool { return s.Sent == 1 && s.TxDropped["fd_unsupported"] == 1 })
}

func sendExpiring(t *testing.T, port *sdktest.Port, count int) {
	for range count {
		f := sdktest.Frame(t, "666#")
		f.Deadline = frame.Now().Add(2 * confirmWithin)
		port.Send(f)
	}
}

func silentBusHoldsOnlyTheWindow(t *testing.T) {
	addBus(t, "tc qdisc add dev vcan0 root tbf rate 8bit burst 20 limit 10000") // one frame, then none for 12 s
	sender, other := attach(t, ""), attach(t, "")
	sendExpiring(t, sender, 20)
	sender.Await("the port to say so", is(sdk.Degraded, "no other node acknowledges"))
	sender.Await("the rest to expire", func(s sdk.Status) bool { return s.Accepted == 20 && s.Queued == 0 })
	kernel.Shell(t, "tc qdisc change dev vcan0 root tbf rate 1mbit burst 1000 limit 10000")
	other.Send(sdktest.Frame(t, "001#"))
	expectNext(t, sender, "001#")
	s := sender.Status()
	if s.Sent != 1 || s.TxDropped["unconfirmed"] != 4 || s.Counters["sent_late"] != 4 || s.TxDropped["expired"] != 15 || s.State != sdk.Up {
		t.Errorf("%+v", s)
	}
}

func abortStaleTakesFramesBack(t *testing.T) {
	addBus(t, "tc qdisc add dev vcan0 root netem delay 100s")
	sender := attach(t, "abort_stale = true")
	sendExpiring(t, sender, 3)
	sender.Await("the frames to be aborted", func(s sdk.Status) bool { return s.TxDropped["aborted"] == 3 })
	if queue := kernel.Shell(t, "tc -s qdisc show dev vcan0; tc qdisc del dev vcan0 root"); !strings.Contains(queue, "backlog 0b 0p") {
		t.Errorf("the kernel still holds frames: %s", queue)
	}
	sender.Send(sdktest.Frame(t, "001#"))
	sender.Await("a later frame to leave", func(s sdk.Status) bool { return s.Sent == 1 })
}

// The test plays a serial adapter under the kernel's slcan driver, which has the
// settings and states of a real controller.
func controllerIsSetAndWatched(t *testing.T) {
	adapter, err := pty.Open()
	if err != nil {
		t.Fatal(err)
	}
	defer adapter.Close()
	tty, err := os.OpenFile(adapter.Path, os.O_RDWR|unix.O_NOCTTY, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer tty.Close()
	const slcanDiscipline = 17
	if err := unix.IoctlSetPointerInt(int(tty.Fd()), unix.TIOCSETD, slcanDiscipline); err != nil {
		t.Fatal(err)
	}
	lines := make(chan string, 100)
	go func() { // the kernel waits for each command to be read
		defer close(lines)
		for reader := bufio.NewReader(adapter); ; {
			line, err := reader.ReadString('\r')
			if err != nil {
				return
			}
			lines <- line
		}
	}()
	_ = adapter.SetDeadline(time.Now().Add(2 * sdktest.Patience))
	hear := func(want string) {
		t.Helper()
		for line := range lines {
			if line == want+"\r" {
				return
			}
		}
		t.Fatalf("the adapter was never told %q", want)
	}

	name, err := os.ReadDir("/sys/devices/virtual/net")
	if err != nil || len(name) != 2 {
		t.Fatalf("beside lo there should be one interface: %v, %v", name, err)
	}
	kernel.Shell(t, "ip link set "+name[0].Name()+" name serial")

	port := sdktest.Start(t, Driver(), "hall", "interface = 'serial'\nbitrate = 250000")
	hear("S5")
	hear("O")
	port.Await("the bit rate", func(s sdk.Status) bool { return s.State == sdk.Up && s.Gauges["bitrate_bps"] == 250000 })
	port.Send(sdktest.Frame(t, "123#AABB"))
	hear("t1232AABB")

	_, _ = adapter.WriteString("sp130005\r")
	if s := port.Await("error-passive", is(sdk.Degraded, "error-passive")); s.Gauges["rx_error_count"] != 130 {
		t.Errorf("%+v", s)
	}
	_, _ = adapter.WriteString("sb000256\r")
	if s := port.Await("bus-off", is(sdk.Down, "bus-off")); s.Counters["bus_off"] != 1 || s.Received != 0 {
		t.Errorf("%+v", s)
	}
	port.Send(sdktest.Frame(t, "124#"))
	kernel.Shell(t, "ip link set serial down; ip link set serial up")
	hear("t1240")
	port.Await("recovery", is(sdk.Up, ""))
	port.Close()

	wentDown := watchDown(t, "serial")
	odd := sdktest.Start(t, Driver(), "hall", "interface = 'serial'\nbitrate = 33333")
	odd.Await("the rate to be refused", is(sdk.Down, "the adapter has only the rates [10000 "))
	odd.Close()

	// The kernel cannot restart this adapter, and refuses the setting.
	port = sdktest.Start(t, Driver(), "hall", "interface = 'serial'\nbitrate = 250000\nrestart_after = '100ms'\nsample_point = 0.8")
	if s := port.Await("the port", is(sdk.Up, "")); wentDown() || !strings.Contains(fmt.Sprint(s.Notes), "the kernel refuses restart_after") ||
		!strings.Contains(fmt.Sprint(s.Warnings), "chooses its sample point itself") {
		t.Errorf("it was taken down, or this is not reported: %+v", s)
	}
	_, _ = adapter.WriteString("sp000128\r")
	sdktest.Eventually(t, "the missing acknowledgement to be named", func() bool {
		_, _ = adapter.WriteString("e1a\r")
		return is(sdk.Degraded, "no other node acknowledges")(port.Status())
	})
	_, _ = adapter.WriteString("sb000256\r")
	port.Await("our own restart", func(s sdk.Status) bool {
		return s.State == sdk.Up && s.Counters["bus_off"] == 1 && s.Counters["restarts"] == 1
	})
	port.Send(sdktest.Frame(t, "125#"))
	hear("t1250")
	port.Close()

	quiet := sdktest.Start(t, Driver(), "hall", "interface = 'serial'\nbitrate = 250000\nlisten_only = true")
	hear("L")
	quiet.Await("the listener", is(sdk.Up, ""))
	_, _ = adapter.WriteString("T1ABCDEF01FF\r")
	expectNext(t, quiet, "1ABCDEF0#FF")
}
