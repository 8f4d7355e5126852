package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestAnalyzeKnowsLongTargetsSyncAndExclusiveRoutes(t *testing.T) {
	const ports = `port.a = { driver = "virtual", bus = "a.bus", bitrate = 250000 }
port.b = { driver = "virtual", bus = "b.bus", bitrate = 250000 }
message.In = { pgn = 61444, length = 8, cycle = "10ms", ports = "a", signal.n = { at = 0, bits = 8 } }
`
	for rules, want := range map[string]string{
		`message.Long = { pgn = 65280, src = 1, length = 28, signal.n = { at = 0, bits = 8 } }
route.r = { from = "a", to = "b", steps = [{ op = "signals", target = "Long", cycle = "1s", map.n = "In.n" }] }`: "b 18FF0001 Long 8 200.000 ms",
		`message.Sync = { id = 0x80, length = 0, cycle = "25ms", ports = "b" }
message.Out = { id = 0x204, like = "In" }
route.r = { from = "a", to = "b", steps = [{ op = "signals", target = "Out", send = "sync", sync_every = 2, map.n = "In.n" }] }`: "b 204 Out 8 50.000 ms",
		`bridge.x = { ports = ["a", "b"] }
route.r = { from = "a", to = "b", match.pgn = 61444, exclusive = true, steps = [{ op = "rate_limit", interval = "100ms" }] }`: "b can 250000 0.6 %",
	} {
		config := filepath.Join(t.TempDir(), "g.toml")
		if err := os.WriteFile(config, []byte(ports+rules), 0o600); err != nil {
			t.Fatal(err)
		}
		if stdout, stderr, _ := runOffline(t, "analyze "+config); !strings.Contains(strings.Join(strings.Fields(stdout), " "), want) {
			t.Errorf("want %s\n%s%s", want, stdout, stderr)
		}
	}
}
