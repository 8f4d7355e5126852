// Package fifo is a queue that reuses its slots, and with them their buffers.
package fifo

// Queue is empty as its zero value. A pointer into it is good until the next Push.
type Queue[T any] struct {
	slots       []T // a power of two
	head, count int
}

// Len returns how many items wait.
func (q *Queue[T]) Len() int { return q.count }

// At returns the item with i others ahead of it.
func (q *Queue[T]) At(i int) *T { return &q.slots[(q.head+i)&(len(q.slots)-1)] }

// Push appends a slot, which still holds what it held last.
func (q *Queue[T]) Push() *T {
	if q.count == len(q.slots) {
		grown := make([]T, max(2, 2*q.count))
		n := copy(grown, q.slots[q.head:])
		copy(grown[n:], q.slots[:q.head])
		q.slots, q.head = grown, 0
	}
	q.count++
	return q.At(q.count - 1)
}

// Pop removes the first item and returns it.
func (q *Queue[T]) Pop() *T {
	first := q.At(0)
	q.head = (q.head + 1) & (len(q.slots) - 1)
	q.count--
	return first
}
