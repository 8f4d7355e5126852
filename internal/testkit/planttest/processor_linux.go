package planttest

import (
	"slices"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/internal/lab/plant"
)

// PIDs returns the core's process, and then those of the drivers that have their own.
func (g *Gateway) PIDs() []int {
	g.t.Helper()
	pids := []int{g.PID()}
	for _, port := range g.Now().Ports {
		if port.PID != 0 && !slices.Contains(pids, port.PID) {
			pids = append(pids, port.PID)
		}
	}
	return pids
}

// ProcessorTime is plant.ProcessorTime, and fails the test if a process has ended.
func ProcessorTime(t testing.TB, pids ...int) time.Duration {
	t.Helper()
	total, err := plant.ProcessorTime(pids...)
	if err != nil {
		t.Fatal(err)
	}
	return total
}
