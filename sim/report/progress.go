package report

import (
	"fmt"
	"io"
	"time"
)

// Progress returns a function for sim.Options that writes a line now and then. A short
// run writes none, and the lines of a long one grow rarer.
func Progress(w io.Writer, now func() time.Time) func(done float64) {
	const shortest, longest = 2 * time.Second, time.Minute
	start := now()
	next := shortest
	return func(done float64) {
		elapsed := now().Sub(start)
		if elapsed < next || done <= 0 || done >= 1 {
			return
		}
		next = elapsed + min(max(elapsed/4, shortest), longest)
		left := time.Duration(float64(elapsed) * (1 - done) / done)
		fmt.Fprintf(w, "simulated %.0f%%, about %v to go\n", 100*done, max(left.Round(time.Second), time.Second))
	}
}
