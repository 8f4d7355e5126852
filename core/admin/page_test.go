package admin

import (
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/core/router"
	"github.com/fieldgw/fieldgw/sdk"
)

// statusAt is that of a gateway which takes 100 frames a second at a. A route drops 10 of them,
// and of the rest port b drops 5, replaces 20, and sends 65 after 1 ms.
func statusAt(seconds uint64) *gateway.Status {
	a, b := gateway.PortStatus{Name: "a"}, gateway.PortStatus{Name: "b"}
	byRoute := sdk.Counts{"too_short": 10 * seconds}
	a.In.Frames, a.In.Dropped = 100*seconds, byRoute
	b.Out.Sent, b.Out.Dropped = 65*seconds, sdk.Counts{"queue_full": 5 * seconds, "superseded": 20 * seconds}
	for range b.Out.Sent {
		b.Out.Delay.Observe(time.Millisecond)
	}
	route := router.RuleStatus{Name: "r", From: []string{"a"}, To: []string{"b"}, Fates: router.Fates{Dropped: byRoute}}
	return &gateway.Status{UptimeSeconds: float64(seconds), Ports: []gateway.PortStatus{a, b}, Routes: []router.RuleStatus{route}}
}

func TestThePlotsAndTheTableCountEachLossOnceFromTheFirstSecond(t *testing.T) {
	var h history
	for seconds := uint64(1); seconds <= keptSamples+5; seconds++ {
		h.add(statusAt(seconds), time.Time{})
		points := h.of("")
		if want := (point{Uptime: float32(seconds), In: 100, Sent: 65, Lost: 15, Mean: 1000, P99: 1000}); points[len(points)-1] != want || len(points) != min(int(seconds), keptSamples) {
			t.Fatalf("after %d s there are %d points, and the last is %+v", seconds, len(points), points[len(points)-1])
		}
		s, _ := h.latest(nil)
		rates := map[string]float64{}
		for _, row := range s.stopRows() {
			rates[row.Fate+" "+row.Reason] += row.Rate
		}
		if len(rates) != 3 || rates["dropped too_short"] != 10 || rates["dropped queue_full"] != 5 || rates["replaced superseded"] != 20 {
			t.Fatalf("after %d s the table has %v", seconds, rates)
		}
	}
	if a, b := h.of("a")[0], h.of("b")[0]; a.Lost != 10 || b.Lost != 15 {
		t.Errorf("the ports lose %v and %v", a.Lost, b.Lost)
	}
}
