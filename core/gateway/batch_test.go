package gateway

import (
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/plugin/pipe"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

func TestWhatWaitsInTheCore(t *testing.T) {
	const ms = time.Millisecond
	for name, c := range map[string]struct {
		delay, sinceLast, life, wait time.Duration
		quality                      string
		then                         func(*wire)
	}{
		"a dense value":         {delay: 10 * ms, sinceLast: ms, life: time.Second, wait: 4 * ms},
		"a lone value":          {delay: 10 * ms, sinceLast: 5 * ms, life: time.Second},
		"a port without delay":  {sinceLast: ms, life: time.Second},
		"a short life":          {delay: 10 * ms, sinceLast: ms, life: 40 * ms, wait: ms},
		"a bad value":           {delay: 10 * ms, sinceLast: ms, life: time.Second, quality: ",quality=bad"},
		"a safe value":          {delay: 10 * ms, sinceLast: ms, life: time.Second, quality: ",quality=substitute"},
		"a loss of control":     {delay: 10 * ms, sinceLast: ms, life: time.Second, then: func(w *wire) { w.end.Withdraw(1) }},
		"a port that is closed": {delay: 10 * ms, sinceLast: ms, life: time.Second, then: func(w *wire) { w.finishing = true }},
	} {
		l := &loop{now: frame.Time(time.Hour)}
		w := &wire{loop: l, batch: gathering{to: &sdk.PortInfo{BatchMicros: int(c.delay.Microseconds())}, sentAt: l.now.Add(-c.sinceLast)}}
		w.end, _ = pipe.Joined()
		l.wires = []*wire{w}
		f := sdktest.Frame(t, "values:a.b=1"+c.quality)
		f.Deadline = l.now.Add(c.life)
		if l.Send(0, &f); c.then != nil {
			c.then(w)
		}
		var waited time.Duration
		for ; w.holdsBatch() && waited < time.Second; waited += ms {
			l.now = l.now.Add(ms)
		}
		if waited != c.wait {
			t.Errorf("%s waited %v, want %v", name, waited, c.wait)
		}
	}
}
