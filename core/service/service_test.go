package service_test

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"runtime/pprof"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/core/admin"
	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/core/host"
	"github.com/fieldgw/fieldgw/core/service"
	"github.com/fieldgw/fieldgw/drivers"
	"github.com/fieldgw/fieldgw/internal/lab/plant"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

var catalog = host.Catalog{Builtin: drivers.Builtin()}

func TestMain(m *testing.M) {
	catalog.ServeIfAsked()
	os.Exit(m.Run())
}

// The bus of each port changes with every reload, so that both are closed and started.
const hall = `gateway = { name = "hall", freeze_timeout = "60s" }
web.listen = "127.0.0.1:1"
port.apart = { driver = "virtual", bus = "a%[1]d.bus" }
port.inside = { driver = "virtual", bus = "b%[1]d.bus", in_core = true }
bridge.all = { ports = ["apart", "inside"], max_age = "1m" }
`

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// holdings is what a leak would make grow.
type holdings struct{ goroutines, descriptors int }

func held() holdings {
	return holdings{runtime.NumGoroutine(), len(must(os.ReadDir("/proc/self/fd")))}
}

func TestAGatewayLeavesNoGoroutineOrDescriptorBehind(t *testing.T) {
	p := must(plant.New(""))
	defer p.Close()
	live(t, p, 1) // what the runtime and the libraries start once for a process
	before := settled()
	live(t, p, 4)
	for start := time.Now(); held().goroutines > before.goroutines || held().descriptors > before.descriptors; time.Sleep(10 * time.Millisecond) {
		if time.Since(start) > sdktest.Patience {
			var stacks strings.Builder
			_ = pprof.Lookup("goroutine").WriteTo(&stacks, 1)
			var targets []string
			for _, path := range must(filepath.Glob("/proc/self/fd/*")) {
				target, _ := os.Readlink(path) // one was Glob's own
				targets = append(targets, target)
			}
			t.Fatalf("%+v before, and %+v after:\n%q\n%s", before, held(), targets, &stacks)
		}
	}
}

// settled waits for what is about to end. Were it too early, the test would only be less strict.
func settled() holdings {
	for was := (holdings{}); ; time.Sleep(100 * time.Millisecond) {
		if now := held(); now == was {
			return now
		} else {
			was = now
		}
	}
}

// live runs a gateway through rounds of a reload, a driver's death and clients, and stops it.
func live(t *testing.T, p *plant.Plant, rounds int) {
	c := must(config.Load(must(p.WriteConfig("hall", fmt.Sprintf(hall, 0))), catalog))
	ctx, stop := context.WithCancel(t.Context())
	ended := make(chan error, 1)
	go func() { ended <- service.Run(ctx, c, catalog, slog.New(slog.DiscardHandler)) }()
	client := admin.NewClient(c.Gateway.Control)
	awaitDriver := func(not int) (pid int) {
		sdktest.Eventually(t, "a new driver", func() bool {
			var status gateway.Status
			status, _ = client.Status(ctx) // it may not listen yet
			pid = status.Port("apart").PID
			return pid != 0 && pid != not && status.Port("apart").State == "up"
		})
		return pid
	}
	for round := range rounds {
		pid := awaitDriver(0)
		if err := syscall.Kill(pid, syscall.SIGKILL); err != nil {
			t.Fatal(err)
		}
		awaitDriver(pid)
		must(p.WriteConfig("hall", fmt.Sprintf(hall, round+1)))
		_ = must(client.Reload(ctx))
		must(client.Watch(ctx)).Close()
		request := must(http.NewRequestWithContext(ctx, http.MethodGet, p.Address("http://127.0.0.1:1/metrics"), nil))
		request.Close = true
		response := must(http.DefaultClient.Do(request))
		must(io.Copy(io.Discard, response.Body))
		_ = response.Body.Close()
	}
	stop()
	if err := <-ended; err != nil {
		t.Fatal(err)
	}
}
