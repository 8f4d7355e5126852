package sdk

import (
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

// MaxBatchDelay is the longest PortInfo.BatchDelay.
const MaxBatchDelay = 100 * time.Millisecond

// BatchDelay returns how long a frame for the port may wait for others on its way there.
func (p *PortInfo) BatchDelay() time.Duration {
	return time.Duration(min(max(p.BatchMicros, 0), int(MaxBatchDelay.Microseconds()))) * time.Microsecond
}

// readPause leaves a busy device unread for a moment, as a wake-up costs far more than a frame.
type readPause struct {
	length time.Duration
	// drained is what the port has read empty in this Poll, and paused what was not watched before
	// it. Each is a descriptor plus 1, or 0.
	drained, paused int
	received        uint64
	receivedAt      frame.Time
}

// Drained says that the port has just read all that waited on fd. Call it only if the kernel keeps
// and dates that input, and the device expects no quick answer. If frames come densely, and go only
// to ports with a BatchDelay, the SDK then lets some collect before the next Poll. Ready reports fd
// as Readable in that Poll.
func (h *Host) Drained(fd int) { h.pause.drained = fd + 1 }

// SetReadPause sets how long received frames may collect; see Host.Drained.
func (r *Runner) SetReadPause(length time.Duration) { r.host.pause.length = min(length, MaxBatchDelay) }

// pauseReading follows the port's Poll, and returns when the pause that it has begun ends.
func (h *Host) pauseReading(now frame.Time) frame.Time {
	p := &h.pause
	drained, dense := p.drained, p.paused != 0 || now.Sub(p.receivedAt) < p.length
	if p.drained, p.paused = 0, 0; p.received == h.status.Received {
		return frame.Never
	}
	p.received, p.receivedAt = h.status.Received, now
	// A port that sends must hear at once that the device has room.
	if p.length == 0 || !dense || drained == 0 || h.watched[drained-1] != Readable || h.hasFramesToSend() {
		return frame.Never
	}
	p.paused = drained
	h.Count("read_pauses", 1)
	h.env.Waiter.Watch(drained-1, 0)
	return now.Add(p.length)
}

// resumeReading comes before the port's Poll, whatever has caused that.
func (h *Host) resumeReading() {
	if fd := h.pause.paused - 1; fd >= 0 {
		h.env.Waiter.Watch(fd, h.watched[fd])
	}
}
