package sim_test

import (
	"bytes"
	"context"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/fieldgw/fieldgw/sim"
)

func TestMistakesAreReportedOnceWithTheirLine(t *testing.T) {
	for _, c := range []struct{ old, new, want string }{
		{`duration =`, `duraton =`, `:3: scenario.duraton: unknown key; did you mean "duration"?`},
		{`"1s"`, `1`, `:3: scenario.duration: found 1; it must be a time`},
		{`"1s"`, `"1s`, `:3: found "1s; the text lacks its closing`},
		{`listen = ":5000"`, `listen = ":5000", mut = 1`, `:12: port.link.mut: unknown key; did you mean "mtu"?`},
		{`"127.0.0.1:5000"`, `"crane.example:5000"`, `:5: gateway.A: A.link has the address "crane.example:5000"; a simulation resolves no names`},
		{`["B.can"]`, `["B.cann"]`, `:17: medium.far.ports[0]: "B.cann" is neither GATEWAY.PORT nor a device; did you mean "B.can"?`},
		{`["B.can"]`, `[]`, `:10: gateway.B: B.can is on no medium`},
		{`["B.can"]`, `["B.can", "A.link"]`, `:17: medium.far.ports[1]: A.link needs a medium that carries udp`},
		{`"network"`, `"net-work"`, `:18: medium.link.kind: unknown value "net-work"; did you mean "network"?`},
		{`near = { kind = "can", bitrate = 1_000_000,`, `near = { kind = "can",`, `:16: medium.near: the key "bitrate" is required`},
		{`delay = "1ms"`, `loss = 10`, `:18: medium.link.loss: found 10; it must be from 0 to 1`},
		{`to     = "far"`, `to = "fra"`, `:22: flow.speed.to: "fra" is neither a CAN bus nor a device; did you mean "far"?`},
		{`to     = "far"`, `to = "link"`, `:22: flow.speed.to: only a CAN bus has nodes of its own`},
		{`123#00`, `1234#00`, `:23: flow.speed.frame: frame "1234#0011223344556677": the identifier must be`},
		{`"123#0011223344556677"`, `"worldfip:#00"`, `:23: flow.speed.frame: near has can frames, and this is a worldfip frame`},
		{`period = "10ms"`, ``, `:20: flow.speed: nothing releases this flow`},
		{`period = "10ms"`, `after = "sped"`, `:24: flow.speed.after: unknown value "sped"; did you mean "speed"?`},
		{`"10ms"`, "'10ms'\n[fault.x]\nat = '0s'\nmedium = 'link'", `:25: fault.x: a fault on a medium needs`},
		{`"10ms"`, "'10ms'\n[set]\n'flow.sped.burst' = 2", `:26: "flow.sped.burst": there is no flow "sped"; did you mean "speed"?`},
		{`"10ms"`, "'10ms'\n[set]\n'flow.*.burst' = 0", `:26: flow.speed.burst: found 0`},
		{`"10ms"`, "'10ms'\n[sweep.n]\nset = 'flow.x*.burst'\nvalues = [1]", `:27: "flow.x*.burst" names no key of the scenario`},
		{`"10ms"`, "'10ms'\n[sweep.n]\nset = 'gateway.A.port.can.queue_size'\nvalues = [1, -1]", `:27: port.can.queue_size: found -1`},
		{`"10ms"`, "'10ms'\n[sweep.n]\nset = 'scenario.seed'\nvalues = [" + strings.Repeat("1,", 1001) + "]", `:27: sweep.n.values: the sweeps have more than the limit of 1000`},
	} {
		_, err := sim.Parse("test.toml", []byte(strings.Replace(tunnel+speed, c.old, c.new, 1)), builtin)
		if err == nil || !strings.HasPrefix(err.Error(), "test.toml"+c.want) || strings.Contains(err.Error(), "\n") {
			t.Errorf("%.60s:\ngot  %v\nwant test.toml%s", c.new, err, c.want)
		}
	}
}

func TestABrokenGatewayIsNotHeldAgainstItsMedia(t *testing.T) {
	for _, name := range []string{"turntable", "wimax", "atm-bridge"} {
		_, err := sim.Load(filepath.Join(shippedDir, name+".toml"), builtin, "gateway.b*.gateway.name=1")
		if err == nil {
			t.Fatalf("%s loads", name)
		}
		for line := range strings.Lines(err.Error()) {
			if !strings.Contains(line, "gateway.name: found 1; it must be") {
				t.Errorf("%s: %s", name, line)
			}
		}
	}
}

func TestAMistakeIsReportedInTheFileThatHoldsIt(t *testing.T) {
	dir := writeFiles(t, map[string]string{
		"base/gateway.toml": "[port.can]\ndriver = 'socketcan'\ninterface = 'can0'\nqueue_size = 0\n",
		"base/base.toml": "gateway.A.config = 'gateway.toml'\nmedium.bus = { kind = 'can', bitrate = 125000, ports = ['A.can'] }\n" +
			"flow.x = { from = 'bus', to = 'bus', frame = '001#', period = 'often' }\n",
		"top.toml":    "extends = 'base/base.toml'\n[gateway.A.port.can]\nqueue_order = 'lifo'\n",
		"circle.toml": "extends = 'circle.toml'\n",
	})
	_, err := sim.Load(filepath.Join(dir, "top.toml"), builtin, "scenario.seed=x")
	for _, want := range []string{"/base/gateway.toml:4: port.can.queue_size", "/base/base.toml:3: flow.x.period", "/top.toml:3: port.can.queue_order", "--set scenario.seed=x: scenario.seed"} {
		if err == nil || !strings.Contains(err.Error(), want) || strings.Count(err.Error(), "\n") != 3 {
			t.Errorf("want %s among four problems, got\n%v", want, err)
		}
	}
	if _, err := sim.Load(filepath.Join(dir, "circle.toml"), builtin); err == nil || !strings.Contains(err.Error(), "in a circle") {
		t.Error(err)
	}
}

func TestAScenarioAsWindowsSavesItGivesTheSameReport(t *testing.T) {
	saved := []byte{0xFF, 0xFE}
	for _, unit := range utf16.Encode([]rune(strings.ReplaceAll(tunnel+speed, "\n", "\r\n"))) {
		saved = append(saved, byte(unit), byte(unit>>8))
	}
	if !bytes.Equal(asJSON(t, simulate(t, string(saved))), asJSON(t, simulate(t, tunnel+speed))) {
		t.Error("the reports differ")
	}
}

func FuzzScenario(f *testing.F) {
	f.Add(tunnel + speed)
	f.Add(tunnel + speed + "[sweep.n]\nset = ['flow.*.burst']\nvalues = [1, [2]]\n[fault.x]\nat = '0s'\nport = 'A.can'\nkind = 'cut'\n[set]\nflow.speed.length = [0, 8]")
	f.Fuzz(func(t *testing.T, text string) {
		if strings.ContainsAny(text, `/\`) {
			t.Skip("it could name any file")
		}
		scenario, err := sim.Parse(filepath.Join(t.TempDir(), "f.toml"), []byte(text), builtin, "scenario.duration=20ms")
		if err != nil {
			if !strings.Contains(err.Error(), "f.toml:") && !strings.Contains(err.Error(), "--set") {
				t.Errorf("a problem without a place: %v", err)
			}
			return
		}
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if report, err := scenario.Run(ctx, sim.Options{}); err == nil {
			asJSON(t, report)
		}
	})
}

func TestTheScenariosInTheManualLoad(t *testing.T) {
	page, err := os.ReadFile("../docs/reference/simulation.md")
	if err != nil {
		t.Fatal(err)
	}
	whole := regexp.MustCompile("(?s)```toml\n((?:\\[scenario\\]|extends).*?)```").FindAllSubmatch(page, -1)
	if len(whole) == 0 {
		t.Fatal("no scenario found")
	}
	for _, block := range whole {
		if _, err := sim.Parse(filepath.Join(shippedDir, "manual.toml"), block[1], builtin); err != nil {
			t.Error(err)
		}
	}
}
