package gateway

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/core/config"
)

// schedule sets the priority and the processors of every thread. Later threads and
// the drivers inherit both.
func schedule(c config.Gateway) error {
	// The forwarding loop keeps its P while it waits, so the rest needs another.
	runtime.GOMAXPROCS(max(2, min(runtime.GOMAXPROCS(0), 4)))
	if c.RealtimePriority == 0 && len(c.CPUs) == 0 {
		return nil
	}
	done := map[string]bool{}
	for before := -1; before != len(done); { // a thread may start meanwhile, from one that is not done
		before = len(done)
		threads, err := os.ReadDir("/proc/self/task")
		if err != nil {
			return fmt.Errorf("list this process's threads: %w", err)
		}
		for _, thread := range threads {
			id, _ := strconv.Atoi(thread.Name())
			if err := scheduleThread(id, c); err != nil && !errors.Is(err, unix.ESRCH) {
				return err
			}
			done[thread.Name()] = true
		}
	}
	return nil
}

func scheduleThread(id int, c config.Gateway) error {
	if len(c.CPUs) > 0 {
		var set unix.CPUSet
		for _, cpu := range c.CPUs {
			set.Set(cpu)
		}
		if err := unix.SchedSetaffinity(id, &set); err != nil {
			return fmt.Errorf("gateway.cpus: this process may run on none of %v: %w", c.CPUs, err)
		}
	}
	if c.RealtimePriority > 0 {
		if err := unix.SchedSetAttr(id, &unix.SchedAttr{Policy: unix.SCHED_FIFO, Priority: uint32(c.RealtimePriority)}, 0); err != nil {
			return fmt.Errorf("gateway.realtime_priority: %w; it needs CAP_SYS_NICE, or an RLIMIT_RTPRIO of at least %d", err, c.RealtimePriority)
		}
	}
	return nil
}
