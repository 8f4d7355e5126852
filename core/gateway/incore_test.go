package gateway_test

import (
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/core/host"
	"github.com/fieldgw/fieldgw/drivers/virtual"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

// brittle is a driver that panics once in each call that it is told to.
type brittle struct {
	host   *sdk.Host
	breaks *atomic.Value // a text with the names of calls
	open   *atomic.Int32 // devices
}

func (b brittle) mayPanic(call string) {
	if calls, _ := b.breaks.Load().(string); strings.Contains(calls, call) {
		b.breaks.Store(strings.Replace(calls, call, "", 1))
		panic("a bug in " + call)
	}
}

func (brittle) Info() sdk.PortInfo     { return sdk.PortInfo{Bus: frame.CAN} }
func (brittle) InCoreObstacle() string { return "" }
func (b brittle) Report(*sdk.Status)   { b.mayPanic("Report") }

func (b brittle) Open(host *sdk.Host) (sdk.Port, error) {
	b.mayPanic("Open")
	b.open.Add(1)
	b.host = host
	return b, nil
}

func (b brittle) Poll(now frame.Time) (frame.Time, error) {
	for o := b.host.Queue().Take(now); o != nil; o = b.host.Queue().Take(now) {
		b.mayPanic("Poll")
		o.Sent()
	}
	return frame.Never, nil
}

func (b brittle) Close() error {
	b.open.Add(-1)
	b.mayPanic("Close")
	return nil
}

const besideBrittle = `
port.a = { driver = "virtual", bus = "a.bus", in_core = true }
port.b = { driver = "virtual", bus = "b.bus", in_core = true }
port.c = { driver = "brittle", in_core = true }
route.all = { from = "a", to = ["b", "c"], max_age = "1m" }
`

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestAPanicInTheCoreRestartsThatPortAlone(t *testing.T) {
	b := brittle{breaks: new(atomic.Value), open: new(atomic.Int32)}
	catalog := host.Catalog{Builtin: []sdk.Driver{virtual.Driver(), {Name: "brittle", Configure: func(*sdk.Config) sdk.Plan {
		b.mayPanic("Configure")
		return b
	}}}}
	dir := t.TempDir()
	path := filepath.Join(dir, "hall.toml")
	if err := os.WriteFile(path, []byte(besideBrittle), 0o600); err != nil {
		t.Fatal(err)
	}
	g, ready, err := gateway.Start(must(config.Load(path, catalog)), catalog, slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	defer g.Stop()
	<-ready
	from, to := must(virtual.Join(filepath.Join(dir, "a.bus"))), must(virtual.Join(filepath.Join(dir, "b.bus")))
	defer from.Close()
	defer to.Close()
	var restarts uint64
	for i, calls := range []string{"Poll", "Report", "Poll Close", "Poll Open", "Poll Configure"} {
		b.breaks.Store(calls)
		f := sdktest.Frame(t, fmt.Sprintf("123#%02X", i))
		if err := from.Send(f); err != nil {
			t.Fatal(err)
		}
		if got := must(to.Receive(time.Now().Add(sdktest.Patience))); got.String() != f.String() {
			t.Fatalf("%s: heard %v, want %v", calls, got, f)
		}
		sdktest.Eventually(t, "the port to return after a panic in "+calls, func() bool {
			status := must(g.Status())
			c := status.Port("c")
			if strings.TrimSpace(b.breaks.Load().(string)) != "" || c.Restarts == restarts || c.State != sdk.Up {
				return false
			}
			restarts = c.Restarts
			return true
		})
	}
	status := g.Stop()
	if out := status.Port("c").Out; out.Frames != 5 || out.Frames != out.Sent+out.Unknown+out.Dropped.Total() || out.Sent > 1 {
		t.Errorf("the frames of the broken port: %+v", out)
	}
	if status.Port("a").Restarts+status.Port("b").Restarts > 0 || status.Port("b").Out.Sent != 5 || b.open.Load() != 0 {
		t.Errorf("%d devices are left open; %+v", b.open.Load(), status)
	}
	if events := fmt.Sprint(g.Events(0)); !strings.Contains(events, "panic: a bug in Poll") {
		t.Errorf("the journal does not name the panic: %s", events)
	}
}
