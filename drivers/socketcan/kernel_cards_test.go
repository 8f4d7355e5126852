package socketcan

import (
	"fmt"
	"net"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/internal/testkit/kernel"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

// sja1000 runs the kernel's own driver on QEMU's two emulated cards, which share a bus. The
// emulation knows no bit rates and no errors.
func sja1000(t *testing.T) {
	kernel.Shell(t, "ip link set can0 name card; ip link set can1 name peer; ip link set peer up type can bitrate 500000")
	for name, test := range map[string]func(*testing.T){
		"Frames": cardCarriesFrames, "SamplePoint": samplePointIsKeptOrSet, "RoundedRate": roundedRateIsRefused, "Unbind": cardComesBack,
	} {
		kernel.Shell(t, "ip link set card down; ip link set card up type can bitrate 500000 sample-point 0.625 sjw 2 restart-ms 0 listen-only off")
		t.Run(name, test)
	}
}

func startCard(t *testing.T, options string) *sdktest.Port {
	return sdktest.Start(t, Driver(), "hall", "interface = 'card'\n"+options)
}

func expectCard(t *testing.T, parts ...string) {
	t.Helper()
	shown := strings.Join(strings.Fields(kernel.Shell(t, "ip -details link show card")), " ")
	for _, part := range parts {
		if !strings.Contains(shown, part) {
			t.Errorf("%q is not in: %s", part, shown)
		}
	}
}

// watchDown returns a function that tells whether the interface has gone down since its last
// call. The kernel leaves an error on each socket then.
func watchDown(t *testing.T, name string) (wentDown func() bool) {
	link, err := net.InterfaceByName(name)
	if err != nil {
		t.Fatal(err)
	}
	fd, err := unix.Socket(unix.AF_CAN, unix.SOCK_RAW, unix.CAN_RAW)
	if err != nil || unix.Bind(fd, &unix.SockaddrCAN{Ifindex: link.Index}) != nil {
		t.Fatalf("no socket on %s: %v", name, err)
	}
	t.Cleanup(func() { unix.Close(fd) })
	return func() bool {
		pending, _ := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_ERROR)
		return pending == int(unix.ENETDOWN)
	}
}

func cardCarriesFrames(t *testing.T) {
	port := startCard(t, "bitrate = 500000\nrestart_after = '100ms'")
	port.Await("the port", is(sdk.Up, ""))
	expectCard(t, "restart-ms 100", "sample-point 0.625", "sjw 2")
	peer := sdktest.Start(t, Driver(), "hall", "interface = 'peer'")
	peer.Await("the peer", is(sdk.Up, ""))
	for _, text := range []string{"123#DEADBEEF", "1ABCDEF0#0102030405060708", "000#", "7FF#R"} {
		kernel.Shell(t, "cansend peer "+text)
		expectNext(t, port, text)
		expectNext(t, peer, text)
		port.Send(sdktest.Frame(t, text))
		expectNext(t, peer, text)
	}
	port.Send(sdktest.Frame(t, "001##1AA"))
	s := port.Await("each echo", func(s sdk.Status) bool { return s.Sent == 4 && s.TxDropped["fd_unsupported"] == 1 })
	if s.Gauges["sample_point_ratio"] != 0.625 || len(s.Warnings)+len(s.Notes) > 0 {
		t.Errorf("%+v", s)
	}
	port.Close()

	port = startCard(t, "bitrate = 500000\nlisten_only = true")
	port.Await("the listener", is(sdk.Up, ""))
	expectCard(t, "LISTEN-ONLY", "sample-point 0.625", "sjw 2", "restart-ms 100")
}

func samplePointIsKeptOrSet(t *testing.T) {
	for _, step := range []struct{ options, shown, warning string }{
		{"bitrate = 250000", "bitrate 250000 sample-point 0.625", ""},
		{"bitrate = 250000\nsample_point = 0.875", "bitrate 250000 sample-point 0.875", ""},
		{"bitrate = 1000000", "bitrate 1000000 sample-point 0.750", ""}, // that was the kernel's own, so it may change
		{"bitrate = 1000000\nsample_point = 0.7", "sample-point 0.625", "the nearest that its clock gives is 0.625"},
	} {
		port := startCard(t, step.options)
		s := port.Await("the port", is(sdk.Up, ""))
		if expectCard(t, step.shown); (len(s.Warnings) == 0) != (step.warning == "") || !strings.Contains(fmt.Sprint(s.Warnings), step.warning) {
			t.Errorf("%q: %q", step.options, s.Warnings)
		}
		port.Close()
	}
}

func roundedRateIsRefused(t *testing.T) {
	wentDown := watchDown(t, "card")
	port := startCard(t, "bitrate = 500000\ndata_bitrate = 2000000")
	port.Await("CAN FD to be refused", is(sdk.Down, "the controller has no CAN FD"))
	if port.Close(); wentDown() {
		t.Error("the interface was taken down for nothing")
	}
	setup := sdktest.Configure(t, Driver(), "hall", "interface = 'card'\nbitrate = 833333")
	host := sdk.NewRunner(setup, sdk.Env{}).Host()
	var after []bool
	for range 3 {
		if _, err := setup.Plan.Open(host); err == nil || !strings.Contains(err.Error(), "clock gives is 800000 bit/s") {
			t.Fatal(err)
		}
		after = append(after, wentDown())
	}
	if expectCard(t, ",UP,", "bitrate 500000 sample-point 0.625", "sjw 2"); fmt.Sprint(after) != "[true false false]" {
		t.Errorf("only the first try may take the interface down: %v", after)
	}
}

func cardComesBack(t *testing.T) {
	port := startCard(t, "bitrate = 125000")
	port.Await("the port", is(sdk.Up, ""))
	slot := strings.TrimSpace(kernel.Shell(t, "basename $(readlink /sys/class/net/card/device)"))
	kernel.Shell(t, "echo "+slot+" >/sys/bus/pci/drivers/kvaser_pci/unbind")
	port.Await("the loss", is(sdk.Down, "no such interface"))
	kernel.Shell(t, "echo "+slot+" >/sys/bus/pci/drivers/kvaser_pci/bind; ip link set can0 name card")
	port.Await("the return", is(sdk.Up, ""))
	expectCard(t, "bitrate 125000")
	kernel.Shell(t, "cansend peer 321#01")
	expectNext(t, port, "321#01")
}
