package campaign

import (
	"encoding/binary"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

// flow is numbered frames from one place to another, as seen from outside the gateways.
type flow struct {
	sentAt   []frame.Time
	arrivals []arrival
}

type arrival struct {
	number int
	at     frame.Time
}

func (f *flow) arrive(got *frame.Frame, at frame.Time) {
	f.arrivals = append(f.arrivals, arrival{int(binary.BigEndian.Uint64(got.Data)), at})
}

type outcome struct {
	sent, delivered     int
	median, p99, oldest time.Duration
}

func (o outcome) missing() int { return o.sent - o.delivered }

func (o outcome) String() string {
	const shown = 100 * time.Microsecond
	return fmt.Sprintf("%d sent, %d delivered, age p50 %v, p99 %v, max %v", o.sent, o.delivered, o.median.Round(shown), o.p99.Round(shown), o.oldest.Round(shown))
}

// outcome fails the test if a frame was doubled or out of order.
func (f *flow) outcome(t *testing.T) outcome {
	t.Helper()
	o, last := outcome{sent: len(f.sentAt), delivered: len(f.arrivals)}, -1
	var ages []time.Duration
	for _, a := range f.arrivals {
		if a.number <= last || a.number >= o.sent {
			t.Fatalf("frame %d of %d arrived after frame %d", a.number, o.sent, last)
		}
		last, ages = a.number, append(ages, a.at.Sub(f.sentAt[a.number]))
	}
	if slices.Sort(ages); len(ages) > 0 {
		o.median, o.p99, o.oldest = ages[len(ages)/2], ages[len(ages)*99/100], ages[len(ages)-1]
	}
	return o
}

// resumed returns how long after a moment the first frame arrived that was sent after it.
func (f *flow) resumed(since frame.Time) time.Duration {
	first, _ := slices.BinarySearch(f.sentAt, since)
	i, _ := slices.BinarySearchFunc(f.arrivals, first, func(a arrival, number int) int { return a.number - number })
	if i == len(f.arrivals) {
		return frame.Never.Sub(since)
	}
	return f.arrivals[i].at.Sub(since)
}
