package phy

import (
	"math"

	"github.com/fieldgw/fieldgw/drivers/worldfip/internal/wire"
)

// maxFrameEdges is the most edges that a frame has.
const maxFrameEdges = wordHalves * (wire.MaxFrame + 3)

// Measure returns the length of a bit in ticks, from the edges of a line whose rate is not
// known. It is 0 unless they hold a frame with a good FCS.
func Measure(edges []int64) (ticksPerBit float64) {
	const n = len(syncEdges)
	for i := 0; i+n <= len(edges); i++ {
		guess := guessBit(edges[i : i+n])
		if guess == 0 {
			continue
		}
		if better := timeFrames(edges[i:min(len(edges), i+maxFrameEdges)], guess); better > 0 {
			return timeFrames(edges, better)
		}
	}
	return 0
}

// guessBit returns the bit time at which the edges fit syncEdges best, or 0 if they do not.
func guessBit(edges []int64) float64 {
	var x, y, xx, xy float64
	n := float64(len(edges))
	for i, place := range syncEdges {
		at := float64(edges[i] - edges[0])
		x, y, xx, xy = x+place, y+at, xx+place*place, xy+place*at
	}
	half := (n*xy - x*y) / (n*xx - x*x)
	for i, place := range syncEdges {
		if math.Abs(float64(edges[i]-edges[0])-y/n-(place-x/n)*half) >= 0.4*half {
			return 0
		}
	}
	return 2 * half
}

// timeFrames returns the mean bit time of the good frames that are found with a guess at it.
func timeFrames(edges []int64, guess float64) float64 {
	var ticks, bits float64
	d := NewDecoder(guess, func(b *Burst) {
		var f wire.Frame
		if b.Fault == "" && f.Decode(b.Raw) == nil {
			ticks, bits = ticks+float64(b.End-b.Start), bits+8*float64(len(b.Raw)+3)
		}
	})
	for i, at := range edges {
		d.Edge(at, i%2 == 0)
	}
	if d.Cut(0); bits == 0 {
		return 0
	}
	return ticks / bits
}
