package sdk

import (
	"iter"
	"math/bits"

	"github.com/fieldgw/fieldgw/frame"
)

// urgentLines keeps the waiting frames that have a priority, in a line for each.
type urgentLines struct {
	preferred bool
	lines     [frame.MaxPriority + 1]line
	inUse     uint8 // a bit for each line that is not empty
}

func (u *urgentLines) add(o *Outgoing) {
	if o.urgentLine = min(o.Priority, frame.MaxPriority); o.urgentLine == 0 {
		return
	}
	u.inUse |= 1 << o.urgentLine
	if l := &u.lines[o.urgentLine]; l.tail == nil || l.tail.arrival < o.arrival {
		l.insert(o, l.tail, nil, byUrgency)
	} else {
		l.restore(o, byUrgency)
	}
}

func (u *urgentLines) remove(o *Outgoing) {
	if o.urgentLine == 0 {
		return
	}
	l := &u.lines[o.urgentLine]
	if l.remove(o, byUrgency); l.head == nil {
		u.inUse &^= 1 << o.urgentLine
	}
}

// before returns the frame that goes before next, or else next.
func (u *urgentLines) before(next *Outgoing) *Outgoing {
	if !u.preferred || u.inUse == 0 {
		return next
	}
	if top := bits.Len8(u.inUse) - 1; int(next.Priority) < top {
		return u.lines[top].head.flow.head
	}
	return next
}

// PreferUrgent lets a frame of a higher priority leave first under every queue order. The
// older frames of its own flow still go before it.
func (q *Queue) PreferUrgent() { q.waiting.urgent.preferred = true }

// Full reports whether one more frame would cost a frame.
func (q *Queue) Full() bool { return q.Len() >= q.config.Size }

// Busiest yields the oldest frame of each flow and how many frames of that flow wait, the
// most first. The queue must not be used meanwhile.
func (q *Queue) Busiest() iter.Seq2[*frame.Frame, int] {
	return func(yield func(*frame.Frame, int) bool) {
		for i := len(q.waiting.byCount) - 1; i >= 0; i-- {
			for f := q.waiting.byCount[i]; f != nil; f = f.after {
				if !yield(&f.head.Frame, f.count) {
					return
				}
			}
		}
	}
}
