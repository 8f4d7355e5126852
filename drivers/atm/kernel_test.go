package atm

import (
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/internal/testkit/kernel"
	"github.com/fieldgw/fieldgw/internal/testkit/need"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

func awaitReason(t *testing.T, options, reason string) {
	t.Helper()
	sdktest.Start(t, Driver(), "a", options).Await(reason, func(s sdk.Status) bool {
		return s.State == sdk.Down && strings.Contains(s.Reason, reason)
	})
}

func TestWithoutATMTheOtherBackendsAreNamed(t *testing.T) {
	reason := `backend = "udp" and backend = "atmtcp"`
	if fd, err := unix.Socket(unix.AF_ATMPVC, unix.SOCK_DGRAM, 0); err == nil {
		unix.Close(fd)
		reason = "no ATM interface 32767"
	}
	awaitReason(t, "interface = 32767\n"+staticBridge, reason)
}

func readProc(t *testing.T, name string) string {
	content, err := os.ReadFile("/proc/net/atm/" + name)
	if err != nil {
		t.Fatal(err)
	}
	return string(content)
}

// sentByKernel reads how many units of a layer the kernel has passed to interface 0.
func sentByKernel(t *testing.T, layer string) int {
	devices := readProc(t, "devices")
	found := regexp.MustCompile(`(?m)^ *0 adummy.* ` + layer + ` \( (\d+) `).FindStringSubmatch(devices)
	if found == nil {
		t.Fatalf("no counter in:\n%s", devices)
	}
	n, _ := strconv.Atoi(found[1])
	return n
}

// Interface 0 is adummy, which takes what is sent and receives nothing. Interfaces 1 and 2
// are joined back to back.
func TestKernel(t *testing.T) {
	need.Tool(t, "aread")
	if !kernel.Enter(t, "atm", "adummy", "testdata/atmpair.c") {
		return
	}
	t.Run("pair", backToBack)
	for name, c := range map[string]struct {
		options, layer, listed string
		unitsPerMessage        int
	}{
		"AAL5 UBR":       {"", "5", `5 +0 +UBR +0 +UBR`, 1},
		"AAL5 CBR":       {"cell_rate = 5000\n", "5", `5 +0 +CBR +0 +CBR`, 1}, // it lists the least rate, which is left open
		"AAL5 over AAL0": {"raw_cells = true\n", "0", `0 +0 +UBR`, 6},
		"AAL3/4":         {"aal = 'aal34'\n", "0", `0 +0 +UBR`, 6},
	} {
		t.Run(name, func(t *testing.T) {
			before := sentByKernel(t, c.layer)
			port := sdktest.Start(t, Driver(), "a", c.options+staticBridge)
			for range 100 {
				port.Send(sdktest.Frame(t, "worldfip:src=0x100,dst=0x8300#"+strings.Repeat("A5", 256)))
			}
			s := port.Await("all to be sent", func(s sdk.Status) bool { return s.Sent == 100 })
			if got := sentByKernel(t, c.layer) - before; got != 100*c.unitsPerMessage || s.Counters["cells_sent"] != 600 {
				t.Errorf("the kernel counts %d, and the port %v", got, s.Counters)
			}
			if circuits := readProc(t, "pvc"); !regexp.MustCompile(`0 +1 +100 +` + c.listed).MatchString(circuits) {
				t.Errorf("the kernel lists:\n%s", circuits)
			}
			awaitReason(t, staticBridge, "circuit 1.100 on ATM interface 0 is open in another port")
		})
	}
	t.Run("link", func(t *testing.T) {
		before := sentByKernel(t, "5")
		sdktest.Start(t, Driver(), "a", patientLink+"peer.b.vci = 100\npeer.c.vci = 101")
		sdktest.Eventually(t, "calls to both peers", func() bool { return sentByKernel(t, "5") >= before+4 })
	})
	t.Run("refusals", func(t *testing.T) {
		awaitReason(t, "interface = 7\n"+staticBridge, "there is no ATM interface 7")
		awaitReason(t, fmt.Sprintf("%speer.b.vci = 65535", patientLink), "is beyond the card")
	})
}
