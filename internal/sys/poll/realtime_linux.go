package poll

import (
	"fmt"
	"runtime"
	"time"

	"golang.org/x/sys/unix"
)

// These tell a driver the real-time priority and the spin that its loop is to have.
const (
	PriorityVariable = "FIELDGW_REALTIME_PRIORITY"
	SpinVariable     = "FIELDGW_SPIN"
)

// Spin has a busy loop look for work for so long before it sleeps.
func (s *Set) Spin(length time.Duration) { s.spin = length }

// Realtime gives the calling goroutine a thread of its own under SCHED_FIFO, unless the
// priority is 0. Only a forwarding loop may have one: Go's background threads wait for each
// other by spinning, and under SCHED_FIFO would hold a processor for ever.
func (s *Set) Realtime(priority int) error {
	if priority == 0 {
		return nil
	}
	runtime.LockOSThread() // for good: the thread ends with the goroutine
	s.realtime = true
	attributes := unix.SchedAttr{Policy: unix.SCHED_FIFO, Priority: uint32(priority), Flags: unix.SCHED_FLAG_RESET_ON_FORK}
	if err := unix.SchedSetAttr(0, &attributes, 0); err != nil {
		return fmt.Errorf("%w; it needs CAP_SYS_NICE, or an RLIMIT_RTPRIO of at least %d", err, priority)
	}
	return nil
}
