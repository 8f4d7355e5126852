package plant

import (
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"
)

// ProcessorTime returns what the processes have used, with the kernel's work for them.
// One that has ended gives an error, and is left out of the sum.
func ProcessorTime(pids ...int) (total time.Duration, err error) {
	const schedulerClock = 2 // as clock_getcpuclockid makes it
	for _, pid := range pids {
		var used unix.Timespec
		if failure := unix.ClockGettime(int32(^pid<<3|schedulerClock), &used); failure != nil {
			err = errors.Join(err, fmt.Errorf("the processor time of process %d: %w", pid, failure))
		}
		total += time.Duration(used.Nano())
	}
	return total, err
}
