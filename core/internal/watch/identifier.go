package watch

import (
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/frame"
)

// window is the least time over which a period is measured, and for which a byte counts as changing.
const window = 2 * time.Second

// Identifier sums up the frames of one flow at one place and in one direction.
type Identifier struct {
	Last  Frame
	Count uint64
	// Outcomes counts every verdict that its frames have had. One without a rule is the fate
	// of frames that reached none.
	Outcomes []Outcome

	changedAt       []frame.Time // for each byte
	earlier, recent intervals
}

// Outcome is how often a verdict was given, and when last.
type Outcome struct {
	gateway.Verdict
	Count uint64
	At    frame.Time
}

type intervals struct {
	count                    int
	total, shortest, longest time.Duration
}

func (s *intervals) add(other intervals) {
	if s.count == 0 {
		*s = other
	} else if other.count > 0 {
		*s = intervals{s.count + other.count, s.total + other.total, min(s.shortest, other.shortest), max(s.longest, other.longest)}
	}
}

func (id *Identifier) note(p *Frame) {
	if missing := len(p.Frame.Data) - len(id.changedAt); missing > 0 {
		id.changedAt = append(id.changedAt, make([]frame.Time, missing)...)
	}
	if id.Count++; id.Count > 1 {
		if id.recent.total >= window {
			id.earlier, id.recent = id.recent, intervals{}
		}
		gap := max(0, p.At.Sub(id.Last.At))
		id.recent.add(intervals{1, gap, gap, gap})
		for i, b := range p.Frame.Data {
			if was := id.Last.Frame.Data; i >= len(was) || was[i] != b {
				id.changedAt[i] = p.At
			}
		}
	}
	id.Last.copyFrom(p)
	if fate, reason := p.Fate(); len(p.Verdicts) == 0 && !p.Out {
		id.count(0, gateway.Verdict{Fate: fate, Reason: reason})
	}
	for i, v := range p.Verdicts {
		id.count(i, v)
	}
}

// count looks first at the likely position, as a large bridge gives many verdicts.
func (id *Identifier) count(likely int, v gateway.Verdict) {
	i := likely
	if i >= len(id.Outcomes) || id.Outcomes[i].Verdict != v {
		if i = slices.IndexFunc(id.Outcomes, func(o Outcome) bool { return o.Verdict == v }); i < 0 {
			i, id.Outcomes = len(id.Outcomes), append(id.Outcomes, Outcome{Verdict: v})
		}
	}
	id.Outcomes[i].Count, id.Outcomes[i].At = id.Outcomes[i].Count+1, id.Last.At
}

func (id *Identifier) clone() Identifier {
	c := *id
	c.Last = Frame{}
	c.Last.copyFrom(&id.Last)
	c.Outcomes, c.changedAt = slices.Clone(id.Outcomes), slices.Clone(id.changedAt)
	return c
}

// Period returns the times between its latest frames. They are 0 until two have come.
func (id *Identifier) Period() (mean, shortest, longest time.Duration) {
	all := id.earlier
	all.add(id.recent)
	return all.total / time.Duration(max(1, all.count)), all.shortest, all.longest
}

// Quiet reports whether its frames have stopped coming.
func (id *Identifier) Quiet(now frame.Time) bool {
	mean, _, longest := id.Period()
	return now.Sub(id.Last.At) > max(window, 3*mean, longest+mean)
}

// Changing returns the positions of the bytes that changed with its latest frames.
func (id *Identifier) Changing() []int {
	positions := []int{}
	for i, at := range id.changedAt[:len(id.Last.Frame.Data)] {
		if at != 0 && id.Last.At.Sub(at) < window {
			positions = append(positions, i)
		}
	}
	return positions
}
