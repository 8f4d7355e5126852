package wimax

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/drivers/wimax/internal/mac"
)

const narrow = "uplink_bitrate = 4000000\ndownlink_bitrate = 4000000"

// Three subscribers offer three times the cell's capacity as best effort. UGS frames
// still wait no longer than their grant period, and every class keeps its stated bound.
func TestSaturatingBestEffortLeavesGuarantees(t *testing.T) {
	eachDirection(t, func(t *testing.T, d direction) {
		const subscribers, seconds = 3, 3
		c := newCell(t, subscribers, allClasses, narrow)
		var bulk, reserved []*stream
		for i := 1; i <= subscribers; i++ {
			bulk = append(bulk, c.stream(i, d, 0, 500))
			for class := range bestEffort {
				reserved = append(reserved, c.stream(i, d, priorityOf(class), 255))
			}
		}
		onAir := map[time.Duration]int{}
		c.watch(func(p *mac.PDU, sent direction) {
			if peer, _, _ := splitCID(p.CID); sent == d && peer != 0 && !p.Request {
				onAir[c.Elapsed()] += p.Length()
			}
		})
		random, due := rand.New(rand.NewPCG(1, 0)), make([]time.Duration, len(reserved))
		for start := c.Elapsed(); c.Elapsed() < start+seconds*time.Second; c.Run(ms - time.Duration(random.IntN(20_000))) {
			for _, s := range bulk {
				s.send(200 * ms)
			}
			for i, s := range reserved {
				if service := c.plans[s.from].Service(&s.frame); c.Elapsed() >= due[i] {
					if s.send(time.Second); service.Cost > service.Bytes {
						t.Fatalf("a frame does not fit its grant: %+v", service)
					}
					due[i] = c.Elapsed() + service.Period + time.Duration(random.Int64N(int64(2*service.Period)))
				}
			}
		}
		carried := bulk[0].bytes + bulk[1].bytes + bulk[2].bytes
		c.Run(time.Second)
		for _, s := range reserved {
			service := c.plans[s.from].Service(&s.frame)
			if service.Class == "ugs" {
				service.Delay = service.Period + oneWay
			}
			if s.wantAll(); s.worst > service.Delay {
				t.Errorf("%s took %v, and its bound is %v", service.Class, s.worst, service.Delay)
			}
			t.Logf("%s: %d frames, worst %v", service.Class, s.arrived, s.worst)
		}
		capacity := c.plans[0].capacity(d)
		for at, n := range onAir {
			if n > capacity {
				t.Fatalf("%d bytes were sent at %v, and a frame holds %d", n, at, capacity)
			}
		}
		share := float64(carried) / float64(seconds*200*capacity)
		for _, s := range bulk {
			if s.arrived > len(s.sentAt)/2 || s.bytes < carried/4 || share < 0.35 {
				t.Errorf("best effort: %d of %d arrived; all together had %.2f of the capacity", s.arrived, len(s.sentAt), share)
			}
		}
		t.Logf("best effort: payload is %.2f of the capacity, worst %v", share, bulk[0].worst)
	})
}

func TestBestEffortFillsAnIdleCell(t *testing.T) {
	eachDirection(t, func(t *testing.T, d direction) {
		c := newCell(t, 1, "flow.be.class = 'be'", narrow)
		s := c.stream(1, d, 0, 100)
		for range 1000 {
			for range 10 {
				s.send(100 * ms)
			}
			c.Run(ms)
		}
		if share := float64(s.bytes) / 500_000; share < 0.75 {
			t.Errorf("payload is %.2f of the capacity", share)
		}
	})
}

func TestMaxGrantLimitsAFlow(t *testing.T) {
	c := newCell(t, 1, "flow.be.class = 'be'", "flow.be.max_grant = 500")
	s := c.stream(1, uplink, 0, 100)
	for range 2000 {
		s.send(time.Minute)
	}
	if c.Run(time.Second); s.bytes > 200*500 || s.bytes < 200*250 {
		t.Errorf("%d bytes arrived in 200 frames", s.bytes)
	}
}

func TestOverloadedUGSSlipsAndTakesNoMore(t *testing.T) {
	c := newCell(t, 1, allClasses, "")
	s := c.stream(1, uplink, priorityOf(ugs), 255)
	for range 50 {
		s.send(time.Minute)
	}
	c.Run(100 * ms)
	if status := c.nodes[0].Status(); s.arrived != 10 || status.Counters["slips"] != 10 || status.Counters["bandwidth_requests"] != 0 {
		t.Errorf("%d frames arrived in 10 periods; the base counted %v", s.arrived, status.Counters)
	}
}

func TestIdleErtPSGivesItsGrantBack(t *testing.T) {
	c := newCell(t, 1, "flow.voice.class = 'ertps'", "")
	s, granted := c.stream(1, uplink, 0, 8), func() uint64 { return c.nodes[0].Status().Counters["granted_bytes"] }
	s.send(time.Second)
	c.Run(50 * ms)
	before := granted()
	if c.Run(time.Second); before == 0 || granted() != before {
		t.Errorf("%d bytes were granted for a frame, and %d for none", before, granted()-before)
	}
	s.wantAll()
}

func TestRequestsAddUpOrReplace(t *testing.T) {
	var s share
	s.request(100, false)
	s.request(50, false)
	sum := s.wanted
	if s.request(20, true); sum != 150 || s.wanted != 20 {
		t.Errorf("got %d and %d", sum, s.wanted)
	}
}
