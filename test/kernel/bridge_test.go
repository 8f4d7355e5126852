package kernel_test

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/internal/testkit/kernel"
	"github.com/fieldgw/fieldgw/internal/testkit/need"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
)

func init() { addCase("KeyedLink", keyedLink) }

// The times are long because an emulated machine on a busy host stalls for seconds.
const linkedGateway = `
[gateway]
name = %q
freeze_timeout = "60s"

[port.can]
%s

[port.radio]
driver = "wlan"
listen = %q
peer_timeout = "30s"
%s

[port.radio.peer.%s]
address = %q

[bridge.plant]
ports = ["can", "radio"]
max_age = "30s"
`

// bridged is the buses 0 and 1, joined by two gateways.
type bridged struct {
	*planttest.Plant
	hall, crane *planttest.Gateway
}

func bridge(t *testing.T, canPort, security string) bridged {
	p := planttest.New(t)
	b := bridged{p,
		p.Run("hall", fmt.Sprintf(linkedGateway, "hall", fmt.Sprintf(canPort, 0), "127.0.0.1:5247", security, "crane", "127.0.0.1:5248")),
		p.Run("crane", fmt.Sprintf(linkedGateway, "crane", fmt.Sprintf(canPort, 1), "127.0.0.1:5248", security, "hall", "127.0.0.1:5247"))}
	p.Healthy()
	return b
}

// exchange runs a script that puts so many frames on each bus, and returns what each bus
// then carried, once the gateways' counters show that nothing else did or will cross.
func (b bridged) exchange(t *testing.T, script string, onHall, onCrane int) (vcan0, vcan1 []string) {
	hall, crane := b.hall.Now().Port("can"), b.crane.Now().Port("can")
	defer func() {
		if t.Failed() {
			t.Logf("%+v\n%+v", b.hall.Now(), b.crane.Now())
		}
	}()
	dump0, dump1 := startDump(t, "vcan0"), startDump(t, "vcan1")
	kernel.Shell(t, script)
	dump0.await(onHall + onCrane)
	dump1.await(onHall + onCrane)
	for _, side := range []struct {
		g       *planttest.Gateway
		before  gateway.PortStatus
		in, out int
	}{{b.hall, hall, onHall, onCrane}, {b.crane, crane, onCrane, onHall}} {
		now := side.g.Now().Port("can")
		if in, out := now.In.Frames-side.before.In.Frames, now.Out.Frames-side.before.Out.Frames; int(in) != side.in || int(out) != side.out {
			t.Errorf("%s received %d frames and sent %d, want %d and %d", side.g.Name, in, out, side.in, side.out)
		}
	}
	return dump0.await(0), dump1.await(0)
}

func keyedLink(t *testing.T) {
	path := need.Data(t, "candumpSample3.txt")
	log, err := os.ReadFile(path)
	sample := framesOf(string(log) + "\n")
	if err != nil || len(sample) != 2368 {
		t.Fatalf("the sample has %d frames: %v", len(sample), err)
	}
	t.Setenv("SAMPLE", path)
	const play = `canplayer -t -I "$SAMPLE" `
	addBuses(t, "vcan0", "vcan1")
	b := bridge(t, "driver = 'socketcan'\ninterface = 'vcan%d'", `key_file = "radio.key"`)

	t.Run("OneWay", func(t *testing.T) {
		_, vcan1 := b.exchange(t, play+"vcan0=slcan0", len(sample), 0)
		expectFrames(t, "vcan1", vcan1, sample)
	})

	t.Run("BothWaysWithFDAndRemote", func(t *testing.T) {
		const generated = 1500
		script := fmt.Sprintf("%s vcan1 -g 0.5 -n %d & sleep 0.3; %s vcan0=slcan0; wait $!", mixedFrames, generated, play)
		vcan0, vcan1 := b.exchange(t, script, len(sample), generated)
		sorted := slices.Sorted(slices.Values(sample))
		inSample := func(f string) bool { _, found := slices.BinarySearch(sorted, f); return found }
		notInSample := func(f string) bool { return !inSample(f) }
		fromCangen := slices.DeleteFunc(slices.Clone(vcan1), inSample)
		expectFrames(t, "the sample on vcan1", slices.DeleteFunc(vcan1, notInSample), sample)
		expectFrames(t, "cangen on vcan0", slices.DeleteFunc(slices.Clone(vcan0), inSample), fromCangen)
		expectFrames(t, "the sample on vcan0", slices.DeleteFunc(vcan0, notInSample), sample)
		for _, kind := range []string{"##", "#R"} {
			if !strings.Contains(strings.Join(fromCangen, " "), kind) {
				t.Errorf("cangen made no frame with %s", kind)
			}
		}
	})

	t.Run("SameFramesFromBothSides", func(t *testing.T) {
		vcan0, vcan1 := b.exchange(t, play+"vcan0=slcan0 & "+play+"vcan1=slcan0; wait $!", len(sample), len(sample))
		twice := slices.Sorted(slices.Values(slices.Concat(sample, sample)))
		expectFrames(t, "vcan0, sorted", slices.Sorted(slices.Values(vcan0)), twice)
		expectFrames(t, "vcan1, sorted", slices.Sorted(slices.Values(vcan1)), twice)
	})
}

// This one needs no CAN in the kernel, and tshark takes minutes to start under emulation.
func TestTsharkDecodesAClearLinkLive(t *testing.T) {
	tshark := need.Tool(t, "tshark")
	need.Root(t)
	b := bridge(t, "driver = 'virtual'\nbus = '%d.bus'", "insecure = true")
	_, port, _ := strings.Cut(b.Address("127.0.0.1:5248"), ":")
	output := background(t, tshark, "-l", "-n", "-i", "lo", "-f", "udp dst port "+port, "-d", "udp.port=="+port+",capwap.data",
		"-o", "capwap.swap_fc:FALSE", "-Y", "can.id == 0x1ABCDEF0", "-T", "fields", "-e", "frame.protocols", "-e", "data.data")
	defer func() { t.Log(output()) }()
	eventually(t, "tshark to find the frame", func() bool {
		return b.hall.Receive(t.Context(), "can", "1ABCDEF0#DEADBEEF") == nil && strings.Contains(output(), "\tdeadbeef\n")
	})
	if !strings.Contains(output(), "capwap.data:wlan:llc:ieee1722") {
		t.Error("tshark saw other layers")
	}
}
