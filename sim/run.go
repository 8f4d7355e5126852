package sim

import (
	"context"
	"runtime"
	"sync"
	"sync/atomic"
)

// Options are the optional parts of a call to Run.
type Options struct {
	// Progress is told now and then what share of the work is done, from 0 to 1. Its
	// calls do not overlap.
	Progress func(done float64)
}

// Run simulates every point of the scenario, as many at a time as there are cores. A
// check that fails is part of the report; an error means that there is none.
func (s *Scenario) Run(ctx context.Context, options Options) (*Report, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	report := &Report{Runs: make([]Run, s.points())}
	for _, w := range s.sweeps {
		report.Sweeps = append(report.Sweeps, w.name)
	}
	meter := progress{report: options.Progress, done: make([]float64, len(report.Runs))}
	var workers sync.WaitGroup
	var taken atomic.Int64
	for range min(runtime.GOMAXPROCS(0), len(report.Runs)) {
		workers.Go(func() {
			for ctx.Err() == nil {
				point := int(taken.Add(1)) - 1
				if point >= len(report.Runs) {
					return
				} else if err := s.runPoint(ctx, point, report, &meter); err != nil {
					cancel(err)
				}
			}
		})
	}
	workers.Wait()
	if err := context.Cause(ctx); err != nil {
		return nil, err
	}
	return report, nil
}

func (s *Scenario) runPoint(ctx context.Context, point int, report *Report, meter *progress) error {
	p, problems := s.planAt(point)
	if problems.Failed() { // a file has changed since it was checked
		return problems
	}
	if point == 0 {
		report.Title, report.Description = p.title, p.description
	}
	w := newWorld(p)
	if err := w.run(ctx, func(done float64) { meter.note(point, done) }); err != nil {
		return err
	}
	run := w.result()
	for i, step := range s.stepsAt(point) {
		run.Point = append(run.Point, s.sweeps[i].labels[step])
	}
	report.Runs[point] = run
	return nil
}

type progress struct {
	report func(done float64)

	mu   sync.Mutex
	done []float64 // of each point
}

func (p *progress) note(point int, done float64) {
	if p.report == nil {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.done[point] = done
	total := 0.0
	for _, done := range p.done {
		total += done
	}
	p.report(total / float64(len(p.done)))
}
