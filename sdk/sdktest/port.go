// Package sdktest runs a driver's port in a test, with the test in the core's place,
// and holds the conformance suite for driver programs.
package sdktest

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/BurntSushi/toml"
	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/plugin/pipe"
	"github.com/fieldgw/fieldgw/sdk"
)

// Patience is how long the helpers wait before they fail a test. It is long because
// it only matters when the test is failing anyway.
const Patience = 30 * time.Second

// Check runs the driver's checks on a port's options, written as TOML, for a gateway
// of that name. Relative paths start at the test's folder.
func Check(t testing.TB, driver sdk.Driver, gateway, options string) *sdk.Setup {
	t.Helper()
	spec := sdk.PortSpec{Gateway: gateway, Port: "test", Dir: "."}
	if _, err := toml.Decode(options, &spec.Options); err != nil {
		t.Fatalf("options: %v", err)
	}
	return driver.Check(spec)
}

// Configure is Check for options that must be good.
func Configure(t testing.TB, driver sdk.Driver, gateway, options string) *sdk.Setup {
	t.Helper()
	setup := Check(t, driver, gateway, options)
	if setup.Failed() {
		t.Fatalf("options: %v", setup.Problems)
	}
	return setup
}

// Port is a port that runs in the test's process, in real time, on its real device.
type Port struct {
	*sdk.Session
	t      testing.TB
	socket *os.File

	mu       sync.Mutex
	received []frame.Frame
}

// Start opens a port, and closes it when the test ends.
func Start(t testing.TB, driver sdk.Driver, gateway, options string) *Port {
	t.Helper()
	setup := Configure(t, driver, gateway, options)
	socket, driverEnd, err := framePair()
	if err != nil {
		t.Fatal(err)
	}
	p := &Port{t: t, socket: socket}
	if p.Session, err = sdk.StartSession(setup, driverEnd, slog.New(slog.NewTextHandler(t.Output(), nil))); err != nil {
		t.Fatal(err)
	}
	var reader sync.WaitGroup
	reader.Go(p.collect)
	t.Cleanup(func() {
		p.Close()
		_ = p.socket.Close()
		reader.Wait()
	})
	return p
}

func (p *Port) collect() {
	if err := readMessages(p.socket, (*collector)(p)); errors.Is(err, pipe.ErrGarbage) {
		p.t.Error(err)
	}
}

// framePair returns a frame socket whose core end takes deadlines.
func framePair() (core *os.File, driver int, err error) {
	coreEnd, driver, err := pipe.Pair()
	if err != nil {
		return nil, -1, err
	}
	_ = unix.SetNonblock(coreEnd, true) // it cannot fail on a new socket
	return os.NewFile(uintptr(coreEnd), "frames"), driver, nil
}

// readMessages hands what the driver writes to h, until the socket ends.
func readMessages(socket *os.File, h pipe.Handler) error {
	message := make([]byte, pipe.MaxMessage+1)
	for {
		n, err := socket.Read(message)
		if n > pipe.MaxMessage {
			err = fmt.Errorf("%w: a message of more than %d bytes", pipe.ErrGarbage, pipe.MaxMessage)
		} else if err == nil {
			err = pipe.Decode(message[:n], &frame.Frame{}, h)
		}
		if err != nil {
			return err
		}
	}
}

type collector Port

func (c *collector) Frame(f *frame.Frame) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.received = append(c.received, f.Clone())
}

func (*collector) Peer(uint16, bool) {}

// Send queues a frame as the core would. Without times it enters now and has
// Patience to leave.
func (p *Port) Send(f frame.Frame) {
	p.t.Helper()
	if f.Entered == 0 {
		f.Entered = frame.Now()
	}
	if f.Deadline == 0 {
		f.Deadline = f.Entered.Add(Patience)
	}
	if _, err := p.socket.Write(frame.AppendRecord(nil, &f)); err != nil {
		p.t.Fatalf("send %v: %v", f, err)
	}
}

// Next waits for the next frame that the port delivers.
func (p *Port) Next() (f frame.Frame) {
	p.t.Helper()
	Eventually(p.t, "a frame from the port", func() bool {
		p.mu.Lock()
		defer p.mu.Unlock()
		if len(p.received) == 0 {
			return false
		}
		f, p.received = p.received[0], p.received[1:]
		return true
	})
	return f
}

// Drain returns the delivered frames that Next has not returned, without waiting.
func (p *Port) Drain() []frame.Frame {
	p.mu.Lock()
	defer p.mu.Unlock()
	frames := p.received
	p.received = nil
	return frames
}

// Await waits for a status that meets the condition, and returns it.
func (p *Port) Await(what string, condition func(sdk.Status) bool) (status sdk.Status) {
	p.t.Helper()
	if !within(Patience, func() bool { status = p.Status(); return condition(status) }) {
		p.t.Fatalf("gave up waiting for %s; last status: %+v", what, status)
	}
	return status
}

// Eventually waits until the condition holds.
func Eventually(t testing.TB, what string, condition func() bool) {
	t.Helper()
	if !within(Patience, condition) {
		t.Fatalf("gave up waiting for %s", what)
	}
}

func within(limit time.Duration, condition func() bool) bool {
	for start := time.Now(); !condition(); time.Sleep(time.Millisecond) {
		if time.Since(start) > limit {
			return false
		}
	}
	return true
}

// Frame parses a frame's text form.
func Frame(t testing.TB, text string) frame.Frame {
	t.Helper()
	f, err := frame.Parse(text)
	if err != nil {
		t.Fatal(err)
	}
	return f
}
