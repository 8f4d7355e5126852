// Package planttest runs real gateways in a test.
package planttest

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"testing"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/internal/lab/plant"
	"github.com/fieldgw/fieldgw/internal/testkit/need"
)

// BinaryVariable names a ready fieldgw program, for a test that cannot build one.
const BinaryVariable = "FIELDGW_TEST_BINARY"

// Binary returns the fieldgw program of this checkout. It has the race detector if the test has.
func Binary(t testing.TB) string {
	t.Helper()
	if ready := os.Getenv(BinaryVariable); ready != "" {
		return ready
	}
	path, err := build()
	if err != nil {
		t.Fatal(err)
	}
	return path
}

// build keeps one program for all of a checkout's tests, as linking takes seconds and
// the go command leaves alone what is up to date.
var build = sync.OnceValues(func() (string, error) {
	module, err := exec.Command("go", "env", "GOMOD").Output()
	if err != nil {
		return "", fmt.Errorf("find the module: %w", err)
	}
	root := filepath.Dir(string(bytes.TrimSpace(module)))
	// Reading the folders tells the go command that a cached result depends on all the source.
	_ = filepath.WalkDir(root, func(_ string, entry fs.DirEntry, _ error) error {
		if entry != nil && entry.Name() == ".git" && entry.IsDir() {
			return fs.SkipDir
		}
		return nil
	})
	cache, err := os.UserCacheDir()
	if err != nil {
		cache = filepath.Join(root, "dist")
	}
	dir := filepath.Join(cache, "fieldgw-tests", fmt.Sprintf("%08x", crc32.ChecksumIEEE(fmt.Append(nil, root, need.RaceDetector()))))
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return "", err
	}
	lock, err := os.Open(dir)
	if err != nil {
		return "", err
	}
	defer lock.Close()
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX); err != nil {
		return "", err
	}
	path := filepath.Join(dir, "fieldgw")
	cmd := exec.Command("go", "build", fmt.Sprint("-race=", need.RaceDetector()), "-o", path, "./cmd/fieldgw")
	cmd.Dir = root
	if output, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("build fieldgw: %w\n%s", err, output)
	}
	return path, nil
})

// Plant is a plant.Plant whose failures end the test.
type Plant struct {
	*plant.Plant
	t testing.TB
}

// New returns a plant that is closed when the test ends. A failed test shows the gateways' logs.
func New(t testing.TB) *Plant {
	t.Helper()
	p, err := plant.New(Binary(t))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		var stopping sync.WaitGroup
		for _, g := range p.Gateways() {
			stopping.Go(func() { _ = g.Stop() }) // Close reports how it ended
		}
		stopping.Wait()
		for _, g := range p.Gateways() {
			if refuseRaces(t, g.Name, g.Log()); t.Failed() {
				t.Logf("log of %s:\n%s", g.Name, g.Log())
			}
		}
		if err := p.Close(); err != nil {
			t.Error(err)
		}
	})
	return &Plant{p, t}
}

// Gateway is a plant.Gateway whose failures end the test.
type Gateway struct {
	*plant.Gateway
	t testing.TB
}

// Run is plant.Plant.Start.
func (p *Plant) Run(name, config string, prefix ...string) *Gateway {
	p.t.Helper()
	g, err := p.Start(p.t.Context(), name, config, prefix...)
	if err != nil {
		p.t.Fatal(err)
	}
	return &Gateway{g, p.t}
}

// Healthy is plant.Plant.AwaitHealthy.
func (p *Plant) Healthy() {
	p.t.Helper()
	if err := p.AwaitHealthy(p.t.Context()); err != nil {
		p.t.Fatal(err)
	}
}

// Command runs fieldgw in the plant's folder.
func (p *Plant) Command(args ...string) (stdout, stderr string, exit int) {
	p.t.Helper()
	var out, log bytes.Buffer
	cmd := exec.CommandContext(p.t.Context(), p.Binary, args...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = p.Dir, &out, &log
	if err := cmd.Run(); err != nil && !errors.As(err, new(*exec.ExitError)) {
		p.t.Fatal(err)
	}
	refuseRaces(p.t, fmt.Sprint(args), log.String())
	return out.String(), log.String(), cmd.ProcessState.ExitCode()
}

// Until is plant.Gateway.Await.
func (g *Gateway) Until(what string, condition func(*gateway.Status) bool) *gateway.Status {
	g.t.Helper()
	status, err := g.Await(g.t.Context(), what, condition)
	if err != nil {
		g.t.Fatalf("%v\nlast status: %+v", err, status)
	}
	return &status
}

// Now returns the gateway's status, and fails the test if its counters do not add up.
func (g *Gateway) Now() *gateway.Status {
	g.t.Helper()
	status := g.Until("a status", func(*gateway.Status) bool { return true })
	for _, p := range status.Ports {
		if in := p.In; in.Frames != in.Forwarded+in.Held+in.Filtered.Total()+in.Dropped.Total() {
			g.t.Errorf("%s/%s: what came in does not add up: %+v", g.Name, p.Name, in)
		}
		if out := p.Out; out.Frames != out.Sent+out.Queued+out.Unknown+out.Dropped.Total() {
			g.t.Errorf("%s/%s: what went out does not add up: %+v", g.Name, p.Name, out)
		}
	}
	return status
}
