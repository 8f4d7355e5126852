// Package stats sums up any number of delays in bounded memory.
package stats

import (
	"math"
	"math/bits"
	"time"
)

// Each doubling is cut into 2^fineBits buckets, so a quantile is at most 0.8 % high.
const (
	fineBits = 7
	fine     = 1 << fineBits
)

// Delays is empty as its zero value. All but its quantiles are exact.
type Delays struct {
	Count    uint64
	Min, Max time.Duration

	mean, squares float64 // Welford's running sums
	octaves       [64 - fineBits]*[fine]uint64
}

// Add counts one delay.
func (d *Delays) Add(delay time.Duration) {
	if d.Count++; d.Count == 1 {
		d.Min = delay
	}
	d.Min, d.Max = min(d.Min, delay), max(d.Max, delay)
	off := float64(delay) - d.mean
	d.mean += off / float64(d.Count)
	d.squares += off * (float64(delay) - d.mean)

	octave := max(bits.Len64(uint64(delay))-fineBits, 0)
	if d.octaves[octave] == nil {
		d.octaves[octave] = new([fine]uint64)
	}
	d.octaves[octave][delay>>max(octave-1, 0)%fine]++
}

// Mean returns the average.
func (d *Delays) Mean() time.Duration { return time.Duration(math.Round(d.mean)) }

// Deviation returns the standard deviation.
func (d *Delays) Deviation() time.Duration {
	return time.Duration(math.Sqrt(d.squares / float64(max(d.Count, 1))))
}

// Quantile returns a delay that the share q (0 to 1) of all stay within.
func (d *Delays) Quantile(q float64) time.Duration {
	wanted, seen := max(uint64(math.Ceil(q*float64(d.Count))), 1), uint64(0)
	for octave, buckets := range d.octaves {
		if buckets == nil {
			continue
		}
		for i, n := range buckets {
			if seen += n; seen < wanted {
				continue
			} else if octave == 0 {
				return time.Duration(i)
			}
			return min(time.Duration(fine+i+1)<<(octave-1)-1, d.Max)
		}
	}
	return 0
}

// Merge adds all that other has seen.
func (d *Delays) Merge(other *Delays) {
	if other.Count == 0 {
		return
	} else if d.Count == 0 {
		d.Min = other.Min
	}
	d.Min, d.Max = min(d.Min, other.Min), max(d.Max, other.Max)
	off, weight := other.mean-d.mean, float64(other.Count)/float64(d.Count+other.Count)
	d.squares += other.squares + off*off*weight*float64(d.Count)
	d.mean += off * weight
	d.Count += other.Count
	for octave, buckets := range other.octaves {
		if buckets == nil {
			continue
		} else if d.octaves[octave] == nil {
			d.octaves[octave] = new([fine]uint64)
		}
		for i, n := range buckets {
			d.octaves[octave][i] += n
		}
	}
}
