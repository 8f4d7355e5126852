package poll

import (
	"errors"
	"runtime"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/frame"
)

// newSet runs under two processors, as the core and the drivers do.
func newSet(t *testing.T) *Set {
	before := runtime.GOMAXPROCS(2)
	t.Cleanup(func() { runtime.GOMAXPROCS(before) })
	s, err := New()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	return s
}

// bothWays runs a test with a set that waits cold, and one that waits hot. The time that
// Wait is told stands still, so a hot set stays hot however slow the machine is.
func bothWays(t *testing.T, test func(t *testing.T, s *Set, wait func(until frame.Time))) {
	for name, wakes := range map[string]int{"cold": 0, "hot": hotAfter} {
		t.Run(name, func(t *testing.T) {
			s, now := newSet(t), frame.Now()
			test(t, s, func(until frame.Time) {
				s.warmth = warmth{wakes: wakes, wokenAt: now}
				s.Wait(now, until)
			})
		})
	}
}

func TestReadinessIsThatOfTheLastWait(t *testing.T) {
	bothWays(t, func(t *testing.T, s *Set, wait func(frame.Time)) {
		pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			t.Fatal(err)
		}
		defer unix.Close(pair[0])
		s.Watch(pair[0], Readable)
		if wait(0); s.Ready(pair[0]) != 0 {
			t.Error("an empty socket is readable")
		}
		_ = unix.Close(pair[1])
		for s.Ready(pair[0]) != Readable {
			wait(frame.Never)
		}
		s.Watch(pair[0], 0)
		if wait(0); s.Ready(pair[0]) != 0 {
			t.Error("a socket that is no longer watched is readable")
		}
	})
}

func TestAnEarlierTimeMovesTheAlarmAndARungOneIsCleared(t *testing.T) {
	bothWays(t, func(t *testing.T, s *Set, wait func(frame.Time)) {
		s.Wake()
		wait(frame.Now().Add(time.Hour))
		soon := frame.Now().Add(time.Millisecond)
		for s.fds[alarmIndex].Revents == 0 {
			if wait(soon); s.alarmAt > soon {
				t.Fatalf("the alarm is %v late", s.alarmAt.Sub(soon))
			}
		}
		if frame.Now() < soon {
			t.Error("the alarm rang early")
		}
	})
	s := newSet(t)
	s.Wait(0, frame.Now())
	s.Wake()
	if s.Wait(frame.Now(), frame.Never); s.fds[alarmIndex].Revents != 0 {
		t.Error("the alarm still rings, so the loop would spin")
	}
}

func TestAWaitHoldsUpNeitherTheCollectorNorOtherGoroutines(t *testing.T) {
	bothWays(t, func(t *testing.T, s *Set, wait func(frame.Time)) {
		runtime.GOMAXPROCS(1) // as if the other were busy
		var collections atomic.Int32
		done := false
		go func() {
			for range 5 {
				runtime.GC()
				_ = s.Do(func() { collections.Add(1) })
			}
			_ = s.Do(func() { done = true })
		}()
		for !done {
			wait(frame.Never)
		}
		if collections.Load() != 5 {
			t.Errorf("%d of 5 jobs ran", collections.Load())
		}
	})
}

func TestTrafficWarmsALoopAndHeartbeatsDoNot(t *testing.T) {
	newSet(t)
	w, now := warmth{woken: true}, frame.Time(time.Hour)
	after := func(count int, pause time.Duration) (hot bool) {
		for range count {
			now = now.Add(pause)
			hot = w.hot(now)
		}
		return hot
	}
	if after(100, 200*time.Millisecond) || !after(hotAfter, 2*time.Millisecond) {
		t.Error("heartbeats made it hot, or 500 frames a second did not")
	}
	if w.woken = false; after(6, 10*time.Millisecond) {
		t.Error("the runtime's own signals keep it hot")
	}
}

func TestHotLoopsLeaveAProcessorFree(t *testing.T) {
	first := newSet(t)
	first.warmth = warmth{wakes: hotAfter}
	second := newSet(t)
	if first.hot(0) {
		t.Error("two loops may keep both processors")
	}
	second.Close()
	if second.Close(); !first.hot(0) || openSets.Load() != 1 {
		t.Errorf("the loop that is left stays cold, with %d counted", openSets.Load())
	}
}

func TestClosingFailsWaitingJobs(t *testing.T) {
	s, result := newSet(t), make(chan error)
	go func() { result <- s.Do(func() { t.Error("the job ran") }) }()
	for waiting := 0; waiting == 0; runtime.Gosched() {
		s.mail.mu.Lock()
		waiting = len(s.mail.jobs)
		s.mail.mu.Unlock()
	}
	s.Close()
	if err := <-result; !errors.Is(err, ErrClosed) || !errors.Is(s.Do(func() {}), ErrClosed) {
		t.Errorf("got %v", err)
	}
}
