package config

import (
	"slices"

	"github.com/fieldgw/fieldgw/core/pipeline"
	"github.com/fieldgw/fieldgw/sdk"
)

// inCoreKey is read by the core, and is no option of the driver.
const inCoreKey = "in_core"

// inCorePlan is the plan of a built-in driver that never blocks or spins, unless it names an obstacle.
type inCorePlan interface{ InCoreObstacle() string }

func checkInCore(t *sdk.Table, port *Port) {
	const remedy = "Remove in_core, and the port gets a process of its own"
	switch plan, can := port.Setup.Plan.(inCorePlan); {
	case !port.InCore, port.Setup.Failed():
	case port.Setup.Plan == nil:
		t.Errorf(inCoreKey, "%s is a plugin, and only a built-in driver can run inside the core. %s", port.Driver, remedy)
	case !can:
		t.Errorf(inCoreKey, "the driver %s cannot run inside the core, because it may block or keeps exact times. %s", port.Driver, remedy)
	case plan.InCoreObstacle() != "":
		t.Errorf(inCoreKey, "this port cannot run inside the core, because %s. %s", plan.InCoreObstacle(), remedy)
	}
}

// warnOfSafeStatesInCore names the ports whose safe state nobody would send if the core died.
func (r *reader) warnOfSafeStatesInCore() {
	for i, port := range r.Ports {
		if rule := r.safeStateFor(i); rule != "" && port.InCore {
			r.ports[port.Name].table.Warnf(inCoreKey, "%s gives this port a safe state. If the core crashes or is killed, the port ends with it and cannot send that state. "+
				"Remove in_core, unless the devices stop by themselves when frames stay away", rule)
		}
	}
}

// safeStateFor returns a rule that has a safe state for the port, or "".
func (r *reader) safeStateFor(port int) string {
	isPort := func(e Endpoint) bool { return e.Port == port }
	for _, n := range r.Notices {
		if len(n.OnLost) > 0 && slices.ContainsFunc(n.To, isPort) {
			return "notify." + n.Name
		}
	}
	for _, route := range r.Routes {
		if slices.ContainsFunc(route.To, isPort) && slices.ContainsFunc(route.Steps, pipeline.HasSafeValues) {
			return "route." + route.Name
		}
	}
	return ""
}
