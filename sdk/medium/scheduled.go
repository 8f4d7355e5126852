package medium

import (
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

// Scheduled is the Plan of a port that sends only when a schedule lets it.
type Scheduled interface {
	// Service returns what the schedule guarantees to the class that f falls in,
	// from this gateway towards f.Peer.
	Service(f *frame.Frame) Service
}

// Service is a guarantee: in every Period, Bytes may leave. It holds while nothing
// is lost and every station wakes in time.
type Service struct {
	// Class names the flow or channel. Frames of one class share its Bytes.
	Class string
	// Period is 0 for best effort, which has no bound.
	Period time.Duration
	// Bytes is what is left for frames after headers, and Cost is what f takes of it.
	Bytes, Cost int
	// Shared says that the frames for all peers share Bytes; otherwise each peer has as much.
	Shared bool
	// Delay is the longest time from the queue to the far port for a frame that fits
	// the next Bytes. Each further Bytes ahead of it add one Period.
	Delay time.Duration
}

// Faulty is a port that can be made to misbehave, to try its protocol's recovery.
type Faulty interface {
	// Inject causes the named fault, or returns an error that lists the known ones.
	Inject(fault string) error
}
