// Package poll is the wait at the heart of the core's and every driver's single
// forwarding loop: descriptors, one deadline, and work handed in by other
// goroutines.
package poll

import (
	"fmt"
	"sync"
	"time"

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

// Loop is what a forwarding loop waits with: a Set of its own, or a Guest's share in another's.
// Only Wake and Do may be called from other goroutines.
type Loop interface {
	Watch(fd int, events Events)
	Ready(fd int) Events
	Wait(now, until frame.Time)
	// Now returns a time that is no earlier than the end of the last Wait.
	Now() frame.Time
	Wake()
	Do(fn func()) error
	Close()
}

// Set is what one loop waits for. Only Wake and Do may be called from other
// goroutines.
type Set struct {
	fds      []unix.PollFd
	places   []int32 // in fds, by descriptor; 0 if it is not watched
	realtime bool
	spin     time.Duration
	warmth
	alarmAt frame.Time
	alarm   unix.ItimerSpec
	noWait  unix.Timespec

	mail mailbox

	mu     sync.Mutex
	wakeFD int // -1 once closed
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

// find returns nil if fd is not watched.
func (s *Set) find(fd int) *unix.PollFd {
	if uint(fd) >= uint(len(s.places)) || s.places[fd] == 0 {
		return nil
	}
	return &s.fds[s.places[fd]]
}

// Watch sets the events to wait for on fd; none removes it. It makes no system call.
func (s *Set) Watch(fd int, events Events) {
	switch watched := s.find(fd); {
	case watched != nil && events == 0:
		*watched = s.fds[len(s.fds)-1]
		s.places[watched.Fd] = s.places[fd]
		s.fds, s.places[fd] = s.fds[:len(s.fds)-1], 0
	case watched != nil:
		watched.Events = int16(events)
	case events != 0 && fd >= 0:
		s.places = append(s.places, make([]int32, max(fd+1-len(s.places), 0))...)
		s.places[fd] = int32(len(s.fds))
		s.fds = append(s.fds, unix.PollFd{Fd: int32(fd), Events: int16(events)})
	}
}

// Ready returns what the last Wait found on fd.
func (s *Set) Ready(fd int) Events {
	if watched := s.find(fd); watched != nil {
		return Found(watched.Revents)
	}
	return 0
}

// Now implements Loop.
func (*Set) Now() frame.Time { return frame.Now() }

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
	s.mail.run()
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
func (s *Set) Do(fn func()) error { return s.mail.do(fn, s) }

// Close releases the set and fails the calls of Do that still wait.
func (s *Set) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.wakeFD >= 0 {
		_, _ = unix.Close(s.wakeFD), unix.Close(int(s.fds[alarmIndex].Fd))
		countSets(-1)
	}
	s.wakeFD = -1
	s.mail.close()
}
