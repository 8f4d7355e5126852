package main

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/fieldgw/fieldgw/sim"
)

func TestSimCommand(t *testing.T) {
	const scenario = "../../configs/scenarios/prototype.toml"
	call := func(wantExit int, args ...string) string {
		t.Helper()
		var out strings.Builder
		if exit := execute(t.Context(), append([]string{"sim"}, args...), &out, &out); exit != wantExit {
			t.Errorf("%v: exit %d, want %d\n%s", args, exit, wantExit, &out)
		}
		return out.String()
	}
	expect := func(got, want string) {
		t.Helper()
		if !strings.Contains(got, want) {
			t.Errorf("want %q in\n%s", want, got)
		}
	}
	page := filepath.Join(t.TempDir(), "report.html")
	expect(call(0, scenario, "--duration", "2s", "--html", page), "checks passed: conservation, order, expect")
	html, _ := os.ReadFile(page)
	expect(string(html), "<h1>Two CAN segments over 802.11b</h1>")

	var report sim.Report
	printed := call(0, scenario, "--duration", "2s", "--seed", "7", "--json")
	if err := json.Unmarshal([]byte(printed[strings.Index(printed, "{"):]), &report); err != nil || report.Runs[0].Seed != 7 || report.Runs[0].DurationSeconds != 2 {
		t.Errorf("%v: %+v", err, report)
	}
	expect(call(1, scenario, "--duration", "2s", "--set", "medium.air.loss=1"), "check expect failed")
	expect(call(1, scenario, "--set", "medium.air.los=1"), `--set medium.air.los=1: medium.air.los: unknown key; did you mean "loss"?`)
	expect(call(1, "missing.toml"), "missing.toml: no such file or directory")
	call(2)
}
