package link

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/testkit/faultnet"
)

func TestCleanLinkAddsNoDelayAndFewMessages(t *testing.T) {
	for _, options := range []string{"", "insecure = true"} {
		p := newPair(t, 1, options)
		const frames = 2000
		p.send(frames, ms, time.Second)
		p.Run(time.Second)
		p.wantAll()
		a, b := p.a.Status(), p.b.Status()
		if p.oldest != 5*ms || a.Peers[0].Counters["resent"] != 0 || len(a.RxDropped)+len(b.RxDropped) != 0 {
			t.Errorf("slowest frame %v; a %+v; b %+v", p.oldest, a, b)
		}
		if extra := p.a.Written + p.b.Written - frames; extra > frames/10 {
			t.Errorf("%d messages besides those of %d frames", extra, frames)
		}
		if extra := p.a.Polls + p.b.Polls - 2*frames; extra > frames/5 {
			t.Errorf("%d wake-ups besides those of %d frames", extra, frames)
		}
		if trip := a.Peers[0].RoundTripMicros; trip < 10_000 || trip > 10_300 {
			t.Errorf("round trip %d µs, want 10 ms", trip)
		}
	}
}

func TestRepairsRandomFaults(t *testing.T) {
	for seed := range uint64(4) {
		p := newPair(t, seed, []string{"", "insecure = true"}[seed%2])
		p.Faults = faultnet.Faults{Loss: 0.1, Duplicate: 0.05, Damage: 0.02, Delay: 3 * ms, Jitter: 4 * ms}
		p.send(3000, ms/2, 200*ms)
		p.Run(time.Second)
		p.wantAll()
		for _, name := range []string{"messages_lost", "duplicates", "reordered"} {
			if p.b.Status().Peers[0].Counters[name] == 0 {
				t.Errorf("no %s counted", name)
			}
		}
	}
}

func TestRepairsTheEndOfABurst(t *testing.T) {
	p, losses := newPair(t, 1, ""), 5
	p.send(10, 0, 200*ms)
	p.lose(func(h header) bool {
		if h.lane == 0 {
			losses--
		}
		return h.lane == 0 && losses >= 0
	})
	p.send(1, time.Second, 200*ms)
	p.wantAll()
}

func TestRepairsQuicklyAfterAStall(t *testing.T) {
	p := newPair(t, 1, "")
	p.send(10, 30*ms, 200*ms)
	p.b.Frozen = true
	p.send(1, 4*time.Second, time.Minute)
	p.b.Frozen = false
	p.Run(time.Second)
	p.lose(func(header) bool { return true })
	p.send(1, ms, 200*ms)
	p.Tap = nil
	p.Run(time.Second)
	p.wantAll()
}

func TestLostFrameHoldsUpNothing(t *testing.T) {
	p := newPair(t, 1, "")
	p.lose(func(h header) bool { return true })
	p.send(1, 0, time.Second)
	p.Tap = nil
	p.send(1, 0, 40*ms) // it could not wait for the first one's repair
	p.lose(func(h header) bool { return true })
	p.Run(100 * ms)
	p.Tap = nil
	p.Run(2 * time.Second)
	if !slices.Equal(p.got, []uint32{1}) || p.oldest > 30*ms {
		t.Errorf("got %v after %v", p.got, p.oldest)
	}
	p.wantBalance()
}

func TestWithoutRepairLossIsCounted(t *testing.T) {
	p := newPair(t, 1, "repair = false")
	p.Faults.Loss = 0.1
	p.send(1000, ms, 200*ms)
	p.Faults.Loss = 1
	p.send(3, ms, 200*ms)
	p.Faults.Loss = 0
	p.Run(time.Second)
	p.wantOrder()
	p.wantBalance()
	if n := len(p.got); n < 850 || n > 950 || p.oldest != 5*ms || p.b.Written > 100 {
		t.Errorf("%d frames arrived, the slowest after %v, and b sent %d messages", n, p.oldest, p.b.Written)
	}
}

func TestHeartbeatMayOvertakeFrames(t *testing.T) {
	for _, options := range []string{"", "repair = false"} {
		p := newPair(t, 1, options)
		p.Tap = func(d faultnet.Datagram) *faultnet.Faults {
			if h, _ := readHeader(d.Data); h.lane == 0 {
				return &faultnet.Faults{Delay: 500 * ms}
			}
			return nil
		}
		p.send(300, 10*ms, time.Second)
		p.Run(time.Second)
		p.wantAll()
	}
}

func TestOneClassDoesNotHoldUpAnother(t *testing.T) {
	p := newPair(t, 1, "")
	p.lose(func(h header) bool { return h.lane == 0 })
	p.sendOne(0, time.Second)
	for range 2 * replaySpan {
		p.sendOne(1, time.Second)
		p.Run(ms / 10)
	}
	if p.Run(5 * ms); len(p.got) != 2*replaySpan || p.oldest != 5*ms {
		t.Fatalf("%d urgent frames, the slowest after %v", len(p.got), p.oldest)
	}
	p.Tap = nil
	if p.Run(time.Second); p.got[len(p.got)-1] != 0 {
		t.Error("the other class was not repaired")
	}
}

func TestSmallGrants(t *testing.T) {
	p := newPair(t, 1, "budget = 130\nperiod = '10ms'")
	p.send(300, 5*ms, time.Second)
	if resent := p.a.Status().Peers[0].Counters["resent"]; resent > 0 {
		t.Errorf("waiting for grants made it send %d frames again", resent)
	}
	p.Faults.Loss = 0.1
	p.send(1000, 5*ms, time.Second)
	p.Run(2 * time.Second)
	p.wantAll()
}

func TestSaturatedCarrierStillDelivers(t *testing.T) {
	p := newPair(t, 1, "budget = 130\nperiod = '10ms'")
	p.send(3000, ms, 200*ms)
	p.Run(time.Second)
	if p.wantBalance(); len(p.got) < 900 || p.b.Status().RxDropped[dropStale] > 10 {
		t.Errorf("300 grants delivered %d frames, and %v", len(p.got), p.b.Status().RxDropped)
	}
}

func TestFullWindowPushesBack(t *testing.T) {
	p := newPair(t, 1, "queue_size = 100000\nreserved = true")
	p.Faults.Loss = 0.05
	for range 3 * window {
		p.sendOne(0, 5*time.Second)
	}
	if p.Run(0); p.a.Status().Sent != window {
		t.Errorf("%d frames are under way", p.a.Status().Sent)
	}
	p.Run(5 * time.Second)
	p.wantAll()
}

func TestSequenceNumbersWrap(t *testing.T) {
	p := &pair{Net: faultnet.New(t, 1), t: t}
	a, b := configure(t, "a", "b", "insecure = true"), configure(t, "b", "a", "insecure = true")
	p.a, p.b = p.Add(a), p.Add(b)
	p.b.OnFrame = func(f *frame.Frame) { p.got = append(p.got, f.ID) }
	p.Connect()
	const start = math.MaxUint32 - 100
	out, in := &a.Plan.(*bare).link.peers[0].stream(0).out, &b.Plan.(*bare).link.peers[0].stream(0).in
	out.floor, out.next, out.acked, out.settled, out.rideFrom, in.expected, in.end = start, start, start, start, start, start, start
	p.Faults = faultnet.Faults{Loss: 0.2, Delay: ms, Jitter: 5 * ms}
	p.send(500, ms/4, time.Second)
	p.Run(time.Second)
	p.wantAll()
}

// Whatever the network does, no frame is late, doubled or out of order, the counters add
// up, and the link works again afterwards.
func TestPromisesHoldInAnyWeather(t *testing.T) {
	for seed := range uint64(60) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 1))
			p := newPair(t, seed, []string{"", "insecure = true", "repair = false", "budget = 150\nperiod = '2ms'"}[seed%4])
			var maxAges []time.Duration
			deliver := p.b.OnFrame
			p.b.OnFrame = func(f *frame.Frame) {
				if left := p.sentAt[f.ID] + maxAges[f.ID] - p.Elapsed(); f.Deadline.Sub(p.b.Now()) > left || left < 0 {
					t.Fatalf("frame %d has %v left, and was given %v", f.ID, left, f.Deadline.Sub(p.b.Now()))
				}
				deliver(f)
			}
			upTo := func(d time.Duration) time.Duration { return time.Duration(random.Int64N(int64(d>>random.IntN(8)) + 1)) }
			for range 12 {
				p.Faults = faultnet.Faults{Loss: random.Float64() * random.Float64() * 1.5, Duplicate: 0.1, Damage: 0.02, Delay: upTo(time.Second), Jitter: upTo(500 * ms)}
				p.a.Frozen, p.b.Frozen = random.IntN(10) == 0, random.IntN(10) == 0
				for range 60 {
					maxAges = append(maxAges, upTo(2*time.Second))
					p.send(1, upTo(100*ms), maxAges[len(maxAges)-1])
				}
			}
			p.Faults, p.a.Frozen, p.b.Frozen = faultnet.Faults{Delay: ms}, false, false
			p.Run(4 * time.Second)
			maxAges = append(maxAges, 50*ms)
			if p.send(1, 50*ms, 50*ms); int(p.got[len(p.got)-1]) != len(p.sentAt)-1 {
				t.Error("the link did not recover")
			}
			p.wantOrder()
			p.wantBalance()
		})
	}
}
