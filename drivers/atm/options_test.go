package atm

import (
	"strings"
	"testing"

	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

func TestEachMistakeGetsOneClearProblem(t *testing.T) {
	const link, bridge = "insecure = true\n", "profile = 'translating_bridge'\n"
	for options, want := range map[string]string{
		"peer.b.vci = 100":                                                                    "needs key_file",
		link + "peer.b.vpi = 1":                                                               "vci",
		link + "peer.b.vci = 5":                                                               "from 32 to 65535",
		link + "peer.b = { vpi = 256, vci = 32 }":                                             "from 0 to 255",
		link + "peer.b.vci = 32\npeer.c.vci = 32":                                             `circuit 0.32 is also that of "b"`,
		link + "peer.b = { vci = 32, address = '127.0.0.1:1' }":                               `the kernel backend has no such option; it goes with backend = "udp"`,
		link + "backend = 'udp'\nremote = '127.0.0.1:1'\npeer.b.vci = 32":                     "listen",
		link + "backend = 'udp'\nlisten = '127.0.0.1:1'\npeer.b.vci = 32":                     "needs its far end",
		link + "backend = 'upd'\nlisten = '127.0.0.1:1'\npeer.b.vci = 32":                     "udp",
		link + "aal = 'aal34'\ncell_rate = 100\nreassembly_timeout = '0.1s'\npeer.b.vci = 32": "raise cell_rate",
		"profile = 'thesis'\ncircuit.a.vci = 32":                                              "translating_bridge",
		bridge:                                                                                "needs a circuit",
		bridge + "local_stations = [256]\ncircuit.a.vci = 32":                                 "0xFF",
		bridge + "local_stations = [1]\ncircuit.a = { vci = 32, station = 1 }":                "each node needs its own number",
		bridge + "local_stations = [1]\nprobe_stations = [1]\ncircuit.a.vci = 32":             "only ATM nodes are probed",
		bridge + "probe_stations = [1]\nforget_after = '1s'\ncircuit.a.vci = 32":              "less than forget_after",
		"profile = 'node'\ncircuit.a.vci = 32":                                                "station",
		"profile = 'node'\nstation = 1\ncircuit.a.vci = 32\ncircuit.b.vci = 33":               "a node has one",
	} {
		if problems := sdktest.Check(t, Driver(), "a", options).Problems; len(problems) != 1 || !strings.Contains(problems[0].String(), want) {
			t.Errorf("%s\ngives %q, want one problem with %q", options, problems, want)
		}
	}
}
