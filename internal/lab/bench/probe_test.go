package bench

import (
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

// flawedPath loses the frames whose numbers end in 3, and repeats those that end in 7.
type flawedPath struct {
	waiting        []uint32
	lost, repeated []uint32
}

func (p *flawedPath) Send(first uint32, count int) error {
	for n := first; n < first+uint32(count); n++ {
		switch n % 10 {
		case 3:
			p.lost = append(p.lost, n)
		case 7:
			p.waiting, p.repeated = append(p.waiting, n, n), append(p.repeated, n)
		default:
			p.waiting = append(p.waiting, n)
		}
	}
	return nil
}

func (p *flawedPath) Receive(_ frame.Time, got func(uint32)) error {
	for _, n := range p.waiting {
		got(n)
	}
	p.waiting = p.waiting[:0]
	return nil
}

func (*flawedPath) Close() {}

func TestTheProbeCountsLossAndRepeats(t *testing.T) {
	for _, load := range []Load{{InFlight: 64}, {Rate: 100_000, Burst: 20}} {
		path := &flawedPath{}
		probe := Probe{Path: path}
		result, err := probe.Measure(t.Context(), load, 10*time.Millisecond)
		measured := func(numbers []uint32) (count int) {
			for _, n := range numbers {
				if n >= probe.next-uint32(result.Sent) {
					count++
				}
			}
			return count
		}
		if err != nil || result.Lost == 0 || result.Lost != measured(path.lost) || result.Disordered != measured(path.repeated) {
			t.Errorf("%+v: %+v (%v), want %d lost and %d repeated", load, result, err, measured(path.lost), measured(path.repeated))
		}
	}
}
