package admin

import (
	"slices"
	"sync"
	"time"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/sdk"
)

const (
	sampleEvery = time.Second
	keptSamples = 300
	// rateSamples is over how many intervals a rate is taken.
	rateSamples = 2
)

// history samples the status, also while nobody looks. So the page has its plots and rates
// when it opens, and many viewers cost the drivers no more than one.
type history struct {
	taking sync.Mutex // keeps the samples in order

	mu      sync.Mutex
	recent  []*gateway.Status // oldest first; never changed once they are here
	takenAt time.Time
	points  map[string][]point // by port; "" has the sum
}

// point is one interval. In, Sent and Lost are frames a second.
type point struct {
	Uptime float32 `json:"t"`
	In     float32 `json:"in"`
	Sent   float32 `json:"sent"`
	Lost   float32 `json:"lost"`
	// The delays are in microseconds, or 0 if nothing was sent.
	Mean float32 `json:"mean"`
	P99  float32 `json:"p99"`
}

// span is the newest status, and an earlier one to take rates against.
type span struct {
	now, before *gateway.Status
	takenAt     time.Time
}

func rise(now, before uint64) uint64 { return now - min(now, before) }

func (s *span) rate(now, before uint64) float64 {
	return float64(rise(now, before)) / max(s.now.UptimeSeconds-s.before.UptimeSeconds, 1e-3)
}

// lost leaves out the states that gave way to newer ones, which is their normal end.
func lost(p *gateway.PortStatus) uint64 {
	return p.In.Refused.Total() + p.In.BeforeRules.Dropped.Total() + p.Out.Dropped.Total() - p.Out.Dropped["superseded"]
}

func (h *history) take(g *gateway.Gateway) error {
	h.taking.Lock()
	defer h.taking.Unlock()
	status, err := g.Status()
	if err == nil {
		h.add(&status, time.Now())
	}
	return err
}

func (h *history) add(status *gateway.Status, at time.Time) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.recent == nil {
		h.recent = []*gateway.Status{{}} // all counters were 0 at the start
	}
	s := span{now: status, before: h.recent[len(h.recent)-1]}
	h.recent, h.takenAt = append(slices.Clone(h.recent[max(0, len(h.recent)-rateSamples):]), status), at
	points := map[string][]point{}
	note := func(name string, p point, delay *sdk.Histogram) {
		if sent := delay.Count(); sent > 0 {
			p.Mean, p.P99 = float32(delay.SumMicros)/float32(sent), float32(min(uint64(delay.Quantile(0.99).Microseconds()), delay.MaxMicros))
		}
		old := h.points[name]
		p.Uptime = float32(status.UptimeSeconds)
		points[name] = append(old[max(0, len(old)+1-keptSamples):], p)
	}
	var sum point
	var allDelays sdk.Histogram
	lostFrom := map[string]float32{}
	s.eachRule(func(rule, before *ruleStatus) {
		rate := float32(s.rate(rule.Dropped.Total(), before.Dropped.Total()))
		if sum.Lost += rate; rate > 0 {
			for _, port := range portsOf(rule.From, rule.To) {
				lostFrom[port] += rate
			}
		}
	})
	for i := range status.Ports {
		now := &status.Ports[i]
		before := s.before.Port(now.Name)
		p := point{In: float32(s.rate(now.In.Frames, before.In.Frames)), Sent: float32(s.rate(now.Out.Sent, before.Out.Sent)), Lost: float32(s.rate(lost(now), lost(&before)))}
		delay := sdk.Histogram{SumMicros: rise(now.Out.Delay.SumMicros, before.Out.Delay.SumMicros), MaxMicros: now.Out.Delay.MaxMicros}
		for b := range delay.Buckets {
			delay.Buckets[b] = rise(now.Out.Delay.Buckets[b], before.Out.Delay.Buckets[b])
		}
		sum.In, sum.Sent, sum.Lost = sum.In+p.In, sum.Sent+p.Sent, sum.Lost+p.Lost
		allDelays.Merge(&delay)
		p.Lost += lostFrom[now.Name]
		note(now.Name, p, &delay)
	}
	note("", sum, &allDelays)
	h.points = points
}

// latest takes the first sample itself, for a page that is opened in the gateway's first second.
func (h *history) latest(g *gateway.Gateway) (span, error) {
	for {
		h.mu.Lock()
		recent, at := h.recent, h.takenAt
		h.mu.Unlock()
		if recent != nil {
			return span{recent[len(recent)-1], recent[0], at}, nil
		}
		if err := h.take(g); err != nil {
			return span{}, err
		}
	}
}

func (h *history) of(port string) []point {
	h.mu.Lock()
	defer h.mu.Unlock()
	return append([]point{}, h.points[port]...)
}
