package router_test

import (
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/core/router"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

const (
	listedBAM   = "1CECFF00#200A0002FFCAFE00"
	unlistedBAM = "1CECFF00#200A0002FFE3FE00"
	firstPacket = "1CEBFF00#0100000000000000"
	lastPacket  = "1CEBFF00#0200000000000000"
)

func TestAGroupFilterFollowsEachSegmentsSessions(t *testing.T) {
	const rules = "[bridge.x]\nports = ['a', 'b', 'c']\nallow = { pgn = 65226 }\n"
	n := newNetwork(t, 1)
	g := n.add("g", "a b c", rules)
	n.play("a", listedBAM, "b: "+listedBAM, "c: "+listedBAM)
	n.play("b", unlistedBAM+" "+firstPacket) // another device with the same address
	g.reload("a b c", rules)
	n.play("a", firstPacket, "b: "+firstPacket, "c: "+firstPacket)
	const claim = "18EEFF05#0100000000000080"
	n.play("c", claim, "a: "+claim, "b: "+claim)
	g.reload("a b c", rules+"deny = { pgn = 60928 }")
	n.play("c", claim)
}

func TestASessionMayComeByTwoLinks(t *testing.T) {
	n := newNetwork(t, 1)
	g := n.bridge("g", "a l=far m=far", "allow = { pgn = 65226 }")
	g.receive("l/far", parse(t, listedBAM))
	g.receive("m/far", parse(t, firstPacket))
	if n.run(50 * ms); len(n.written["a"]) != 2 {
		t.Error(n.written)
	}
}

func TestAnExclusiveRouteThinsABridge(t *testing.T) {
	const rules = "[bridge.x]\nports = ['a', 'b']\n[route.thin]\nfrom = 'a'\nto = 'b'\nmatch = { pgn = 61444 }\nsteps = [{ op = 'rate_limit', interval = '1s' }]\n"
	for option, want := range map[string]int{"": 102, "exclusive = false": 102, "exclusive = true": 2} {
		n := newNetwork(t, 1)
		g := n.add("g", "a b", rules+option)
		n.put("a", strings.Repeat("0CF00400#00 ", 100)+"18FEEE00#00")
		if n.run(500 * ms); len(n.written["b"]) != want || (len(g.config.Warnings) == 1) != (option == "") {
			t.Errorf("%q: %d frames, warnings %v", option, len(n.written["b"]), g.config.Warnings)
		}
	}
	if c := load(t, "g", "a b", strings.Replace(rules, "[route", "deny = { pgn = 61444 }\n[route", 1)); len(c.Warnings) > 0 {
		t.Error(c.Warnings)
	}
}

func TestAnExclusiveSignalsRouteTakesOnlyItsSources(t *testing.T) {
	n := newNetwork(t, 1)
	n.add("g", "radio hoist", "[bridge.x]\nports = ['radio', 'hoist']\n"+drive+"]\nexclusive = true")
	n.play("radio", "100#07 101#07", "hoist: 200#0700 101#07")
}

func TestASourceIsFoundByItsName(t *testing.T) {
	c := newCrane(t, `
[message]
Speed = { pgn = 61444, length = 8, name = "0x0000000000000005", signal.rpm = { at = 0, bits = 8 } }
Out = { id = 0x300, length = 1, signal.rpm = { at = 0, bits = 8 } }
[bridge]
b = { ports = ["hoist", "radio"], addressing = "j1939", allow = { id = 1 } }
[route]
r = { from = "hoist", to = "local", match = { pgn = 61444 }, steps = [{ op = "signals", target = "Out", map.rpm = "Speed.rpm" }] }`)
	c.hear("hoist", "0CF00480#01 0CF00480#01")
	c.want("18EA80FE#00EE00")
	c.hear("hoist", "18EEFF80#0500000000000000 0CF00480#02")
	c.want("local:300#02")
	c.hear("hoist", "18EEFF80#0400000000000000 18EEFF81#0500000000000000 0CF00480#03 0CF00481#04")
	c.want("local:300#04")
	if table := c.Table(c.now); len(table) != 2 || table[1].Value != 0x81 || table[1].Name != "0x0000000000000005" {
		t.Errorf("%+v", table)
	}
}

func (c *crane) hear(port, frames string) {
	for text := range strings.FieldsSeq(frames) {
		c.receive(port, text, 0)
		c.Tick(c.now)
	}
}

func (c *crane) lastFrames() string {
	c.Tick(c.now)
	var frames []string
	for _, slot := range slices.Sorted(maps.Keys(c.last["hoist"])) {
		frames = append(frames, new(c.last["hoist"][slot]).String())
	}
	return strings.Join(frames, " ")
}

const (
	producer = `
[j1939]
own = { port = "hoist", address = 0x80, name = "0x0000000000000009" }
[message]
In = { id = 0x100, length = 1, signal.n = { at = 0, bits = 8 } }
Long = { pgn = 65280, length = 9, signal.n = { at = 0, bits = 8 } }
Other = { like = "Long", pgn = 65281 }
[route]
long = { from = "local", to = "hoist", steps = [{ op = "signals", target = "Long", timeout = "1m", on_timeout = "zero", map.n = "In.n" }] }
`
	ownClaim = "18EEFF80#0900000000000000"
)

func bamOf(group, value int) string {
	return fmt.Sprintf("1CECFF80#20090002FF%02XFF00 1CEBFF80#01%02XFFFFFFFFFFFF 1CEBFF80#02FFFFFFFFFFFFFF", group, value)
}

func TestLongTargetsWaitForTheAddressAndForEachOther(t *testing.T) {
	const rules = producer + `other = { from = "local", to = "hoist", steps = [{ op = "signals", target = "Other", map.n = "In.n" }] }`
	c := newCrane(t, rules)
	c.want(ownClaim)
	c.hear("local", "100#01 100#02")
	c.wait(249 * ms)
	c.want("")
	c.wait(60 * ms)
	c.load(rules)
	c.wait(time.Second)
	c.want(bamOf(0, 2) + " " + bamOf(1, 2))
	if got := c.lastFrames(); got != bamOf(0, 0) {
		t.Error(got)
	}
}

func TestNothingIsSentFromALostAddress(t *testing.T) {
	c := newCrane(t, producer)
	c.wait(time.Second)
	c.hear("local", "100#01")
	c.hear("hoist", "18EEFF80#0100000000000000")
	c.hear("local", "100#02")
	c.wait(time.Second)
	c.want(ownClaim + " 1CECFF80#20090002FF00FF00 18EEFFFE#0900000000000000")
	if warnings := c.Warnings(c.now); c.lastFrames() != "" || len(warnings) != 1 || c.Status(c.now).Routes[0].Dropped["address_not_claimed"] != 2 {
		t.Errorf("%v %+v", warnings, c.Status(c.now).Routes)
	}
	c.SetPortState(c.port("hoist"), sdk.Down, c.now)
	c.SetPortState(c.port("hoist"), sdk.Up, c.now)
	c.want(ownClaim)
}

func TestSafeValuesCutALongMessageShort(t *testing.T) {
	c := newCrane(t, producer+"[notify]\nstop = { port = 'local', to = 'hoist', on_lost = '000#80' }")
	c.wait(time.Second)
	c.hear("local", "100#01 100#02")
	c.want(ownClaim + " 1CECFF80#20090002FF00FF00")
	c.SetPortState(c.port("local"), sdk.Down, c.now)
	c.wait(time.Second)
	c.want("000#80 " + bamOf(0, 0))
}

func TestAFastPacketTarget(t *testing.T) {
	c := newCrane(t, strings.NewReplacer("pgn = 65280", "pgn = 129029, j1939_priority = 3").Replace(producer))
	c.wait(time.Second)
	c.hear("local", "100#01 100#02")
	c.want(ownClaim + " 0DF80580#000901FFFFFFFFFF 0DF80580#01FFFFFFFFFFFFFF 0DF80580#200902FFFFFFFFFF 0DF80580#21FFFFFFFFFFFFFF")
}

func hoistFile(t testing.TB, name string, node int, options string) string {
	path, err := filepath.Abs("../../configs/canopen/hoist.eds")
	if err != nil {
		t.Fatal(err)
	}
	return fmt.Sprintf("[eds.%s]\nfile = %q\nnode = %d\n%s\n", name, path, node, options)
}

func TestATargetOnSync(t *testing.T) {
	c := newCrane(t, `[message]
In = { id = 0x100, length = 1, signal.n = { at = 0, bits = 8 } }
[route]
r = { from = "local", to = "hoist", steps = [{ op = "signals", target = "d.RPDO1", send = "sync", map.Target_velocity = "In.n" }] }
`+hoistFile(t, "d", 4, ""))
	c.hear("local", "080# 100#01 100#02")
	c.want("")
	c.hear("local", "080#")
	c.want("204#00000200")
	c.hear("hoist", "080#05 00000080# 080#0102")
	c.hear("local", "080#") // the destination has its own now
	c.want("204#00000200")
	c.wait(2 * time.Second)
	c.hear("hoist", "080#")
	c.want("")
}

func TestReceivePDOsGoOnlyToTheirConsumers(t *testing.T) {
	n := newNetwork(t, 1)
	n.bridge("g", "a b c d", "addressing = 'canopen'\nsteer_pdos = true\n"+hoistFile(t, "one", 4, "port = 'b'")+hoistFile(t, "two", 5, "")+
		hoistFile(t, "twin", 6, "port = 'd'\nstartup = [{ object = '0x1400:1', value = 0x205 }]"))
	n.run(10 * ms)
	n.play("a", "204#01 205#01 184#01", "b: 204#01 205#01 184#01", "c: 205#01 184#01", "d: 205#01 184#01")
	n.play("c", "705#05", "a: 705#05", "b: 705#05", "d: 705#05")
	n.play("a", "205#01", "c: 205#01", "d: 205#01")
	n.play("b", "204#01")
}

const (
	seekNode  = "604#4000100000000000"
	nodeFound = "584#4300100092010200"
)

func TestANodesStateIsACause(t *testing.T) {
	c := newCrane(t, "[notify]\nn = { heartbeat = { from = 'local', node = 4, after = '300ms' }, to = 'hoist', on_lost = '001#', on_return = '002#' }")
	c.hear("local", "704#00 704#7F 705#05")
	c.want("")
	for _, cause := range []string{"704#04", "704#7F", "704#00", ""} {
		c.hear("local", "704#05")
		c.want("002#")
		if c.hear("local", cause); cause == "" {
			c.wait(301 * ms)
		}
		c.want("001#")
	}
}

func TestANodeIsNotStartedDuringAStop(t *testing.T) {
	rules := "[notify]\nstop = { port = 'local', heartbeat = { node = 'd', after = '300ms' }, to = 'hoist', on_lost = '000#0200', latch = true }\n" +
		hoistFile(t, "d", 4, "port = 'hoist'\nstart = true")
	c := newCrane(t, rules)
	c.want(seekNode)
	c.hear("hoist", nodeFound+" 704#05")
	c.load(rules)
	c.want("000#0104")
	c.SetPortState(c.port("local"), sdk.Down, c.now)
	c.hear("hoist", "704#04 704#00 "+nodeFound+" 704#7F")
	c.SetPortState(c.port("local"), sdk.Up, c.now)
	c.wait(100 * ms)
	c.want("000#0200 " + seekNode)
	if _, err := c.Rearm("stop", c.now); err != nil { // the stop itself keeps the node from being operational
		t.Fatal(err)
	}
	c.want("000#0104")
	for range 7 { // it does not obey
		c.wait(100 * ms)
		c.hear("hoist", "704#7F")
	}
	c.want("000#0200")
	if _, err := c.Rearm("stop", c.now); err == nil || !strings.Contains(err.Error(), "node 4 is pre-operational") {
		t.Error(err)
	}
}

func TestAStartupThatFailsIsAWarning(t *testing.T) {
	c := newCrane(t, hoistFile(t, "d", 4, "port = 'hoist'\nstart = true\nstartup = [{ object = 0x1017, value = 50 }]"))
	for _, step := range []struct{ frames, want string }{
		{"", "the node does not answer"},
		{"704#00 " + nodeFound + " 584#8017100032000906", "it refused start-up write 1, to 0x1017: the value is too low"},
		{"704#00 " + nodeFound + " 584#6017100000000000 704#04", "was started, and is now stopped"},
	} {
		c.hear("hoist", step.frames)
		if c.wait(1500 * ms); len(c.Warnings(c.now)) != 1 || !strings.Contains(c.Warnings(c.now)[0].Text, step.want) {
			t.Errorf("%v, want %s", c.Warnings(c.now), step.want)
		}
	}
}

type orders []frame.Order

func (o *orders) Send(_ int, f *frame.Frame) { *o = append(*o, f.Order) }

func TestNoQueueReplacesAPacket(t *testing.T) {
	var sent orders
	r := router.New(load(t, "g", "a b", "[bridge]\nx = { ports = ['a', 'b'], addressing = 'j1939', queue_order = 'newest' }"), &sent, 1)
	for _, text := range []string{listedBAM, lastPacket, "0DF80580#0009", "0CF00400#00"} {
		r.Route(0, new(parse(t, text)), 1)
	}
	if !slices.Equal(sent, orders{frame.FIFO, frame.FIFO, frame.FIFO, frame.Newest}) {
		t.Error(sent)
	}
}

func TestAClaimHoldsAcrossABridge(t *testing.T) {
	c := newCrane(t, "[j1939.own]\nport = 'hoist'\naddress = [0x80, 0x90]\nname = '0x9'\n[bridge.b]\nports = ['hoist', 'local']")
	c.want(ownClaim + " local:" + ownClaim)
	c.hear("local", "18EEFF80#0100000000000000")
	c.want("18EEFF80#0100000000000000 18EEFF90#0900000000000000 local:18EEFF90#0900000000000000")
}

func TestAStartupGivesWayToAPLCAndIsRepeatedAfterAnOutage(t *testing.T) {
	c := newCrane(t, "[bridge.b]\nports = ['hoist', 'local']\n"+hoistFile(t, "d", 4, "port = 'hoist'\nstart = true"))
	c.want(seekNode)
	c.hear("local", seekNode)
	c.hear("hoist", nodeFound)
	c.want(seekNode + " local:" + nodeFound) // that answer may be the PLC's, and starts nothing
	c.wait(1100 * ms)
	c.hear("hoist", nodeFound)
	c.want("000#8004 " + seekNode + " local:" + nodeFound + " 000#0104")
	c.SetPortState(c.port("hoist"), sdk.Down, c.now)
	c.SetPortState(c.port("hoist"), sdk.Up, c.now)
	c.want(seekNode)
}
