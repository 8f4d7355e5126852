package values

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/router"
	"github.com/fieldgw/fieldgw/drivers"
)

const portsWithValues = `
gateway.name = "g"
port.bus   = { driver = "virtual", bus = "can.bus" }
port.other = { driver = "virtual", bus = "other.bus" }
port.cloud = { driver = "mqtt", broker = "mqtt://127.0.0.1" }
port.drive = { driver = "modbus", role = "client", server = "127.0.0.1", value."Engine.Speed".holding = 0 }
port.radio = { driver = "wlan", insecure = true, listen = "127.0.0.1:1", peer.far.address = "127.0.0.1:2" }
port.scada = { driver = "modbus", role = "server", value = { "Engine.Speed".holding = 0, mode.holding = 1, said = { holding = 2, access = "write" } } }
message.Engine = { id = 0x100, length = 1, signal.Speed = { at = 0, bits = 8 } }
`

func read(t *testing.T, rules string) *config.Config {
	t.Helper()
	c, err := config.Parse("g.toml", []byte(portsWithValues+rules), config.Builtin(drivers.Builtin()))
	must(t, err)
	return c
}

func warns(c *config.Config, words string) bool {
	return slices.ContainsFunc(c.Warnings, func(p config.Problem) bool { return strings.Contains(p.Message, words) })
}

func TestABusIsPausedOnlyIfNothingIsInAHurry(t *testing.T) {
	const ms = time.Millisecond
	export := func(to, routeKeys, stepKeys string) string {
		return "route." + to + " = { from = 'bus', to = '" + to + "', " + routeKeys + "steps = [{ op = 'values', " + stepKeys + "select = 'Engine.*' }] }\n"
	}
	cloud := export("cloud", "", "")
	for rules, want := range map[string]time.Duration{
		"":                              0,
		cloud:                           5 * ms,
		cloud + export("scada", "", ""): 2 * ms,
		cloud + export("drive", "", ""): 0,
		cloud + export("radio", "", ""): 0,
		export("cloud", "max_age = '20ms', ", ""):                                                           ms,
		export("cloud", "", "timeout = '20ms', "):                                                           ms,
		export("cloud", "", "cycle = '20ms', "):                                                             ms,
		strings.Replace(cloud, "[", "[{ op = 'rate_limit', interval = '20ms' }, ", 1):                       ms,
		cloud + "route.on = { from = 'bus', to = 'other' }":                                                 0,
		cloud + "route.back = { from = 'other', to = 'bus' }":                                               5 * ms,
		cloud + "bridge.on.ports = ['bus', 'other']":                                                        0,
		cloud + "notify.n = { port = 'bus', to = 'other', on_lost = ['000#00'] }":                           0,
		cloud + "notify.n = { quiet = { from = 'bus', after = '1s' }, to = 'other', on_lost = ['000#00'] }": 0,
		cloud + "j1939.me = { port = 'bus', address = 0x80 }":                                               0,
	} {
		c := read(t, rules)
		if got := router.New(c, nil, 1).ReadPause(c.PortNamed("bus")); got != want {
			t.Errorf("%s\ngives %v, want %v", rules, got, want)
		}
	}
}

func TestAServerKnowsWhichValuesALinkMaySet(t *testing.T) {
	const in = "route.in = { from = 'radio', to = 'scada' }\n"
	for rules, want := range map[string]string{
		"": "",
		in: "Engine.Speed mode",
		in + "route.out = { from = 'scada', to = 'cloud', steps = [{ op = 'values', select = 'scada.mode' }] }": "Engine.Speed",
		in + "route.out = { from = 'scada', to = 'radio' }":                                                     "unclear",
		"bridge.both.ports = ['scada', 'radio']":                                                                "unclear",
	} {
		c := read(t, rules)
		got := strings.Join(c.Ports[c.PortNamed("scada")].Spec.Targets, " ")
		if warns(c, "(2 such values in all)") {
			got += "unclear"
		}
		if got != want {
			t.Errorf("%s\ngives %q, want %q", rules, got, want)
		}
	}
}

func TestCheckAsksWhatASetPointDoesAtItsTimeout(t *testing.T) {
	for keys, want := range map[string]bool{
		"map.Speed = 'scada.mode'":                                 true,
		"map.Speed = 'scada.mode', on_timeout = 'stop'":            false,
		"map.Speed = 'scada.mode', on_timeout = 'zero'":            false,
		"map.Speed = { from = 'scada.mode', preset = 3 }":          false,
		"map.Speed = { from = 'scada.mode', on_timeout = 'stop' }": false,
	} {
		c := read(t, "route.down = { from = 'scada', to = 'bus', steps = [{ op = 'signals', target = 'Engine', "+keys+" }] }")
		if warns(c, "Engine.Speed has no safe value") != want {
			t.Errorf("%s gives %v", keys, c.Warnings)
		}
	}
}
