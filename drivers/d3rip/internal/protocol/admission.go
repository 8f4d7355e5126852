package protocol

import (
	"fmt"
	"math"
)

const (
	// MaxLoad is the share of the slots that requests may claim. The rest carries
	// beacons, rollbacks and the link's own messages.
	MaxLoad = 0.7
	// maxHorizon keeps the test quick when the load nearly fills the mask.
	maxHorizon = 1 << 18
	rounding   = 1e-9
)

// Load returns the share of the slots that requests claim at worst.
func (c *Config) Load() (load float64) {
	for _, t := range c.Tasks {
		load += 1 / float64(t.Eligible)
	}
	return load
}

// Admit applies the processor-demand test for earliest-deadline-first scheduling. A
// configuration that passes misses no deadline without a fault. A carried request
// counts as a periodic one, because its channel has one in the queue at most.
func (c *Config) Admit() error {
	load, supply := c.Load(), c.leastSupply()
	cycle := len(supply) - 1
	share := float64(supply[cycle]) / float64(cycle)
	if load > MaxLoad+rounding {
		return fmt.Errorf("the channels claim %.1f%% of the slots, and at most %.0f%% may be real-time; lengthen a period or shorten the slot",
			100*load, 100*MaxLoad)
	}
	if len(c.Tasks) == 0 {
		return nil
	}
	horizon := float64(len(c.Tasks)+cycle) / (share - load)
	if share <= load || horizon > maxHorizon {
		return fmt.Errorf("the channels claim %.1f%% of the slots, and the mask leaves them %.1f%%; they must claim less", 100*load, 100*share)
	}
	last := int(math.Ceil(horizon))
	for _, t := range c.Tasks {
		last = max(last, int(t.Window()))
	}
	due := make([]int, last+1)
	for _, t := range c.Tasks {
		for n := int(t.Window()); n <= last; n += int(t.Eligible) {
			due[n]++
		}
	}
	for n, demand := 1, 0; n <= last; n++ {
		demand += due[n]
		if offered := n/cycle*supply[cycle] + supply[n%cycle]; demand > offered {
			return fmt.Errorf("%d requests can fall due within %d slots, of which %d can serve them; widen the narrowest windows", demand, n, offered)
		}
	}
	return nil
}

// leastSupply returns, for n up to the mask's length, the fewest real-time slots
// among any n in a row.
func (c *Config) leastSupply() []int {
	cycle := max(1, len(c.Mask))
	least := make([]int, cycle+1)
	for start := range cycle {
		for n, count := 1, 0; n <= cycle; n++ {
			count += int(bit(c.mayBeRealTime(int64(start + n))))
			if start == 0 || count < least[n] {
				least[n] = count
			}
		}
	}
	return least
}

// LongestGap returns a number of slots within which every node has a turn in the
// rotation, however the requests fall. It gives up above MaxRewind.
func (c *Config) LongestGap() int {
	turns := 0
	lastTurn := map[uint8]int{}
	for i := range 2 * len(c.Rotation) {
		node := c.Rotation[i%len(c.Rotation)]
		if before, ok := lastTurn[node]; ok {
			turns = max(turns, i-before)
		}
		lastTurn[node] = i
	}
	n := turns
	for ; n <= MaxRewind; n++ {
		claimed := 0
		for _, t := range c.Tasks {
			claimed += (n+int(t.Window())-2)/int(t.Eligible) + 1
		}
		if n-claimed >= turns {
			break
		}
	}
	return n
}
