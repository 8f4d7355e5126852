// Package conformance_test holds drivers against the driver protocol: the built-in ones,
// the examples, and an exchange that is frozen for all later releases.
package conformance_test

import (
	"encoding/json"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/fieldgw/fieldgw/drivers"
	"github.com/fieldgw/fieldgw/internal/sys/pty"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

const (
	link    = "insecure=true listen=127.0.0.1:1 peer.crane.address=127.0.0.1:2 "
	dpSlave = "device=TTY baud=19200 slave.drive.address=8 slave.drive.ident=0x4224 slave.drive.inputs=2 slave.drive.outputs=2 "
)

// benches holds the arguments of `fieldgw conform`, by driver and role.
var benches = map[string]map[string]string{
	"atm": {"link": link + "backend=udp peer.crane.vci=101"},
	"cannelloni": {
		"udp": "listen=127.0.0.1:1 remote=127.0.0.1:2 --frame=123#11",
		"tcp": "transport=tcp-client remote=127.0.0.1:2",
	},
	"d3rip":      {"udp": link + "clock=system slot=20ms"},
	"profibus":   {"slave": dpSlave + "role=slave", "master": dpSlave + "role=master address=1", "monitor": "device=TTY baud=19200 role=monitor"},
	"singleline": {"master": "device=TTY slave.ring.address=0x47"},
	"socketcan":  {"missing": "interface=nowhere9"},
	"virtual":    {"bus": "bus=test.bus --frame=123#11"},
	"wimax":      {"subscriber": link},
	"wlan":       {"clear": link},
	"worldfip": {"arbitrator": "bus=line.fip role=arbitrator station=1 " +
		"variable.level.id=0x601 variable.level.direction=produce variable.level.size=4 variable.level.period=20ms"},
}

func TestEveryBuiltInDriverConforms(t *testing.T) {
	for _, driver := range drivers.Builtin() {
		if len(benches[driver.Name]) == 0 {
			t.Errorf("%s has no entry in benches", driver.Name)
		}
		for _, role := range slices.Sorted(maps.Keys(benches[driver.Name])) {
			t.Run(driver.Name+"/"+role, func(t *testing.T) {
				t.Parallel()
				p := planttest.New(t)
				conform(t, p, driver.Name, strings.ReplaceAll(benches[driver.Name][role], "TTY", serialLine(t).Path))
			})
		}
	}
}

func serialLine(t *testing.T) *pty.Line {
	line, err := pty.Open()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = line.Close() })
	return line
}

func conform(t *testing.T, p *planttest.Plant, driver, arguments string) {
	t.Helper()
	stdout, stderr, exit := p.Command(append([]string{"conform", "--json", driver}, strings.Fields(p.Address(arguments))...)...)
	var results []sdktest.Result
	if err := json.Unmarshal([]byte(stdout), &results); err != nil || len(results) == 0 || exit != 0 {
		t.Errorf("exit status %d, %d results: %s", exit, len(results), stderr)
	}
	for _, r := range results {
		if r.Outcome == sdktest.Failed {
			t.Errorf("%s (%s): %s", r.Check, r.Rule, r.Detail)
		}
	}
}

func TestConformSaysNo(t *testing.T) {
	p := planttest.New(t)
	for _, c := range []struct {
		arguments string
		exit      int
		says      string
	}{
		{"/bin/true", 1, "ended before the driver handshake"},
		{"virtual", 1, `"bus" is required`},
		{"virtual bus=test.bus --frame=worldfip:id=1#00", 1, "was not sent"},
		{"virtaul", 1, "unknown driver"},
		{"./absent", 1, "no such file"},
		{"virtual bus", 2, "KEY=VALUE"},
		{"virtual --frame=12", 2, "no '#'"},
	} {
		stdout, stderr, exit := p.Command(append([]string{"conform"}, strings.Fields(c.arguments)...)...)
		if exit != c.exit || !strings.Contains(stdout+stderr, c.says) {
			t.Errorf("conform %s: exit status %d, want %d and %q:\n%s%s", c.arguments, exit, c.exit, c.says, stdout, stderr)
		}
	}
}
