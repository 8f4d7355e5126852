package sdk

import (
	"math"
	"math/rand/v2"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

// loadWindow is the time constant over which the loads are smoothed.
const loadWindow = 100 * time.Millisecond

// fuzzyControl is the FuzzyDrop policy of one queue. docs/reference/queues.md gives its rules.
type fuzzyControl struct {
	perFrame float64 // what one frame adds to a load
	random   *rand.Rand

	outward, inward float64 // as shares of the full load
	received        uint64
	observedAt      frame.Time
}

func newFuzzyControl(config QueueConfig, index int) *fuzzyControl {
	return &fuzzyControl{
		perFrame: 1 / (float64(config.FullLoad) * loadWindow.Seconds()),
		random:   rand.New(rand.NewPCG(config.seed, uint64(index))),
	}
}

// observe notes one arriving frame, and how many the port has received in all.
func (c *fuzzyControl) observe(now frame.Time, received uint64) {
	windows := float64(now.Sub(c.observedAt)) / float64(loadWindow)
	kept, spread := 1.0, 1.0
	if windows > 0 {
		// The received frames are taken to have come evenly since the last look.
		kept = math.Exp(-windows)
		spread = (1 - kept) / windows
	}
	c.outward = c.outward*kept + c.perFrame
	c.inward = c.inward*kept + float64(received-c.received)*c.perFrame*spread
	c.received, c.observedAt = received, now
}

// drops decides on a frame that finds the queue filled to that share. It spares
// acknowledged messages, empty ones (probes and replies), and states, of which only
// the newest waits anyway.
func (c *fuzzyControl) drops(f *frame.Frame, fill float64) bool {
	if fill <= 0.5 || f.Flags&(frame.Confirmed|frame.State) != 0 || len(f.Data) == 0 {
		return false // up to half full, no rule concludes high
	}
	return c.random.Float64() < 2*pressure(fill, delayIndex(c.outward, c.inward))-1
}

// Every variable runs from 0 to 1 and has these terms: triangles around 0, 0.5 and 1.
const (
	low = iota
	normal
	high
)

// delayIndex estimates from the two loads how slow the port is. Both sides of the
// original bridge have the same rules and inputs, so one evaluation serves for both.
func delayIndex(outward, inward float64) float64 {
	line := infer(meanRule, outward, inward)
	hold := infer(onlyHighRule, outward, inward)
	side := infer(meanRule, hold, line, hold) // the wait for the line equals hold
	return infer(meanRule, side, side)
}

func pressure(fill, delay float64) float64 { return infer(pressureRule, fill, delay) }

// terms holds one term for each of a block's inputs.
type terms struct {
	of    [3]int
	count int
}

// meanRule concludes the mean of the terms, rounded up.
func meanRule(t terms) int { return (t.of[0] + t.of[1] + t.of[2] + t.count - 1) / t.count }

func onlyHighRule(t terms) int {
	if meanRule(t) == high {
		return high
	}
	return low
}

func pressureRule(t terms) int {
	return [3][3]int{
		low:    {low, low, low},
		normal: {low, low, normal},
		high:   {normal, high, high},
	}[t.of[0]][t.of[1]]
}

// infer returns the mean of the rules' conclusions, each weighted by the product of
// its memberships. An input belongs to two neighbouring terms at most, with
// memberships that add up to 1, so only those combinations are tried.
func infer(rule func(terms) int, inputs ...float64) (output float64) {
	for upper := range 1 << len(inputs) {
		t, weight := terms{count: len(inputs)}, 1.0
		for i, x := range inputs {
			x = 2 * min(x, 1)
			t.of[i] = min(int(x), normal) + upper>>i&1
			weight *= 1 - math.Abs(x-float64(t.of[i]))
		}
		output += weight * float64(rule(t)) / 2
	}
	return output
}
