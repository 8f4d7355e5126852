package sim_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"path/filepath"
	"runtime"
	"runtime/metrics"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/drivers"
	"github.com/fieldgw/fieldgw/sim"
)

const shippedDir = "../configs/scenarios"

var builtin = config.Builtin(drivers.Builtin())

func finish(t testing.TB, scenario *sim.Scenario, err error) *sim.Report {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
	report, err := scenario.Run(t.Context(), sim.Options{})
	if err != nil {
		t.Fatal(err)
	}
	return report
}

func mustPass(t testing.TB, report *sim.Report) *sim.Report {
	t.Helper()
	for _, run := range report.Runs {
		if !run.Passed() {
			t.Errorf("at %v: %+v", run.Point, run.Checks)
		}
	}
	return report
}

func runShipped(t testing.TB, name string, settings ...string) *sim.Report {
	t.Helper()
	scenario, err := sim.Load(filepath.Join(shippedDir, name+".toml"), builtin, settings...)
	return mustPass(t, finish(t, scenario, err))
}

func flowOf(t testing.TB, run sim.Run, name string) sim.Flow {
	t.Helper()
	for _, f := range append(run.Flows, run.Groups...) {
		if f.Name == name {
			return f
		}
	}
	t.Fatalf("no flow or group %s", name)
	return sim.Flow{}
}

func portOf(t testing.TB, run sim.Run, name string) sim.Port {
	t.Helper()
	for _, p := range run.Ports {
		if p.Name == name {
			return p
		}
	}
	t.Fatalf("no port %s", name)
	return sim.Port{}
}

func asJSON(t *testing.T, report *sim.Report) []byte {
	t.Helper()
	text, err := json.Marshal(report)
	if err != nil {
		t.Fatal(err)
	}
	return text
}

func TestEveryScenarioPassesItsChecks(t *testing.T) {
	files, _ := filepath.Glob(filepath.Join(shippedDir, "*.toml"))
	if len(files) == 0 {
		t.Fatal("no scenarios")
	}
	for _, file := range files {
		name := strings.TrimSuffix(filepath.Base(file), ".toml")
		t.Run(name, func(t *testing.T) {
			short := []string{"scenario.duration=250ms", "scenario.warm_up=350ms", "scenario.drain=100ms"}
			if name == "turntable" || name == "car" {
				short = nil
			}
			for _, run := range runShipped(t, name, short...).Runs {
				if run.Total.Delivered == 0 {
					t.Errorf("at %v nothing arrived", run.Point)
				}
			}
		})
	}
}

func TestTheSeedDecidesEverything(t *testing.T) {
	for _, name := range []string{"four-segments", "backbone", "wimax", "d3rip-faults", "atm-bridge", "turntable"} {
		settings := []string{"scenario.duration=1s", "scenario.drain=0s", "medium.*.loss=0.01"}
		run := func(more ...string) []byte {
			scenario, err := sim.Load(filepath.Join(shippedDir, name+".toml"), builtin, append(settings, more...)...)
			report := finish(t, scenario, err)
			for i := range report.Runs {
				report.Runs[i].Seed = 0
			}
			return asJSON(t, report)
		}
		if first := run(); !bytes.Equal(first, run()) {
			t.Errorf("%s: one seed gave two results", name)
		} else if name == "four-segments" && bytes.Equal(first, run("scenario.seed=2")) {
			t.Errorf("%s: two seeds gave one result", name)
		}
	}
}

func TestThePublishedCANWorkloadOverloadsItsBusesWithinBoundedQueues(t *testing.T) {
	run := runShipped(t, "four-segments-published", "scenario.duration=3s", "scenario.drain=0s").Runs[1]
	for _, m := range run.Media[1:] { // after the link
		if !m.Overloaded || m.Waiting > 11*64+1 {
			t.Errorf("%+v", m)
		}
	}
	if first, last := flowOf(t, run, "id-01"), flowOf(t, run, "id-44"); first.Late > first.Offered/50 || last.Delivered > last.Offered/10 {
		t.Errorf("the highest priority should hardly be late, and the lowest starve:\n%+v\n%+v", first.Figures, last.Figures)
	}
}

func TestTheATMBridgeIsSlowerTowardsTheBus(t *testing.T) {
	for _, run := range runShipped(t, "atm-bridge", "scenario.duration=700ms", "scenario.drain=20ms").Runs {
		toATM, toBus := flowOf(t, run, "C1A3"), flowOf(t, run, "from ATM")
		if toBus.MeanMicros < 2*toATM.MeanMicros || toBus.MeanMicros > 10_000 || run.Gateways[0].Filtered["local"] == 0 {
			t.Errorf("at %v: %v µs to ATM, %v µs back, filtered %v", run.Point, toATM.MeanMicros, toBus.MeanMicros, run.Gateways[0].Filtered)
		}
	}
}

func TestBothD3RIPFaultsAreRolledBackWithinTheReportsBound(t *testing.T) {
	for _, run := range runShipped(t, "d3rip-faults", "scenario.drain=20ms").Runs {
		for _, p := range run.Ports {
			if slots := p.Status.Gauges["last_rewound_slots"]; p.Status.Counters["rollbacks"] != 1 || slots == 0 || slots > 12 {
				t.Errorf("%v at %s: %v, %v", run.Point, p.Name, p.Status.Counters, p.Status.Gauges)
			}
		}
	}
}

func TestADeadSlaveOnTheTurntableLeavesTheOthersAlone(t *testing.T) {
	run := runShipped(t, "turntable", "fault.worn-brush.loss=0").Runs[0]
	for _, f := range run.Flows {
		if cut := strings.HasPrefix(f.Name, "lamp"); cut != (f.LongestGapMicros > 10e6) || cut != (f.Superseded > 0) {
			t.Errorf("%+v", f)
		}
	}
}

// BenchmarkFourSegments reports how many simulated seconds pass in a real one, and the
// most memory that was live. Ten times the duration should change neither.
func BenchmarkFourSegments(b *testing.B) {
	for _, duration := range []time.Duration{time.Minute, 10 * time.Minute} {
		b.Run(duration.String(), func(b *testing.B) {
			scenario, err := sim.Load(filepath.Join(shippedDir, "four-segments.toml"), builtin, fmt.Sprint("scenario.duration=", duration))
			if err != nil {
				b.Fatal(err)
			}
			live, peak := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}, uint64(0)
			options := sim.Options{Progress: func(done float64) {
				if done == 1 { // nothing is freed during a run, so the end is the peak
					runtime.GC()
					metrics.Read(live)
					peak = max(peak, live[0].Value.Uint64())
				}
			}}
			for b.Loop() {
				if report, err := scenario.Run(b.Context(), options); err != nil || !report.Passed() {
					b.Fatal(err)
				}
			}
			b.ReportMetric(duration.Seconds()*float64(b.N)/b.Elapsed().Seconds(), "x-real-time")
			b.ReportMetric(float64(peak)/1e6, "live-MB")
		})
	}
}
