package due

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/fieldgw/fieldgw/frame"
)

func TestListAgreesWithAScan(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var list List
	times := slices.Repeat([]frame.Time{frame.Never}, 50)
	for range 20000 {
		at, earliest := frame.Time(random.IntN(100)), slices.Min(times)
		if list.Next() != earliest {
			t.Fatalf("next is %d, want %d", list.Next(), earliest)
		}
		if number := random.IntN(len(times)); random.IntN(5) < 3 {
			list.By(number, at)
			times[number] = min(times[number], at)
		} else if number, ok := list.Pop(at); ok != (earliest <= at) || ok && number != slices.Index(times, earliest) {
			t.Fatalf("at %d got %d, %v of %v", at, number, ok, times)
		} else if ok {
			times[number] = frame.Never
		}
	}
}
