package poll

import (
	"errors"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/frame"
)

func TestAGuestRunsOnlyWhenItIsDue(t *testing.T) {
	s, turns, ready := newSet(t), 0, Events(0)
	bell, err := unix.Eventfd(0, unix.EFD_CLOEXEC)
	if err != nil {
		t.Fatal(err)
	}
	defer unix.Close(bell)
	g, ending := s.NewGuest(), any(nil)
	g.Go(func() {
		defer func() { ending = recover() }()
		for g.Watch(bell, Readable); ; turns++ {
			g.Wait(0, 100)
			ready = g.Ready(bell)
		}
	})
	for g.Due(1) {
		g.Resume(1)
	}
	if g.Until() != 100 || !g.Due(100) {
		t.Errorf("it waits until %v", g.Until())
	}
	_, _ = unix.Write(bell, []byte{1, 0, 0, 0, 0, 0, 0, 0})
	for !g.Due(2) {
		s.Wait(2, frame.Never)
	}
	before := turns
	if g.Resume(2); turns != before+1 || ready != Readable || g.Due(2) {
		t.Errorf("%d turns found %v; due again is %v", turns-before, ready, g.Due(2))
	}
	if first, second := g.Now(), g.Now(); first != 2 || second <= 2 {
		t.Errorf("the host's time must serve once: %v, then %v", first, second)
	}
	if g.Evict(); ending != any(ErrEvicted) || s.find(bell) != nil || !errors.Is(g.Do(func() {}), ErrClosed) {
		t.Errorf("after its eviction: %v, and the set watches %v", ending, s.fds)
	}
}

func TestASpinEndsWithWorkOrWithItsTime(t *testing.T) {
	s := newSet(t)
	if s.Spin(time.Nanosecond); s.spinUntil(frame.Never) {
		t.Error("a spin that found nothing ended the wait")
	}
	s.Spin(time.Hour)
	soon := frame.Now().Add(time.Millisecond)
	for !s.spinUntil(soon) { // a signal ends it too
	}
	if frame.Now() < soon {
		t.Error("it ended early")
	}
	go s.Wake()
	for !s.spinUntil(frame.Never) {
	}
	if s.fds[wakeIndex].Revents == 0 {
		t.Error("it ended without the wake-up")
	}
}
