package router_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"
)

// loops are ways to join the buses a and b twice.
var loops = map[string]func(n *network){
	"two gateways between two buses": func(n *network) {
		n.bridge("one", "a b", "")
		n.bridge("two", "a b", "")
	},
	"two linked gateways on one bus": func(n *network) {
		n.bridge("one", "a l=two", "")
		n.bridge("two", "a b l=one", "")
	},
	"two tunnels between two buses": func(n *network) {
		n.bridge("one", "a l=two", "")
		n.bridge("two", "b l=one", "")
		n.bridge("three", "a m=four", "")
		n.bridge("four", "b m=three", "")
	},
	"a ring of links": func(n *network) {
		n.bridge("one", "a l=two m=three", "")
		n.bridge("two", "b l=one n=three", "")
		n.bridge("three", "m=one n=two", "")
	},
}

func forEachLoop(t *testing.T, test func(t *testing.T, n *network)) {
	for name, build := range loops {
		for _, delay := range []time.Duration{0, 2 * ms, 20 * ms} {
			t.Run(fmt.Sprintf("%s/%v", name, delay), func(t *testing.T) {
				for seed := range uint64(5) {
					n := newNetwork(t, seed)
					n.delay["l"], n.delay["m"], n.delay["n"] = delay, delay, delay
					build(n)
					test(t, n)
				}
			})
		}
	}
}

func (n *network) reported() (loops []string) {
	for _, g := range n.gateways {
		loops = append(loops, g.Loops(n.now)...)
	}
	return loops
}

func TestALoopDiesWithinASecondAndIsReported(t *testing.T) {
	forEachLoop(t, func(t *testing.T, n *network) {
		start := n.now
		n.put("a", "123#11")
		if n.run(5 * time.Second); n.last.Sub(start) > time.Second || len(n.reported()) == 0 || len(n.written["b"]) == 0 {
			t.Errorf("the last of %d copies came after %v; reported: %q", len(n.written["b"]), n.last.Sub(start), n.reported())
		}
	})
}

func TestTrafficGoesOnOnceALoopIsCut(t *testing.T) {
	forEachLoop(t, func(t *testing.T, n *network) {
		var want []string
		for i := range 800 {
			if i == 600 {
				clear(n.written)
				want = nil
			}
			counted := fmt.Sprintf("200#%04X", i)
			want = append(want, "100#00", counted)
			n.put("a", "100#00 "+counted)
			n.run(10 * ms)
		}
		n.run(time.Second)
		got := n.written["b"]
		if got = got[max(0, len(got)-len(want)):]; !slices.Equal(got, want) || len(n.written["b"]) > len(want)+10 {
			t.Errorf("seed %d: %d frames came for %d sent; reported: %q", n.seed%1000, len(n.written["b"]), len(want), n.reported())
		}
	})
}

func TestACutEndsWhenTheOtherPathDoes(t *testing.T) {
	n := newNetwork(t, 1)
	loops["two gateways between two buses"](n)
	beat := func() {
		for i := range 100 {
			n.put("a", fmt.Sprintf("100#%02X", i))
			n.run(10 * ms)
		}
	}
	beat()
	for _, g := range n.gateways {
		g.off = len(g.Loops(n.now)) == 0
	}
	beat()
	if n.play("a", "100#FF", "b: 100#FF"); len(n.reported()) > 0 {
		t.Errorf("still reported: %q", n.reported())
	}
}

func TestTrueProducersAndRepeatsAreNoLoop(t *testing.T) {
	for name, c := range map[string]struct {
		a, b  string
		burst int
	}{
		"repeats":            {"123#11", "", 1},
		"two producers":      {"123#11", "123#22", 1},
		"the very same":      {"123#11", "123#11", 1},
		"the same in bursts": {"123#11", "123#11", 10},
	} {
		for _, period := range []time.Duration{ms, 5 * ms, 23 * ms, 50 * ms, 100 * ms, 300 * ms} {
			for seed := range uint64(5) {
				const rounds = 200
				n := newNetwork(t, seed)
				n.bridge("one", "a l=two", "")
				n.bridge("two", "b l=one", "")
				n.delay["l"] = ms
				for range rounds {
					n.put("a", strings.Repeat(c.a+" ", c.burst))
					n.put("b", strings.Repeat(c.b+" ", c.burst))
					n.run(max(period, 3*busTime*time.Duration(c.burst)))
				}
				n.run(2 * time.Second)
				if all := rounds * c.burst; len(n.written["b"]) != all || len(n.written["a"]) != all*min(len(c.b), 1) || len(n.reported()) > 0 {
					t.Errorf("%s every %v, seed %d: %d and %d of %d came; reported: %q", name, period, seed, len(n.written["a"]), len(n.written["b"]), all, n.reported())
				}
			}
		}
	}
}
