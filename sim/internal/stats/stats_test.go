package stats

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

func TestMergedDelaysAgreeWithASortedList(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	var halves [2]Delays
	var all []time.Duration
	var sum, squares float64
	for i := range 10000 {
		d := time.Duration(math.Exp(random.Float64() * float64(20+i%2*5)))
		halves[i%2].Add(d)
		all, sum, squares = append(all, d), sum+float64(d), squares+float64(d)*float64(d)
	}
	var merged Delays
	merged.Merge(&halves[0])
	merged.Merge(&halves[1])
	slices.Sort(all)
	for _, rank := range []int{1, 1000, 5000, 9900, 10000} {
		got, want := merged.Quantile((float64(rank)-0.5)/10000), all[rank-1]
		if got < want || got > want+want/fine {
			t.Errorf("rank %d: got %v, want %v", rank, got, want)
		}
	}
	mean := sum / 10000
	deviation := math.Sqrt(squares/10000 - mean*mean)
	if merged.Min != all[0] || merged.Max != all[9999] || math.Abs(float64(merged.Mean())-mean) > 2 || math.Abs(float64(merged.Deviation())-deviation) > 2 {
		t.Errorf("got %v to %v, mean %v, deviation %v", merged.Min, merged.Max, merged.Mean(), merged.Deviation())
	}
}
