package sim

import (
	"cmp"
	"time"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/frame"
)

// supersede notes that a state has arrived, in the place of any before it that did not.
func (t *target) supersede(seq uint64, now frame.Time) {
	f := t.flow
	if seq > t.next {
		t.superseded += seq - t.next
		t.longestOwed = max(t.longestOwed, now.Sub(t.owedSince))
	}
	if t.owedSince = 0; seq+1 < f.sent {
		t.owedSince = f.released[(seq+1)%uint64(len(f.released))]
	}
}

// interrupted reports whether a target went without a new state for too long. Its states
// then count as superseded, and so as neither lost nor late.
func (t *target) interrupted() bool {
	return t.longestOwed > cmp.Or(t.flow.deadline, t.flow.maxAge, config.DefaultMaxAge)
}

// longestSilence includes the end of the run, if the last frames never came.
func (t *target) longestSilence() time.Duration {
	f := t.flow
	if t.next == f.sent && (f.sent == f.offered || t.lastAt >= f.lastAt) {
		return t.longestGap
	}
	end := f.world.stop
	if f.log != nil || (f.count > 0 && f.offered == uint64(f.count)) { // it had no more to send
		end = f.lastAt
	}
	return max(t.longestGap, end.Sub(cmp.Or(t.lastAt, f.firstAt)))
}

func verdict(f *Figures, interrupted bool) string {
	switch {
	case f.Lost > 0:
		return "lost"
	case interrupted:
		return "interrupted"
	case f.Late > 0:
		return "late"
	case f.Offered == 0:
		return "idle"
	}
	return "good"
}
