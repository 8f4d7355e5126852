package sdk

import (
	"container/heap"

	"github.com/fieldgw/fieldgw/frame"
)

// waitingRoom keeps a queue's frames in three orders at once: all by arrival (in
// two lines, as ranked frames do not wait for their turn), the ranked ones in a
// heap, and each flow's in a line of its own.
type waitingRoom struct {
	count    int
	arrivals uint64
	lines    [2]line // plainLine, rankedLine
	ranked   rankHeap
	urgent   urgentLines

	flows      map[frame.Flow]*flow
	spareFlows []*flow
	// byCount[n-1] lists the flows that have n frames waiting. Its last list is never
	// empty, so the busiest flow is known without a search.
	byCount []*flow
}

const (
	plainLine  = 0
	rankedLine = 1

	byArrival = 0
	byFlow    = 1
	byUrgency = 2
)

// place is where a frame stands in a waitingRoom.
type place struct {
	links      [3]struct{ before, after *Outgoing } // byArrival, byFlow, byUrgency
	line       int
	urgentLine uint8
	arrival    uint64
	rank       uint64
	heapIndex  int
	flow       *flow
}

type flow struct {
	line
	key           frame.Flow
	count         int
	before, after *flow // in byCount
}

type line struct{ head, tail *Outgoing }

// insert puts o between two neighbours, either of which may be nil.
func (l *line) insert(o, before, after *Outgoing, by int) {
	o.links[by].before, o.links[by].after = before, after
	l.join(before, o, by)
	l.join(o, after, by)
}

func (l *line) join(before, after *Outgoing, by int) {
	if before == nil {
		l.head = after
	} else {
		before.links[by].after = after
	}
	if after == nil {
		l.tail = before
	} else {
		after.links[by].before = before
	}
}

// restore puts o where its arrival places it, searching from the head.
func (l *line) restore(o *Outgoing, by int) {
	var before *Outgoing
	after := l.head
	for after != nil && after.arrival < o.arrival {
		before, after = after, after.links[by].after
	}
	l.insert(o, before, after, by)
}

func (l *line) remove(o *Outgoing, by int) { l.join(o.links[by].before, o.links[by].after, by) }

func newWaitingRoom() waitingRoom { return waitingRoom{flows: map[frame.Flow]*flow{}} }

func (w *waitingRoom) addLast(o *Outgoing, ranked bool) {
	w.arrivals++
	o.arrival, o.line = w.arrivals, plainLine
	if ranked {
		o.line = rankedLine
	}
	w.enter(o)
	w.lines[o.line].insert(o, w.lines[o.line].tail, nil, byArrival)
	o.flow.insert(o, o.flow.tail, nil, byFlow)
}

// restore returns a frame that was removed to the place it had.
func (w *waitingRoom) restore(o *Outgoing) {
	w.enter(o)
	if o.line == rankedLine { // the heap orders these, so any place in the line will do
		w.lines[o.line].insert(o, nil, w.lines[o.line].head, byArrival)
	} else {
		w.lines[o.line].restore(o, byArrival)
	}
	o.flow.restore(o, byFlow)
}

// rerank follows a change of a waiting frame's priority.
func (w *waitingRoom) rerank(o *Outgoing) {
	if o.urgentLine != o.Priority {
		w.urgent.remove(o)
		w.urgent.add(o)
	}
	if o.rank = o.Rank(); o.line == rankedLine {
		heap.Fix(&w.ranked, o.heapIndex)
	}
}

func (w *waitingRoom) enter(o *Outgoing) {
	w.count++
	w.urgent.add(o)
	if o.rank = o.Rank(); o.line == rankedLine {
		heap.Push(&w.ranked, o)
	}
	key := o.Flow()
	if o.flow = w.flows[key]; o.flow == nil {
		if n := len(w.spareFlows); n > 0 {
			o.flow, w.spareFlows = w.spareFlows[n-1], w.spareFlows[:n-1]
		} else {
			o.flow = &flow{}
		}
		o.flow.key, w.flows[key] = key, o.flow
	}
	w.recount(o.flow, +1)
}

// recount moves f to the neighbouring list of byCount.
func (w *waitingRoom) recount(f *flow, change int) {
	if f.before != nil {
		f.before.after = f.after
	} else if f.count > 0 {
		w.byCount[f.count-1] = f.after
	}
	if f.after != nil {
		f.after.before = f.before
	}
	f.before, f.after, f.count = nil, nil, f.count+change
	if f.count > len(w.byCount) {
		w.byCount = append(w.byCount, nil)
	}
	if f.count > 0 {
		if f.after, w.byCount[f.count-1] = w.byCount[f.count-1], f; f.after != nil {
			f.after.before = f
		}
	}
	if last := len(w.byCount) - 1; w.byCount[last] == nil {
		w.byCount = w.byCount[:last]
	}
}

func (w *waitingRoom) remove(o *Outgoing) {
	w.count--
	w.urgent.remove(o)
	w.lines[o.line].remove(o, byArrival)
	if o.line == rankedLine {
		heap.Remove(&w.ranked, o.heapIndex)
	}
	o.flow.remove(o, byFlow)
	if w.recount(o.flow, -1); o.flow.count == 0 {
		delete(w.flows, o.flow.key)
		w.spareFlows = append(w.spareFlows, o.flow)
	}
}

// first returns the frame whose turn it is, or nil.
func (w *waitingRoom) first() *Outgoing {
	head := w.lines[plainLine].head
	if len(w.ranked) > 0 && (head == nil || outranks(w.ranked[0], head)) {
		head = w.ranked[0]
	}
	return w.urgent.before(head)
}

func (w *waitingRoom) newestOf(key frame.Flow) *Outgoing {
	if f := w.flows[key]; f != nil {
		return f.tail
	}
	return nil
}

func (w *waitingRoom) oldestOf(key frame.Flow) *Outgoing {
	if f := w.flows[key]; f != nil {
		return f.head
	}
	return nil
}

// victimFor returns the waiting frame that should make way for f, or nil.
func (w *waitingRoom) victimFor(f *frame.Frame) *Outgoing {
	own, busiest := w.flows[f.Flow()], w.byCount[len(w.byCount)-1]
	switch {
	case own != nil && own.count+1 >= busiest.count:
		return own.head
	case busiest.count > 1:
		return busiest.head
	case len(w.ranked) == 0:
		return w.lines[plainLine].head
	}
	// No flow stands out, so the least urgent goes. It is a leaf of the heap.
	worst := w.ranked[len(w.ranked)-1]
	for _, o := range w.ranked[len(w.ranked)/2:] {
		if outranks(worst, o) {
			worst = o
		}
	}
	if worst.rank > f.Rank() {
		return worst
	}
	return nil
}

// all yields every frame. The one yielded may be removed.
func (w *waitingRoom) all(yield func(*Outgoing) bool) {
	for _, l := range w.lines {
		for o := l.head; o != nil; {
			after := o.links[byArrival].after
			if !yield(o) {
				return
			}
			o = after
		}
	}
}

func outranks(a, b *Outgoing) bool {
	return a.rank < b.rank || (a.rank == b.rank && a.arrival < b.arrival)
}

type rankHeap []*Outgoing

func (h rankHeap) Len() int           { return len(h) }
func (h rankHeap) Less(i, j int) bool { return outranks(h[i], h[j]) }

func (h rankHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].heapIndex, h[j].heapIndex = i, j
}

func (h *rankHeap) Push(item any) {
	o := item.(*Outgoing)
	o.heapIndex = len(*h)
	*h = append(*h, o)
}

func (h *rankHeap) Pop() any {
	*h = (*h)[:len(*h)-1]
	return nil
}
