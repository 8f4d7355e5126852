package frame

import (
	"math"
	"time"

	"golang.org/x/sys/unix"
)

// Time is a reading of Linux's CLOCK_MONOTONIC in nanoseconds. All processes of
// one machine share it, and setting the date does not move it.
type Time int64

// Never is later than every other Time.
const Never Time = math.MaxInt64

// Add returns t+d. Never stays Never.
func (t Time) Add(d time.Duration) Time {
	if d > 0 && t > Never-Time(d) {
		return Never
	}
	return t + Time(d)
}

// Sub returns t-u.
func (t Time) Sub(u Time) time.Duration { return time.Duration(t - u) }

var goBase, kernelBase = alignClocks()

// Now returns the current time without a system call.
func Now() Time { return kernelBase + Time(time.Since(goBase)) }

// TimeOf converts a result of time.Now, for code that needs one moment on both clocks.
func TimeOf(t time.Time) Time { return kernelBase + Time(t.Sub(goBase)) }

// alignClocks pairs Go's monotonic reading, whose zero is hidden, with the
// kernel's. The tightest of several tries wins, as one may be descheduled.
func alignClocks() (base time.Time, kernel Time) {
	tightest := time.Duration(math.MaxInt64)
	for range 16 {
		var ts unix.Timespec
		before := time.Now()
		_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &ts) // this clock always exists
		if took := time.Since(before); took < tightest {
			tightest, base, kernel = took, before.Add(took/2), Time(ts.Nano())
		}
	}
	return base, kernel
}
