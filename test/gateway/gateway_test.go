// Package gateway_test uses the fieldgw program as its users do: through configs, commands and signals.
package gateway_test

import (
	"encoding/binary"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/drivers/virtual"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/lab/plant"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

func TestMain(m *testing.M) {
	if fault := os.Getenv(faultVariable); fault != "" {
		serveFaultyDriver(fault)
		return
	}
	os.Exit(m.Run())
}

// twoBuses bridges the buses a and b. Its times are long enough for an overloaded machine.
const twoBuses = `[gateway]
name = "hall"
freeze_timeout = "30s"
plugin_dir = "plugins"
[port.a]
driver = "virtual"
bus = "a.bus"
[port.b]
driver = "virtual"
bus = "b.bus"
[bridge.plant]
ports = ["a", "b"]
max_age = "1m"
`

type device struct {
	*virtual.Device
	t testing.TB
}

func join(t testing.TB, p *planttest.Plant, bus string) device {
	t.Helper()
	d, err := virtual.Join(p.Path(bus + ".bus"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = d.Close() })
	return device{d, t}
}

func (d device) send(texts ...string) {
	d.t.Helper()
	for _, text := range texts {
		if err := d.Send(sdktest.Frame(d.t, text)); err != nil {
			d.t.Fatal(err)
		}
	}
}

func (d device) expect(texts ...string) {
	d.t.Helper()
	for _, text := range texts {
		if f, err := d.Receive(time.Now().Add(plant.Patience)); err != nil || f.String() != text {
			d.t.Fatalf("heard %v (%v), want %s", f, err, text)
		}
	}
}

// keepBusy sends numbered frames from one device to another. The function that it returns
// ends that, and fails the test unless all came once and in order.
func keepBusy(from, to device) (finish func() (frames uint32)) {
	const burst = 16
	stop, done := make(chan struct{}), make(chan error, 1)
	var sent uint32
	exchange := func() error {
		for i := range uint32(burst) {
			if err := from.Send(frame.Frame{Bus: frame.CAN, ID: 0x100, Data: binary.BigEndian.AppendUint32(nil, sent+i)}); err != nil {
				return err
			}
		}
		for range burst {
			if f, err := to.Receive(time.Now().Add(plant.Patience)); err != nil || f.String() != fmt.Sprintf("100#%08X", sent) {
				return fmt.Errorf("in place of frame %d came %v (%w)", sent, f, err)
			}
			sent++
		}
		return nil
	}
	go func() {
		for {
			select {
			case <-stop:
				done <- exchange()
				return
			default:
			}
			if err := exchange(); err != nil {
				done <- err
				return
			}
		}
	}()
	return func() uint32 {
		from.t.Helper()
		close(stop)
		if err := <-done; err != nil {
			from.t.Error(err)
		}
		return sent
	}
}

func wantText(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(strings.Join(strings.Fields(text), " "), part) {
			t.Errorf("%q is missing from:\n%s", part, text)
		}
	}
}

// ended reports whether a process is gone, or only waits for its parent.
func ended(pid int) bool {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	return err != nil || strings.Contains(string(stat), ") Z ")
}
