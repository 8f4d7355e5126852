package gateway

import (
	"errors"
	"fmt"
	"os"
	"strconv"

	"golang.org/x/sys/unix"
)

// pin keeps every thread on the given processors. Later threads and the drivers inherit that.
func pin(cpus []int) error {
	var set unix.CPUSet
	for _, cpu := range cpus {
		set.Set(cpu)
	}
	done := map[string]bool{}
	for before := -1; len(cpus) > 0 && before != len(done); { // a thread may start meanwhile, from one that is not done
		before = len(done)
		threads, err := os.ReadDir("/proc/self/task")
		if err != nil {
			return fmt.Errorf("list this process's threads: %w", err)
		}
		for _, thread := range threads {
			id, _ := strconv.Atoi(thread.Name())
			if err := unix.SchedSetaffinity(id, &set); err != nil && !errors.Is(err, unix.ESRCH) {
				return fmt.Errorf("gateway.cpus: this process may run on none of %v: %w", cpus, err)
			}
			done[thread.Name()] = true
		}
	}
	return nil
}
