package atm

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/testkit/kernel"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

const (
	bridgeOnCard = "interface = 1\n" + staticBridge
	nodeOnCard   = "interface = 2\nprofile = 'node'\nstation = 0x83\ncircuit.bridge = { vpi = 1, vci = 100 }"
)

func backToBack(t *testing.T) {
	for name, layer := range map[string]string{"AAL5": "", "AAL5 in raw cells": "raw_cells = true\n", "AAL34": "aal = 'aal34'\n"} {
		t.Run("link, "+name, func(t *testing.T) { linkCrosses(t, layer) })
		t.Run("bridge, "+name, func(t *testing.T) { bridgeCrosses(t, layer) })
	}
	t.Run("aread and awrite", linuxATMToolsAgree)
	t.Run("slow card", slowCardLosesNothingUncounted)
	t.Run("slow receiver", overflowIsCounted)
	t.Run("no signal", lostSignalIsShown)
	t.Run("card removed", portsReturnWithTheCard)
}

// play sets one of the test device's switches, and resets it when the test ends.
func play(t *testing.T, name string, value bool) (reset func()) {
	set := func(value bool) {
		if err := os.WriteFile("/sys/module/atmpair/parameters/"+name, []byte(map[bool]string{true: "1", false: "0"}[value]), 0); err != nil {
			t.Fatal(err)
		}
	}
	set(value)
	t.Cleanup(func() { set(!value) })
	return func() { set(!value) }
}

func startLink(t *testing.T, layer string) (a, b *sdktest.Port) {
	return sdktest.Start(t, Driver(), "a", patientLink+layer+"interface = 1\npeer.b.vci = 100"),
		sdktest.Start(t, Driver(), "b", patientLink+layer+"interface = 2\npeer.a.vci = 100")
}

func startUp(t *testing.T, options string) *sdktest.Port {
	port := sdktest.Start(t, Driver(), "a", options)
	awaitUp(port)
	return port
}

func expectArrival(t *testing.T, port *sdktest.Port, want string) {
	t.Helper()
	if got := port.Next(); got.String() != want {
		t.Fatalf("got %v, want %s", got, want)
	}
}

func linkCrosses(t *testing.T, layer string) {
	a, b := startLink(t, layer)
	exchange(t, a, b, 100)
}

func bridgeCrosses(t *testing.T, layer string) {
	bridge, node := startUp(t, layer+bridgeOnCard), startUp(t, layer+nodeOnCard)
	for _, size := range []int{1, 36, 39, 40, 256} {
		data := strings.Repeat(fmt.Sprintf("%02X", size%251), size)
		bridge.Send(sdktest.Frame(t, "worldfip:src=0x100,dst=0x8300#"+data))
		expectArrival(t, node, "worldfip:dst=0x8300#"+data)
		node.Send(sdktest.Frame(t, "worldfip:dst=0x100#"+data))
		expectArrival(t, bridge, "worldfip:src=0x8300,dst=0x100#"+data)
	}
	node.Await("the receipts", func(s sdk.Status) bool { return s.Counters["receipts"] == 5 && len(s.RxDropped) == 0 })
}

func linuxATMToolsAgree(t *testing.T) {
	bridge := startUp(t, bridgeOnCard)
	kernel.Shell(t, `awrite 2.1.100 "$(printf '\001hello')"`)
	expectArrival(t, bridge, "worldfip:src=0x8300,dst=0x100#68656C6C6F")
	kernel.Shell(t, "awrite 2.1.100 "+strings.Repeat("x", 258))
	bridge.Await("a long message to be refused", func(s sdk.Status) bool { return s.RxDropped["oversized"] == 1 })

	output, err := os.Create(filepath.Join(t.TempDir(), "aread"))
	if err != nil {
		t.Fatal(err)
	}
	defer output.Close()
	reader := exec.CommandContext(t.Context(), "stdbuf", "-oL", "aread", "2.1.100")
	if reader.Stdout = output; reader.Start() != nil {
		t.Fatal("aread does not start")
	}
	t.Cleanup(func() { _ = reader.Wait() }) // it was killed
	sdktest.Eventually(t, "aread's circuit", func() bool { return regexp.MustCompile(`(?m)^ *2 +1 +100 `).MatchString(readProc(t, "pvc")) })
	bridge.Send(sdktest.Frame(t, "worldfip:src=0x100,dst=0x8300#DEADBEEF"))
	sdktest.Eventually(t, "aread to print the message", func() bool {
		text, _ := os.ReadFile(output.Name())
		return strings.Contains(strings.ToUpper(string(text)), "83 DE AD BE EF")
	})
}

func sendNumbered(t *testing.T, port *sdktest.Port, dst, count int, maxAge time.Duration) {
	for i := range count {
		f := sdktest.Frame(t, fmt.Sprintf("worldfip:dst=%d#%08X", dst, i))
		f.Entered = frame.Now()
		f.Deadline = f.Entered.Add(maxAge)
		port.Send(f)
	}
}

func slowCardLosesNothingUncounted(t *testing.T) {
	bridge, node := startUp(t, bridgeOnCard), startUp(t, nodeOnCard)
	resume := play(t, "stalled", true)
	sendNumbered(t, bridge, 0x8300, 200, time.Minute)
	s := bridge.Await("the card's buffer to fill", func(s sdk.Status) bool { return s.Accepted == 200 && s.Sent > 0 })
	if t.Logf("the card holds %d messages", s.Sent); s.Sent > 32 {
		t.Errorf("%d messages wait where they cannot expire", s.Sent)
	}
	sendNumbered(t, bridge, 0x8300, 50, time.Millisecond)
	bridge.Await("the urgent ones to expire", func(s sdk.Status) bool { return s.TxDropped["expired"] == 50 })
	resume()
	for i := range 200 {
		expectArrival(t, node, fmt.Sprintf("worldfip:dst=0x8300#%08X", i))
	}
	bridge.Await("all to count as sent", func(s sdk.Status) bool { return s.Sent == 200 && s.Queued == 0 })
}

// The receiver is polled by hand, so that it can stand still.
func overflowIsCounted(t *testing.T) {
	const count = 4000
	var first frame.Frame
	bridge := sdk.NewRunner(sdktest.Configure(t, Driver(), "a", bridgeOnCard), sdk.Env{Deliver: func(f *frame.Frame) bool {
		if first.Entered == 0 {
			first = f.Clone()
		}
		return true
	}})
	defer bridge.Close()
	bridge.Poll(frame.Now())
	stopped, node := frame.Now(), startUp(t, nodeOnCard)
	sendNumbered(t, node, 0x100, count, time.Minute)
	node.Await("all to be sent", func(s sdk.Status) bool { return s.Sent == count })
	var s sdk.Status
	sdktest.Eventually(t, "each message to arrive or to be counted", func() bool {
		bridge.Poll(frame.Now())
		s = bridge.Status()
		return s.Received+s.RxDropped["kernel_overflow"] >= count
	})
	kernelCount := regexp.MustCompile(`(?m)^ *1 atmpair.* 5 \( \d+ \d+ \d+ \d+ (\d+) \)`).FindStringSubmatch(readProc(t, "devices"))
	if lost := s.RxDropped["kernel_overflow"]; lost == 0 || s.Received+lost != count || kernelCount == nil || kernelCount[1] != strconv.Itoa(int(lost)) {
		t.Errorf("the kernel counts %v; %+v", kernelCount, s)
	}
	if age := first.Entered.Sub(stopped); age > 100*time.Millisecond {
		t.Errorf("a message that waited in the socket is dated %v after the port last looked", age)
	}
}

func lostSignalIsShown(t *testing.T) {
	bridge, node := startUp(t, bridgeOnCard), startUp(t, nodeOnCard)
	restore := play(t, "carrier", false)
	for _, port := range []*sdktest.Port{bridge, node} {
		port.Await("the cause", func(s sdk.Status) bool { return s.State == sdk.Down && strings.Contains(s.Reason, "has no signal") })
	}
	sendNumbered(t, bridge, 0x8300, 1, time.Minute)
	bridge.Await("the message to wait", func(s sdk.Status) bool { return s.Queued == 1 })
	restore()
	expectArrival(t, node, "worldfip:dst=0x8300#00000000")
}

func portsReturnWithTheCard(t *testing.T) {
	a, b := startLink(t, "")
	bridge, node := startUp(t, strings.Replace(bridgeOnCard, "vci = 100", "vci = 101", 1)), startUp(t, strings.Replace(nodeOnCard, "vci = 100", "vci = 101", 1))
	exchange(t, a, b, 3)
	plugIn := play(t, "plugged", false)
	for _, port := range []*sdktest.Port{a, b, bridge, node} {
		port.Await("the loss", func(s sdk.Status) bool {
			return s.State == sdk.Down && strings.Contains(s.Reason, "there is no ATM interface")
		})
	}
	plugIn()
	exchange(t, a, b, 3)
	awaitUp(node)
	sendNumbered(t, bridge, 0x8300, 1, time.Minute)
	expectArrival(t, node, "worldfip:dst=0x8300#00000000")
}
