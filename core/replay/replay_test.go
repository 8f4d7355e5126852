package replay

import (
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/drivers"
	"github.com/fieldgw/fieldgw/formats/canlog"
)

const ports = `gateway.name = "g"
port.a = { driver = "virtual", bus = "a" }
port.b = { driver = "virtual", bus = "b" }
port.radio = { driver = "wlan", listen = "127.0.0.1:5000", insecure = true, peer = { x = {}, y = {} } }
message.M = { id = 1, length = 1, signal.s = { at = 0, bits = 8 } }
`

func play(t *testing.T, rules, log string, options Options) (string, error) {
	t.Helper()
	c, err := config.Parse("x.toml", []byte(ports+rules), config.Builtin(drivers.Builtin()))
	if err != nil {
		t.Fatal(err)
	}
	var out strings.Builder
	summary, err := Run(t.Context(), c, canlog.NewReader("x.log", strings.NewReader(log)), options, &out)
	return strings.ReplaceAll(out.String(), "(000000000", "(") + summary.String(), err
}

func TestReplay(t *testing.T) {
	for _, c := range []struct {
		name, rules, log string
		options          Options
		want             string
	}{
		{"a bridge learns, with interfaces as ports", `bridge.all.ports = ["a", "b", "radio"]`, "(1.0) radio/x 123#11\n(2.0) a 123#R", Options{},
			"(1.000000) a 123#11\n(1.000000) b 123#11\n(2.000000) radio/x 123#R\n2 entered: 2 forwarded; 3 left"},
		{"interfaces without a port are left out", `route.r = { from = "a", to = "b" }`, "(1.0) can0 001#\n(0.5) can1 002#\n(0.9) can0 003#", Options{Ports: []string{"can0=a"}},
			"(1.000000) b 001#\n(0.900000) b 003#\n2 entered: 2 forwarded; 2 left"},
		{"a port refuses what is not for its bus", `route.r = { from = "radio", to = "a" }`, "(1.0) any worldfip:id=1#", Options{Ports: []string{"radio/y"}, Explain: true},
			"# line 1: worldfip:id=0x1# from radio/y: route r: forwarded\n# port a cannot send worldfip:id=0x1#: dropped as wrong_bus\n" +
				"1 entered: 1 forwarded; 0 left, 1 dropped by their port as wrong_bus"},
		{"a timeout comes by the log's clock", `route.r = { from = "a", to = "b", steps = [{ op = "signals", target = "M", map.s = { from = "M.s", preset = 9 } }] }`,
			"(1.0) a 001#05\n(5.0) a 001#", Options{After: time.Minute},
			"(1.000000) b 001#05\n(2.000000) b 001#09\n2 entered: 1 forwarded, 1 dropped as too_short; 2 left"},
	} {
		if got, err := play(t, c.rules, c.log, c.options); err != nil || got != c.want {
			t.Errorf("%s: %v\n got %s\nwant %s", c.name, err, got, c.want)
		}
	}
}

func TestAJumpInTimeIsNotFilledWithCycles(t *testing.T) {
	const rules = `route.r = { from = "a", to = "b", steps = [{ op = "signals", target = "M", cycle = "1ms", map.s = 1 }, { op = "on_change" }] }`
	if _, err := play(t, rules, "(1.0) a 001#\n(1700000000.0) a 001#", Options{}); err == nil || !strings.Contains(err.Error(), "line 2 of the log: a cyclic step") {
		t.Error(err)
	}
}
