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
	times := slices.Repeat([]frame.Time{frame.Never}, 5*blockSize+7)
	for now := range frame.Time(50000) {
		earliest := slices.Min(times)
		if list.Next() > earliest {
			t.Fatalf("next is %d, which is after %d", list.Next(), earliest)
		}
		if number := random.IntN(len(times)); random.IntN(5) < 3 {
			if times[number] = now + frame.Time(random.IntN(1000)-10); random.IntN(10) == 0 {
				times[number] = frame.Never
			}
			list.Set(number, times[number])
		} else if number, ok := list.Pop(now); ok != (earliest <= now) || ok && times[number] > now || !ok && list.Next() <= now {
			t.Fatalf("at %d got %d, %v of %v", now, number, ok, times)
		} else if ok {
			times[number] = frame.Never
		}
	}
}

// Each early time would wake a process for nothing.
func TestDeadlinesThatMoveOnCauseOneLookForAll(t *testing.T) {
	const numbers, timeout, rounds = 10000, 30000, 20
	var list List
	looks := 0
	for now := range frame.Time(numbers * rounds) {
		list.Set(int(now*7919%numbers), now+timeout)
		if list.Next() <= now {
			looks++
		}
		if number, ok := list.Pop(now); ok {
			t.Fatalf("%d came up at %d", number, now)
		}
	}
	if most := numbers * rounds / (timeout - numbers); looks == 0 || looks > most {
		t.Errorf("%d looks, want 1 to %d", looks, most)
	}
}
