package router_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

// produce has a device send its i-th frame after each gap, until the time is up. It returns what was sent.
func (n *network) produce(bus string, length time.Duration, gap func() time.Duration, text func(i int) string) *[]string {
	var sent []string
	for at := gap(); at < length; at += gap() {
		next := text(len(sent))
		sent = append(sent, next)
		n.after(at, func() { n.put(bus, next) })
	}
	return &sent
}

func every(d time.Duration) func() time.Duration { return func() time.Duration { return d } }
func sameBytes(int) string                       { return "123#11" }

func counting(id string) func(int) string {
	return func(i int) string { return fmt.Sprintf("%s%04X", id, i) }
}

func TestIrregularProducersOfTheSameBytesAreNoLoop(t *testing.T) {
	for _, mean := range []time.Duration{10 * ms, 40 * ms} {
		convicted := 0
		for seed := range uint64(100) {
			n, random := newNetwork(t, seed), rand.New(rand.NewPCG(seed, 1))
			n.bridge("g", "a b", "")
			gap := func() time.Duration { return time.Duration(random.ExpFloat64() * float64(mean)) }
			a, b := n.produce("a", 500*mean, gap, sameBytes), n.produce("b", 500*mean, gap, sameBytes)
			if n.run(500*mean + time.Second); len(n.written["b"]) != len(*a) || len(n.written["a"]) != len(*b) {
				convicted++
			}
		}
		if convicted > 0 {
			t.Errorf("a frame every %v on average: %d runs lost frames", mean, convicted)
		}
	}
}

func TestAnOverloadedBusWithTwoProducersIsNoLoop(t *testing.T) {
	n := newNetwork(t, 1)
	n.bridge("g", "a b", "max_age = '10s'")
	n.busyTill["b"] = n.now.Add(4 * time.Second)
	g, far := n.gateways[0], 0
	n.produce("a", 3*time.Second, every(ms), counting("123#AA"))
	for ; far < 3000; far++ { // its frames win the arbitration
		g.receive("b", parse(t, counting("123#BB")(far)))
		n.busyTill["b"] = n.busyTill["b"].Add(ms)
		n.run(ms)
	}
	if n.run(10 * time.Second); len(n.written["a"]) != far || len(n.reported()) > 0 {
		t.Errorf("%d of %d frames came; reported: %q", len(n.written["a"]), far, n.reported())
	}
}

func TestALoopThatSaturatesItsBusesIsCut(t *testing.T) {
	for name, build := range loops {
		n := newNetwork(t, 0)
		build(n)
		n.produce("a", 8*time.Second, every(ms/2), counting("123#"))
		n.run(7 * time.Second)
		clear(n.written)
		if n.run(time.Second); len(n.written["b"]) > 2010 || len(n.written["b"]) < 1990 || len(n.reported()) == 0 {
			t.Errorf("%s: %d frames came for 2000; reported: %q", name, len(n.written["b"]), n.reported())
		}
	}
}

func TestAProbeLetsNoRouteExpire(t *testing.T) {
	n := newNetwork(t, 1)
	n.add("g", "a b c", "[bridge.x]\nports = ['a', 'b']\n[route.r]\nfrom = 'a'\nto = 'c'\nmax_age = '10ms'")
	sent := n.produce("a", 5*time.Second, every(20*ms), sameBytes)
	n.produce("b", 5*time.Second, every(20*ms), sameBytes)
	if n.run(6 * time.Second); len(n.written["c"]) != len(*sent) {
		t.Errorf("%d of %d frames came", len(n.written["c"]), len(*sent))
	}
}

func TestProbesOfBridgesThatShareAPortKeepItsOrder(t *testing.T) {
	for seed := range uint64(20) {
		n := newNetwork(t, seed)
		n.add("g", "a b c z", "[bridge]\nx.ports = ['a', 'b']\ny.ports = ['a', 'c']\n[route.r]\nfrom = 'a'\nto = 'z'")
		for _, bus := range []string{"a", "b", "c"} {
			n.produce(bus, 3*time.Second, every(5*ms), sameBytes)
		}
		sent := n.produce("a", 3*time.Second, every(23*ms), counting("200#"))
		n.run(4 * time.Second)
		if got := slices.DeleteFunc(n.written["z"], func(f string) bool { return f == "123#11" }); !slices.Equal(got, *sent) {
			t.Fatalf("seed %d: %d of %d frames came, or not in order", seed, len(got), len(*sent))
		}
	}
}

func TestDeniedFramesStartNoProbe(t *testing.T) {
	n := newNetwork(t, 1)
	g := n.bridge("g", "a b", "deny = { id = 0x123 }")
	n.produce("a", time.Second, every(5*ms), sameBytes)
	n.produce("b", time.Second, every(5*ms), sameBytes)
	for range 1000 {
		if n.run(ms); g.fates("a").Held > 0 {
			t.Fatal("frames are held")
		}
	}
}

func TestDeniedFramesHideNoLoop(t *testing.T) {
	n := newNetwork(t, 1)
	n.delay["l"] = 10 * ms
	n.bridge("one", "a l=two", "deny = { id = 0x300 }")
	n.bridge("two", "a l=one", "deny = { id = 0x300 }")
	start := n.now
	n.produce("a", 3*time.Second, every(ms), counting("300#"))
	n.put("a", "123#11")
	if n.run(3 * time.Second); n.last.Sub(start) > time.Second || len(n.reported()) == 0 {
		t.Errorf("the last copy came after %v; reported: %q", n.last.Sub(start), n.reported())
	}
}

func TestAStormWhoseBacklogIsElsewhereIsReportedAndEnds(t *testing.T) {
	for name, text := range map[string]func(int) string{"changing": counting("123#"), "constant": sameBytes} {
		for _, rate := range []int{1000, 1500, 2000} {
			for seed := range uint64(5) {
				n := newNetwork(t, seed)
				n.tunnels = true
				loops["two gateways between two buses"](n)
				n.produce("a", 12*time.Second, every(time.Second/time.Duration(rate)), text)
				n.run(2 * time.Second)
				reported := len(n.reported()) > 0
				n.run(8 * time.Second)
				clear(n.written)
				n.run(time.Second)
				if came, back := len(n.written["b"]), len(n.written["a"]); !reported || came > rate+10 || came < rate-10 || back > 0 {
					t.Errorf("%s bytes, seed %d: %d frames came for %d, and %d came back; reported in time: %v", name, seed, came, rate, back, reported)
				}
			}
		}
	}
}
