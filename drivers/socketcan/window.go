package socketcan

import (
	"bytes"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/sys/canframe"
	"github.com/fieldgw/fieldgw/sdk"
)

// confirmWithin is how long an echo is waited for. Echoes can be lost.
const confirmWithin = time.Second

// window holds the frames that the kernel has taken and not yet confirmed. Keeping it
// small leaves the backlog in the port's queue, where deadline and priority still act.
// A nil window is that of an interface which confirms nothing: it is always open.
type window struct {
	host        *sdk.Host
	size        int
	kernelHolds func() bool
	// early says that an echo only means that the adapter has the frame. doubtful is then the
	// first deadline of those that may still wait there, or 0.
	early    bool
	doubtful frame.Time
	// passive says that the controller is error-passive, as it is when no node acknowledges.
	passive bool

	waiting []unconfirmed
	stuck   bool // a frame was given up, and none has been confirmed since
	echo    frame.Frame
}

type unconfirmed struct {
	*sdk.Outgoing
	giveUpAt frame.Time
}

// room returns how many of the wanted frames may be written.
func (w *window) room(wanted int) int {
	switch {
	case w == nil:
		return wanted
	case !w.stuck:
		return min(wanted, w.size-len(w.waiting))
	case len(w.waiting) > 0 || w.kernelHolds(): // more would only grow stale behind those
		return 0
	}
	return 1
}

func (w *window) add(o *sdk.Outgoing) {
	w.waiting = append(w.waiting, unconfirmed{o, w.host.Now().Add(confirmWithin)})
}

// confirm settles the frame that an echo stands for. Controllers with several
// mailboxes may send out of order.
func (w *window) confirm(raw []byte, at frame.Time) {
	w.stuck = false
	i := -1
	if canframe.Decode(raw, &w.echo) == nil {
		i = slices.IndexFunc(w.waiting, func(u unconfirmed) bool {
			return u.Flow() == w.echo.Flow() && (u.Has(frame.Remote) || bytes.HasPrefix(w.echo.Data, u.Data))
		})
	}
	if i < 0 || w.waiting[i].Expired(at) {
		w.host.Count("sent_late", 1)
	}
	if i >= 0 {
		w.noteDoubt(w.waiting[i].Deadline)
		w.waiting[i].Sent()
		w.waiting = slices.Delete(w.waiting, i, i+1)
	}
}

func (w *window) noteDoubt(deadline frame.Time) {
	if w.early && (!w.passive || w.doubtful == 0) {
		w.doubtful = deadline
	}
}

func (w *window) giveUp(now frame.Time) {
	for now >= w.due() {
		w.waiting[0].Drop("unconfirmed")
		w.waiting, w.stuck = slices.Delete(w.waiting, 0, 1), true
	}
}

// due returns when the next frame is given up.
func (w *window) due() frame.Time {
	if w == nil || len(w.waiting) == 0 {
		return frame.Never
	}
	return w.waiting[0].giveUpAt
}

// firstDeadline returns when a waiting frame goes stale, or is about to be given up
// and so could go stale unseen.
func (w *window) firstDeadline() frame.Time {
	if w == nil {
		return frame.Never
	}
	first := frame.Never
	if w.passive && w.doubtful != 0 {
		first = w.doubtful
	}
	if len(w.waiting) > 0 {
		first = min(first, w.due()-1)
	}
	for _, u := range w.waiting {
		if u.Deadline != 0 {
			first = min(first, u.Deadline)
		}
	}
	return first
}

func (w *window) isStuck() bool { return w != nil && w.stuck }

func (w *window) dropAll(reason string) {
	if w == nil {
		return
	}
	for _, u := range w.waiting {
		u.Drop(reason)
	}
	w.waiting, w.stuck, w.doubtful = w.waiting[:0], false, 0
}
