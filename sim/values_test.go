package sim_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/fieldgw/fieldgw/sim"
)

func TestPortsWithValuesNeedNoMedium(t *testing.T) {
	run := onlyRun(t, strings.Replace(tunnel+speed, "[gateway.B]", `[gateway.B]
		port.cloud = { driver = "mqtt", broker = "mqtt://broker.example:1883" }
		port.scada = { driver = "modbus", role = "server", value."M.s".input = 0 }
		message.M  = { id = 0x123, length = 8, signal.s = { at = 1, bits = 8 } }
		route.up   = { from = "link", to = ["cloud", "scada"], steps = [{ op = "values", select = "M.*" }] }`, 1))
	for _, name := range []string{"B.cloud", "B.scada"} {
		port := run.Ports[slices.IndexFunc(run.Ports, func(p sim.Port) bool { return p.Name == name })]
		if port.Status.Sent != 102 { // it times out before the first frame, and after the last
			t.Errorf("%s took %d values of 100 frames", name, port.Status.Sent)
		}
	}
	if len(run.Media) != 3 || run.Total.Delivered != 100 {
		t.Errorf("%d media, and %d frames delivered", len(run.Media), run.Total.Delivered)
	}
}
