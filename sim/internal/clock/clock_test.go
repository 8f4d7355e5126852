package clock

import (
	"math/rand/v2"
	"slices"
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

func TestClockAgreesWithASortedList(t *testing.T) {
	type due struct {
		timer int
		at    frame.Time
	}
	c, random := New(1), rand.New(rand.NewPCG(1, 1))
	var want []due
	var timers []*Timer
	for i := range 50 {
		timers = append(timers, c.Timer(func() {
			if got := (due{i, c.Now()}); got != want[0] {
				t.Fatalf("got %v, want %v", got, want[0])
			}
			want = want[1:]
		}))
	}
	for range 20000 {
		next := due{random.IntN(len(timers)), c.Now() + frame.Time(random.IntN(20))}
		timers[next.timer].Set(next.at)
		want = append(slices.DeleteFunc(want, func(d due) bool { return d.timer == next.timer }), next)
		slices.SortStableFunc(want, func(a, b due) int { return int(a.at - b.at) })
		if random.IntN(2) == 0 && !c.Step(frame.Never) {
			t.Fatal("no timer fired")
		}
	}
}
