// Package poll is the wait at the heart of the core's and every driver's single
// forwarding loop: descriptors, one deadline, and work handed in by other
// goroutines.
package poll

import (
	"errors"
	"fmt"
	"slices"
	"sync"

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

// The set's own descriptors come first.
const wakeIndex, alarmIndex = 0, 1

// ErrClosed is returned by Do once the set is closed.
var ErrClosed = errors.New("the forwarding loop has ended")

// Set is what one loop waits for. Only Wake and Do may be called from other
// goroutines.
type Set struct {
	fds      []unix.PollFd
	realtime bool
	warmth
	alarmAt frame.Time // 0 if it has rung
	alarm   unix.ItimerSpec
	noWait  unix.Timespec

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
	alarm, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_CLOEXEC|unix.TFD_NONBLOCK)
	if err != nil {
		_ = unix.Close(fd)
		return nil, fmt.Errorf("create timerfd: %w", err)
	}
	countSets(1)
	return &Set{wakeFD: fd, fds: []unix.PollFd{
		wakeIndex: {Fd: int32(fd), Events: unix.POLLIN}, alarmIndex: {Fd: int32(alarm), Events: unix.POLLIN},
	}}, nil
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
	return Found(s.fds[i].Revents)
}

// Found returns the events that the kernel's answer for a descriptor stands for.
func Found(found int16) Events {
	if found&(unix.POLLERR|unix.POLLHUP|unix.POLLNVAL) != 0 {
		found |= unix.POLLIN
	}
	return Events(found) & (Readable | Writable)
}

func (s *Set) runJobs() {
	var count [8]byte
	_, _ = unix.Read(int(s.fds[wakeIndex].Fd), count[:]) // only to reset it
	s.mu.Lock()
	jobs := s.jobs
	s.jobs = nil
	s.mu.Unlock()
	for _, j := range jobs {
		j.run()
		j.done <- nil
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
		_, _ = unix.Close(s.wakeFD), unix.Close(int(s.fds[alarmIndex].Fd))
		countSets(-1)
	}
	for _, j := range s.jobs {
		j.done <- ErrClosed
	}
	s.wakeFD, s.jobs = -1, nil
}
