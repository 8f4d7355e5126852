package bench

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// meter measures what some processes and their children use.
type meter struct {
	pids  []int
	began time.Time
	// used is the processor time at the start, and after read what was used since.
	used time.Duration
}

func startMeter(parents []int) *meter {
	m := &meter{pids: withChildren(parents)}
	m.began, m.used = time.Now(), m.processorTime()
	return m
}

func withChildren(parents []int) []int {
	pids := slices.Clone(parents)
	processes, _ := filepath.Glob("/proc/[0-9]*/stat") // the pattern is good
	for _, path := range processes {
		stat, _ := os.ReadFile(path) // it may have ended
		var pid, parent int
		var state string
		_, _ = fmt.Sscan(string(stat), &pid)
		_, _ = fmt.Sscan(string(stat[bytes.LastIndexByte(stat, ')')+1:]), &state, &parent)
		if slices.Contains(parents, parent) && !slices.Contains(pids, pid) {
			pids = append(pids, pid)
		}
	}
	return pids
}

func (m *meter) processorTime() (total time.Duration) {
	const schedulerClock = 2 // of clock_getcpuclockid
	for _, pid := range m.pids {
		var used unix.Timespec
		if unix.ClockGettime(int32(^pid<<3|schedulerClock), &used) == nil {
			total += time.Duration(used.Nano())
		}
	}
	return total
}

// read returns the processor share since the start, and the memory now.
func (m *meter) read(name string) Result {
	m.used = m.processorTime() - m.used
	result := Result{Name: name, CPUPercent: 100 * m.used.Seconds() / time.Since(m.began).Seconds()}
	for _, pid := range m.pids {
		rollup, _ := os.ReadFile(fmt.Sprintf("/proc/%d/smaps_rollup", pid)) // another user's counts as 0
		_, after, _ := strings.Cut(string(rollup), "\nPss:")
		digits, _, _ := strings.Cut(strings.TrimSpace(after), " ")
		kibibytes, _ := strconv.ParseFloat(digits, 64)
		result.Memory += kibibytes * 1024 / 1e6
	}
	return result
}
