// Package poll is the wait at the heart of the core's and every driver's single
// forwarding loop: descriptors, one deadline, and work handed in by other
// goroutines.
package poll

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/frame"
)

// Events is a set of conditions on a descriptor.
type Events int16

// An error or hang-up counts as Readable, so that the next read reports it.
const (
	Readable Events = unix.POLLIN
	Writable Events = unix.POLLOUT
)

// hotFor is how long after the last event the loop still waits without telling
// Go's scheduler. That saves the scheduler's hand-offs on every frame, but keeps
// its monitor thread ticking, which an idle gateway should not pay for.
const hotFor = 30 * time.Millisecond

// ErrClosed is returned by Do once the set is closed.
var ErrClosed = errors.New("the forwarding loop has ended")

// Set is what one loop waits for. Only Wake and Do may be called from other
// goroutines.
type Set struct {
	fds      []unix.PollFd // the first is the wake-up eventfd
	hotUntil frame.Time
	timeout  unix.Timespec

	mu     sync.Mutex
	wakeFD int // -1 once closed
	jobs   []job
}

type job struct {
	run  func()
	done chan error
}

// New returns an empty set.
func New() (*Set, error) {
	fd, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		return nil, fmt.Errorf("create eventfd: %w", err)
	}
	return &Set{wakeFD: fd, fds: []unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}}, nil
}

func (s *Set) find(fd int) int {
	return slices.IndexFunc(s.fds, func(p unix.PollFd) bool { return int(p.Fd) == fd })
}

// Watch sets the events to wait for on fd; none removes it. It makes no system call.
func (s *Set) Watch(fd int, events Events) {
	switch i := s.find(fd); {
	case i >= 0 && events == 0:
		s.fds = slices.Delete(s.fds, i, i+1)
	case i >= 0:
		s.fds[i].Events = int16(events)
	case events != 0:
		s.fds = append(s.fds, unix.PollFd{Fd: int32(fd), Events: int16(events)})
	}
}

// Ready returns what the last Wait found on fd.
func (s *Set) Ready(fd int) Events {
	i := s.find(fd)
	if i < 0 {
		return 0
	}
	found := s.fds[i].Revents
	if found&(unix.POLLERR|unix.POLLHUP|unix.POLLNVAL) != 0 {
		found |= unix.POLLIN
	}
	return Events(found) & (Readable | Writable)
}

// Wait returns when a descriptor is ready, the time has come or Wake was called,
// and now and then for no reason. Before it returns it runs what Do handed in.
func (s *Set) Wait(until frame.Time) {
	now := frame.Now()
	hot := now < s.hotUntil
	if hot {
		until = min(until, s.hotUntil)
	}
	s.timeout = unix.NsecToTimespec(int64(min(max(until, now).Sub(now), time.Hour)))
	var ready uintptr
	var errno unix.Errno
	if hot { // ppoll returns EINTR to the runtime's signals, so this cannot hang the collector
		ready, _, errno = unix.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&s.fds[0])), uintptr(len(s.fds)),
			uintptr(unsafe.Pointer(&s.timeout)), 0, 0, 0)
	} else {
		ready, _, errno = unix.Syscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&s.fds[0])), uintptr(len(s.fds)),
			uintptr(unsafe.Pointer(&s.timeout)), 0, 0, 0)
	}
	switch {
	case errno != 0:
		for i := range s.fds {
			s.fds[i].Revents = 0
		}
	case s.fds[0].Revents != 0:
		s.runJobs()
	case ready > 0:
		s.hotUntil = frame.Now().Add(hotFor)
	}
}

func (s *Set) runJobs() {
	var count [8]byte
	_, _ = unix.Read(int(s.fds[0].Fd), count[:]) // only to reset it
	s.mu.Lock()
	jobs := s.jobs
	s.jobs = nil
	s.mu.Unlock()
	for _, j := range jobs {
		j.run()
		j.done <- nil
	}
	if len(jobs) > 0 {
		s.hotUntil = 0 // the callers were readied on this P: let the scheduler have it
	}
}

// Wake ends the current or the next Wait.
func (s *Set) Wake() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.wakeFD >= 0 {
		one := [8]byte{1}
		_, _ = unix.Write(s.wakeFD, one[:]) // fails only when a wake-up is pending anyway
	}
}

// Do runs fn on the loop's goroutine and returns when it has run.
func (s *Set) Do(fn func()) error {
	done := make(chan error, 1)
	s.mu.Lock()
	if s.wakeFD < 0 {
		s.mu.Unlock()
		return ErrClosed
	}
	s.jobs = append(s.jobs, job{fn, done})
	s.mu.Unlock()
	s.Wake()
	return <-done
}

// Close releases the set and fails the calls of Do that still wait.
func (s *Set) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.wakeFD >= 0 {
		_ = unix.Close(s.wakeFD)
	}
	for _, j := range s.jobs {
		j.done <- ErrClosed
	}
	s.wakeFD, s.jobs = -1, nil
}
