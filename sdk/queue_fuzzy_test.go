package sdk

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

// The values were computed from the rules in docs/reference/queues.md, apart from this code.
func TestFuzzyVectors(t *testing.T) {
	for i, c := range [][2]float64{
		{infer(meanRule, 0.1, 0.1), 0.18}, {infer(onlyHighRule, 0.1, 0.1), 0}, {delayIndex(0.1, 0.1), 0.2952},
		{infer(meanRule, 0.5, 0.5), 0.5}, {infer(onlyHighRule, 0.5, 0.5), 0}, {delayIndex(0.5, 0.5), 0.5},
		{infer(meanRule, 0.8, 0.3), 0.68}, {infer(onlyHighRule, 0.8, 0.3), 0.36},
		{infer(meanRule, 0.36, 0.68, 0.36), 0.5933}, {delayIndex(0.8, 0.3), 0.6692},
		{pressure(0.5, 1), 0.5}, {pressure(0.9, 0.7), 0.84}, {pressure(1, 1), 1},
		{delayIndex(7, 3), 1},
	} {
		if math.Abs(c[0]-c[1]) > 0.00005 {
			t.Errorf("value %d is %v, want %v", i, c[0], c[1])
		}
	}
}

func TestFuzzyDelayNeverFallsAsLoadRises(t *testing.T) {
	const step = 0.02
	for x := 0.0; x <= 1; x += step {
		for y := 0.0; y <= 1; y += step {
			if d := delayIndex(x, y) - 1e-12; delayIndex(x+step, y) < d || delayIndex(x, y+step) < d {
				t.Fatalf("it falls from %v, %v", x, y)
			}
		}
	}
}

func TestFuzzyLoadsFollowTheRates(t *testing.T) {
	c := newFuzzyControl(QueueConfig{FullLoad: 400}, 0)
	for i := range 200 { // 200 frames a second out, 400 in
		c.observe(frame.Time(i)*5*queueTick, uint64(2*i))
	}
	if math.Abs(c.outward-0.5) > 0.02 || math.Abs(c.inward-1) > 0.02 {
		t.Errorf("the loads are %v and %v, want 0.5 and 1", c.outward, c.inward)
	}
}

func TestFuzzyDropsEarlyOnlyWhatMayBeDropped(t *testing.T) {
	for name, c := range map[string]struct {
		frame frame.Frame
		early bool
	}{
		"message":      {frame.Frame{Data: []byte{1}}, true},
		"probe":        {frame.Frame{}, false},
		"acknowledged": {frame.Frame{Flags: frame.Confirmed, Data: []byte{1}}, false},
		"state":        {frame.Frame{Flags: frame.State, Data: []byte{1}}, false},
	} {
		r := newQueueRig(t, 64, "fifo", FuzzyDrop)
		for c.frame.ID = 0; c.frame.ID < 64; c.frame.ID++ {
			r.push(&c.frame, 0)
		}
		if early := r.status.TxDropped["early_drop"]; (early > 0) != c.early || r.Len() <= 32 {
			t.Errorf("%s: %d dropped early and %d waiting", name, early, r.Len())
		}
	}
}

type trial struct {
	lost      float64
	mean, p99 time.Duration
}

// runTrial offers a device that sends 400 frames a second the given share of that, in
// bursts of the given mean size at random times. The port receives as much as it sends.
func runTrial(r queueRig, load float64, burst int) trial {
	const service, frames = frame.Time(time.Second / 400), 100_000
	random := rand.New(rand.NewPCG(1, 1))
	f := frame.Frame{Bus: frame.WorldFIP, Data: make([]byte, 8)}
	var now, freeAt frame.Time
	var waits []time.Duration
	var total time.Duration
	for range frames {
		if random.IntN(burst) == 0 {
			now += frame.Time(random.ExpFloat64() * float64(service) * float64(burst) / load)
		}
		for ; r.Len() > 0 && freeAt <= now; freeAt += service {
			o := r.Take(freeAt)
			waits, total = append(waits, freeAt.Sub(o.Entered)), total+freeAt.Sub(o.Entered)
			o.Sent()
			r.status.Received++
		}
		f.Entered, freeAt = now, max(freeAt, now)
		r.push(&f, now)
	}
	slices.Sort(waits)
	return trial{float64(r.status.TxDropped.Total()) / frames, total / time.Duration(len(waits)), waits[len(waits)*99/100]}
}

func (t trial) String() string {
	return fmt.Sprintf("%.2f | %.1f | %.1f", 100*t.lost, t.mean.Seconds()*1000, t.p99.Seconds()*1000)
}

// With -v, this prints the rows of the table in docs/reference/queues.md.
func TestFuzzyAgainstTailDrop(t *testing.T) {
	for _, burst := range []int{1, 8} {
		for _, load := range []float64{0.5, 0.8, 0.95, 1.1, 1.5} {
			tail := runTrial(newQueueRig(t, 64, "fifo", TailDrop), load, burst)
			fuzzy := runTrial(newQueueRig(t, 64, "fifo", FuzzyDrop), load, burst)
			short := runTrial(newQueueRig(t, 48, "fifo", TailDrop), load, burst)
			t.Logf("| %d | %.2f | %v | %v | %v |", burst, load, tail, fuzzy, short)
			if fuzzy.mean > tail.mean || fuzzy.lost < tail.lost || (load > 1 && fuzzy.mean > tail.mean*8/10) {
				t.Errorf("the fuzzy policy no longer trades loss for delay")
			}
		}
	}
}
