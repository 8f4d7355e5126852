package sim_test

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/fieldgw/fieldgw/sim"
)

// tunnel joins two CAN buses by a link of 1 ms. A frame of 8 bytes ends after 132 µs.
const tunnel = `
[scenario]
duration = "1s"

[gateway.A]
port.can   = { driver = "socketcan", interface = "can0" }
port.link  = { driver = "wlan", insecure = true, peer.B.address = "127.0.0.1:5000" }
bridge.all = { ports = ["can", "link"] }

[gateway.B]
port.can   = { driver = "socketcan", interface = "can0" }
port.link  = { driver = "wlan", insecure = true, listen = ":5000", peer.A = {} }
bridge.all = { ports = ["can", "link"] }

[medium]
near = { kind = "can", bitrate = 1_000_000, stuffing = "worst", ports = ["A.can"] }
far  = { kind = "can", bitrate = 1_000_000, stuffing = "worst", ports = ["B.can"] }
link = { kind = "network", delay = "1ms", ports = ["A.link", "B.link"] }
`

const speed = `
[flow.speed]
from   = "near"
to     = "far"
frame  = "123#0011223344556677"
period = "10ms"
`

func simulate(t *testing.T, text string, settings ...string) *sim.Report {
	t.Helper()
	scenario, err := sim.Parse("test.toml", []byte(text), builtin, settings...)
	return finish(t, scenario, err)
}

func onlyRun(t *testing.T, text string, settings ...string) sim.Run {
	t.Helper()
	return mustPass(t, simulate(t, text, settings...)).Runs[0]
}

func writeFiles(t *testing.T, files map[string]string) (dir string) {
	t.Helper()
	dir = t.TempDir()
	for name, content := range files {
		path := filepath.Join(dir, name)
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(content), 0o600)); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func TestDelayIsTheSumOfItsParts(t *testing.T) {
	run := onlyRun(t, tunnel+speed, "gateway.A.latency=50us", "gateway.B.processing=20us", "flow.speed.deadline=1333us")
	const delay = 132 + 50 + 1000 + 20 + 132
	want := sim.Figures{Offered: 100, Delivered: 100, Late: 100, MinMicros: delay, MeanMicros: delay, MedianMicros: delay, P99Micros: delay, MaxMicros: delay}
	if run.Total != want {
		t.Errorf("got  %+v\nwant %+v", run.Total, want)
	}
	if far := run.Media[0]; far.Use != 0.0135 {
		t.Errorf("100 frames of 135 µs in a second: %+v", far)
	}
}

func TestPoissonTrafficQueuesAsTheoryHasIt(t *testing.T) {
	run := onlyRun(t, `
medium.bus = { kind = "can", bitrate = 1_000_000, stuffing = "worst" }
flow.one = { from = "bus", to = "bus", frame = "1FF#0000000000000000", period = "270us", arrival = "poisson" }`)
	const want = 132 + 135*0.5/(2*(1-0.5)) // M/D/1 at half load
	if got := run.Total.MeanMicros; math.Abs(got/want-1) > 0.02 {
		t.Errorf("mean delay %v µs, want %v", got, want)
	}
}

func TestWaysToReleaseFrames(t *testing.T) {
	run := onlyRun(t, `
scenario.duration = "1s"
medium.bus = { kind = "can", bitrate = 1_000_000, stuffing = "worst" }
set.flow."*" = { from = "bus", to = "bus" }
[flow]
burst   = { frame = "001#", period = "100ms", burst = 3, count = 20 }
offsets = { frame = "002#", period = "100ms", offset = ["10ms", "95ms"] }
jitter  = { frame = "003#", period = "10ms", offset = "2ms", jitter = "1ms" }
some    = { frame = "004#", rate = 1000, offset = "500us", share = 0.25, otherwise = "rest" }
rest    = { frame = "005#" }
answer  = { frame = "006#", after = "offsets", delay = "6ms" }`)
	for name, want := range map[string]uint64{"burst": 20, "offsets": 20, "jitter": 100, "answer": 19} {
		if got := flowOf(t, run, name).Delivered; got != want {
			t.Errorf("%s: %d frames, want %d", name, got, want)
		}
	}
	if some, rest := flowOf(t, run, "some").Offered, flowOf(t, run, "rest").Offered; some+rest != 1000 || some < 200 || some > 300 {
		t.Errorf("%d and %d frames, want a quarter and the rest of 1000", some, rest)
	}
	if f := flowOf(t, run, "jitter"); f.MinMicros > 150 || f.MaxMicros < 950 || f.MaxMicros > 1110 {
		t.Errorf("the delay should include the jitter: %+v", f.Figures)
	}
	if gap := flowOf(t, run, "offsets").LongestGapMicros; gap != 85_000 {
		t.Errorf("longest gap %v µs", gap)
	}
}

func TestEqualFramesAreToldApartThroughStepsAndDrops(t *testing.T) {
	// Were they matched by their content, the frames after the first drop would seem old.
	run := onlyRun(t, tunnel+speed+`
[gateway.B.route.thin]
from  = "link"
to    = "can"
steps = [{ op = "set_id", id = 0x555 }, { op = "rate_limit", interval = "35ms" }]`, "gateway.B.bridge={}", "flow.speed.frame=123#")
	if f := run.Flows[0]; f.Delivered != 25 || f.Lost != 75 || f.MaxMicros != 52+1000+52 {
		t.Errorf("%+v", f.Figures)
	}
}

func TestACounterFollowsAValueIntoACyclicFrame(t *testing.T) {
	run := onlyRun(t, tunnel+speed+`
arrives            = "300#00000000"
counter_arrives_at = 2
sampled            = true`, "gateway.B.bridge={}",
		`gateway.B.message.In={ id = 0x123, length = 8, order = "little", signal.n = { at = 0, bits = 16 } }`,
		`gateway.B.message.Out={ id = 0x300, length = 4, order = "little", signal.n = { at = 2, bits = 16 } }`,
		`gateway.B.route.map={ from = "link", to = "can", steps = [{ op = "signals", target = "Out", cycle = "20ms", map = { n = "In.n" } }] }`)
	if f := run.Flows[0]; f.Delivered < 50 || f.Delivered > 51 || f.Delivered+f.Superseded != 100 || f.MaxMicros > 21_300 {
		t.Errorf("%+v", f.Figures)
	}
}

func TestALogIsPlayedWithItsOwnTimes(t *testing.T) {
	dir := writeFiles(t, map[string]string{
		"drive.log": "(100.000000) can0 100#\n(100.100000) can1 7FF#\n(100.250000) can0 100#\n(100.250000) can0 080#\n(109.000000) can0 100#\n",
		"s.toml":    tunnel + "[flow.drive]\nfrom = 'near'\nto = 'far'\nlog = 'drive.log'\n",
	})
	if _, err := sim.Load(filepath.Join(dir, "s.toml"), builtin); err == nil || !strings.Contains(err.Error(), `"can0, can1"; name one`) {
		t.Errorf("a log of two buses: %v", err)
	}
	scenario, err := sim.Load(filepath.Join(dir, "s.toml"), builtin, "flow.drive.interface=can0")
	run := mustPass(t, finish(t, scenario, err)).Runs[0]
	low, high := flowOf(t, run, "drive/100"), flowOf(t, run, "drive/080")
	if flowOf(t, run, "drive").Offered != 3 || high.MaxMicros != 1104 || low.MaxMicros != 1104+55 || low.LongestGapMicros != 250_055 {
		t.Errorf("%+v", run.Flows)
	}
}

func TestFaults(t *testing.T) {
	for _, c := range []struct {
		fault        string
		least, most  uint64 // frames lost
		longestDelay float64
	}{
		{`medium = "link", loss = 0.3`, 0, 0, 100_000},
		{`medium = "link", corruption = 0.3`, 0, 0, 100_000},
		{`medium = "link", delay = "20ms"`, 0, 0, 21_264},
		{`medium = "link", loss = 1`, 20, 30, 101_000},
		{`medium = "far", loss = 1`, 15, 21, 301_000}, // the frames in the controller cannot be recalled
		{`port = "B.can", kind = "cut"`, 30, 30, 1264},
		{`port = "B.can", kind = "unplug"`, 20, 50, 101_000},
		{`port = "B.can", kind = "freeze"`, 19, 21, 101_000},
	} {
		run := onlyRun(t, tunnel+speed, "gateway.*.bridge.all.max_age=100ms", `fault={ x = { at = "200ms", for = "300ms", `+c.fault+` } }`)
		if f := run.Flows[0]; f.Lost < c.least || f.Lost > c.most || f.MaxMicros > c.longestDelay || f.Lost == 0 && f.MaxMicros <= 1264 {
			t.Errorf("%s: %+v", c.fault, f.Figures)
		}
	}
}

func TestSweepsMultiplyWithTheLongestInnermost(t *testing.T) {
	report := simulate(t, tunnel+speed+`
[sweep.delay]
set    = "medium.link.delay"
values = ["1ms", "2ms", "3ms"]
[sweep.rate]
set    = ["medium.near.bitrate", "medium.f*.bitrate"]
labels = ["fast", "mixed"]
values = [1_000_000, [1_000_000, 500_000]]`)
	var got []string
	for _, run := range report.Runs {
		got = append(got, fmt.Sprint(run.Point, run.Total.MaxMicros))
	}
	want := []string{"[fast 1ms] 1264", "[fast 2ms] 2264", "[fast 3ms] 3264", "[mixed 1ms] 1396", "[mixed 2ms] 2396", "[mixed 3ms] 3396"}
	if !slices.Equal(got, want) || !slices.Equal(report.Sweeps, []string{"rate", "delay"}) {
		t.Errorf("%v: %q", report.Sweeps, got)
	}
}

func TestARunEndsWithItsContextAndReportsProgress(t *testing.T) {
	scenario, err := sim.Parse("test.toml", []byte(tunnel+speed), builtin, "scenario.duration=168h")
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	var seen []float64
	_, err = scenario.Run(ctx, sim.Options{Progress: func(done float64) {
		if seen = append(seen, done); len(seen) == 2 {
			cancel()
		}
	}})
	if !errors.Is(err, context.Canceled) || len(seen) != 2 || seen[0] <= 0 || seen[1] <= seen[0] || seen[1] > 0.01 {
		t.Errorf("%v after %v", err, seen)
	}
}
