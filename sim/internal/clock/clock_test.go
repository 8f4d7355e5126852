package clock

import (
	"testing"

	"github.com/fieldgw/fieldgw/frame"
)

func TestTimersFireByTimeAndThenByOrderOfSetting(t *testing.T) {
	c, fired := New(10), ""
	timer := func(name string, at frame.Time) *Timer {
		t := c.Timer(func() { fired += name })
		t.Set(at)
		return t
	}
	timer("d", 30).Hasten(40)
	timer("b", 50).Hasten(20)
	timer("c", 20)
	timer("stopped", 15).Set(frame.Never)
	timer("a", 1)
	timer("later", 101)
	for c.Step(100) {
		fired += " "
	}
	if fired != "a b c d " || c.Now() != 100 {
		t.Errorf("fired %q, and it is %d", fired, c.Now())
	}
}
