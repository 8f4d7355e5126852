package poll

import (
	"runtime"
	"slices"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/frame"
)

// A loop is hot once it has woken hotAfter times with no pause of coolAfter. It then waits
// without telling Go's scheduler, which saves several thread wake-ups for each frame. That keeps
// the runtime's monitor ticking, which an idle gateway, heartbeats and all, should not pay for.
const (
	hotAfter  = 6
	coolAfter = 50 * time.Millisecond
	// longestHotWait matters only where the runtime's signals, which end a hot wait sooner, are off.
	longestHotWait = 250 * time.Millisecond
)

// rung stands for the time of an alarm that has rung.
const rung = 0

// A hot loop keeps its processor, and the runtime polls the network only on one that is free.
// So none is hot in a process with as many loops as processors, such as a test of several ports.
// processors is kept because asking takes the scheduler's lock: set GOMAXPROCS before New.
var openSets, processors atomic.Int32

func countSets(change int32) {
	openSets.Add(change)
	processors.Store(int32(runtime.GOMAXPROCS(0)))
}

// warmth follows how busy a loop is.
type warmth struct {
	wakes     int
	woken     bool // the last wait did not end for a signal
	wokenAt   frame.Time
	yieldedAt frame.Time
}

func (w *warmth) hot(now frame.Time) bool {
	if now.Sub(w.wokenAt) > coolAfter {
		w.wakes = 0
	}
	if w.woken {
		w.wakes, w.wokenAt = min(w.wakes+1, hotAfter), now
	}
	return w.wakes == hotAfter && openSets.Load() < processors.Load()
}

// Wait returns when a descriptor is ready, the time has come or Wake was called,
// and now and then for no reason. Before it returns it runs what Do handed in.
// now is the loop's latest reading of the clock, which spares Wait its own.
func (s *Set) Wait(now, until frame.Time) {
	hot := s.hot(now)
	if hot && !s.realtime && now.Sub(s.yieldedAt) > yieldEvery {
		s.yieldedAt = now
		yield()
	}
	if s.alarmAt == rung && s.spin > 0 { // or it would seem to ring at every look
		s.setAlarm(frame.Never)
	}
	var errno syscall.Errno
	switch {
	case until <= now:
		errno = ppoll(s.fds, &s.noWait)
	case s.spin > 0 && hot && s.spinUntil(until):
	case hot: // ppoll returns EINTR to the runtime's signals, so this cannot hang the collector
		if until = min(until, now.Add(longestHotWait)); until < s.alarmAt || s.alarmAt == rung {
			s.setAlarm(until) // one that rings too early costs less than moving it for every frame
		}
		errno = ppoll(s.fds, nil)
	default:
		if until != s.alarmAt {
			s.setAlarm(until)
		}
		errno = ppollAside(s.fds)
	}
	if errno != 0 {
		for i := range s.fds {
			s.fds[i].Revents = 0
		}
	}
	if s.fds[alarmIndex].Revents != 0 {
		s.alarmAt = rung
	}
	if s.woken = errno == 0; s.fds[wakeIndex].Revents != 0 {
		s.runJobs()
	}
}

// spinUntil looks without sleeping for the time of the spin, and returns whether the wait is over.
func (s *Set) spinUntil(until frame.Time) bool {
	for end := frame.Now().Add(s.spin); ; {
		if errno := ppoll(s.fds, &s.noWait); errno != 0 {
			return false
		}
		now := frame.Now()
		if now >= until || slices.ContainsFunc(s.fds, func(p unix.PollFd) bool { return p.Revents != 0 }) {
			return true
		} else if now >= end {
			return false
		}
	}
}

// setAlarm also clears an alarm that has rung. A timeout on ppoll itself would have the kernel
// read the clock and program a timer for every frame, and would be 50 µs late.
func (s *Set) setAlarm(at frame.Time) {
	s.alarmAt, s.alarm.Value = at, unix.Timespec{}
	if at != frame.Never {
		s.alarm.Value = unix.NsecToTimespec(int64(at))
	}
	_, _, _ = unix.RawSyscall6(unix.SYS_TIMERFD_SETTIME, uintptr(s.fds[alarmIndex].Fd), unix.TFD_TIMER_ABSTIME,
		uintptr(unsafe.Pointer(&s.alarm)), 0, 0, 0) // our own descriptor and a valid time
}

//go:nosplit
//go:norace
func ppoll(fds []unix.PollFd, timeout *unix.Timespec) syscall.Errno {
	_, _, errno := syscall.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(unsafe.SliceData(fds))), uintptr(len(fds)),
		uintptr(unsafe.Pointer(timeout)), 0, 0, 0)
	return errno
}
