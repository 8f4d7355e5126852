package sim

import (
	"bytes"
	"slices"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

func (w *world) hasNotifies() bool {
	return slices.ContainsFunc(w.plan.gateways, func(g *gatewayPlan) bool { return len(g.model.Notices) > 0 })
}

// watchStates lets the gateway's notifies follow a port and its peers' ports.
func (g *gateway) watchStates(port int, env *sdk.Env) {
	if !g.world.hasNotifies() {
		return
	}
	env.StateChanged = func(state sdk.State) {
		g.tell(port, func(now frame.Time) { g.router.SetPortState(port, state, now) })
	}
	env.PeerPorts = func(peer uint16, report []byte) {
		report = bytes.Clone(report)
		g.tell(port, func(now frame.Time) { g.router.SetPeerPorts(port, peer, report, now) })
	}
}

// tell hands the router news from a port, in order with that port's frames.
func (g *gateway) tell(port int, news func(now frame.Time)) { g.post(port).news = news }

// SetLastFrame implements router.SafeOutput. No gateway stops in a simulation.
func (*gateway) SetLastFrame(int, int, *frame.Frame) {}

// Withdraw implements router.SafeOutput.
func (g *gateway) Withdraw(port int, watch uint8) {
	g.ports[port].runner.Withdraw(watch)
	g.ports[port].wake()
}

// SetOwnPorts implements router.SafeOutput. Reports travel only in a scenario that has a use for them.
func (g *gateway) SetOwnPorts(port int, report []byte) {
	if g.world.hasNotifies() {
		g.ports[port].runner.SetOwnPorts(report)
		g.ports[port].wake()
	}
}
