package pipeline

import "time"

// ShortestTime returns the shortest timeout, cycle or interval that the steps measure. A frame that
// is late by a good part of that changes what they do.
func ShortestTime(steps []Step) time.Duration {
	shortest := longestInterval
	note := func(span time.Duration) {
		if span > 0 {
			shortest = min(shortest, span)
		}
	}
	for _, step := range steps {
		switch step := step.(type) {
		case *rateLimit:
			note(step.interval)
		case *onChange:
			note(step.refresh)
		}
		if t := translationOf(step); t != nil {
			note(t.cycle)
			for _, in := range t.inputs {
				note(in.timeout)
			}
		}
	}
	return shortest
}
