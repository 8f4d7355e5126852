package protocol

import (
	"crypto/sha256"
	"flag"
	"math/rand/v2"
	"strings"
	"testing"
)

var long = flag.Bool("long", false, "explore the larger cases too, and make more seeded runs")

func task(node uint8, kind Kind, eligible, window uint16) Task {
	return Task{Request: Request{node, 1, kind, eligible, eligible + window}}
}

func segment(nodes int, tasks ...Task) *Config {
	c := &Config{Nodes: nodes, Tasks: tasks}
	for id := range nodes {
		c.Rotation = append(c.Rotation, uint8(id+1))
	}
	c.Rewind = c.LongestGap()
	return c
}

func (c *Config) with(change func(*Config)) *Config {
	change(c)
	c.Rewind = c.LongestGap()
	return c
}

func asReport(c *Config) { c.StrictSilence, c.Replay = true, true }

// everyChoice runs play once for every sequence of answers that it can be given.
func everyChoice(play func(chooser)) {
	var answers, limits []int
	for {
		asked := 0
		play(func(options int) int {
			if asked++; asked > len(answers) {
				answers, limits = append(answers, 0), append(limits, options)
			}
			return answers[asked-1]
		})
		for len(answers) > 0 && answers[len(answers)-1] == limits[len(answers)-1]-1 {
			answers, limits = answers[:len(answers)-1], limits[:len(answers)-1]
		}
		if len(answers) == 0 {
			return
		}
		answers[len(answers)-1]++
	}
}

// explore visits every world that can be reached, with any fault in any slot in which
// the one before has been repaired, and returns the first violation.
func explore(c *Config, period int64) (worlds int, longest [faults]int, violation error) {
	first := newWorld(c, 1<<32-20) // the slot number on the wire wraps on the way
	seen := map[[sha256.Size]byte]bool{}
	for open := []*world{first}; len(open) > 0 && violation == nil; {
		from := open[len(open)-1]
		open = open[:len(open)-1]
		everyChoice(func(choose chooser) {
			strike := fault(choose(int(faults)))
			if violation != nil || !from.mayStrike(strike) {
				return
			}
			w := from.clone()
			violation = w.step(choose, strike)
			if key := sha256.Sum256([]byte(w.key(period))); !seen[key] {
				seen[key] = true
				open = append(open, w)
			}
		})
	}
	return len(seen), *first.longest, violation
}

func TestEveryFaultInEverySlot(t *testing.T) {
	for _, c := range []struct {
		name   string
		config *Config
		period int64
		long   bool
	}{
		{name: "standing", period: 12, config: segment(3, task(1, Standing, 4, 2), task(2, Standing, 6, 2))},
		{name: "masked", period: 4, config: segment(3, task(3, Standing, 4, 2)).with(func(c *Config) { c.Mask = []bool{false, true} })},
		{name: "once", period: 1, config: segment(3, task(2, Once, 3, 1))},
		{name: "wait", period: 1, config: segment(3, task(3, Wait, 3, 1))},
		{name: "report", period: 1, config: segment(3, task(1, Wait, 3, 1)).with(asReport)},
		{name: "standing and once", period: 4, config: segment(3, task(1, Standing, 4, 2), task(2, Once, 4, 2))},
		{name: "two waits", period: 1, long: true, config: segment(3, task(1, Wait, 4, 2), task(3, Wait, 4, 2))},
	} {
		if c.long && !*long {
			continue
		}
		t.Run(c.name, func(t *testing.T) {
			if err := c.config.Admit(); err != nil {
				t.Fatal(err)
			}
			worlds, longest, err := explore(c.config, c.period)
			t.Logf("%d states; rewind %d; slowest repairs by fault %v", worlds, c.config.Rewind, longest[1:])
			if err != nil {
				t.Fatal(err)
			}
		})
	}
}

// The search must be able to fail.
func TestSearchFindsBrokenSegments(t *testing.T) {
	tight := segment(3, task(1, Standing, 6, 1), task(2, Standing, 6, 1))
	hasty := segment(3, task(1, Standing, 4, 2))
	hasty.Rewind = 1
	for name, c := range map[string]*Config{"P11": tight, "P10": hasty} {
		if _, _, err := explore(c, 12); err == nil || !strings.HasPrefix(err.Error(), name) {
			t.Errorf("found %v, want a violation of %s", err, name)
		}
	}
}

func randomSegment(random *rand.Rand) *Config {
	for {
		c := segment(2 + random.IntN(7))
		for range random.IntN(3) {
			c.Rotation = append(c.Rotation, uint8(1+random.IntN(c.Nodes)))
		}
		for i := range 1 + random.IntN(10) {
			t := task(uint8(1+random.IntN(c.Nodes)), Kind(random.IntN(3)), uint16(2+random.IntN(40)), uint16(1+random.IntN(20)))
			t.Channel, t.Offset = uint8(i+1), uint16(random.IntN(int(t.Eligible)))
			c.Tasks = append(c.Tasks, t)
		}
		if random.IntN(4) == 0 {
			c.Mask = []bool{true, false, true, random.IntN(2) == 0}
		}
		if random.IntN(4) == 0 && len(c.Mask) == 0 {
			asReport(c)
		}
		if c.Admit() == nil {
			c.Rewind = c.LongestGap()
			return c
		}
	}
}

func TestSeededRunsOfLargerSegments(t *testing.T) {
	runs, struck := uint64(150), 0
	if *long {
		runs = 5000
	}
	for seed := range runs {
		random := rand.New(rand.NewPCG(seed, 0))
		w := newWorld(randomSegment(random), random.Int64N(1<<40))
		for slot := range 600 {
			strike := noFault
			if slot == 500 {
				strike = died
			} else if slot > 100 && random.IntN(8) == 0 {
				strike = fault(random.IntN(int(died)))
			}
			if !w.mayStrike(strike) {
				strike = noFault
			}
			if strike != noFault {
				struck++
			}
			if err := w.step(random.IntN, strike); err != nil {
				t.Fatalf("seed %d, slot %d, %+v: %v", seed, slot, *w.config, err)
			}
		}
	}
	t.Logf("%d segments, %d faults", runs, struck)
}
