package analysis

import (
	"cmp"
	"math"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

// unbounded is longer than any bound, and leaves room for sums.
const unbounded = time.Duration(math.MaxInt64 / 16)

func sum(parts ...time.Duration) (total time.Duration) {
	for _, part := range parts {
		total = min(total+part, unbounded)
	}
	return total
}

// bound is how long one medium can take over a frame, to its last bit.
type bound struct {
	// delay counts from the frame's arrival, and least is its shortest value.
	delay, least time.Duration
	// tail counts from the latest time at which the frame can arrive. It can be below
	// delay, as a frame that comes late does not find its predecessor still waiting.
	tail time.Duration
	// cause says why there is no bound.
	cause string
}

func none(cause string) bound { return bound{delay: unbounded, tail: unbounded, cause: cause} }

func fixed(delay time.Duration) bound { return bound{delay: delay, tail: delay} }

// arrival says when a stream's frames reach a medium.
type arrival struct {
	// jitter is how much closer than their period any number of frames can come.
	jitter time.Duration
	// latest counts from the release in the first node, and age from the first gateway.
	latest, age time.Duration
}

// stream is the frames of one message on one medium.
type stream struct {
	name  string
	frame frame.Frame
	on    *segment
	// period is the least time between two frames, but for jitter; 0 if there is none.
	period time.Duration
	// deadline is for the whole way, or 0. localDeadline stands in on the first bus.
	deadline, localDeadline time.Duration

	// queued is set for a stream that a gateway sends, which then has a rule.
	queued  bool
	rule    string
	maxAge  time.Duration
	transit time.Duration // from the parent's medium to this one's queue
	parent  *stream
	// origin is where its frames count as having entered; they are dropped if they return there.
	origin *gateway
	// continues says that the gateway at the far end of its link is part of the analysis.
	continues bool
	// feeders give their values to a stream that is sent cyclically.
	feeders []*stream
	// ownJitter is that of a source, or of a stream whose pace a step sets.
	ownJitter time.Duration
	// paced says that a step sets this stream's pace, and repaced that one did on the way.
	paced, repaced bool
	// translated says that a signals step made its frames, here or on the way.
	translated bool

	arrival
	bound
}

// inherit takes over the upstream bounds, and reports whether they have changed.
func (s *stream) inherit() bool {
	a := arrival{jitter: s.ownJitter, latest: s.ownJitter}
	if s.parent != nil {
		a = s.parent.departure()
	} else if s.queued {
		a.latest = 0
		for _, feeder := range s.feeders {
			a.latest = max(a.latest, sum(feeder.departure().latest, s.period))
		}
	}
	if s.paced {
		a.jitter = s.ownJitter
	}
	a = arrival{jitter: sum(a.jitter, s.transit), latest: sum(a.latest, s.transit), age: sum(a.age, s.transit)}
	changed := a != s.arrival
	s.arrival = a
	return changed
}

// departure is the arrival at the medium's far end.
func (s *stream) departure() arrival {
	a := arrival{jitter: sum(s.jitter, s.tail), latest: sum(s.latest, s.tail)}
	if a.jitter < unbounded {
		a.jitter = max(a.jitter-s.least, 0)
	}
	if s.repaced { // its jitter no longer says how late it is
		a.latest = sum(s.latest, s.delay)
	}
	if s.queued || s.on.isLink() {
		a.age = sum(s.age, s.delay)
	}
	return a
}

// raise keeps the larger bound, and reports whether that is the new one.
func (s *stream) raise(b bound) bool {
	grown := b.delay > s.delay || b.tail > s.tail
	s.bound = bound{delay: max(s.delay, b.delay), tail: max(s.tail, b.tail), least: b.least, cause: cmp.Or(s.cause, b.cause)}
	return grown
}

// firstCause returns why the stream has no bound, from as far upstream as there is none.
func (s *stream) firstCause() (cause string) {
	for ; s != nil; s = s.parent {
		cause = cmp.Or(s.cause, cause)
		for _, feeder := range s.feeders {
			cause = cmp.Or(cause, feeder.cause)
		}
	}
	return cause
}

func (s *stream) first() *stream {
	for s.parent != nil {
		s = s.parent
	}
	return s
}

func (s *stream) order() frame.Order { return cmp.Or(s.frame.Order, s.on.queue.Order) }

// supersedes reports whether a newer frame replaces one that waits.
func (s *stream) supersedes() bool { return s.frame.Has(frame.State) || s.order() == frame.Newest }

// overtakes reports whether a frame of s can leave their queue before one of other
// that came earlier.
func (s *stream) overtakes(other *stream) bool {
	if other.order() == frame.ByRank {
		return s.frame.Rank() < other.frame.Rank()
	}
	return s.order() == frame.ByRank // it may outrank a frame that is ahead of the other
}
