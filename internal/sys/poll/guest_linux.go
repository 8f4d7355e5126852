package poll

import (
	"errors"
	"iter"
	"slices"
	"sync/atomic"

	"github.com/fieldgw/fieldgw/frame"
)

// ErrEvicted is what Wait panics with in a Guest that is being evicted.
var ErrEvicted = errors.New("the core has ended it")

// Guest is a Loop that runs as a coroutine of a Set's loop, its host: the guest's Wait
// returns to the host, and the host's Resume returns from that Wait. The two never run at the
// same time, and the change costs no wake-up.
//
// Due, Resume, Until and Evict are the host's.
type Guest struct {
	set   *Set
	fds   []int
	until frame.Time
	// offered is the host's latest time, and used the latest of those that Now has returned.
	offered, used frame.Time
	mail          mailbox
	woken         atomic.Bool

	body    atomic.Pointer[func()] // between Go and the first Resume
	resume  func() (struct{}, bool)
	stop    func()
	suspend func(struct{}) bool
}

// NewGuest returns a guest that runs nothing yet.
func (s *Set) NewGuest() *Guest { return &Guest{set: s, until: frame.Never} }

// Go has the host start body, which must recover from its own panics. Any goroutine may call it, once.
func (g *Guest) Go(body func()) {
	g.body.Store(&body)
	g.Wake()
}

// Due reports whether what the guest waits for has happened.
func (g *Guest) Due(now frame.Time) bool {
	for _, fd := range g.fds {
		if g.set.Ready(fd) != 0 {
			return true
		}
	}
	return now >= g.until || g.woken.Load()
}

// Resume runs the guest until its next Wait. now is a recent reading of the clock.
func (g *Guest) Resume(now frame.Time) {
	if g.offered = now; g.resume == nil {
		g.woken.Store(false)
		body := g.body.Swap(nil)
		if body == nil {
			return
		}
		g.woken.Store(true) // there may be mail already
		g.resume, g.stop = iter.Pull(func(suspend func(struct{}) bool) {
			g.suspend = suspend
			(*body)()
		})
	}
	if _, running := g.resume(); !running {
		g.until = frame.Never
		g.woken.Store(false)
	}
}

// Until returns when the guest must be resumed at the latest.
func (g *Guest) Until() frame.Time {
	if g.woken.Load() {
		return 0
	}
	return g.until
}

// Evict ends a guest that has not ended by itself.
func (g *Guest) Evict() {
	if g.body.Load() != nil {
		g.Resume(frame.Now())
	}
	if g.stop != nil {
		g.stop()
	}
	g.Close()
}

// Watch implements Loop.
func (g *Guest) Watch(fd int, events Events) {
	g.set.Watch(fd, events)
	if i := slices.Index(g.fds, fd); i < 0 && events != 0 {
		g.fds = append(g.fds, fd)
	} else if i >= 0 && events == 0 {
		g.fds = slices.Delete(g.fds, i, i+1)
	}
}

// Ready implements Loop.
func (g *Guest) Ready(fd int) Events { return g.set.Ready(fd) }

// Wait implements Loop.
func (g *Guest) Wait(_, until frame.Time) {
	for _, fd := range g.fds { // it may be resumed again before the host waits
		if watched := g.set.find(fd); watched != nil {
			watched.Revents = 0
		}
	}
	if g.until = until; !g.suspend(struct{}{}) {
		panic(ErrEvicted)
	}
	if g.woken.Load() {
		g.woken.Store(false)
		g.mail.run()
	}
}

// Now implements Loop. Each reading of the host's serves once, so time never runs backwards.
func (g *Guest) Now() frame.Time {
	if g.offered > g.used {
		g.used = g.offered
		return g.offered
	}
	return frame.Now()
}

// Wake implements Loop.
func (g *Guest) Wake() {
	if !g.woken.Swap(true) {
		g.set.Wake()
	}
}

// Do implements Loop.
func (g *Guest) Do(fn func()) error { return g.mail.do(fn, g) }

// Close implements Loop.
func (g *Guest) Close() {
	for len(g.fds) > 0 {
		g.Watch(g.fds[0], 0)
	}
	g.mail.close()
}
