// Package gateway runs a config: one forwarding loop that reads the drivers' frame
// sockets, routes and writes on, and a supervisor for each driver beside it.
package gateway

import (
	"errors"
	"fmt"
	"log/slog"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/host"
	"github.com/fieldgw/fieldgw/core/journal"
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

	journal    *journal.Journal
	ownJournal bool
	health     health

	halting sync.Once
	// reloading is held through a reload, and changing while ports are started or stopped.
	reloading, changing sync.Mutex
	stopped             bool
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
	l, err := startLoop(&c.Gateway)
	if err != nil {
		return nil, nil, err
	}
	catalog.Env = []string{fmt.Sprint(poll.PriorityVariable, "=", c.Gateway.RealtimePriority), fmt.Sprint(poll.SpinVariable, "=", c.Gateway.Spin)}
	g := &Gateway{catalog: catalog, journal: journal.Of(log), started: time.Now(), loop: l, quit: make(chan struct{})}
	if g.ownJournal = g.journal == nil; g.ownJournal {
		g.journal = journal.New(log)
		log = g.journal.Logger()
	}
	g.log, g.health.given = log, map[string]finding{}
	g.current.Store(&generation{config: &config.Config{}})
	ready := make(chan struct{})
	_, wait := g.apply(c, earlierLatches(c))
	go func() {
		wait()
		close(ready)
	}()
	go g.watch()
	return g, ready, nil
}

// Config returns the config in force. Only its settings and its Library may be used.
func (g *Gateway) Config() *config.Config { return g.current.Load().config }

// Stop closes all ports, each after its last frames, and returns the last status.
func (g *Gateway) Stop() Status {
	g.Halt()
	g.changing.Lock()
	defer g.changing.Unlock()
	if g.stopped {
		return Status{}
	}
	g.stopped = true
	g.stopPorts(g.current.Load().ports)
	status, _ := g.Status() // the loop still runs
	g.loop.stop()
	if g.ownJournal {
		g.journal.Close()
	}
	return status
}

// Alive returns once the forwarding loop has shown that it turns.
func (g *Gateway) Alive() bool { return g.loop.do(func() {}) }
