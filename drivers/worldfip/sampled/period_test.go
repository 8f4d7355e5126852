package sampled

import (
	"testing"
	"time"
)

func TestPeriod(t *testing.T) {
	const ms = time.Millisecond
	for want, intervals := range map[time.Duration][]time.Duration{
		100 * ms: {107 * ms, 93 * ms, 107 * ms}, // the scan moves within its microcycle
		35 * ms:  {35 * ms, 35 * ms},
		20 * ms:  {20 * ms, 20 * ms, 20 * ms, 20 * ms, 40 * ms, 20 * ms, 20 * ms, 20 * ms, 20 * ms, 20 * ms},
		0:        {5 * ms, 130 * ms, 40 * ms},
	} {
		if got := period(intervals); got != want {
			t.Errorf("%v: %v, want %v", intervals, got, want)
		}
	}
}
