package router_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/core/router"
	"github.com/fieldgw/fieldgw/frame"
)

func redundantPair(t *testing.T, seed uint64, slow time.Duration) (n *network, far *node) {
	n = newNetwork(t, seed)
	n.bridge("near", "a fast=far slow=far", "")
	far = n.bridge("far", "b fast=near slow=near", "")
	n.delay["fast"], n.delay["slow"] = ms, slow
	return n, far
}

func TestTheFirstCopyWins(t *testing.T) {
	n, far := redundantPair(t, 1, 30*ms)
	for _, text := range []string{"001#", "002#"} {
		sent := n.now
		n.play("a", text, "b: "+text)
		if took := n.last.Sub(sent); took > 2*ms {
			t.Errorf("%s took %v", text, took)
		}
	}
	if f := far.fates("slow"); f.Filtered["duplicate"] != 2 || len(far.Loops(n.now)) > 0 {
		t.Errorf("fates %+v, loops %v", f, far.Loops(n.now))
	}
}

func TestEitherLinkMayFailWithoutLossOrReordering(t *testing.T) {
	for seed := range uint64(40) {
		random := rand.New(rand.NewPCG(seed, 0))
		n, far := redundantPair(t, seed, time.Duration(1+random.IntN(80))*ms)
		n.play("a", "7FF#", "b: 7FF#")
		n.run(100 * ms)
		clear(n.written)
		var broken string
		var lossy float64
		n.lose = func(link string, _ *frame.Frame) bool { return link == broken && random.Float64() < lossy }
		var want []string
		for i := range 2000 {
			if i%200 == 0 {
				broken, lossy = []string{"fast", "slow", ""}[random.IntN(3)], []float64{0.2, 1}[random.IntN(2)]
			}
			if i%333 == 0 {
				far.reload("b fast=near slow=near", "[bridge.all]\nports = ['b', 'fast', 'slow']")
			}
			want = append(want, fmt.Sprintf("%03X#%04X", i%5, i))
			n.put("a", want[i])
			n.run(ms)
		}
		if n.run(time.Second); !slices.Equal(n.written["b"], want) || len(n.written["a"]) > 0 {
			t.Fatalf("seed %d: %d of %d frames came, or not in order; %d came back", seed, len(n.written["b"]), len(want), len(n.written["a"]))
		}
	}
}

func TestAFrameThatBothLinksLoseHoldsUpNothing(t *testing.T) {
	n, far := redundantPair(t, 1, 5*ms)
	n.play("a", "001#", "b: 001#")
	n.lose = func(_ string, f *frame.Frame) bool { return f.ID == 2 }
	n.play("a", "002# 003#", "b: 003#")
	n.lose = func(link string, f *frame.Frame) bool { return f.ID == 2 || link == "slow" }
	n.play("a", "002# 004#")
	far.setPeer("slow/near", false)
	n.play("a", "", "b: 004#")
}

func TestAnOldValueNeverFollowsANewerOne(t *testing.T) {
	n, far := redundantPair(t, 1, 30*ms)
	n.play("a", "001#00", "b: 001#00")
	far.setPeer("slow/near", false) // so nothing waits for it
	n.lose = func(link string, f *frame.Frame) bool { return link == "fast" && f.Data[0] == 1 }
	n.play("a", "001#01 002#01 001#02", "b: 001#02 002#01")
	if f := far.fates("slow"); f.Dropped["overtaken"] != 1 {
		t.Errorf("fates %+v", f)
	}
}

func TestAnOldValueNeverFollowsANewerOneAmongManyFlows(t *testing.T) {
	n, far := redundantPair(t, 1, 500*ms)
	n.put("a", "001#00")
	n.run(time.Second)
	far.setPeer("slow/near", false)
	n.lose = func(link string, f *frame.Frame) bool { return link == "fast" && f.ID == 1 && f.Data[0] == 1 }
	n.put("a", "001#01 001#02")
	for id := range 1500 {
		n.put("a", fmt.Sprintf("%03X#", 2+id))
	}
	if n.run(2 * time.Second); slices.Contains(n.written["b"], "001#01") || far.fates("slow").Dropped["overtaken"] != 1 {
		t.Errorf("the old value was sent, or not counted: %+v", far.fates("slow"))
	}
}

func TestALinkMayFailBeforeTheOtherHasBroughtAnything(t *testing.T) {
	for lost := range byte(3) {
		n, _ := redundantPair(t, 1, 30*ms)
		n.lose = func(link string, f *frame.Frame) bool { return link == "fast" && f.Data[0] == lost }
		n.play("a", "001#00 001#01 001#02 001#03", "b: 001#00 001#01 001#02 001#03")
	}
}

func TestALinkThatThePeerDoesNotUseIsNotWaitedForAgain(t *testing.T) {
	n := newNetwork(t, 1)
	n.add("near", "a fast=far slow=far", "[bridge.x]\nports = ['a', 'fast']")
	n.bridge("far", "b fast=near slow=near", "")
	n.lose = func(_ string, f *frame.Frame) bool { return f.ID == 2 }
	n.put("a", "001# 002# 003#")
	n.run(time.Second)
	n.play("a", "002# 004#", "b: 004#")
}

func TestRemovingALinkKeepsTheOrderOfWhatWaitedForIt(t *testing.T) {
	n, far := redundantPair(t, 1, 5*ms)
	n.play("a", "001#00", "b: 001#00")
	n.lose = func(link string, f *frame.Frame) bool { return link == "slow" || f.Data[0] == 1 }
	n.play("a", "001#01 001#02")
	old := far.Router
	far.config = load(t, "far", "b fast=near", "[bridge.all]\nports = ['b', 'fast']")
	far.Router = router.New(far.config, far, 2)
	far.Inherit(old, n.now) // and a frame comes before the next Tick
	n.play("a", "001#03", "b: 001#02 001#03")
}

func TestLinksThatLeadToDifferentPlacesAreNotMerged(t *testing.T) {
	n := newNetwork(t, 1)
	n.bridge("near", "a l=far m=far unused=far", "")
	n.add("far", "b c l=near m=near unused=near", "[bridge.x]\nports = ['b', 'l']\n[route.y]\nfrom = 'm'\nto = 'c'")
	n.delay["l"], n.delay["m"] = ms, 2*ms
	n.play("a", "001#", "b: 001#", "c: 001#")
}

func TestLinksThatLeadToOnePlaceAreMerged(t *testing.T) {
	n := newNetwork(t, 1)
	n.bridge("near", "a l=far m=far", "")
	n.add("far", "b l=near m=near", "[bridge.x]\nports = ['b', 'l']\n[route.y]\nfrom = 'm'\nto = 'b'")
	n.play("a", "001#", "b: 001#")
}
