package wimax

import (
	"bytes"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/drivers/wimax/internal/mac"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/testkit/faultnet"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

func TestFramesLongerThanAGrantAreCut(t *testing.T) {
	eachDirection(t, func(t *testing.T, d direction) {
		for _, flow := range []string{"class = 'ugs', grant = 32", "class = 'ugs', grant = 200", "class = 'ertps', grant = 200, period = '20ms'", "class = 'be'"} {
			c := newCell(t, 1, "flow.f = {"+flow+"}", "")
			s := c.stream(1, d, 0, frame.MaxPayload)
			for range 10 {
				s.send(time.Minute)
			}
			c.Run(10 * time.Second)
			s.wantAll()
			if resent := c.nodes[s.from].Status().Peers[0].Counters["resent"]; resent > 1 { // the link learns from the first how long one takes
				t.Errorf("%s: %d frames were sent again, and none was lost", flow, resent)
			}
		}
	})
}

func TestLongestTelegramTravelsWhole(t *testing.T) {
	eachDirection(t, func(t *testing.T, d direction) {
		c := newCell(t, 1, "", "")
		s, whole := c.stream(1, d, 4, 255), 0
		c.watch(func(p *mac.PDU, _ direction) {
			if len(p.Pieces) == 1 && p.Pieces[0].Part == mac.Whole && bytes.Contains(p.Pieces[0].Data, s.frame.Data) {
				whole++
			}
		})
		for range 3 {
			s.send(time.Second)
		}
		if c.Run(3*defaultFrame + oneWay); whole != 3 {
			t.Errorf("%d of 3 telegrams were in a PDU of their own", whole)
		}
		s.wantAll()
	})
}

func TestBadNetworkIsRepaired(t *testing.T) {
	c := newCell(t, 2, allClasses, "")
	c.Faults = faultnet.Faults{Loss: 0.05, Duplicate: 0.05, Damage: 0.05, Delay: ms, Jitter: 6 * ms}
	for class := range bestEffort + 1 {
		for d := range directions {
			c.stream(2, d, priorityOf(class), 400)
		}
	}
	for range 50 {
		for _, s := range c.streams {
			s.send(time.Minute)
		}
		c.Run(100 * ms)
	}
	c.Run(10 * time.Second)
	for _, s := range c.streams {
		s.wantAll()
	}
	for _, reason := range []string{"bad_hcs", "bad_crc", "fragment_lost"} {
		if c.nodes[0].Status().RxDropped[reason]+c.nodes[2].Status().RxDropped[reason] == 0 {
			t.Errorf("no %s was counted", reason)
		}
	}
}

func TestNothingStaleArrives(t *testing.T) {
	eachDirection(t, func(t *testing.T, d direction) {
		c := newCell(t, 1, "flow.f = {class = 'ugs', grant = 100}", "")
		s := c.stream(1, d, 0, 300) // takes five grants
		for i := range 100 {
			s.send(time.Duration(10+i%5*10) * ms)
			c.Run(13 * ms)
		}
		c.Run(time.Second)
		sender, receiver := c.nodes[s.from].Status(), c.nodes[1-s.from].Status()
		accounted := uint64(s.arrived) + sender.TxDropped.Total() + receiver.RxDropped["stale"] + receiver.RxDropped["lost"]
		if s.arrived < 20 || s.worst > 50*ms || accounted != 100 {
			t.Errorf("%d arrived, the latest after %v; dropped: %v, %v", s.arrived, s.worst, sender.TxDropped, receiver.RxDropped)
		}
	})
}

func TestRecovery(t *testing.T) {
	for name, upset := range map[string]func(c *testCell){
		"the base restarts": func(c *testCell) {
			c.nodes[0].Restart(sdktest.Configure(t, Driver(), "base", baseOptions(2, allClasses)))
		},
		"the subscriber restarts": func(c *testCell) {
			c.nodes[1].Restart(sdktest.Configure(t, Driver(), "s1", subscriberOptions(1, allClasses)))
		},
		"the subscriber moves": func(c *testCell) { c.nodes[1].Addr = netip.MustParseAddrPort("127.0.0.2:7") },
		"the other one hangs":  func(c *testCell) { c.nodes[2].Frozen = true },
		"the base hangs": func(c *testCell) {
			c.nodes[0].Frozen = true
			c.Run(3 * time.Second)
			c.nodes[0].Frozen = false
		},
	} {
		t.Run(name, func(t *testing.T) {
			c := newCell(t, 2, allClasses, "")
			upset(c)
			c.Run(time.Second)
			for d := range directions {
				c.stream(1, d, priorityOf(ugs), 8).send(15 * ms)
				c.stream(1, d, priorityOf(bestEffort), 8).send(50 * ms)
			}
			c.Run(50 * ms)
			for _, s := range c.streams {
				s.wantAll()
			}
		})
	}
}

func TestSubscriberThatWakesLateUsesOneGrant(t *testing.T) {
	for _, frames := range []time.Duration{10, 140} { // the second is more maps than one read takes
		c := newCell(t, 1, "flow.f.class = 'ugs'", "")
		s := c.stream(1, uplink, 0, 255)
		for range 10 {
			s.send(time.Second)
		}
		c.nodes[1].Frozen = true
		c.Run(frames * defaultFrame)
		c.nodes[1].Frozen = false
		if c.Run(oneWay); s.arrived != 1 || c.nodes[1].Status().Counters["maps_missed"] != uint64(frames-1) {
			t.Errorf("after %d maps, %d frames arrived; the subscriber counted %v", frames, s.arrived, c.nodes[1].Status().Counters)
		}
	}
}

func TestDifferentFlowsAreReported(t *testing.T) {
	c := newCell(t, 1, "flow.f.class = 'ugs'", "flow.f.grant = 500")
	if s := c.nodes[1].Status(); s.State != sdk.Down || !strings.Contains(s.Reason, "the base has other flows") {
		t.Errorf("the subscriber is %s: %s", s.State, s.Reason)
	}
}

func TestReload(t *testing.T) {
	c := newCell(t, 1, allClasses, "")
	reload := func(old, changed string) bool {
		return c.nodes[1].Reload(sdktest.Configure(t, Driver(), "s1", subscriberOptions(1, strings.Replace(allClasses, old, changed, 1))))
	}
	if reload(`"10ms"`, `"20ms"`) || !reload("priority = 4", "priority = 5") {
		t.Error("a new match should be taken while the port runs, and a new period not")
	}
	s := c.stream(1, uplink, 5, 8)
	s.send(11 * ms)
	c.Run(11 * ms)
	s.wantAll()
}

func TestStrayPDUsAreCounted(t *testing.T) {
	c := newCell(t, 1, allClasses, "")
	base, subscriber, stranger := c.nodes[0].Addr, c.nodes[1].Addr, netip.MustParseAddrPort("127.0.0.9:9")
	junk, begun := []mac.Piece{{Data: []byte{1}}}, []mac.Piece{{Part: mac.First, Data: []byte{1}}}
	for _, d := range []struct {
		from, to netip.AddrPort
		pdu      mac.PDU
	}{
		{subscriber, base, mac.PDU{CID: transportCID(2, 0, uplink), Pieces: junk}},
		{subscriber, base, mac.PDU{CID: transportCID(1, 0, uplink), Pieces: begun}},
		{subscriber, base, mac.PDU{CID: controlCID, Pieces: junk}},
		{subscriber, base, mac.PDU{CID: mac.PaddingCID, Pieces: junk}},
		{stranger, base, mac.PDU{CID: transportCID(1, 4, uplink), Request: true, Bytes: 9999}},
		{stranger, subscriber, mac.PDU{CID: mapCID, Pieces: junk}},
		{base, subscriber, mac.PDU{CID: mapCID, Pieces: junk}},
		{base, subscriber, mac.PDU{CID: 5, Pieces: junk}},
	} {
		c.Inject(faultnet.Datagram{From: d.from, To: d.to, Data: d.pdu.Append(nil)})
	}
	c.Run(time.Second)
	got := fmt.Sprint(c.nodes[0].Status().RxDropped, c.nodes[1].Status().RxDropped)
	if want := "map[fragment_timeout:1 malformed:1 unknown_cid:1 unknown_sender:1] map[bad_map:1 unknown_cid:1 unknown_sender:1]"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

// FuzzPorts gives both roles a PDU with good checks, after which the cell must still work.
func FuzzPorts(f *testing.F) {
	f.Add(uint16(mapCID), byte(0), (&grantMap{number: 99, grants: []grant{{0x1001, 50}}}).append(nil))
	f.Add(uint16(0x1001), byte(mac.First), []byte{1, 2})
	f.Add(uint16(0x1009), byte(4), []byte{0xFF})
	f.Fuzz(func(t *testing.T, cid uint16, kind byte, data []byte) {
		c := newCell(t, 1, allClasses, "")
		data = data[:min(len(data), 1000)]
		p := mac.PDU{CID: cid, Request: kind&4 != 0, Bytes: len(data) << 9, Pieces: []mac.Piece{{Part: mac.Part(kind & 3), Data: data}}}
		for i, node := range c.nodes {
			c.Inject(faultnet.Datagram{From: node.Addr, To: c.nodes[1-i].Addr, Data: p.Append(nil)})
		}
		s := c.stream(1, uplink, priorityOf(ugs), 8)
		s.send(time.Second)
		c.Run(150 * ms)
		s.wantAll()
	})
}
