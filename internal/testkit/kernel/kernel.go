// Package kernel runs a test under a kernel that has CAN, ATM, netem or virtual
// radios, by way of test/in-guest.
package kernel

import (
	"bytes"
	"context"
	"flag"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/internal/testkit/need"
)

const insideVariable = "FIELDGW_IN_GUEST"

// Inside reports whether this process is the one that Enter started.
func Inside() bool { return os.Getenv(insideVariable) != "" }

// Enter runs the calling top-level test again, as root of an empty network, with the
// modules loaded ("vcan", or with parameters, "mac80211_hwsim radios=2"). It returns
// true there, and false in the first process once the second has ended:
//
//	if !kernel.Enter(t, "vcan", "can-raw") {
//		return
//	}
//
// Each call may boot a machine, so a package has one such test, with subtests. The
// environment and the files are the host's, but what is written is lost. Compiling is
// very slow there: build what is needed before Enter, unless Inside.
func Enter(t *testing.T, modules ...string) bool {
	t.Helper()
	if Inside() {
		return true
	}
	script := filepath.Join(projectRoot(t), "test", "in-guest")
	var arguments []string
	for _, module := range modules {
		arguments = append(arguments, "--module", module)
	}
	if testing.Short() || need.RaceDetector() {
		t.Skip("kernel tests run only without -short and -race")
	}
	if lacking, err := exec.Command(script, append(arguments, "--check")...).CombinedOutput(); err != nil {
		need.Missing(t, "a kernel with "+strings.Join(modules, ", ")+", or else "+string(bytes.TrimSpace(lacking)))
	}
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	ctx := t.Context()
	if deadline, ok := t.Deadline(); ok { // no machine outlives a test that times out
		var cancel context.CancelFunc
		ctx, cancel = context.WithDeadline(ctx, deadline.Add(-5*time.Second))
		defer cancel()
	}
	var output bytes.Buffer
	cmd := exec.CommandContext(ctx, script, append(arguments, "--", self, "-test.v", "-test.run="+selection(t))...)
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	cmd.Env = append(os.Environ(), insideVariable+"=1")
	cmd.Stdout = io.MultiWriter(&output, t.Output())
	cmd.Stderr = cmd.Stdout
	switch err := cmd.Run(); {
	case err != nil:
		t.Errorf("under the test kernel: %v", err)
	case strings.Contains(output.String(), "\n--- SKIP: "+t.Name()+" "):
		t.Skip("skipped under the test kernel")
	case !strings.Contains(output.String(), "--- PASS: "+t.Name()+" "):
		t.Error("the test did not run under the test kernel")
	}
	return false
}

// selection names the test, and the subtests that -run chose.
func selection(t *testing.T) string {
	pattern := "^" + regexp.QuoteMeta(t.Name()) + "$"
	if _, subtests, ok := strings.Cut(flag.Lookup("test.run").Value.String(), "/"); ok {
		pattern += "/" + subtests
	}
	return pattern
}

func projectRoot(t *testing.T) string {
	dir, err := os.Getwd()
	for ; err == nil && dir != "/"; dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "test", "in-guest")); err == nil {
			return dir
		}
	}
	t.Fatal("the test does not run inside the project's folder")
	return ""
}

// Shell runs a script that must succeed, and returns what it printed.
func Shell(t testing.TB, script string) string {
	t.Helper()
	output, err := exec.Command("sh", "-ec", script).CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", script, err, output)
	}
	return string(output)
}

// KeepOrder has one processor take in all of a software interface's frames. Otherwise the
// kernel can reorder those of a sender that moves between processors. It does nothing
// where the privilege is lacking.
func KeepOrder(name string) {
	_ = os.WriteFile("/sys/class/net/"+name+"/queues/rx-0/rps_cpus", []byte("1"), 0)
}
