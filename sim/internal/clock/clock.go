// Package clock is the simulator's virtual time: timers that fire in order, with
// no waiting between them.
package clock

import (
	"container/heap"

	"github.com/fieldgw/fieldgw/frame"
)

// Clock orders timers by their time, and those of one instant by when they were set.
type Clock struct {
	now     frame.Time
	pending timers
	serial  uint64
}

// New returns a clock that shows start.
func New(start frame.Time) *Clock { return &Clock{now: start} }

// Now returns the virtual time.
func (c *Clock) Now() frame.Time { return c.now }

// Step fires the next timer that is due by limit. If there is none it moves the
// clock to limit and returns false.
func (c *Clock) Step(limit frame.Time) bool {
	if len(c.pending) == 0 || c.pending[0].at > limit {
		c.now = max(c.now, limit)
		return false
	}
	t := c.pending[0]
	heap.Pop(&c.pending)
	c.now = t.at
	t.fire()
	return true
}

// At calls fire once, at that time.
func (c *Clock) At(at frame.Time, fire func()) { c.Timer(fire).Set(at) }

// Timer returns a timer that is not set. Setting it allocates nothing.
func (c *Clock) Timer(fire func()) *Timer { return &Timer{clock: c, fire: fire, index: unset} }

const unset = -1

// Timer fires once each time it is set.
type Timer struct {
	clock  *Clock
	fire   func()
	at     frame.Time
	serial uint64
	index  int
}

// Set moves the timer. A time that has passed means now, and frame.Never stops it.
func (t *Timer) Set(at frame.Time) {
	c := t.clock
	c.serial++
	t.at, t.serial = max(at, c.now), c.serial
	switch {
	case at == frame.Never && t.index != unset:
		heap.Remove(&c.pending, t.index)
	case at == frame.Never:
	case t.index == unset:
		heap.Push(&c.pending, t)
	default:
		heap.Fix(&c.pending, t.index)
	}
}

// Hasten sets the timer, unless it would fire by then anyway.
func (t *Timer) Hasten(at frame.Time) {
	if t.index == unset || max(at, t.clock.now) < t.at {
		t.Set(at)
	}
}

type timers []*Timer

func (h *timers) Len() int { return len(*h) }

func (h *timers) Less(i, j int) bool {
	a, b := (*h)[i], (*h)[j]
	return a.at < b.at || a.at == b.at && a.serial < b.serial
}

func (h *timers) Swap(i, j int) {
	s := *h
	s[i], s[j] = s[j], s[i]
	s[i].index, s[j].index = i, j
}

func (h *timers) Push(x any) {
	t := x.(*Timer)
	t.index = len(*h)
	*h = append(*h, t)
}

func (h *timers) Pop() any {
	last := len(*h) - 1
	t := (*h)[last]
	*h, t.index = (*h)[:last], unset
	return t
}
