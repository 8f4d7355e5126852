package sim_test

import (
	"fmt"
	"testing"
)

func TestAMasterRunsThirtyTwoSlavesBehindEachAdapter(t *testing.T) {
	scenario := `
		scenario.duration = "2s"
		medium.line = { kind = "serial", ports = ["plc", "field"], port.plc.adapter = "%s" }
		flow.outputs = { from = "plc", to = "field", frame = "profibus:id=3,state#0000", period = "500ms" }
		[device.field]
		driver = "profibus"
		device = "b"
		baud = 187500
		role = "slave"
		min_tsdr = 20
		%s
		[device.plc]
		driver = "profibus"
		device = "a"
		baud = 187500
		role = "master"
		address = 2
		%[2]s%s`
	slaves := ""
	for a := 3; a < 35; a++ {
		slaves += fmt.Sprintf("slave.s%d = { address = %[1]d, ident = 1, inputs = 2, outputs = 2 }\n", a)
	}
	for _, adapter := range []string{"none", "uart", "usb"} {
		status := portOf(t, simulate(t, fmt.Sprintf(scenario, adapter, slaves, "")).Runs[0], "plc").Status
		if status.Gauges["slaves_exchanging"] != 32 || status.Counters["retries"] > 0 {
			t.Errorf("%s: %v, %v", adapter, status.Gauges, status.Counters)
		}
		status = portOf(t, simulate(t, fmt.Sprintf(scenario, adapter, slaves, `receive_delay = "0s"`)).Runs[0], "plc").Status
		if (status.Gauges["slaves_exchanging"] == 32) != (adapter == "none") {
			t.Errorf("%s, with no allowance for it: %v", adapter, status.Gauges)
		}
	}
}
