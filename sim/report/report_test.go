package report

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/sim"
)

const hostile = `<script>alert(1)</script>`

func sweptReport(t *testing.T) *sim.Report {
	t.Helper()
	scenario, err := sim.Parse("test.toml", []byte(strings.ReplaceAll(`
scenario = { title = "X", description = "X", duration = "100ms", drain = "0s" }
medium.bus = { kind = "can", stuffing = "worst" }
flow.high = { from = "bus", to = "bus", frame = "001#", period = "1ms", deadline = "1ms", group = "X" }
flow.low = { from = "bus", to = "bus", frame = "002#", period = "1ms", group = "starved" }
sweep.rate = { set = "medium.bus.bitrate", values = [1_000_000, 50_000], labels = ["X", "slow"] }
expect.lost = 0`, "X", hostile)), config.Builtin{})
	if err != nil {
		t.Fatal(err)
	}
	r, err := scenario.Run(t.Context(), sim.Options{})
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func TestSweepTableAndVerdict(t *testing.T) {
	r := sweptReport(t)
	table := Sweep(r)
	got := strings.ReplaceAll(fmt.Sprintln(table.Header, table.Rows), hostile, "X")
	want := "[RATE GROUP OFFERED DELIVERED LOST LATE MEAN ms P99 ms MAX ms BUSIEST PEAK QUEUE] " +
		"[[X X 100 100 0 0 0.052 0.052 0.052 bus 11.0% 0] [X starved 100 100 0 0 0.107 0.107 0.107  ] " +
		"[slow X 100 90 10 90 5.490 9.940 9.940 bus 100.0% overloaded 0] [slow starved 100 0 100 0 - - -  ]]\n"
	if got != want {
		t.Errorf("got  %swant %s", got, want)
	}
	if got := Outcome(r); got != "400 frames offered, 110 lost, 90 late; overloaded: bus" {
		t.Error(got)
	}
	if got := Verdict(r); len(got) != 1 || !strings.Contains(got[0], "check expect failed (rate = slow)") {
		t.Errorf("%q", got)
	}
}

func TestThePageStandsAloneAndKeepsTextAsText(t *testing.T) {
	var page strings.Builder
	if err := WriteHTML(&page, sweptReport(t)); err != nil {
		t.Fatal(err)
	}
	for _, bad := range []string{"<script", "src=", "href=", "url(", "NaN", "Inf", "ZgotmplZ"} {
		if strings.Contains(page.String(), bad) {
			t.Errorf("the page holds %s", bad)
		}
	}
	for _, wanted := range []string{"<h1>&lt;script&gt;", "Mean delay, ms", "Longest delay, ms", "nothing arrived", `class="bar lost"`, `class="failed"`} {
		if !strings.Contains(page.String(), wanted) {
			t.Errorf("the page lacks %s", wanted)
		}
	}
}

func TestAFlowThatLostHalfItsFramesIsNotDrawnAsGood(t *testing.T) {
	const long = "a-very-long-name-that-only-differs-from-the-other-at-its-start"
	scenario, err := sim.Parse("test.toml", []byte(`
scenario.duration = "20s"
medium.cut = { kind = "can", bitrate = 500_000 }
medium.whole = { kind = "can", bitrate = 500_000 }
flow.1`+long+` = { from = "cut", to = "cut", frame = "001#", period = "100ms", deadline = "50ms" }
flow.2`+long+` = { from = "whole", to = "whole", frame = "001#", period = "100ms", deadline = "5s" }
fault.outage = { at = "10s", medium = "cut", loss = 1 }`), config.Builtin{})
	if err != nil {
		t.Fatal(err)
	}
	r, err := scenario.Run(t.Context(), sim.Options{})
	if err != nil {
		t.Fatal(err)
	}
	cut, whole := r.Runs[0].Flows[0], r.Runs[0].Flows[1]
	if cut.Verdict != "lost" || whole.Verdict != "good" || math.Round(cut.LongestGapMicros/1000) != 10_100 || whole.LongestGapMicros != 100_000 {
		t.Errorf("%s with a gap of %v, and %s with one of %v", cut.Verdict, cut.LongestGapMicros, whole.Verdict, whole.LongestGapMicros)
	}
	var page strings.Builder
	if err := WriteHTML(&page, r); err != nil {
		t.Fatal(err)
	}
	for part, want := range map[string]int{`"bar lost"><span class="name">1` + long: 1, `"bar good"><span class="name">2` + long: 1,
		"50.0% lost": 2, `class="deadline"`: 4, "interruption: 1 of 2": 1} {
		if got := strings.Count(page.String(), part); got != want {
			t.Errorf("the page has %s %d times, want %d", part, got, want)
		}
	}
}

func TestAxesHaveRoundSteps(t *testing.T) {
	for _, c := range []struct {
		values []float64
		want   string
	}{
		{[]float64{0, math.NaN()}, "0 0.2 0.4 0.6 0.8 1"},
		{[]float64{12, 80.3}, "0 20 40 60 80 100"},
		{[]float64{0.3}, "0 0.1 0.2 0.3"},
		{[]float64{0.2, 0, 900}, "0.1 1 10 100 1000"},
	} {
		var labels []string
		for _, tick := range newAxis(c.values, true).ticks(0, 1) {
			labels = append(labels, tick.Label)
		}
		if !slices.Equal(labels, strings.Fields(c.want)) {
			t.Errorf("%v: got %v, want %s", c.values, labels, c.want)
		}
	}
}

func TestProgressIsSilentAtFirstAndThenRare(t *testing.T) {
	var out strings.Builder
	var now time.Time
	note := Progress(&out, func() time.Time { return now })
	for i := 1; i <= 10; i++ {
		now = now.Add(500 * time.Millisecond)
		note(float64(i) / 10)
	}
	if want := "simulated 40%, about 3s to go\nsimulated 80%, about 1s to go\n"; out.String() != want {
		t.Errorf("got %q", out.String())
	}
}
