package gateway

import (
	"fmt"
	"slices"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// Send queues a frame for "port" or "port/peer", past all rules. It refuses one that
// has no chance to leave.
func (g *Gateway) Send(name string, f frame.Frame) error {
	status, err := g.Status()
	if err != nil {
		return err
	}
	return g.at(name, &f, func(c *config.Config, to []config.Endpoint) error {
		port := c.Ports[to[0].Port]
		info, state := &port.Setup.Info, status.Port(port.Name)
		reachable := func(e config.Endpoint) bool {
			return e.Peer == 0 || (int(e.Peer) <= len(state.Peers) && state.Peers[e.Peer-1].Up)
		}
		switch {
		case info.ListenOnly:
			return fmt.Errorf("port %s only listens", port.Name)
		case len(f.Data) > info.PayloadLimit():
			return fmt.Errorf("the frame has %d bytes, and port %s sends at most %d", len(f.Data), port.Name, info.PayloadLimit())
		case state.State == sdk.Down:
			return fmt.Errorf("port %s is down: %s", port.Name, state.Reason)
		case !slices.ContainsFunc(to, reachable):
			return fmt.Errorf("no peer at %s is up", name)
		}
		// The plan of a built-in driver may know that its port would only drop the frame.
		if plan, knows := port.Setup.Plan.(interface{ Refusal(*frame.Frame) error }); knows {
			if err := plan.Refusal(&f); err != nil {
				return fmt.Errorf("port %s: %w", port.Name, err)
			}
		}
		g.loop.router.Inject(to, f, g.loop.now)
		return nil
	})
}

// Receive routes a frame as if "port" or "port/peer" had received it.
func (g *Gateway) Receive(name string, f frame.Frame) error {
	return g.at(name, &f, func(_ *config.Config, from []config.Endpoint) error {
		if len(from) > 1 {
			return fmt.Errorf("%s has several peers; name one, as %[1]s/PEER", name)
		}
		f.Peer = from[0].Peer
		g.loop.router.Route(from[0].Port, &f, g.loop.now)
		return nil
	})
}

// at runs fn on the loop, with the endpoints that name stands for.
func (g *Gateway) at(name string, f *frame.Frame, fn func(*config.Config, []config.Endpoint) error) error {
	err := ErrStopped
	g.loop.do(func() {
		c := g.Config()
		var endpoints []config.Endpoint
		if endpoints, err = c.Resolve(name); err != nil {
			return
		}
		if len(endpoints) == 0 {
			err = fmt.Errorf("port %s has no peers", name)
		} else if info := &c.Ports[endpoints[0].Port].Setup.Info; !info.IsLink() && info.Bus != f.Bus {
			err = fmt.Errorf("this is a %v frame, and %s is a %v port", f.Bus, name, info.Bus)
		} else {
			err = fn(c, endpoints)
		}
	})
	return err
}
