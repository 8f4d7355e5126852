package values

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/configs"
	"github.com/fieldgw/fieldgw/drivers/virtual"
	"github.com/fieldgw/fieldgw/internal/sys/pty"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// sample returns a config of configs/scada, and puts the files beside it into the plant.
func sample(t testing.TB, p *planttest.Plant, name string, beside ...string) string {
	for _, file := range beside {
		content, err := configs.Files.ReadFile(path.Join("scada", file))
		must(t, errors.Join(err, os.WriteFile(p.Path(file), content, 0o600)))
	}
	text, err := configs.Files.ReadFile(path.Join("scada", name))
	must(t, err)
	return string(text)
}

// cable returns the two ends of a serial line.
func cable(t testing.TB) (a, b string) {
	hub := &pty.Hub{}
	t.Cleanup(hub.Close)
	a, err := hub.Add()
	must(t, err)
	b, err = hub.Add()
	must(t, err)
	return a, b
}

// bus is the devices on a virtual CAN bus. They repeat what they were last told to say.
type bus struct {
	t     testing.TB
	says  atomic.Pointer[[]string]
	mu    sync.Mutex
	heard []string
}

func joinBus(t testing.TB, path string, frames ...string) *bus {
	device, err := virtual.Join(path)
	must(t, err)
	b, done := &bus{t: t}, make(chan struct{})
	b.say(frames...)
	go func() {
		defer close(done)
		for t.Context().Err() == nil {
			for _, text := range *b.says.Load() {
				if err := device.Send(sdktest.Frame(t, text)); err != nil {
					t.Error(err)
				}
			}
			for until := time.Now().Add(20 * time.Millisecond); ; {
				f, err := device.Receive(until)
				if err != nil {
					break
				}
				b.mu.Lock()
				b.heard = append(b.heard, f.String())
				b.mu.Unlock()
			}
		}
	}()
	t.Cleanup(func() {
		<-done
		_ = device.Close()
	})
	return b
}

func (b *bus) say(frames ...string) { b.says.Store(&frames) }

// await waits for a frame, and returns those that came before it since the last call.
func (b *bus) await(frame string) (before []string) {
	b.t.Helper()
	sdktest.Eventually(b.t, frame+" on the bus", func() bool {
		b.mu.Lock()
		defer b.mu.Unlock()
		for len(b.heard) > 0 {
			next := b.heard[0]
			if b.heard = b.heard[1:]; next == frame {
				return true
			}
			before = append(before, next)
		}
		return false
	})
	return before
}

// output is what a running program has printed.
type output struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (o *output) Write(b []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.Write(b)
}

func (o *output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.String()
}

// start runs a program until stop is called or the test ends.
func start(t testing.TB, out io.Writer, program string, args ...string) (stop func()) {
	cmd := exec.Command(program, args...)
	cmd.Stdout, cmd.SysProcAttr = out, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	must(t, cmd.Start())
	stop = sync.OnceFunc(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait() // it was killed
	})
	t.Cleanup(stop)
	return stop
}

// eventually repeats a look until its text, with blanks made single, holds what is wanted. A loaded
// machine may let a value expire at any one look.
func eventually(t testing.TB, want string, look func() string) {
	t.Helper()
	var got string
	for deadline := time.Now().Add(2 * sdktest.Patience); time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
		if got = strings.Join(strings.Fields(look()), " "); strings.Contains(got, want) {
			return
		}
	}
	t.Fatalf("gave up waiting for %q; the last was %q", want, got)
}

func running(program string, args ...string) func() string {
	return func() string {
		text, _ := exec.Command(program, args...).CombinedOutput() // the text shows a failure
		return string(text)
	}
}

func command(p *planttest.Plant, args ...string) func() string {
	return func() string {
		stdout, stderr, _ := p.Command(args...)
		return stdout + stderr
	}
}

func get(t testing.TB, url string) string {
	response, err := http.Get(url)
	must(t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	must(t, err)
	return string(body)
}
