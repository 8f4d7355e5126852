// Package conformance_test holds drivers against the driver protocol: the built-in ones,
// the examples, and an exchange that is frozen for all later releases.
package conformance_test

import (
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/fieldgw/fieldgw/drivers"
	"github.com/fieldgw/fieldgw/internal/sys/pty"
	"github.com/fieldgw/fieldgw/internal/testkit/broker"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

const (
	link    = "insecure=true listen='127.0.0.1:1' peer.crane.address='127.0.0.1:2' "
	farLink = "insecure=true listen='127.0.0.1:2' peer.conform.address='127.0.0.1:1' "
	dpSlave = "baud=19200 slave.drive.address=8 slave.drive.ident=0x4224 slave.drive.inputs=2 slave.drive.outputs=2 "
	level   = "bus='line.fip' variable.level.id=0x601 variable.level.size=4 variable.level.period='20ms' "
)

// bench is a port with something to talk to. The options are TOML without blanks, and TTY is an
// end of a serial line.
type bench struct {
	options string
	// frame is one that the port must send, unless it only listens.
	frame string
	// far are the options of the same driver at the other end, if one is needed.
	far string
}

// benches are by driver and role. socketcan has its own in the kernel's test.
var benches = map[string]map[string]bench{
	"atm": {"link": {link + "backend='udp' peer.crane.vci=101", "123#11", farLink + "backend='udp' peer.conform.vci=101"}},
	"cannelloni": {
		"udp": {"listen='127.0.0.1:1' remote='127.0.0.1:2'", "123#11", "listen='127.0.0.1:2' remote='127.0.0.1:1'"},
		"tcp": {"transport='tcp-client' remote='127.0.0.1:2'", "123#11", "transport='tcp-server' listen='127.0.0.1:2' check_peer=false"},
	},
	"d3rip": {"udp": {link + "clock='system' slot='20ms'", "123#11", farLink + "clock='system' slot='20ms'"}},
	"modbus": {
		"server": {options: "role='server' listen='127.0.0.1:1' value.rpm.input=3", frame: "values:test.rpm=5"},
		"client": {"role='client' device='TTY' value.rpm.holding=3", "values:test.rpm=5", "role='server' device='TTY' value.rpm.holding=3"},
	},
	"mqtt": {"plain": {options: "broker='mqtt://127.0.0.1:1' value.wanted.type='int'", frame: "values:Engine.Speed=5"}},
	"profibus": {
		"slave":   {dpSlave + "device='TTY' role='slave'", "profibus:id=8,state#0102", dpSlave + "device='TTY' role='master' address=1 hsa=1 slot_bits=4000"},
		"master":  {dpSlave + "device='TTY' role='master' address=1 hsa=1 slot_bits=4000", "profibus:id=8,state#0102", dpSlave + "device='TTY' role='slave'"},
		"monitor": {options: "device='TTY' baud=19200 role='monitor'"},
	},
	"singleline": {"master": {"device='TTY' slave.ring.address=0x47", "singleline:id=0x47,state#0102", "device='TTY' role='slave' slave.ring.address=0x47"}},
	"virtual":    {"bus": {options: "bus='test.bus'", frame: "123#11"}},
	"wimax":      {"subscriber": {link, "123#11", "role='base' insecure=true listen='127.0.0.1:2' peer.conform={}"}},
	"wlan":       {"clear": {link, "123#11", farLink}},
	"worldfip":   {"arbitrator": {options: level + "role='arbitrator' station=1 variable.level.direction='produce'", frame: "worldfip:id=0x601,state#01020304"}},
}

func TestEveryBuiltInDriverConforms(t *testing.T) {
	for _, driver := range drivers.Builtin() {
		if len(benches[driver.Name]) == 0 && driver.Name != "socketcan" {
			t.Errorf("%s has no entry in benches", driver.Name)
		}
		for _, role := range slices.Sorted(maps.Keys(benches[driver.Name])) {
			t.Run(driver.Name+"/"+role, func(t *testing.T) {
				t.Parallel()
				p, b := planttest.New(t), benches[driver.Name][role]
				ours, theirs := serialLine(t), serialLine(t)
				go func() { _, _ = io.Copy(ours, theirs) }()
				go func() { _, _ = io.Copy(theirs, ours) }()
				if driver.Name == "mqtt" {
					broker.Run(t, p.Address("127.0.0.1:1"))
				}
				if b.far != "" {
					options := strings.Join(strings.Fields(strings.ReplaceAll(b.far, "TTY", theirs.Path)), "\n")
					p.Run("crane", fmt.Sprintf("gateway.name = 'crane'\n[port.far]\ndriver = %q\n%s", driver.Name, options))
				}
				conform(t, p, driver.Name, strings.ReplaceAll(b.options, "TTY", ours.Path)+" --frame="+b.frame)
			})
		}
	}
}

func TestAPortWithoutItsDevicePassesNoCheckOnSending(t *testing.T) {
	stdout, _, exit := planttest.New(t).Command("conform", "--json", "socketcan", "interface=nowhere9")
	var results []sdktest.Result
	must(t, json.Unmarshal([]byte(stdout), &results))
	var others []string
	for _, r := range results {
		if r.Outcome == sdktest.Skipped && strings.Contains(r.Detail, "not exercised: the port is down") {
			others = append(others, r.Check)
		} else if r.Outcome != sdktest.Passed {
			t.Errorf("%+v", r)
		}
	}
	if got := strings.Join(others, " "); got != "accounting deadline unfit flood idle close" || exit != 1 {
		t.Errorf("skipped %q, with exit status %d", got, exit)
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
		if r.Outcome != sdktest.Passed {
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
