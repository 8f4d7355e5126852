// Package gateway runs a config: one forwarding loop that reads the drivers' frame
// sockets, routes and writes on, and a supervisor for each driver beside it.
package gateway

import (
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/host"
	"github.com/fieldgw/fieldgw/core/router"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/sys/poll"
)

// ErrStopped is returned by a gateway that has been stopped.
var ErrStopped = errors.New("the gateway has stopped")

// Gateway is a running config. Its methods are safe for concurrent use.
type Gateway struct {
	catalog host.Catalog
	log     *slog.Logger
	started time.Time
	loop    *loop
	quit    chan struct{}
	reloads atomic.Uint64

	// changing is held through a reload and through Stop.
	changing sync.Mutex
	stopped  bool
	// current is replaced on the loop, so there it matches the router.
	current atomic.Pointer[generation]
}

// generation is a config with its ports, in the same order.
type generation struct {
	config *config.Config
	ports  []*port
}

type port struct {
	wire       *wire
	supervisor *host.Supervisor
}

// Start runs a config. The channel is closed once every driver has had its first try.
func Start(c *config.Config, catalog host.Catalog, log *slog.Logger) (*Gateway, <-chan struct{}, error) {
	// The forwarding loop keeps its P while it waits, so the rest needs another.
	runtime.GOMAXPROCS(2)
	if err := pin(c.Gateway.CPUs); err != nil {
		return nil, nil, err
	}
	l, err := startLoop(c.Gateway.RealtimePriority)
	if err != nil {
		return nil, nil, err
	}
	catalog.Env = []string{fmt.Sprint(poll.PriorityVariable, "=", c.Gateway.RealtimePriority)}
	g := &Gateway{catalog: catalog, log: log, started: time.Now(), loop: l, quit: make(chan struct{})}
	g.current.Store(&generation{config: &config.Config{}})
	ready := make(chan struct{})
	wait := g.apply(c)
	go func() {
		wait()
		close(ready)
	}()
	go g.watchLoops()
	return g, ready, nil
}

// Config returns the config in force. Only its settings and its Library may be used.
func (g *Gateway) Config() *config.Config { return g.current.Load().config }

// Reload reads the config's file again and applies it, or changes nothing and says
// why. It returns the new config's warnings.
func (g *Gateway) Reload() (config.Problems, error) {
	g.changing.Lock()
	defer g.changing.Unlock()
	if g.stopped {
		return nil, ErrStopped
	}
	was := g.Config()
	c, err := config.Load(was.Path, g.catalog)
	if err == nil {
		err = needsRestart(was, c)
	}
	if err != nil {
		g.log.Error("reload refused; the running config stays", "reason", err.Error())
		return nil, err
	}
	g.apply(c)()
	g.reloads.Add(1)
	g.log.Info("config reloaded")
	return c.Warnings, nil
}

func needsRestart(was, now *config.Config) error {
	var key string
	switch {
	case now.Gateway.Control != was.Gateway.Control:
		key = "gateway.control"
	case now.Gateway.RealtimePriority != was.Gateway.RealtimePriority:
		key = "gateway.realtime_priority"
	case !slices.Equal(now.Gateway.CPUs, was.Gateway.CPUs):
		key = "gateway.cpus"
	case now.Web.Listen != was.Web.Listen:
		key = "web.listen"
	default:
		return nil
	}
	return config.Problems{{File: now.Path, Message: fmt.Sprintf("%s has changed, which takes a restart", key)}}
}

// apply changes over to c between two frames. It returns a wait for the drivers it started.
func (g *Gateway) apply(c *config.Config) (wait func()) {
	old, next := g.current.Load(), &generation{config: c}
	kept := map[*port]bool{}
	for _, cp := range c.Ports {
		if at := old.config.PortNamed(cp.Name); at >= 0 {
			next.ports = append(next.ports, old.ports[at])
			kept[old.ports[at]] = old.ports[at].supervisor.Update(job(c, cp))
			continue
		}
		w := &wire{loop: g.loop}
		next.ports = append(next.ports, &port{w, host.NewSupervisor(g.catalog, w, g.log.With("port", cp.Name))})
	}
	// These go first: their successors need the device, and may number their peers otherwise.
	stopPorts(old.ports, func(i int) bool { return !kept[old.ports[i]] })
	r := router.New(c, g.loop, rand.Uint64())
	g.loop.do(func() {
		g.loop.adopt(next, r, frame.Now())
		g.current.Store(next)
	})
	var tries []<-chan struct{}
	for i, p := range next.ports {
		if !kept[p] {
			tries = append(tries, p.supervisor.Start(job(c, c.Ports[i])))
		}
	}
	return func() {
		for _, tried := range tries {
			<-tried
		}
	}
}

func job(c *config.Config, p *config.Port) host.Job {
	return host.Job{Port: p, Plugins: c.Plugins, FreezeTimeout: c.Gateway.FreezeTimeout}
}

func stopPorts(ports []*port, chosen func(i int) bool) {
	var stopping sync.WaitGroup
	for i, p := range ports {
		if chosen(i) {
			stopping.Go(p.supervisor.Stop)
		}
	}
	stopping.Wait()
}

// Stop closes all ports, and returns the last status. Links close first, so that the
// frames for a lost peer still reach their bus.
func (g *Gateway) Stop() Status {
	g.changing.Lock()
	defer g.changing.Unlock()
	if g.stopped {
		return Status{}
	}
	g.stopped = true
	close(g.quit)
	current := g.current.Load()
	for _, links := range []bool{true, false} {
		stopPorts(current.ports, func(i int) bool { return current.config.Ports[i].Setup.Info.IsLink() == links })
	}
	status, _ := g.Status() // the loop still runs
	g.loop.stop()
	return status
}

// Alive returns once the forwarding loop has shown that it turns.
func (g *Gateway) Alive() bool { return g.loop.do(func() {}) }
