package analysis

import (
	"fmt"
	"strings"
	"testing"
)

func TestNamedValuesGiveNoFalseGuarantee(t *testing.T) {
	text := twoBuses + declared("a", 1, "10ms") + `
		message.out = { id = 9, length = 1, signal.s = { at = 0, bits = 8 } }
		port.scada = { driver = "modbus", role = "server", value.x.holding = 0 }
		port.radio = { driver = "wlan", listen = "127.0.0.1:5000", insecure = true, peer.far = {} }
	`
	const down = `route.r = { from = "scada", to = "b", steps = [{ op = "signals", target = "out", map.s = "scada.x", cycle = "20ms"%s }] }`
	for route, want := range map[string]string{
		fmt.Sprintf(down, `, send = "arrival"`):                                             "as often as its named values come",
		`route.r = { from = "a", to = "radio", steps = [{ op = "values", select = "*" }] }`: "does not count their load",
	} {
		if r := analyse(t, text+route); r.OK || !strings.Contains(fmt.Sprint(r.Paths), want) {
			t.Errorf("%s: %v", route, r.Paths)
		}
	}
	if r := analyse(t, text+fmt.Sprintf(down, "")); !r.OK {
		t.Errorf("a cycle has a bound: %v", r.Paths)
	}
}

func TestABoundIncludesTheBatchDelay(t *testing.T) {
	for delay, fits := range map[string]bool{"0s": true, "4ms": false} {
		r := analyse(t, `
			port.bus   = { driver = "socketcan", interface = "can0", bitrate = 500000 }
			port.scada = { driver = "modbus", role = "server", batch_delay = "`+delay+`", value."E.s".input = 0 }
			analysis.port.scada.delay = "1ms"
			message.E = { id = 1, length = 1, cycle = "10ms", deadline = "5ms", ports = "bus", signal.s = { at = 0, bits = 8 } }
			route.up  = { from = "bus", to = "scada", steps = [{ op = "values", select = "*" }] }`)
		if r.OK != fits {
			t.Errorf("batch_delay = %s: %v", delay, r.Paths)
		}
	}
}
