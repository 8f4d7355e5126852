package admin

import (
	"flag"
	"os"
	"slices"
	"strings"
	"testing"
)

const metricsFile = "testdata/metrics.txt"

var extend = flag.Bool("extend", false, "add what is new to "+metricsFile)

func TestTheReleasedSurfaceOfMetricsIsKept(t *testing.T) {
	text, err := os.ReadFile(metricsFile)
	if err != nil {
		t.Fatal(err)
	}
	released := strings.Fields(string(text))
	for _, line := range released {
		if !slices.Contains(defined, line) {
			t.Errorf("gone, or with other labels: %s", line)
		}
	}
	all := slices.Compact(slices.Sorted(slices.Values(slices.Concat(defined, released))))
	if *extend {
		if err := os.WriteFile(metricsFile, []byte(strings.Join(all, "\n")+"\n"), 0o644); err != nil {
			t.Error(err)
		}
	} else if len(all) > len(released) {
		t.Errorf("%d metrics are new; record them with `go test ./core/admin -run Surface -extend`", len(all)-len(released))
	}
}
