// Package kernel_test runs real gateways on the kernel's CAN stack, with can-utils as
// the devices. All cases share one boot.
package kernel_test

import (
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/internal/lab/plant"
	"github.com/fieldgw/fieldgw/internal/testkit/kernel"
	"github.com/fieldgw/fieldgw/internal/testkit/need"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
)

var cases = map[string]func(*testing.T){}

// addCase enters a subtest of TestKernel. It finds no CAN interface, and leaves none.
func addCase(name string, run func(*testing.T)) { cases[name] = run }

func TestKernel(t *testing.T) {
	need.Tool(t, "ip")
	need.Tool(t, "candump")
	t.Setenv(planttest.BinaryVariable, planttest.Binary(t))
	if !kernel.Enter(t, "vcan", "can-raw") {
		return
	}
	kernel.KeepOrder("lo")
	for _, name := range slices.Sorted(maps.Keys(cases)) {
		t.Run(name, cases[name])
	}
}

// mixedFrames makes classic, FD and remote frames of both formats. Its identifiers count
// up, because a bridge keeps a remote frame from crossing if its producer is on the same bus.
const mixedFrames = "cangen -m -I i"

// addBuses makes CAN FD interfaces for the length of the test.
func addBuses(t *testing.T, names ...string) {
	for _, name := range names {
		kernel.Shell(t, fmt.Sprintf("ip link add %s mtu 72 up type vcan", name))
		kernel.KeepOrder(name)
		t.Cleanup(func() { kernel.Shell(t, "ip link del "+name) })
	}
}

// eventually asks seldom, as an emulated machine has little time to spare.
func eventually(t *testing.T, what string, condition func() bool) {
	t.Helper()
	for start := time.Now(); !condition(); time.Sleep(50 * time.Millisecond) {
		if time.Since(start) > plant.Patience {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// background runs a program until the test ends, and returns a way to read its output.
func background(t *testing.T, program string, args ...string) (output func() string) {
	file, err := os.Create(filepath.Join(t.TempDir(), "output"))
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Stdout, cmd.Stderr = file, file
	cmd.Cancel, cmd.WaitDelay = func() error { return cmd.Process.Signal(syscall.SIGTERM) }, 5*time.Second // it may have children
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = cmd.Wait() }) // it was killed
	return func() string {
		text, _ := os.ReadFile(file.Name())
		return string(text)
	}
}

// awaitListener runs start, and waits until one more socket listens on the interface.
func awaitListener(t *testing.T, name string, start func()) {
	listeners := func() int {
		list, _ := os.ReadFile("/proc/net/can/rcvlist_all")
		return strings.Count(string(list), " "+name+" ")
	}
	before := listeners()
	start()
	eventually(t, "a listener on "+name, func() bool { return listeners() > before })
}

// framesOf returns the frames in the whole lines of a candump log, as they are written.
func framesOf(log string) (frames []string) {
	for line := range strings.Lines(log) {
		if fields := strings.Fields(line); len(fields) >= 3 && line[0] == '(' && strings.HasSuffix(line, "\n") {
			frames = append(frames, fields[2])
		}
	}
	return frames
}

// dump is a running candump.
type dump struct {
	t      *testing.T
	output func() string
}

func startDump(t *testing.T, name string) (d dump) {
	awaitListener(t, name, func() { d = dump{t, background(t, "candump", "-L", "-r", "4000000", name)} })
	return d
}

// await returns all frames so far, once there are at least that many.
func (d dump) await(count int) (frames []string) {
	d.t.Helper()
	defer func() {
		if len(frames) < count {
			d.t.Logf("candump has %d frames", len(frames))
		}
	}()
	eventually(d.t, fmt.Sprint(count, " frames"), func() bool {
		frames = framesOf(d.output())
		return len(frames) >= count
	})
	return frames
}

func expectFrames(t *testing.T, what string, got, want []string) {
	t.Helper()
	for i := range min(len(got), len(want)) {
		if got[i] != want[i] {
			t.Fatalf("%s: frame %d is %s, want %s", what, i, got[i], want[i])
		}
	}
	if len(got) != len(want) || len(want) == 0 {
		t.Fatalf("%s: %d frames, want %d", what, len(got), len(want))
	}
	t.Logf("%s: %d frames, identical and in order", what, len(got))
}
