// Package due finds which of many numbered things needs attention next.
package due

import "github.com/fieldgw/fieldgw/frame"

const blockSize = 64

// List holds a time for some of the numbers from 0 on. It is made for deadlines that mostly move
// on before they come: that costs the same however many there are, and the earliest of them all
// causes one early look, where a heap would cause one for each. The zero value is empty.
type List struct {
	times []frame.Time
	// No time in a block is before its bound, and none at all is before next.
	bounds []frame.Time
	next   frame.Time
	// found are the numbers that were due at the last look, and popped how many of them are gone.
	found  []int
	popped int
}

// Set has number come up at that time, or with frame.Never not at all.
func (l *List) Set(number int, at frame.Time) {
	for len(l.times) <= number {
		l.next = l.Next()
		if len(l.times)%blockSize == 0 {
			l.bounds = append(l.bounds, frame.Never)
		}
		l.times = append(l.times, frame.Never)
	}
	bound := &l.bounds[number/blockSize]
	l.times[number], *bound, l.next = at, min(*bound, at), min(l.next, at)
}

// Next returns a time that is not after the earliest, and is the earliest itself if that has not
// moved since Pop last looked.
func (l *List) Next() frame.Time {
	switch {
	case len(l.times) == 0:
		return frame.Never
	case l.popped < len(l.found):
		return 0
	}
	return l.next
}

// Pop removes a number whose time is not after now. Those that are due together come in their order.
func (l *List) Pop(now frame.Time) (number int, ok bool) {
	for l.Next() <= now && len(l.times) > 0 {
		if l.popped == len(l.found) {
			l.look(now)
			continue
		}
		number, l.popped = l.found[l.popped], l.popped+1
		at := l.times[number]
		if l.times[number] = frame.Never; at <= now {
			return number, true
		}
		l.Set(number, at) // it has moved since the look
	}
	return 0, false
}

// look finds all that is due, and the earliest of the rest. It skips the blocks that can hold neither.
func (l *List) look(now frame.Time) {
	l.found, l.popped, l.next = l.found[:0], 0, frame.Never
	for block, bound := range l.bounds {
		if bound >= l.next {
			continue
		}
		bound = frame.Never
		first := block * blockSize
		for i, at := range l.times[first:min(first+blockSize, len(l.times))] {
			if at <= now {
				l.found = append(l.found, first+i)
			} else {
				bound = min(bound, at)
			}
		}
		l.bounds[block], l.next = bound, min(l.next, bound)
	}
}
