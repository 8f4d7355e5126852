package router_test

import (
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

func TestBridgeFloodsDataAndAimsRemoteFrames(t *testing.T) {
	n := newNetwork(t, 1)
	g := n.bridge("g", "a b c", "ageing = '1s'")
	n.play("a", "123#R", "b: 123#R", "c: 123#R")
	n.play("b", "123#11", "a: 123#11", "c: 123#11")
	n.play("a", "123#R 00000123#R", "b: 123#R 00000123#R", "c: 00000123#R")
	n.play("b", "123#R")
	n.play("c", "123#22", "a: 123#22", "b: 123#22")
	n.play("a", "123#R", "c: 123#R") // it has moved
	n.play("b", "123#33", "a: 123#33", "c: 123#33")
	n.play("a", "123#R", "b: 123#R", "c: 123#R") // there are two producers
	n.play("b", "124#", "a: 124#", "c: 124#")
	n.run(time.Second)
	n.play("a", "124#R", "b: 124#R", "c: 124#R") // it has aged
	if local := g.fates("b").Filtered["local"]; local != 1 {
		t.Errorf("%d frames were counted as local", local)
	}
}

func TestStaticEntriesWin(t *testing.T) {
	n := newNetwork(t, 1)
	g := n.bridge("g", "a:profibus b:profibus c:profibus", "static.drive = { port = 'c', address = '0x8-0x9' }")
	n.play("b", "profibus:src=0x8#", "a: profibus:src=0x8#", "c: profibus:src=0x8#")
	n.play("a", "profibus:src=0x2,dst=0x8#", "c: profibus:src=0x2,dst=0x8#")
	n.play("c", "profibus:dst=0x2#", "a: profibus:dst=0x2#")
	if table := g.Table(n.now); len(table) != 3 || table[0].Place != "a" || table[0].Static || table[1].Place != "c" || !table[1].Static {
		t.Errorf("table %+v", table)
	}
}

func TestNodeAddressesAreLearned(t *testing.T) {
	for addressing, c := range map[string]struct{ from, to, toAll string }{
		"j1939":   {"18FEF121#00", "18EA2180#00EE00", "18EAFF80#00EE00"},
		"canopen": {"705#05", "605#40", "000#0100"},
	} {
		n := newNetwork(t, 1)
		n.bridge("g", "a b c", "addressing = '"+addressing+"'")
		n.play("a", c.to, "b: "+c.to, "c: "+c.to)
		n.play("c", c.from, "a: "+c.from, "b: "+c.from)
		n.play("a", c.to+" "+c.toAll, "b: "+c.toAll, "c: "+c.to+" "+c.toAll)
	}
}

func TestAllowAndDeny(t *testing.T) {
	n := newNetwork(t, 1)
	g := n.bridge("g", "a b", "addressing = 'j1939'\nallow = [{ id = '0x100-0x1FF' }, { src = 0x21 }]\ndeny = { data = 'FF' }")
	n.play("a", "100#00 200#00 100#FF 18FEF121#00 18FEF122#00", "b: 100#00 18FEF121#00")
	if f := g.fates("a"); f.Forwarded != 2 || f.Filtered["denied"] != 3 {
		t.Errorf("fates %+v", f)
	}
}

func TestEveryMatchingRouteSendsItsOwnCopyAcrossGateways(t *testing.T) {
	n := newNetwork(t, 1)
	first := n.add("first", "a l=second", "[route.r]\nfrom = 'a'\nto = 'l'\nmatch = { id = 1 }")
	n.add("second", "l=first m=third", `[route]
one = { from = 'l', to = 'm' }
two = { from = 'l', to = 'm' }
three = { from = 'l', to = 'm', steps = [{ op = 'set_id', id = 2 }] }`)
	n.bridge("third", "m=second b", "")
	n.play("a", "001#AA 005#", "b: 001#AA 002#AA 001#AA")
	if f := first.fates("a"); f.Forwarded != 1 || f.Filtered["no_route"] != 1 {
		t.Errorf("fates %+v", f)
	}
}

func TestOneLinkServesBridgesOfTwoBuses(t *testing.T) {
	n := newNetwork(t, 1)
	n.add("near", "a p:profibus l=far", "[bridge]\ncan.ports = ['a', 'l']\ndp.ports = ['p', 'l']\nagain.ports = ['a', 'l']")
	n.bridge("far", "b q:profibus l=near", "")
	n.play("a", "001#", "b: 001#")
	n.play("b", "002#", "a: 002#")
	n.play("q", "profibus:src=0x1#", "p: profibus:src=0x1#")
}

func TestPeersOfOneLinkAreJoinedOnlyByAHub(t *testing.T) {
	for link, want := range map[string][]string{"l": {"h: 001#"}, "l*": {"b: 001#", "h: 001#"}} {
		n := newNetwork(t, 1)
		n.bridge("one", "a l=hub", "")
		n.bridge("two", "b l=hub", "")
		n.bridge("hub", "h "+link+"=one,two", "")
		n.play("a", "001#", want...)
	}
}

func TestTheEarliestDeadlineHolds(t *testing.T) {
	for _, ages := range [][2]string{{"10ms", "1s"}, {"1s", "10ms"}} {
		n := newNetwork(t, 1)
		n.bridge("near", "a l=far", "max_age = '"+ages[0]+"'")
		far := n.bridge("far", "b l=near", "max_age = '"+ages[1]+"'")
		n.delay["l"] = 9 * ms
		n.play("a", "001#", "b: 001#")
		n.delay["l"] = 11 * ms
		if n.play("a", "002#"); far.fates("l").Dropped["expired"] != 1 {
			t.Errorf("fates %+v", far.fates("l"))
		}
	}
}

func TestWhatADriverMustNotDeliverIsCounted(t *testing.T) {
	n := newNetwork(t, 1)
	g := n.bridge("g", "a l=x", "")
	g.Route(0, &frame.Frame{Bus: frame.CAN, ID: 0x800}, n.now)
	g.Route(0, &frame.Frame{Bus: frame.WorldFIP}, n.now)
	g.Route(1, &frame.Frame{Bus: frame.CAN, Peer: 2}, n.now)
	g.Route(1, &frame.Frame{Bus: frame.CAN, Peer: 1, Hops: 16}, n.now)
	field, link := g.fates("a").Dropped, g.fates("l").Dropped
	if field["invalid"] != 1 || field["wrong_bus"] != 1 || link["unknown_peer"] != 1 || link["hop_limit"] != 1 {
		t.Errorf("dropped %v and %v", field, link)
	}
}

func TestAPeerIsLostWhenAllItsLinksAre(t *testing.T) {
	n := newNetwork(t, 1)
	g := n.add("g", "a l=crane m=crane", "[notify.n]\npeer = 'crane'\nto = 'a'\non_lost = ['010#00', '011#']\non_return = '010#01'")
	n.play("a", "", "a: 010#01")
	g.setPeer("l/crane", false)
	n.play("a", "")
	g.PortLost(g.config.PortNamed("m"), n.now)
	n.play("a", "", "a: 010#00 011#")
	g.setPeer("l/crane", true)
	n.play("a", "", "a: 010#01")
}

func TestReloadKeepsWhatWasLearnedAndCounted(t *testing.T) {
	const counter = "[route.r]\nfrom = 'b'\nto = 'z'\nmatch = { id = 7 }\nsteps = [{ op = 'on_change' }]\n"
	n := newNetwork(t, 1)
	g := n.add("g", "b c d z", counter+"[bridge.x]\nports = ['b', 'c', 'd']\ndeny = { id = 7 }")
	n.play("d", "123#", "b: 123#", "c: 123#")
	n.play("b", "007#01", "z: 007#01")
	g.reload("a b d z", counter+"[bridge.x]\nports = ['d', 'a', 'b']\ndeny = { id = 7 }")
	n.play("b", "123#R 007#01", "d: 123#R")
	if f := g.fates("b"); f.Frames != 3 {
		t.Errorf("fates %+v", f)
	}
	g.reload("a b d z", counter+"max_age = '2s'")
	n.play("b", "007#01", "z: 007#01") // a changed route starts afresh
}
