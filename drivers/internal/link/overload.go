package link

import (
	"fmt"
	"strings"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

const (
	// Frames must have been given up for overloadAfter, with no pause of overloadPause, before
	// that is a problem. One stall of the path is not.
	overloadAfter = time.Second
	overloadPause = 1500 * time.Millisecond
	// surveyEvery spaces the looks at what fills the queue.
	surveyEvery = 250 * time.Millisecond
)

// overload is a time in which a peer that is up does not get all its frames.
type overload struct {
	since, latest, surveyed frame.Time
	lifetime                time.Duration
	waiting                 int
	busiest                 [3]struct {
		flow  frame.Flow
		count int
	}
}

// note is called before a frame of the queue is given up.
func (o *overload) note(queue *sdk.Queue, f *frame.Frame, now frame.Time) {
	if o.latest == 0 || now.Sub(o.latest) > overloadPause {
		o.since = now
	}
	if o.latest = now; now.Sub(o.surveyed) < surveyEvery {
		return
	}
	o.surveyed, o.waiting, o.lifetime = now, queue.Len(), lifetime(f)
	clear(o.busiest[:])
	i := 0
	for f, count := range queue.Busiest() {
		o.busiest[i].flow, o.busiest[i].count = f.Flow(), count
		if i++; i == len(o.busiest) {
			break
		}
	}
}

// problem returns a lasting overload in words, or "".
func (p *peer) problem(now frame.Time) string {
	o := &p.overload
	if !p.up || o.latest.Sub(o.since) < overloadAfter || now.Sub(o.latest) > overloadPause {
		return ""
	}
	if trip := p.path.base + p.path.floor; trip > o.lifetime*3/4 {
		return fmt.Sprintf("frames cannot reach %s in time: the round trip is %v, and their max_age is %v. Raise max_age, or find what delays the path",
			p.name, trip.Round(time.Millisecond), o.lifetime.Round(time.Millisecond))
	}
	var carries string
	if capacity := p.path.shownCapacity(now); capacity > 0 {
		carries = fmt.Sprintf(" at about %.0f kbit/s", capacity*8/1000)
	}
	var busiest []string
	for _, b := range o.busiest {
		if b.count > 0 {
			busiest = append(busiest, fmt.Sprintf("%s (%d %%)", flowName(b.flow), (100*b.count+o.waiting/2)/o.waiting))
		}
	}
	return fmt.Sprintf("the path to %s is full%s, and frames are dropped. The busiest identifiers are %s. "+
		`Thin them in a route with a rate_limit or on_change step or with queue_order = "newest", or give the important frames a priority`,
		p.name, carries, strings.Join(busiest, ", "))
}

func flowName(f frame.Flow) string {
	switch {
	case f.Bus == frame.CAN:
		return fmt.Sprintf("0x%03X", f.ID)
	case f.Src != 0 || f.Dst != 0:
		return fmt.Sprintf("%v %d from %d to %d", f.Bus, f.ID, f.Src, f.Dst)
	}
	return fmt.Sprintf("%v %d", f.Bus, f.ID)
}

func (p *path) shownCapacity(now frame.Time) float64 {
	if p.rate == 0 && now.Sub(p.capacityAt) > capacityMemory {
		return 0
	}
	return p.capacity
}

// meter smooths the rate of what is sent over about a second.
type meter struct {
	bytes int
	at    frame.Time
	rate  float64
}

func (m *meter) update(now frame.Time) {
	if elapsed := now.Sub(m.at).Seconds(); elapsed > 0 {
		m.rate += (float64(m.bytes)/elapsed - m.rate) * min(2*elapsed, 1)
		m.bytes, m.at = 0, now
	}
}
