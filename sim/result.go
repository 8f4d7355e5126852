package sim

import (
	"maps"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/core/router"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sim/internal/stats"
)

// Report is the outcome of a scenario.
type Report struct {
	Title       string `json:"title"`
	Description string `json:"description,omitempty"`
	// Sweeps names the parameters, outermost first. Runs has each of their combinations.
	Sweeps []string `json:"sweeps,omitempty"`
	Runs   []Run    `json:"runs"`
}

// Passed reports whether all checks of all runs passed.
func (r *Report) Passed() bool {
	return !slices.ContainsFunc(r.Runs, func(run Run) bool { return !run.Passed() })
}

// Run is the outcome at one point of the sweeps.
type Run struct {
	// Point has a label for each of Report.Sweeps.
	Point           []string `json:"point,omitempty"`
	Seed            uint64   `json:"seed"`
	DurationSeconds float64  `json:"duration_s"`

	Total Figures `json:"total"`
	// Groups sums up the flows that name the same group.
	Groups   []Flow    `json:"groups,omitempty"`
	Flows    []Flow    `json:"flows"`
	Media    []Medium  `json:"media"`
	Ports    []Port    `json:"ports"`
	Gateways []Gateway `json:"gateways,omitempty"`
	Checks   []Check   `json:"checks"`
}

// Passed reports whether all checks passed.
func (r *Run) Passed() bool {
	return !slices.ContainsFunc(r.Checks, func(c Check) bool { return !c.Passed })
}

// Figures describes what became of some frames. Offered = Delivered + Superseded + Lost.
type Figures struct {
	Offered   uint64 `json:"offered"`
	Delivered uint64 `json:"delivered"`
	// Superseded counts the states that gave way to a newer value.
	Superseded uint64 `json:"superseded"`
	// Lost counts all others, also those that still wait when the run ends.
	Lost uint64 `json:"lost"`
	// Late counts the frames that were delivered after their flow's deadline.
	Late uint64 `json:"late"`
	// Strays counts the times that a frame appeared where it was not meant to go.
	Strays uint64 `json:"strays"`

	// A delay runs from a frame's release, before any jitter, to its last bit at the target.
	MinMicros       float64 `json:"min_us"`
	MeanMicros      float64 `json:"mean_us"`
	MedianMicros    float64 `json:"p50_us"`
	P99Micros       float64 `json:"p99_us"`
	MaxMicros       float64 `json:"max_us"`
	DeviationMicros float64 `json:"deviation_us"`
}

// Flow is one flow at one of its targets, or a group of them.
type Flow struct {
	Name string `json:"name"`
	From string `json:"from,omitempty"`
	To   string `json:"to,omitempty"`
	Figures
	DeadlineMicros float64 `json:"deadline_us,omitempty"`
	// LongestGapMicros is the longest time without a delivery. The time before the first
	// and after the last counts if frames went missing in it.
	LongestGapMicros float64 `json:"longest_gap_us"`
	// Verdict is the first that holds of "lost", "interrupted", "late", "idle" and "good".
	Verdict string `json:"verdict"`
	// Timeline has the longest delay in each hundredth of the run, in microseconds, or
	// 0 if nothing arrived.
	Timeline []float64 `json:"-"`
}

// Medium is what one medium carried. Written = Carried + Waiting + the total of Lost.
type Medium struct {
	Name    string     `json:"name"`
	Kind    string     `json:"kind"`
	Written uint64     `json:"written"`
	Carried uint64     `json:"carried"`
	Waiting uint64     `json:"waiting"`
	Lost    sdk.Counts `json:"lost,omitempty"`
	Events  sdk.Counts `json:"events,omitempty"`
	// Use is that of the busiest part.
	Use   float64 `json:"use"`
	Parts []Part  `json:"parts,omitempty"`
	// Overloaded says that the medium was next to never idle, and traffic was lost or late.
	Overloaded bool `json:"overloaded"`
}

// Part is a bus as a whole, or one direction of a link.
type Part struct {
	Name string `json:"name,omitempty"`
	// Use is the share of the traffic's duration for which it was busy, from 0 to 1.
	Use      float64   `json:"use"`
	Timeline []float64 `json:"-"`
}

// Port is the driver's own status at the end of a run.
type Port struct {
	Name   string     `json:"name"`
	Status sdk.Status `json:"status"`
	// Timeline has the frames in its queues after each hundredth of the run.
	Timeline []float64 `json:"-"`
}

// Gateway is what a router did with the frames that it got.
type Gateway struct {
	Name string `json:"name"`
	router.Fates
	// InputPeak is the most frames of one port that waited for the router or were in it.
	InputPeak int `json:"input_peak"`
}

// Check is one invariant.
type Check struct {
	Name       string `json:"name"`
	Passed     bool   `json:"passed"`
	Violations int    `json:"violations,omitempty"`
	First      string `json:"first,omitempty"`
}

// fullUse is the use above which a medium counts as saturated.
const fullUse = 0.98

func micros(d time.Duration) float64 { return float64(d) / float64(time.Microsecond) }

// sumUp merges targets into one row.
func sumUp(name string, targets []*target) Flow {
	row, delays := Flow{Name: name, Timeline: make([]float64, samples)}, stats.Delays{}
	for _, t := range targets {
		delays.Merge(&t.delays)
		row.Offered += t.flow.offered
		row.Superseded += t.superseded
		row.Lost += t.lost()
		row.Late += t.late
		if t == t.flow.targets[0] {
			row.Strays += t.flow.strays
		}
		row.LongestGapMicros = max(row.LongestGapMicros, micros(t.longestSilence()))
		for i, worst := range t.timeline {
			row.Timeline[i] = max(row.Timeline[i], worst)
		}
	}
	row.Delivered = delays.Count
	row.Verdict = verdict(&row.Figures, slices.ContainsFunc(targets, (*target).interrupted))
	row.MinMicros, row.MeanMicros, row.MaxMicros = micros(delays.Min), micros(delays.Mean()), micros(delays.Max)
	row.MedianMicros, row.P99Micros = micros(delays.Quantile(0.5)), micros(delays.Quantile(0.99))
	row.DeviationMicros = micros(delays.Deviation())
	return row
}

func (w *world) result() Run {
	run := Run{Seed: w.plan.seed, DurationSeconds: w.plan.duration.Seconds()}
	var all []*target
	groups := map[string][]*target{}
	for _, f := range w.flows {
		for _, t := range f.targets {
			row := sumUp(f.name, []*target{t})
			row.From, row.To, row.DeadlineMicros = f.from.name(), t.end.name(), micros(f.deadline)
			run.Flows = append(run.Flows, row)
		}
		all = append(all, f.targets...)
		for _, group := range f.groups {
			groups[group] = append(groups[group], f.targets...)
		}
	}
	run.Total = sumUp("", all).Figures
	for _, name := range slices.Sorted(maps.Keys(groups)) {
		row, members := sumUp(name, groups[name]), groups[name]
		if len(members) > 0 && !slices.ContainsFunc(members, func(t *target) bool { return t.flow.deadline != members[0].flow.deadline }) {
			row.DeadlineMicros = micros(members[0].flow.deadline)
		}
		run.Groups = append(run.Groups, row)
	}
	for _, plan := range w.plan.media {
		if plan.hidden {
			continue
		}
		m := w.mediumResult(plan)
		m.Overloaded = m.Use > fullUse && run.Total.Lost+run.Total.Late > 0
		run.Media = append(run.Media, m)
	}
	for _, plan := range w.plan.ports {
		p := w.ports[plan]
		run.Ports = append(run.Ports, Port{Name: p.name, Status: p.runner.Status(), Timeline: p.timeline})
	}
	for _, g := range w.gateways {
		run.Gateways = append(run.Gateways, g.result())
	}
	run.Checks = w.checks(&run)
	return run
}

func (w *world) mediumResult(plan *mediumPlan) Medium {
	s := w.media[plan]
	m := Medium{Name: plan.name, Kind: plan.kind, Written: s.Written, Carried: s.Carried, Waiting: s.Waiting(), Lost: s.Lost, Events: s.Events}
	for name, n := range map[string]uint64{"missed_by_a_station": s.Missed, "token_visits": s.token.visits} {
		if n > 0 {
			m.Events[name] = n
		}
	}
	for _, g := range s.gauges {
		use := g.use(g.atSample-g.atStart, w.plan.duration)
		m.Use, m.Parts = max(m.Use, use), append(m.Parts, Part{Name: g.Part, Use: use, Timeline: g.timeline})
	}
	return m
}
