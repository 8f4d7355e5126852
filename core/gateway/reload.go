package gateway

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/host"
	"github.com/fieldgw/fieldgw/core/journal"
	"github.com/fieldgw/fieldgw/core/router"
)

// Changes is what a reload has done besides changing the rules.
type Changes struct {
	// Started, Closed, Restarted and Updated name ports. An updated one took its change while it ran.
	Started   []string `json:"started,omitempty"`
	Closed    []string `json:"closed,omitempty"`
	Restarted []string `json:"restarted,omitempty"`
	Updated   []string `json:"updated,omitempty"`
	// Reset names the routes whose steps begin anew, without their last values and counters.
	Reset []string `json:"reset,omitempty"`
}

// Lines puts the changes into words.
func (c Changes) Lines() (lines []string) {
	add := func(format string, names []string) {
		for _, name := range names {
			lines = append(lines, fmt.Sprintf(format, name))
		}
	}
	add("port %s was started", c.Started)
	add("port %s was closed", c.Closed)
	add("port %s was restarted, and did not receive meanwhile", c.Restarted)
	add("port %s was changed while it ran", c.Updated)
	add("route %s was reset, and its steps begin anew", c.Reset)
	return lines
}

// Reload reads the config's file again and applies it, or changes nothing and says
// why. It returns the new config's warnings.
func (g *Gateway) Reload() (config.Problems, error) {
	_, warnings, err := g.ReloadChanges()
	return warnings, err
}

// ReloadChanges is Reload, and also says what that has done.
func (g *Gateway) ReloadChanges() (Changes, config.Problems, error) {
	g.reloading.Lock()
	defer g.reloading.Unlock()
	was := g.Config()
	c, err := config.Load(was.Path, g.catalog)
	if err == nil {
		err = needsRestart(was, c)
	}
	if err != nil {
		g.log.Error("reload refused; the running config stays", "reason", err.Error(), journal.Reload.Attr())
		return Changes{}, nil, err
	}
	changes, wait := g.apply(c, nil)
	if wait(); g.halted() {
		return Changes{}, nil, ErrStopped
	}
	g.reloads.Add(1)
	g.log.Info("config reloaded", "reason", strings.Join(changes.Lines(), "; "), journal.Reload.Attr())
	return changes, c.Warnings, nil
}

func needsRestart(was, now *config.Config) error {
	var key string
	switch {
	case now.Gateway.Control != was.Gateway.Control:
		key = "gateway.control"
	case now.Gateway.RealtimePriority != was.Gateway.RealtimePriority:
		key = "gateway.realtime_priority"
	case now.Gateway.Spin != was.Gateway.Spin:
		key = "gateway.spin"
	case !slices.Equal(now.Gateway.CPUs, was.Gateway.CPUs):
		key = "gateway.cpus"
	case now.Web.Listen != was.Web.Listen:
		key = "web.listen"
	default:
		return nil
	}
	return config.Problems{{File: now.Path, Message: fmt.Sprintf("%s has changed, which takes a restart", key)}}
}

// apply changes over to c between two frames, and closes the named latches. It returns a wait
// for the drivers it started.
func (g *Gateway) apply(c *config.Config, latches []string) (changes Changes, wait func()) {
	g.changing.Lock()
	defer g.changing.Unlock()
	if g.halted() {
		return changes, func() {}
	}
	old := g.current.Load()
	next, kept := g.planPorts(old, c, &changes)
	// These go first: their successors need the device, and may number their peers otherwise.
	g.stopPorts(slices.DeleteFunc(slices.Clone(old.ports), func(p *port) bool { return kept[p] }))
	r := router.New(c, g.loop, rand.Uint64())
	r.Happened = g.Record
	g.loop.do(func() {
		g.loop.adopt(next, r, latches)
		if g.current.Store(next); g.halted() {
			r.Stop(g.loop.now)
		}
		changes.Reset = r.Resets()
	})
	var tries []<-chan struct{}
	for i, p := range next.ports {
		if !kept[p] && !g.halted() {
			tries = append(tries, p.supervisor.Start(job(c, c.Ports[i])))
		}
	}
	g.rememberLatches(c)
	return changes, func() {
		for _, tried := range tries {
			<-tried
		}
	}
}

// planPorts gives the running ports their changes, and returns those that could take them.
func (g *Gateway) planPorts(old *generation, c *config.Config, changes *Changes) (next *generation, kept map[*port]bool) {
	next, kept = &generation{config: c}, map[*port]bool{}
	for _, cp := range c.Ports {
		at := old.config.PortNamed(cp.Name)
		if at < 0 {
			next.ports, changes.Started = append(next.ports, g.newPort(cp)), append(changes.Started, cp.Name)
			continue
		}
		p := old.ports[at]
		next.ports = append(next.ports, p)
		if kept[p] = p.supervisor.Update(job(c, cp)); !kept[p] {
			changes.Restarted = append(changes.Restarted, cp.Name)
		} else if host.Differ(old.config.Ports[at], cp) {
			changes.Updated = append(changes.Updated, cp.Name)
		}
	}
	for _, cp := range old.config.Ports {
		if c.PortNamed(cp.Name) < 0 {
			changes.Closed = append(changes.Closed, cp.Name)
		}
	}
	return next, kept
}

func (g *Gateway) newPort(c *config.Port) *port {
	w := &wire{loop: g.loop}
	supervisor := host.NewSupervisor(g.catalog, w, g.log.With("port", c.Name))
	w.refresh = supervisor.Refresh
	return &port{w, supervisor}
}

func job(c *config.Config, p *config.Port) host.Job {
	return host.Job{Port: p, Plugins: c.Plugins, FreezeTimeout: c.Gateway.FreezeTimeout}
}

// stopPorts closes ports of the current generation, each after its last frames.
func (g *Gateway) stopPorts(ports []*port) {
	g.loop.do(func() {
		for _, p := range ports {
			p.wire.finish()
		}
	})
	var stopping sync.WaitGroup
	for _, p := range ports {
		stopping.Go(p.supervisor.Stop)
	}
	stopping.Wait()
}
