package link

import (
	"bytes"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/internal/testkit/faultnet"
)

// portsOf returns a report that names its number in every byte.
func portsOf(number, size int) []byte { return bytes.Repeat([]byte{byte(number)}, size) }

func TestPortsReportComesBeforeThePeerIsUp(t *testing.T) {
	for seed := range uint64(12) {
		options := keyFile(t, "1") + []string{"", fmt.Sprintf("budget = %d\nperiod = '2ms'", MinBudget)}[seed%2]
		n := faultnet.New(t, seed)
		n.Faults = faultnet.Faults{Loss: 0.1 * float64(seed%3), Delay: 5 * ms, Jitter: 3 * ms}
		a, b := n.Add(configure(t, "a", "b", options)), n.Add(configure(t, "b", "a", options))
		var want, got []byte
		ups := 0
		b.OnPeerPorts = func(_ uint16, report []byte) { got = slices.Clone(report) }
		b.OnPeer = func(_ uint16, up bool) {
			if !up {
				got = nil // as the core does
			} else if ups++; !bytes.Equal(got, want) {
				t.Errorf("seed %d: up for time %d with the report %.8x, and not %.8x", seed, ups, got, want)
			}
		}
		set := func(number, size int) { want = portsOf(number, size); a.SetOwnPorts(want) }
		outage := func(meanwhile func()) {
			faults := n.Faults
			n.Faults = faultnet.Cut
			n.Run(2 * time.Second)
			meanwhile()
			n.Faults = faults
			n.Connect()
		}
		set(1, maxPortsReport)
		n.Connect()
		outage(func() {})
		outage(func() { set(2, 30) })
		outage(func() { a.Restart(configure(t, "a", "b", options)); set(3, 300) })
		outage(func() { b.Restart(configure(t, "b", "a", options)) })
		if ups < 5 {
			t.Errorf("seed %d: up %d times", seed, ups)
		}
	}
}

func TestPortsReportLeavesAtOnceAndNeverGoesBack(t *testing.T) {
	p, latest := newPair(t, 1, ""), 0
	p.b.OnPeerPorts = func(_ uint16, report []byte) {
		if len(report) == 0 || int(report[0]) <= latest || !bytes.Equal(report, portsOf(int(report[0]), 5*int(report[0]))) {
			t.Fatalf("report %x after number %d", report, latest)
		}
		latest = int(report[0])
	}
	p.a.SetOwnPorts(portsOf(1, 5))
	if p.Run(5 * ms); latest != 1 {
		t.Error("the report took more than one trip")
	}
	p.Faults = faultnet.Faults{Loss: 0.4, Duplicate: 0.2, Delay: ms, Jitter: 30 * ms}
	for number := 2; number <= 200; number++ {
		p.a.SetOwnPorts(portsOf(number, 5*number))
		p.Run(3 * ms)
	}
	p.Until("the last report", func() bool { return latest == 200 })
	p.Faults = faultnet.Faults{Delay: ms}
	p.Run(time.Second)
	before := p.a.Written
	if p.Run(time.Second); p.a.Written-before > 5 {
		t.Errorf("%d messages in a second in which nothing changed", p.a.Written-before)
	}
}
