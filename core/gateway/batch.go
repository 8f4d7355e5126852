package gateway

import (
	"github.com/fieldgw/fieldgw/core/router"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// gathering says how long the frames for a port with a BatchDelay stay in the core, so that its
// driver wakes once for many. The wait counts from the last batch, so a lone frame has none.
type gathering struct {
	to          *sdk.PortInfo
	sentAt, due frame.Time
	open        bool
}

func (b *gathering) add(f *frame.Frame, now frame.Time) {
	if b.to.BatchMicros == 0 {
		return
	}
	due := b.sentAt.Add(router.BatchWait(b.to, f.Deadline.Sub(now)))
	if f.Has(frame.Invalid) || f.Watch == frame.SafeWatch || f.Bus == frame.Values && f.Value().Quality != frame.Good {
		due = now
	}
	if !b.open || due < b.due {
		b.open, b.due = true, due
	}
}

// holdsBatch reports whether the wire is to keep what it has for now. If not, the batch ends.
func (w *wire) holdsBatch() bool {
	b := &w.batch
	if !b.open {
		return false
	}
	if w.loop.now < b.due && !w.finishing && w.end.HoldsOnlyFrames() {
		return true
	}
	b.open, b.sentAt = false, w.loop.now
	return false
}

func (w *wire) tellReadPause() {
	if !w.open || !w.keepsLastFrames {
		return
	}
	if pause := w.loop.router.ReadPause(w.port); pause != w.readPause {
		w.readPause = pause
		w.end.SetReadPause(pause)
	}
}
