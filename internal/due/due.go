// Package due finds which of many numbered things needs attention next.
package due

import "github.com/fieldgw/fieldgw/frame"

// List holds a time for some of the numbers from 0 on. A time can only be brought forward,
// which makes the usual case free: a deadline that moves on is left alone, and its owner
// enters it again when it comes up too early. The zero value is empty.
type List struct {
	heap  []entry
	place []int32 // in heap, from 1; 0 if the number is not there
}

type entry struct {
	at     frame.Time
	number int32
}

// before keeps equal times in the order of their numbers.
func (e entry) before(other entry) bool {
	return e.at < other.at || e.at == other.at && e.number < other.number
}

// By sees to it that number comes up at that time or earlier.
func (l *List) By(number int, at frame.Time) {
	for len(l.place) <= number {
		l.place = append(l.place, 0)
	}
	i, e := int(l.place[number])-1, entry{at, int32(number)}
	if at == frame.Never || i >= 0 && l.heap[i].at <= at {
		return
	}
	if i < 0 {
		i, l.heap = len(l.heap), append(l.heap, e)
	}
	for ; i > 0 && e.before(l.heap[(i-1)/2]); i = (i - 1) / 2 {
		l.put(i, l.heap[(i-1)/2])
	}
	l.put(i, e)
}

// Next returns the earliest time, or frame.Never.
func (l *List) Next() frame.Time {
	if len(l.heap) == 0 {
		return frame.Never
	}
	return l.heap[0].at
}

// Pop removes a number whose time is not after now.
func (l *List) Pop(now frame.Time) (number int, ok bool) {
	if len(l.heap) == 0 || l.heap[0].at > now {
		return 0, false
	}
	first, last := l.heap[0], l.heap[len(l.heap)-1]
	if l.heap = l.heap[:len(l.heap)-1]; len(l.heap) > 0 {
		i := 0
		for child := 1; child < len(l.heap); i, child = child, 2*child+1 {
			if child+1 < len(l.heap) && l.heap[child+1].before(l.heap[child]) {
				child++
			}
			if !l.heap[child].before(last) {
				break
			}
			l.put(i, l.heap[child])
		}
		l.put(i, last)
	}
	l.place[first.number] = 0
	return int(first.number), true
}

func (l *List) put(i int, e entry) { l.heap[i], l.place[e.number] = e, int32(i+1) }
