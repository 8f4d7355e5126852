package main

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/fieldgw/fieldgw/internal/testkit/need"
)

func TestDecodeJ1939AndCANopen(t *testing.T) {
	const genset, hoist = " --dbc ../../formats/dbc/testdata/genset.dbc", " --eds ../../configs/canopen/hoist.eds --node 4"
	const bam = "1CECFF00#200A0002FFCAFE00 1CEBFF00#0104FF6E00000164 "
	for _, c := range []struct {
		args, want string
		status     int
	}{
		{"0CFF0022#6400000000000000 --j1939" + genset, "Fan\n  Speed  1000 rpm\n", 0},
		{"0CFF0011#6400000000000000 --j1939" + genset, "Pump\n  Pressure  100 bar\n", 0},
		{"0CFF0033#6400000000000000 --j1939" + genset, "Other\n", 0},
		{"0CF00400#FFFFFF6813FFFFFF" + genset, "add --j1939", 1},
		{"0CF00400#FFFFFE6813FFFFFF --j1939" + genset, "Torque      error\n  Speed       621 rpm\n  Controller  255\n", 0},
		{"18FEEE00#FF00000000000000 --j1939 --json" + genset, `"Coolant": null`, 0},
		{"18FEF100#00 --j1939" + genset, "no message with the identifier", 1},
		{bam + "1CEBFF00#02000102FFFFFFFF --j1939" + genset, "amber warning lamp on; SPN 110 FMI 0 (above normal, most severe), count 1; SPN 100 FMI 1", 0},
		{"18FECA00#00FF00F0FF01FFFF --j1939", "SPN 520192 FMI 31", 0},
		{bam + "1CEBFF00#03000102FFFFFFFF --j1939", "an earlier part is missing", 1},
		{"18EEFF80#05002001081D0080 --j1939", "address 0x80 claimed by NAME 0x80001D0801200005 (identity 5, manufacturer 9, function instance 1, function 29)", 0},
		{"184#3702F6FF" + hoist, "hoist.TPDO1\n  Statusword       567\n  Actual_velocity  -10\n", 0},
		{"284#00" + hoist, "TPDO2 is switched off", 1},
		{"604#2B426000F6FF0000" + hoist, "node 4 SDO write 0x6042 (Target velocity) = -10\n", 0},
		{"584#8041600002000106" + hoist, "0x6041 (Statusword) refused: the object can only be read (abort code 0x06010002)", 0},
		{"704#85" + hoist, "State        5 (operational)\n  Operational  1\n", 0},
		{"000#0200 085#1023030000000000 --canopen", "NMT to all nodes: stop\nnode 5 emergency: 0x2310 (output current); error register: general, current\n", 0},
		{"100#C0125A0000000000 --canopen --dbc configs/signals/vehicle.dbc", "Engine\n  Speed", 0},
		{"184#00 --canopen", "give its node's file", 1},
		{"184#00", "say how to read the frames", 2},
	} {
		if stdout, stderr, status := runOffline(t, "decode can "+c.args); status != c.status || !strings.Contains(stdout+stderr, c.want) {
			t.Errorf("%s: status %d\n%s%s", c.args, status, stdout, stderr)
		}
	}
}

func TestTheBoatsLog(t *testing.T) {
	log, layouts := need.Data(t, "candumpSample3.txt"), need.Data(t, "canboat.dbc")
	stdout, stderr, status := runOffline(t, "decode can --j1939 --log "+log+" --dbc "+layouts)
	if status != 0 || !strings.Contains(stderr, " 0 parts of broken messages") || !strings.Contains(stderr, "264 messages were put together") {
		t.Errorf("status %d: %s", status, stderr)
	}
	if ship := fmt.Sprintf("PGN_129794_ais.* 76 bytes .*%X", "NAVIOS TAURUS"); !regexp.MustCompile(ship).MatchString(stdout) {
		t.Error("no fast packet names the ship nearby")
	}

	// The boat's AIS report is a fast packet. It must give the position that the boat also sends in one frame.
	config := filepath.Join(t.TempDir(), "boat.toml")
	if err := os.WriteFile(config, fmt.Appendf(nil, `
port.a = { driver = "virtual", bus = "a.bus" }
dbc.boat = { file = %q, protocol = "j1939" }
message.Report = { pgn = 129039, length = 27, signal.latitude = { at = 9, bits = 32, type = "signed", scale = 1e-7 } }
message.Both = { id = 1, length = 8, order = "big", signal.ais = { at = 0, bits = 32, scale = 1e-7 }, signal.gps = { at = 4, bits = 32, scale = 1e-7 } }
[route.r]
from = "a"
to = "a"
steps = [{ op = "signals", target = "Both", map = { ais = "Report.latitude", gps = "PGN_129025_positionRapidUpdate.latitude" } }]
`, layouts), 0o600); err != nil {
		t.Fatal(err)
	}
	if stdout, stderr, _ = runOffline(t, "replay "+config+" "+log+" --port a"); !strings.Contains(stdout, "001#1B6B2BF11B6B2BF1") {
		t.Errorf("%.300s\n%s", stdout, stderr)
	}
}
