package analysis

import (
	"fmt"
	"time"
)

const (
	// horizon is the longest busy period that is followed.
	horizon = time.Hour
	// maxWork bounds the terms that are evaluated for one stream, as a load a hair
	// below 100 % has a busy period without practical end.
	maxWork = 20_000_000
)

// term is the load of one stream: cost is nanoseconds of a bus, or bytes of a link.
type term struct {
	of     *stream
	cost   int64
	jitter time.Duration
}

func ceilDiv[T ~int64](a, b T) T { return (a + b - 1) / b }

// frames returns how many frames can arrive in a window that is open at its end.
func (t term) frames(window time.Duration) int64 { return int64(ceilDiv(window+t.jitter, t.of.period)) }

// load returns the terms' cost per nanosecond.
func load(terms []term) (share float64) {
	for _, t := range terms {
		if t.of.period > 0 {
			share += float64(t.cost) / float64(t.of.period)
		}
	}
	return share
}

// obstacle returns why the terms' demand has no limit, or "".
func obstacle(terms []term) string {
	for _, t := range terms {
		if t.of.period == 0 {
			return fmt.Sprintf("%s has no cycle time, so it may come at any rate; declare one, or give --event-gap", t.of.first().name)
		}
		if t.jitter > horizon {
			return fmt.Sprintf("%s has no bound, so any number of its frames may come at once", t.of.name)
		}
	}
	return ""
}

// solver finds the busy windows for one stream.
type solver struct{ work int }

func (v *solver) demand(terms []term, window time.Duration) (total int64) {
	v.work += len(terms) + 1
	for _, t := range terms {
		total = min(total+t.frames(window)*t.cost, int64(unbounded))
	}
	return total
}

// settle returns the least fixed point of next from t on.
func (v *solver) settle(t time.Duration, next func(time.Duration) time.Duration) time.Duration {
	for t <= horizon && v.work <= maxWork {
		longer := next(t)
		if longer <= t {
			return t
		}
		t = longer
	}
	return unbounded
}

// longestWait is for a frame that arrives within a busy period. It waits for all of
// ahead that came before it, itself included, and for all of overtaking that come
// until slack after its turn. turn returns when that is, behind so much work.
func (v *solver) longestWait(busy time.Duration, ahead, overtaking []term, slack time.Duration, turn func(work int64) time.Duration) time.Duration {
	var longest, at time.Duration
	for arrives := time.Duration(0); arrives < busy; {
		before := v.demand(ahead, arrives+1)
		at = v.settle(at, func(t time.Duration) time.Duration { return turn(before + v.demand(overtaking, t+slack)) })
		if at == unbounded {
			return unbounded
		}
		longest = max(longest, at-arrives)
		next := busy // the wait is longest just as one more frame has come
		for _, t := range ahead {
			next = min(next, time.Duration(t.frames(arrives+1))*t.of.period-t.jitter)
		}
		arrives = next
	}
	return longest
}
