package values

import (
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/internal/testkit/need"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
	"github.com/fieldgw/fieldgw/sdk"
)

const serverConfig = `
port.bus = { driver = "virtual", bus = "can.bus" }
message.Engine  = { id = 0x100, length = 3, order = "big", signal.Speed = { at = 0, bits = 16 }, signal.Heat = { at = 2, bits = 8, scale = 0.5, offset = -40 } }
message.Command = { id = 0x200, length = 6, order = "big", signal = { speed = { at = 0, bits = 32, type = "signed" }, mode = { at = 4, bits = 8 }, run = { at = 5, bits = 1 }, left = { at = 5, bit = 1, bits = 1 } } }
route.up   = { from = "bus", to = "scada", steps = [{ op = "signals", target = "scada", map = { rpm = "Engine.Speed", heat = "Engine.Heat", copy = "Engine.Speed" } }] }
route.down = { from = "scada", to = "bus", steps = [{ op = "signals", target = "Command", on_timeout = "zero", map = { speed = "scada.wanted", mode = "scada.mode", run = "scada.run", left = "scada.left" } }] }
[port.scada]
driver  = "modbus"
role    = "server"
timeout = "10m"
%s
value.rpm    = { input = 3, quality = { discrete = 1 } }
value.heat   = { input = 4, type = "f32", order = "cdab" }
value.copy   = { holding = 0, unit_id = 2 }
value.wanted = { holding = 7, type = "i32" }
value.mode   = { register = 40010 }
value.run    = { coil = 0 }
value.left   = { coil = 1 }
`

func TestOtherClientsReadAndWriteOurServer(t *testing.T) {
	for _, transport := range []string{"tcp", "rtu"} {
		t.Run(transport, func(t *testing.T) {
			t.Parallel()
			mbpoll, python, p := need.Tool(t, "mbpoll"), need.Python(t, "pymodbus"), planttest.New(t)
			where, keys := p.Address("127.0.0.1:5020"), `listen = "127.0.0.1:5020"`
			host, port, _ := net.SplitHostPort(where)
			reach := "-p " + port + " " + host
			if transport == "rtu" {
				ours, theirs := cable(t)
				where, keys, reach = theirs, fmt.Sprintf("device = %q\nparity = 'none'", ours), "-m rtu -P none "+theirs
			}
			poll := func(want, args, values string) {
				t.Helper()
				eventually(t, want, running(mbpoll, strings.Fields("-1 -0 -q -o 10 "+args+" "+reach+" "+values)...))
			}
			pymodbus := func(want string, requests ...string) {
				t.Helper()
				eventually(t, want, running(python, append([]string{"testdata/peer.py", "client", where}, requests...)...))
			}
			g := p.Run("g", fmt.Sprintf(serverConfig, keys))
			poll("Target device failed to respond", "-t 3 -r 3", "")
			can := joinBus(t, p.Path("can.bus"), "100#04B0C9")
			poll("[3]: 1200", "-t 3 -r 3", "")
			poll("[4]: 60.5", "-t 3:float -r 4", "")
			poll("[1]: 1", "-t 1 -r 1", "")
			poll("[0]: 1200", "-a 2 -t 4 -r 0", "")
			poll("Illegal data address", "-a 2 -t 4 -r 0", "5")
			poll("Written 1", "-B -t 4:int -r 7", "-- -70000")
			poll("Written 1", "-t 4 -r 9", "3")
			poll("Written 2", "-t 0 -r 0", "1 1")
			poll("Written 1", "-t 0 -r 1", "0")
			can.await("200#FFFEEE900301")
			poll("[0]: 1 [1]: 0", "-t 0 -r 0 -c 2", "")

			pymodbus("done", "write_registers 1 7 [1,2,9]")
			if before := can.await("200#000100020901"); slices.ContainsFunc(before, func(f string) bool { return f[4:12] == "00010002" || f[12:14] == "09" }) {
				t.Errorf("a part of the write came first: %q", before)
			}
			pymodbus("[1200, 0, 17010] [0, 1] done done done [1, 2, 4] [1, 1] exception 2",
				"read_input_registers 1 3 3", "read_discrete_inputs 1 0 2", "write_register 1 9 4", "write_coils 1 0 [0,1]", "write_coil 1 0 true",
				"read_holding_registers 1 7 3", "read_coils 1 0 2", "write_register 1 8 1")
			can.await("200#000100020403")

			can.say()
			pymodbus("exception 11 [0]", "read_input_registers 1 3 1", "read_discrete_inputs 1 1 1")
			g.Now()
		})
	}
}

func TestOurClientReadsAndWritesPymodbus(t *testing.T) {
	for _, transport := range []string{"tcp", "rtu"} {
		t.Run(transport, func(t *testing.T) {
			t.Parallel()
			python, p := need.Python(t, "pymodbus"), planttest.New(t)
			config, where := sample(t, p, "meter.toml", "meter.csv"), p.Address("127.0.0.1:5020")
			if transport == "rtu" {
				var ours string
				ours, where = cable(t)
				p.Replace("/dev/ttyUSB0", ours)
			} else {
				config = config[:strings.Index(config, "device ")] + "server = '127.0.0.1:5020'\n" + config[strings.Index(config, "unit_id"):]
			}
			config = strings.Replace(config, "[port.bus]", `value.speed = { holding = 10, type = "i32", order = "cdab", access = "write" }
				value.lamp = { coil = 3, on_stale = "zero" }
				value.door = { discrete = 1 }
				[port.bus]`, 1) + `
				[message.Order]
				id = 0x200
				length = 2
				signal = { speed = { at = 0, bits = 8, type = "signed" }, lamp = { at = 1, bits = 8 } }
				[route.order]
				from = "bus"
				to = "meter"
				steps = [{ op = "signals", target = "meter", map = { speed = { from = "Order.speed", preset = 5 }, lamp = "Order.lamp" } }]`
			var writes output
			stop := start(t, &writes, python, "testdata/peer.py", "server", where)
			g := p.Run("meter", config)
			can := joinBus(t, p.Path("meter.bus"), "200#FE01")
			can.await("310#FD087D0087D61200")
			eventually(t, "write 10 [65534, 65535]", writes.String)
			eventually(t, "write 3 [1]", writes.String)
			eventually(t, "meter.door true good", command(p, "values", "*.door"))
			eventually(t, "230.1", command(p, "ask", "meter", "read", "name=voltage"))
			eventually(t, "-2", command(p, "ask", "meter", "read", "register=40001", "type=i32", "order=cdab"))
			eventually(t, "holding 15", command(p, "ask", "meter", "write", "holding=15", "value=42"))
			eventually(t, "write 15 [42]", writes.String)
			eventually(t, "exception 2", command(p, "ask", "meter", "read", "holding=500"))

			stop()
			g.Until("the meter to be missed", func(s *gateway.Status) bool { return s.Port("meter").State == sdk.Down })
			eventually(t, "meter.voltage - V bad", command(p, "values", "meter.voltage"))
			var later output
			start(t, &later, python, "testdata/peer.py", "server", where)
			eventually(t, "write 10 [65534, 65535]", later.String)
			g.Until("the meter to be back", func(s *gateway.Status) bool { return s.Port("meter").State == sdk.Up })
		})
	}
}

// A second gateway is the drive, and shows on its CAN bus what was last written to it.
func TestADriveGetsItsSafeValuesHoweverTheGatewayEnds(t *testing.T) {
	const drive = `
		gateway.name = "drive"
		port.bus = { driver = "virtual", bus = "drive.bus" }
		port.m = { driver = "modbus", role = "server", listen = "127.0.0.1:5020", timeout = "1h", value = { speed.holding = 0, lamp.holding = 1 } }
		message.Shown = { id = 0x300, length = 2, signal = { speed = { at = 0, bits = 8 }, lamp = { at = 1, bits = 8 } } }
		route.show = { from = "m", to = "bus", steps = [{ op = "signals", target = "Shown", cycle = "20ms", map = { speed = "m.speed", lamp = "m.lamp" } }] }`
	const panel = `
		port.bus = { driver = "virtual", bus = "panel.bus" }
		message.Order = { id = 0x200, length = 1, signal.speed = { at = 0, bits = 8 } }
	`
	const toDrive = `
		port.m = { driver = "modbus", role = "client", server = "127.0.0.1:5020", timeout = "20s", value = { speed.holding = 0, lamp = { holding = 1, on_stale = "zero" } } }
		route.order = { from = "bus", to = "m", max_age = "1h", steps = [{ op = "signals", target = "m", map = { speed = { from = "Order.speed", preset = 5 }, lamp = "Order.speed" } }] }`
	p := planttest.New(t)
	p.Run("drive", drive)
	shown := joinBus(t, p.Path("drive.bus"))
	joinBus(t, p.Path("panel.bus"), "200#64")
	for _, end := range []func(*planttest.Gateway){
		func(g *planttest.Gateway) { must(t, g.Stop()) },
		func(g *planttest.Gateway) { g.Kill() },
		func(g *planttest.Gateway) { must(t, g.Edit(t.Context(), panel)) },
	} {
		g := p.Run("panel", panel+toDrive)
		shown.await("300#6464")
		end(g)
		shown.await("300#0500")
	}
}

func TestValuesCrossALinkAndBecomeGauges(t *testing.T) {
	p := planttest.New(t)
	mbpoll := need.Tool(t, "mbpoll")
	near := p.Run("near", `
		gateway.name = "near"
		web = { listen = "127.0.0.1:8480", gauges = ["Engine.*"] }
		port.bus = { driver = "virtual", bus = "can.bus" }
		port.radio = { driver = "wlan", insecure = true, listen = "127.0.0.1:1", peer.far.address = "127.0.0.1:2" }
		message.Engine = { id = 0x100, length = 2, order = "big", signal.Speed = { at = 0, bits = 16, unit = "rpm" } }
		message.Command = { id = 0x200, length = 1, signal.mode = { at = 0, bits = 8 } }
		message.scada = { bus = "values", signal.mode = {} }
		route.up = { from = "bus", to = "radio", steps = [{ op = "values", select = "Engine.*" }] }
		route.down = { from = "radio", to = "bus", steps = [{ op = "signals", target = "Command", on_timeout = "zero", map = { mode = "scada.mode" } }] }`)
	far := p.Run("far", `
		gateway.name = "far"
		port.radio = { driver = "wlan", insecure = true, listen = "127.0.0.1:2", peer.near.address = "127.0.0.1:1" }
		port.scada = { driver = "modbus", role = "server", listen = "127.0.0.1:5020", timeout = "1h", value = { "Engine.Speed".input = 0, mode = { holding = 0, access = "write" } } }
		route.up = { from = "radio", to = "scada" }
		route.down = { from = "scada", to = "radio" }`)
	_, port, _ := net.SplitHostPort(p.Address("127.0.0.1:5020"))
	can := joinBus(t, p.Path("can.bus"), "100#04B0")
	eventually(t, "[0]: 1200", running(mbpoll, "-1", "-0", "-t3", "-r0", "-p", port, "127.0.0.1"))
	eventually(t, "Written 1", running(mbpoll, "-1", "-0", "-t4", "-r0", "-p", port, "127.0.0.1", "7"))
	can.await("200#07")
	eventually(t, "Engine.Speed 1200 rpm good", command(p, "values", "--control", far.ControlPath))
	metrics := func() string { return get(t, "http://"+p.Address("127.0.0.1:8480")+"/metrics") }
	eventually(t, `fieldgw_signal_value{message="Engine",port="bus",signal="Speed",src="",unit="rpm"} 1200`, metrics)
	far.Kill()
	can.await("200#00")
	can.say()
	eventually(t, `fieldgw_signal_good{message="Engine",port="bus",signal="Speed",src=""} 0`, metrics)
	if strings.Contains(metrics(), "fieldgw_signal_value{") {
		t.Error("a stale value is still a gauge")
	}
	near.Now()
}
