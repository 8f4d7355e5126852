package pipeline

import (
	"cmp"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

const (
	shortestInterval = 100 * time.Microsecond
	longestInterval  = 24 * time.Hour
)

func readInterval(t *sdk.Table, key string, fallback time.Duration) time.Duration {
	return t.Duration(key, fallback, shortestInterval, longestInterval)
}

// flowsKept is how many flows a step is sure to remember. It holds at most twice as many.
const flowsKept = 8192

// flows keeps a value for each flow, and forgets those that were idle longest.
type flows[T any] struct {
	recent, older map[frame.Flow]*T
	spare, zero   T
}

func (t *flows[T]) of(flow frame.Flow) *T {
	if value := t.recent[flow]; value != nil {
		return value
	}
	value := t.older[flow]
	if value == nil {
		value = new(T)
	}
	if t.recent == nil || len(t.recent) == flowsKept {
		t.recent, t.older = map[frame.Flow]*T{}, t.recent
	}
	t.recent[flow] = value
	return value
}

// in is like of, but gives a trial a copy.
func (t *flows[T]) in(c *Context, flow frame.Flow) *T {
	if !c.Trial {
		return t.of(flow)
	}
	t.spare = *cmp.Or(t.recent[flow], t.older[flow], &t.zero)
	return &t.spare
}

// rateLimit lets one frame pass per interval, and saves up for a burst.
type rateLimit struct {
	interval time.Duration
	burst    int
	perFlow  bool
	paidTill flows[frame.Time]
	sessions sessionGuard
}

var rateLimited = Filter("rate_limited")

func readRateLimit(t *sdk.Table, r *reading) Step {
	t.Require("interval")
	return &rateLimit{
		interval: readInterval(t, "interval", time.Second),
		burst:    t.Int("burst", 1, 1, 10000),
		perFlow:  t.Enum("per", "id", "id", "route") == "id",
		sessions: newSessionGuard(r),
	}
}

func (l *rateLimit) Apply(f *frame.Frame, c *Context) *Stop {
	if mayBeInParts(f) {
		return l.applyToGroup(f, c)
	}
	return l.admit(f, f.Flow(), c)
}

func (l *rateLimit) admit(f *frame.Frame, flow frame.Flow, c *Context) *Stop {
	if !l.perFlow {
		flow = frame.Flow{}
	}
	paidTill := l.paidTill.in(c, flow)
	if f.Has(frame.Invalid) || c.Safe { // that a value is no longer good must not wait
		return nil
	}
	if paidTill.Sub(c.Now) > time.Duration(l.burst-1)*l.interval {
		return rateLimited
	}
	*paidTill = max(*paidTill, c.Now).Add(l.interval)
	return nil
}

type onChange struct {
	mask     []byte
	refresh  time.Duration
	last     flows[passed]
	sessions sessionGuard
}

// passed is the last frame of a flow that went on.
type passed struct {
	data     []byte
	flags    frame.Flags
	repeatAt frame.Time // 0 before the first frame
}

func readOnChange(t *sdk.Table, r *reading) Step {
	return &onChange{mask: t.Bytes("mask"), refresh: readInterval(t, "refresh", 0), sessions: newSessionGuard(r)}
}

func (o *onChange) Apply(f *frame.Frame, c *Context) *Stop {
	if f.Has(frame.Remote) || mayBeInParts(f) && o.sessions.passWhole(f, c) {
		return nil
	}
	last := o.last.in(c, f.Flow())
	if !c.Safe && c.Now < last.repeatAt && f.Flags == last.flags && o.same(f.Data, last.data) {
		return unchanged
	}
	if c.Trial { // the copy shares its buffer
		return nil
	}
	last.data, last.flags, last.repeatAt = append(last.data[:0], f.Data...), f.Flags, frame.Never
	if o.refresh > 0 {
		last.repeatAt = c.Now.Add(o.refresh)
	}
	if f.Has(frame.State) {
		last.repeatAt = min(last.repeatAt, renewal(c.Now, f.Deadline))
	}
	return nil
}

// renewal returns when a state that was sent now must be repeated, so that its
// consumer does not see it expire.
func renewal(now, deadline frame.Time) frame.Time { return now.Add(deadline.Sub(now) / 2) }

func (o *onChange) same(a, b []byte) bool {
	if len(a) != len(b) {
		return false
	}
	masked := min(len(a), len(o.mask))
	for i := range masked {
		if (a[i]^b[i])&o.mask[i] != 0 {
			return false
		}
	}
	return string(a[masked:]) == string(b[masked:])
}
