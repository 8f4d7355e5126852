package pipeline

import (
	"cmp"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

// Prediction is what leaves a route's steps, as the timing analysis must know it.
type Prediction struct {
	Frame frame.Frame
	// Message is set if a signals step made the frame.
	Message *Message
	// A step lets at most Burst frames through at once, and then one per Gap; 0 if none does.
	Gap   time.Duration
	Burst int
	// Cyclic says that the frame leaves with the cycle of a signals step.
	Cyclic bool
}

// Predict returns what the steps make of a frame that comes from a position in
// Route.From, if no step holds it back. It disturbs the steps' state.
func Predict(steps []Step, f *frame.Frame, source int) (Prediction, *Stop) {
	p := Prediction{Frame: *f}
	p.Frame.Data = append(make([]byte, 0, frame.MaxPayload), f.Data...)
	stop := p.pass(steps, source)
	return p, stop
}

func (p *Prediction) pass(steps []Step, from int) *Stop {
	f := &p.Frame
	for _, step := range steps {
		switch step := step.(type) {
		case *onChange:
		case *rateLimit:
			if step.interval > p.Gap {
				p.Gap, p.Burst = step.interval, step.burst
			}
		case *translation:
			if !step.hasSource(f, from) {
				return notASource
			}
			step.address(f)
			f.Data, p.Message, p.Cyclic = append(f.Data[:0], step.image...), step.target, p.Cyclic || step.send == sendCyclic || step.send == sendOnSync
		default:
			if stop := step.Apply(f, &Context{Source: from}); stop != nil {
				return stop
			}
		}
	}
	f.Data = slices.Clone(f.Data) // an analysis keeps thousands
	return nil
}

// PredictClocked returns the frames that the steps make by the clock, each with its Gap.
func PredictClocked(steps []Step) []Prediction {
	var all []Prediction
	for i, step := range steps {
		t, ok := step.(*translation)
		if !ok {
			continue
		}
		add := func(gap time.Duration, cyclic bool) {
			p := Prediction{Message: t.target, Gap: gap, Burst: 1, Cyclic: cyclic}
			t.address(&p.Frame)
			if p.Frame.Data = append(make([]byte, 0, frame.MaxPayload), t.image...); p.pass(steps[i+1:], -1) == nil {
				all = append(all, p)
			}
		}
		if t.cycle > 0 {
			add(t.cycle, t.send == sendCyclic)
		}
		if t.send == sendOnSync {
			add(t.syncPeriod*time.Duration(t.syncEvery), true)
		}
		if gap := t.irregularGap(); gap > 0 {
			add(gap, false)
		}
	}
	return all
}

// irregularGap returns how often the step may substitute a value or renew a state,
// outside its cycle; 0 if never.
func (t *translation) irregularGap() time.Duration {
	var perSecond float64
	shortest := t.maxAge
	type expiring struct {
		source  *source
		timeout time.Duration
	}
	counted := map[expiring]bool{} // the inputs of one source with one timeout expire together
	for _, sources := range t.sources {
		for _, s := range sources {
			for _, in := range s.inputs {
				key := expiring{s, cmp.Or(in.timeout, t.maxAge)}
				shortest = min(shortest, key.timeout)
				if in.substitutes() && (t.send != sendCyclic || t.isState()) && !counted[key] {
					counted[key], perSecond = true, perSecond+1/key.timeout.Seconds()
				}
			}
		}
	}
	if t.isState() && t.send != sendOnArrival && (t.cycle == 0 || t.cycle > shortest/2) {
		perSecond += 2 / shortest.Seconds()
	}
	if perSecond == 0 {
		return 0
	}
	return time.Duration(float64(time.Second) / perSecond).Round(time.Microsecond)
}

// Targets returns the messages that the steps make.
func Targets(steps []Step) (targets []*Message) {
	for _, step := range steps {
		if t, ok := step.(*translation); ok {
			targets = append(targets, t.target)
		}
	}
	return targets
}
