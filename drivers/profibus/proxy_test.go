package profibus

import (
	"encoding/binary"
	"fmt"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

// Both images are clocks, so each shows its own age wherever it arrives.
func TestProxyUnderRandomFaultsServesNothingOldAndRecovers(t *testing.T) {
	for seed := range uint64(*ringSeeds) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) { shakeProxy(newWorld(t, seed)) })
	}
}

func shakeProxy(w *world) {
	const stale, watchdog, tick, slack = 200 * time.Millisecond, 300 * time.Millisecond, 10 * time.Millisecond, 100 * time.Millisecond
	addresses := []int{8, 9, 10}
	west, east, tables := w.segment(45450, 0), w.segment(93750, 0), slaveTables(addresses...)
	west.lenient, east.lenient = true, true // a station that is switched on may speak into a telegram
	plc, slaves := west.add("role = 'master'\naddress = 2\nhsa = 2\nttr_bits = 5000"+tables), east.add("role = 'slave'"+tables)
	near, far := west.add("role = 'bridge'\nstale = '200ms'"), east.add("role = 'bridge'\naddress = 1\nhsa = 9")
	link := w.link(near, far, 0)
	clock := func() uint16 { return uint16(w.now / frame.Time(tick)) }
	w.every(tick, func() {
		for _, a := range addresses {
			plc.send("id=%d,state#%04X", a, clock())
			slaves.send("id=%d,state#%04X", a, clock())
		}
	})
	watch := func(n *node, limit time.Duration) map[uint32]uint16 {
		newest := map[uint32]uint16{}
		n.forward = func(f frame.Frame) {
			if value := binary.BigEndian.Uint16(f.Data); value != 0 {
				if age := time.Duration(clock()-value) * tick; age > limit || value < newest[f.ID] {
					w.t.Fatalf("the %s got %v after %04X, at the age of %v", n.role, f, newest[f.ID], age)
				}
				newest[f.ID] = value
			}
		}
		return newest
	}
	inputs, outputs := watch(plc, stale+slack), watch(slaves, watchdog+stale+slack)

	shaking := true
	link.lose = func(*frame.Frame) bool {
		link.delay = time.Duration(w.random.IntN(40)) * time.Millisecond // which also reorders
		return shaking && w.random.IntN(5) == 0
	}
	west.spoil = func([]byte) bool { return shaking && w.random.IntN(50) == 0 }
	east.spoil = west.spoil
	for range 8 {
		w.run(time.Duration(w.random.IntN(1500)) * time.Millisecond)
		outage := time.Duration(w.random.IntN(600)) * time.Millisecond
		if n := []*node{plc, near, far, slaves, nil}[w.random.IntN(5)]; n != nil {
			n.switchOff()
			w.run(outage)
			n.switchOn()
		} else {
			link.down = true
			w.run(outage)
			link.down = false
		}
	}
	shaking = false
	calmSince := clock()
	for _, a := range addresses {
		w.await(fmt.Sprint("the return of slave ", a), 5*time.Second, func() bool { return min(inputs[uint32(a)], outputs[uint32(a)]) > calmSince })
	}
}

func TestProxySaysWhenMaxAgeIsTooShortForTheFarBus(t *testing.T) {
	w, tables := newWorld(t, 1), ""
	for a := range 4 {
		tables += fmt.Sprintf("\n[slave.s%d]\naddress = %[1]d\nident = 1\ninputs = 244\noutputs = 244", 10+a)
	}
	west, east := w.segment(187500, 0), w.segment(19200, 0)
	west.add("role = 'master'\naddress = 2\nhsa = 2" + tables)
	east.add("role = 'slave'" + tables)
	near := west.add("role = 'bridge'")
	w.link(near, east.add("role = 'bridge'\naddress = 1\nhsa = 1\nlocal = [10, 11, 12, 13]"), time.Millisecond)
	w.run(3 * time.Second)
	near.wantNote("raise stale, or the bridge's max_age")
}
