package inbox

import (
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

func TestSettingTheDateNeverMakesADatagramYounger(t *testing.T) {
	const s, date = int64(time.Second), int64(1_700_000_000 * time.Second)
	empty := instant{mono: frame.Time(100 * s), wall: date}
	for _, step := range []int64{0, s, -s, 3 * s, -3 * s, 3600 * s, -3600 * s} {
		now := instant{mono: frame.Time(110 * s), wall: date + 10*s + step}
		for _, stamp := range []int64{date + 4*s, date + 4*s + step} { // stamped before or after the step
			at := arrival(stamp, empty, now)
			if exact := step == 0 || max(step, -step) > 10*s; at > frame.Time(104*s) || at < empty.mono || exact && at != frame.Time(104*s) {
				t.Errorf("step %v: arrived at 104s, dated %v", time.Duration(step), time.Duration(at))
			}
		}
	}
}

func TestTheClocksArePairedAnewAfterAPause(t *testing.T) {
	now := frame.Now()
	c := clocks{paired: instant{mono: now, wall: 1}} // as if the date had been set since
	if got := c.at(now + 5); got != (instant{now + 5, 6}) {
		t.Errorf("a moment later: %v", got)
	}
	if got := c.at(now.Add(pairingLasts)); got.wall < time.Now().Add(-time.Hour).UnixNano() {
		t.Errorf("after a pause the date is still %v", time.Unix(0, got.wall))
	}
}
