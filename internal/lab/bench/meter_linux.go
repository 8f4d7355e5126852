package bench

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/internal/lab/plant"
)

// meter measures what some processes and their children use.
type meter struct {
	pids  []int
	began time.Time
	// used is the processor time at the start, and after read what was used since.
	used time.Duration
	// sleeps is the same for the times that a thread went to sleep, and so had to be woken.
	sleeps int
}

func startMeter(parents []int) *meter {
	m := &meter{pids: withChildren(parents)}
	m.sleeps = m.countSleeps()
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

func (m *meter) processorTime() time.Duration {
	total, _ := plant.ProcessorTime(m.pids...) // one may have ended
	return total
}

func (m *meter) countSleeps() (total int) {
	for _, pid := range m.pids {
		threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", pid)) // the pattern is good
		for _, path := range threads {
			total += int(procField(path, "voluntary_ctxt_switches"))
		}
	}
	return total
}

// procField returns the number on a line of a file in /proc, or 0 if it cannot be read.
func procField(path, name string) float64 {
	text, _ := os.ReadFile(path)
	_, after, _ := bytes.Cut(text, []byte("\n"+name+":"))
	var value float64
	_, _ = fmt.Sscan(string(after), &value)
	return value
}

// read returns the processor share since the start, and the memory now.
func (m *meter) read(name string) Result {
	m.used = m.processorTime() - m.used
	result := Result{Name: name, CPUPercent: 100 * m.used.Seconds() / time.Since(m.began).Seconds()}
	m.sleeps = m.countSleeps() - m.sleeps
	for _, pid := range m.pids {
		rollup := fmt.Sprintf("/proc/%d/smaps_rollup", pid)
		result.Memory += procField(rollup, "Pss") * 1024 / 1e6
		result.DataMemory += procField(rollup, "Pss_Anon") * 1024 / 1e6
	}
	return result
}

// copyCold copies a program and takes the copy out of the page cache, as after a boot. Linux maps
// all of a file that has just been written, whether it is used or not.
func copyCold(from, to string) error {
	program, err := os.ReadFile(from)
	if err != nil {
		return err
	}
	file, err := os.OpenFile(to, os.O_CREATE|os.O_WRONLY, 0o700)
	if err != nil {
		return err
	}
	_, err = file.Write(program)
	return errors.Join(err, file.Sync(), unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED), file.Close())
}
