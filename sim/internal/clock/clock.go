// Package clock is the simulator's virtual time: timers that fire in order, with
// no waiting between them.
package clock

import (
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sim/internal/fifo"
)

// Clock orders timers by their time, and those of one instant by when they were set.
type Clock struct {
	now    frame.Time
	serial uint64
	later  timers
	// Most timers are set for the present instant. They wait here, which spares the
	// heap, and an entry is void once its timer has been set again.
	present fifo.Queue[entry]
}

type entry struct {
	at     frame.Time
	serial uint64
	timer  *Timer
}

// New returns a clock that shows start.
func New(start frame.Time) *Clock { return &Clock{now: start} }

// Now returns the virtual time.
func (c *Clock) Now() frame.Time { return c.now }

// Step fires the next timer that is due by limit. If there is none it moves the
// clock to limit and returns false.
func (c *Clock) Step(limit frame.Time) bool {
	for c.present.Len() > 0 && (len(c.later) == 0 || c.later[0].at > c.now) {
		if e := c.present.Pop(); e.serial == e.timer.serial {
			e.timer.at = frame.Never
			e.timer.fire()
			return true
		}
	}
	if len(c.later) == 0 || c.later[0].at > limit {
		c.now = max(c.now, limit)
		return false
	}
	t := c.later[0].timer
	c.later.remove(t)
	c.now, t.at = t.at, frame.Never
	t.fire()
	return true
}

// At calls fire once, at that time.
func (c *Clock) At(at frame.Time, fire func()) { c.Timer(fire).Set(at) }

// Timer returns a timer that is not set. Setting it allocates nothing.
func (c *Clock) Timer(fire func()) *Timer {
	return &Timer{clock: c, fire: fire, at: frame.Never, index: outside}
}

const outside = -1

// Timer fires once each time it is set.
type Timer struct {
	clock  *Clock
	fire   func()
	at     frame.Time
	serial uint64
	index  int // in the heap
}

// Set moves the timer. A time that has passed means now, and frame.Never stops it.
func (t *Timer) Set(at frame.Time) {
	c := t.clock
	c.serial++
	t.at, t.serial = max(at, c.now), c.serial
	switch later := at > c.now && at != frame.Never; {
	case later && t.index == outside:
		c.later = append(c.later, entry{})
		c.later.settle(len(c.later)-1, entry{t.at, t.serial, t})
	case later:
		c.later.settle(t.index, entry{t.at, t.serial, t})
	case t.index != outside:
		c.later.remove(t)
	}
	if at <= c.now {
		*c.present.Push() = entry{t.at, t.serial, t}
	}
}

// Hasten sets the timer, unless it would fire by then anyway.
func (t *Timer) Hasten(at frame.Time) {
	if max(at, t.clock.now) < t.at {
		t.Set(at)
	}
}

// timers is a binary heap. It is written out because a run spends a fifth of its time
// in container/heap.
type timers []entry

func (e *entry) before(o *entry) bool { return e.at < o.at || e.at == o.at && e.serial < o.serial }

func (h timers) put(i int, e entry) { h[i], e.timer.index = e, i }

// settle puts an entry where it belongs, starting from the free place i.
func (h timers) settle(i int, e entry) {
	for parent := (i - 1) / 2; i > 0 && e.before(&h[parent]); i, parent = parent, (parent-1)/2 {
		h.put(i, h[parent])
	}
	for child := 2*i + 1; child < len(h); i, child = child, 2*child+1 {
		if child+1 < len(h) && h[child+1].before(&h[child]) {
			child++
		}
		if !h[child].before(&e) {
			break
		}
		h.put(i, h[child])
	}
	h.put(i, e)
}

func (h *timers) remove(t *Timer) {
	last := (*h)[len(*h)-1]
	if *h = (*h)[:len(*h)-1]; last.timer != t {
		h.settle(t.index, last)
	}
	t.index = outside
}
