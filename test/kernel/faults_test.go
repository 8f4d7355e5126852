package kernel_test

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/internal/testkit/kernel"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
	"github.com/fieldgw/fieldgw/sdk"
)

func init() { addCase("Faults", faults) }

const maxAge = 3 * time.Second

var twoBuses = fmt.Sprintf(`
[gateway]
name = "hall"
freeze_timeout = "60s"

[port.near]
driver = "socketcan"
interface = "vcan0"

[port.far]
driver = "socketcan"
interface = "vcan1"

[bridge.plant]
ports = ["near", "far"]
max_age = %q
`, maxAge)

// faulty is a gateway whose port on vcan0 has a hard time.
type faulty struct{ *planttest.Gateway }

func faults(t *testing.T) {
	addBuses(t, "vcan1")
	g := faulty{planttest.New(t).Run("hall", twoBuses)}
	g.rests(t, "no such interface vcan0")
	addBuses(t, "vcan0")
	g.forwards(t)

	t.Run("DownAndUp", func(t *testing.T) {
		kernel.Shell(t, "ip link set vcan0 down; cansend vcan1 666#")
		g.rests(t, "vcan0 is down")
		g.Until("the frame to be given up", func(s *gateway.Status) bool { return s.Port("near").Out.Dropped["port_down"] == 1 })
		kernel.Shell(t, "ip link set vcan0 up")
		g.forwards(t)
	})
	t.Run("Removal", func(t *testing.T) {
		kernel.Shell(t, "ip link del vcan0")
		g.rests(t, "no such interface vcan0")
		kernel.Shell(t, "ip link add vcan0 mtu 72 up type vcan")
		g.forwards(t)
	})
	t.Run("ErrorFrames", func(t *testing.T) {
		before := g.Now().Port("near").In.Frames
		kernel.Shell(t, "cansend vcan0 20000040#0000000000000000; cansend vcan0 20000100#0000000000000000")
		near := g.Until("the reports", func(s *gateway.Status) bool { return s.Port("near").Counters["restarts"] == 1 }).Port("near")
		if near.Counters["bus_off"] != 1 || near.Counters["error_frames"] != 2 || near.In.Frames != before {
			t.Errorf("%+v", near)
		}
		g.forwards(t)
	})
	t.Run("StoppedDriver", g.stoppedDriverForwardsNothingStale)
	if near := g.Now().Port("near"); near.Restarts != 0 {
		t.Errorf("the driver was restarted %d times", near.Restarts)
	}
}

// rests checks that the port is down for that reason, and does not spin meanwhile.
func (g faulty) rests(t *testing.T, reason string) {
	t.Helper()
	pid := g.Until(reason, func(s *gateway.Status) bool {
		return s.Port("near").State == sdk.Down && strings.Contains(s.Port("near").Reason, reason)
	}).Port("near").PID
	used := func() time.Duration {
		stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
		var user, system time.Duration
		if _, err := fmt.Sscan(strings.Join(strings.Fields(string(stat))[13:], " "), &user, &system); err != nil {
			t.Fatal(err)
		}
		return (user + system) * 10 * time.Millisecond
	}
	// Emulation makes any single second costly now and then; spinning makes all of them so.
	eventually(t, "the driver to rest", func() bool {
		before := used()
		time.Sleep(time.Second)
		return used()-before < 250*time.Millisecond
	})
}

// forwards checks that a frame crosses each way, and nothing else does.
func (g faulty) forwards(t *testing.T) {
	t.Helper()
	g.Until("the port to be up", func(s *gateway.Status) bool { return len(s.Problems) == 0 })
	near, far := startDump(t, "vcan0"), startDump(t, "vcan1")
	kernel.Shell(t, "cansend vcan0 100#01")
	far.await(1)
	kernel.Shell(t, "cansend vcan1 200#02")
	expectFrames(t, "vcan0", near.await(2), []string{"100#01", "200#02"})
	expectFrames(t, "vcan1", far.await(2), []string{"100#01", "200#02"})
}

func (g faulty) stoppedDriverForwardsNothingStale(t *testing.T) {
	const flood = 30_000 // more than the socket holds
	before := g.Now()
	driver := before.Port("near").PID
	if err := syscall.Kill(driver, syscall.SIGSTOP); err != nil {
		t.Fatal(err)
	}
	eventually(t, "the driver to stop", func() bool {
		return strings.Count(kernel.Shell(t, fmt.Sprintf("cut -d' ' -f3 /proc/%d/task/*/stat | sort -u", driver)), "\n") == 1
	})
	kernel.Shell(t, fmt.Sprintf("cangen vcan0 -g 0 -I 666 -n %d", flood))
	time.Sleep(maxAge)
	if err := syscall.Kill(driver, syscall.SIGCONT); err != nil {
		t.Fatal(err)
	}
	after := g.Until("every frame to be counted", func(s *gateway.Status) bool {
		in := s.Port("near").In
		return in.Frames-before.Port("near").In.Frames+in.Refused["kernel_overflow"] == flood && s.Port("far").Out.Queued == 0
	})
	in := after.Port("near").In
	t.Logf("refused %v, dropped %v", in.Refused, in.Dropped)
	if stale := after.Port("far").Out.Sent - before.Port("far").Out.Sent; stale != 0 || in.Refused["kernel_overflow"] == 0 {
		t.Errorf("%d stale frames were sent; refused %v", stale, in.Refused)
	}
	g.forwards(t)
}
