package profibus

import (
	"flag"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/fdl"
	"github.com/fieldgw/fieldgw/frame"
)

var ringSeeds = flag.Int("ring-seeds", 3, "seeds for the random faults of the token ring and the proxy")

func slaveTables(addresses ...int) (tables string) {
	for _, a := range addresses {
		tables += fmt.Sprintf("\n[slave.s%d]\naddress = %[1]d\nident = 0x4224\ninputs = 2\noutputs = 2\n", a)
	}
	return tables
}

// feed keeps an image fresh.
func (n *node) feed(address int, data string) {
	n.every(100*time.Millisecond, func() { n.send("id=%d,state#%s", address, data) })
}

func TestMasterSendsTheVectors(t *testing.T) {
	bus := newWorld(t, 1).segment(19200, 0)
	var sent []string
	bus.watch = func(t *fdl.Telegram) { sent = append(sent, fmt.Sprintf("% X", t.Raw)) }
	master := bus.add("role = 'master'\naddress = 2\nhsa = 2" + drive + "watchdog = '300ms'\ngroups = 1")
	slave := bus.add("role = 'slave'" + drive)
	master.feed(8, "4224")
	slave.feed(8, "BDDB")
	master.awaitImage(8, "BDDB", time.Second)
	if want := []string{"DC 02 02", "DC 02 02", telegram("00 02 49"), telegram("01 02 49")}; !slices.Equal(sent[:4], want) {
		t.Errorf("the claim is %q, want %q", sent[:4], want)
	}
	sent = slices.DeleteFunc(sent[4:], func(s string) bool { return s == "DC 02 02" })
	if want := []string{firstDiag, wantsPrm, setPrm, ack, chkCfg, ack, secondDiag, ready, control("00 00"), exchange, inputsBDDB}; !slices.Equal(sent, want) {
		t.Errorf("got\n%s\nwant\n%s", strings.Join(sent, "\n"), strings.Join(want, "\n"))
	}
}

func TestExchangeAtEveryRateWithAndWithoutEcho(t *testing.T) {
	for _, rate := range fdl.Rates() {
		for _, echoes := range []bool{false, true} {
			bus := newWorld(t, 1).segment(rate.Baud, 0)
			tables := "\n[slave.big]\naddress = 125\nident = 1\ninputs = 244\noutputs = 244\n[slave.out]\naddress = 0\nident = 1\noutputs = 1\n[slave.in]\naddress = 3\nident = 1\ninputs = 1"
			master, slave := bus.add("role = 'master'\naddress = 1\nhsa = 3"+tables), bus.add("role = 'slave'"+tables)
			master.echoes, slave.echoes = echoes, echoes
			long := strings.Repeat("E5DC6816", 61)
			master.feed(125, long)
			master.feed(0, "01")
			slave.feed(125, long)
			slave.feed(3, "03")
			master.awaitImage(125, long, 3*time.Second)
			master.awaitImage(3, "03", time.Second)
			slave.awaitImage(125, long, time.Second)
			slave.awaitImage(0, "01", time.Second)
			master.wantCount("retries", 0)
		}
	}
}

func TestSlowReplyThatBeginsLikeItsRequestIsInTime(t *testing.T) {
	bus := newWorld(t, 1).segment(19200, 0)
	master, slave := bus.add("role = 'master'\naddress = 2\nhsa = 2\nreceive_delay = '0s'"+drive), bus.add("role = 'slave'"+drive)
	master.slaves[0].prm.MinTSDR = 80
	slave.feed(8, "BDDB")
	bus.run(2 * time.Second)
	master.wantImage(8, "BDDB")
	master.wantCount("retries", 0)
	master.wantNote("advice: set slot_bits")
}

func TestOneSlavesFaultRestartsItAlone(t *testing.T) {
	bus := newWorld(t, 1).segment(500000, 0)
	master := bus.add("role = 'master'\naddress = 2\nhsa = 2" + slaveTables(8, 9))
	steady, shaky := bus.add("role = 'slave'"+slaveTables(8)), bus.add("role = 'slave'"+slaveTables(9))
	steady.feed(8, "0808")
	shaky.feed(9, "0909")
	master.awaitImage(9, "0909", time.Second)
	bus.run(10 * time.Millisecond)
	bus.watch = func(tg *fdl.Telegram) {
		if tg.DA == 8 && tg.DSAP != 0 && tg.FC.WantsReply() {
			t.Errorf("the steady slave was sent % X", tg.Raw)
		}
	}
	shaky.switchOff()
	master.awaitImage(9, "invalid", 10*time.Millisecond)
	master.wantCount("retries", 1)
	master.wantNote("slave s9 (9): it does not answer")
	shaky.switchOn()
	master.awaitImage(9, "0909", time.Second)
	master.wantImage(8, "0808")
	shaky.wantImage(9, "invalid")
	master.wantCount("slave_restarts", 1)
	master.wantNote("live list: masters [], slaves [8 9]")
}

func TestMasterSendsSafeOutputsOnceTheyExpire(t *testing.T) {
	for option, want := range map[string]string{"": "invalid", "fail_safe = true": "invalid", "safe_outputs = '04 00'": "0400"} {
		bus := newWorld(t, 1).segment(19200, 0)
		master, slave := bus.add("role = 'master'\naddress = 2\nhsa = 2"+drive+option), bus.add("role = 'slave'"+drive)
		deadline := bus.now.Add(time.Second)
		bus.watch = func(tg *fdl.Telegram) {
			if tg.DA == 8 && string(tg.Data) == "\x42\x24" && bus.now > deadline {
				t.Errorf("outputs were sent %v after their deadline", bus.now.Sub(deadline))
			}
		}
		bus.spoil = func(raw []byte) bool { // a retry would fall after the deadline
			return raw[0] == fdl.SD2 && raw[4] == 2 && bus.now > deadline.Add(-20*time.Millisecond) && bus.now < deadline
		}
		master.send("id=8,state#4224")
		slave.awaitImage(8, "4224", time.Second)
		bus.run(1200 * time.Millisecond)
		slave.wantImage(8, want)
	}
}

func TestMasterExplainsRefusals(t *testing.T) {
	for served, words := range map[string]string{
		"ident = 0x1234\ninputs = 2\noutputs = 2": "it has ident 0x1234, but 0x4224 is configured",
		"ident = 0x4224\ninputs = 4":              "it refuses the configuration 21 11 (2 input and 2 output bytes); it has 13 (4 input and 0 output bytes)",
		"ident = 0x4224\nconfig = '31'":           "it has 31 (2 input and 2 output bytes)",
	} {
		bus := newWorld(t, 1).segment(19200, 0)
		master := bus.add("role = 'master'\naddress = 2\nhsa = 2" + drive)
		bus.add("role = 'slave'\n[slave.x]\naddress = 8\n" + served)
		bus.run(time.Second)
		master.wantNote(words)
	}
}

func TestMasterLeavesAnotherMastersSlaveAlone(t *testing.T) {
	bus := newWorld(t, 1).segment(187500, 0)
	owner, slave := bus.add("role = 'master'\naddress = 1\nhsa = 3"+drive), bus.add("role = 'slave'"+drive)
	slave.feed(8, "BDDB")
	owner.awaitImage(8, "BDDB", time.Second)
	second := bus.add("role = 'master'\naddress = 3\nhsa = 3" + drive)
	bus.run(time.Second)
	second.wantNote("it belongs to master 1")
	owner.wantCount("slave_restarts", 0)
}

// inOneRing reports whether the masters that are on all know each other, and no others.
func inOneRing(masters []*node) bool {
	var want []byte
	for _, m := range masters {
		if m.runner != nil {
			want = append(want, m.bus.Address)
		}
	}
	return !slices.ContainsFunc(masters, func(m *node) bool {
		return m.runner != nil && (m.port == nil || !m.port.station.InRing() || !slices.Equal(m.port.station.Masters(), want))
	})
}

// The segment fails the test on a collision, a short idle time, a late reply or a second token.
func TestThreeMastersAndThirtyTwoSlavesSettleToOneToken(t *testing.T) {
	for seed := range uint64(*ringSeeds) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) { shakeRing(newWorld(t, seed)) })
	}
}

func shakeRing(w *world) {
	bus, addresses := w.segment(187500, 0), w.random.Perm(40)
	slices.Sort(addresses[:3])
	var masters, slaves []*node
	for i, share := range slices.Collect(slices.Chunk(addresses[3:35], 11)) {
		masters = append(masters, bus.add("role = 'master'\naddress = %d\nhsa = 40\ngap_factor = 1"+slaveTables(share...), addresses[i]))
		for _, a := range share {
			slaves = append(slaves, bus.add("role = 'slave'"+slaveTables(a)))
		}
	}
	round := 0
	w.every(500*time.Millisecond, func() {
		for _, s := range slaves {
			s.send("id=%d,state#%02[1]X%02X", s.slaves[0].address, round)
		}
	})
	settled := func() bool {
		for i, s := range slaves {
			address, m := int(s.slaves[0].address), masters[i/11]
			if want := fmt.Sprintf("%02X%02X", address, round); m.runner != nil && (m.image(address) == want) != (s.runner != nil) {
				return false
			}
		}
		return inOneRing(masters)
	}
	toggle := func(n *node) {
		if n.runner == nil {
			n.switchOn()
		} else {
			n.switchOff()
		}
	}
	for ; round < 16; round++ {
		switch m, fault := masters[w.random.IntN(3)], (round+4)%5; {
		case round == 0:
		case fault == 0:
			toggle(m)
		case fault == 1: // a master fails with the token in its hands
			if m.runner != nil {
				w.await("the token", time.Second, m.port.HoldsToken)
			}
			toggle(m)
		case fault == 2:
			for range 4 {
				toggle(slaves[w.random.IntN(len(slaves))])
			}
		default:
			left := 1 + w.random.IntN(4)
			bus.spoil = func(raw []byte) bool {
				if left == 0 || raw[0] != fdl.SD4 {
					return false
				}
				if left--; fault == 4 { // two bits, which parity does not see
					raw[w.random.IntN(3)] ^= 3 << w.random.IntN(7)
				}
				return fault == 3
			}
			w.await("tokens to spoil", time.Second, func() bool { return left == 0 })
		}
		if !slices.ContainsFunc(masters, func(m *node) bool { return m.runner != nil }) {
			masters[1].switchOn()
		}
		for patience := 100; !settled(); patience-- {
			if w.run(100 * time.Millisecond); patience == 0 {
				w.await(fmt.Sprint("settling in round ", round), 0, settled)
			}
		}
		w.await("a token", 100*time.Millisecond, func() bool { return bus.holders() == 1 })
	}
}

func plainRing(t *testing.T, more string, addresses ...int) (bus *segment, masters []*node) {
	bus = newWorld(t, 1).segment(500000, 0)
	for _, a := range addresses {
		masters = append(masters, bus.add("role = 'master'\naddress = %d\nhsa = 9\n"+more, a))
	}
	bus.await("one ring", time.Second, func() bool { return inOneRing(masters) })
	return bus, masters
}

func TestLostTokenIsClaimedByTheLowestAddress(t *testing.T) {
	bus, masters := plainRing(t, "", 1, 4, 9)
	if err := masters[2].port.Inject("lose_token"); err != nil {
		t.Fatal(err)
	}
	bus.run(100 * time.Millisecond)
	masters[0].wantCount("token_claims", 2)
	masters[1].wantCount("token_claims", 0)
	if !inOneRing(masters) {
		t.Error("the ring is broken")
	}
}

func TestSecondTokenDies(t *testing.T) {
	bus, masters := plainRing(t, "", 1, 4, 9)
	for i := range 50 {
		bus.lenient = true
		bus.run(time.Duration(bus.random.IntN(1000)) * time.Microsecond)
		m := masters[i%3]
		_ = m.port.Inject("duplicate_token")
		m.pollAt = bus.now
		bus.run(150 * time.Millisecond)
		bus.lenient = false
		bus.run(20 * time.Millisecond)
		bus.await("one ring", 5*time.Second, func() bool { return inOneRing(masters) })
	}
}

func TestMasterWithAnAddressInUseKeepsOff(t *testing.T) {
	bus, masters := plainRing(t, "", 1, 4)
	twin := bus.add("role = 'master'\naddress = 4")
	bus.run(time.Second)
	twin.wantNote("another station has its address 4")
	twin.wantCount("tokens", 0)
	masters[1].switchOff()
	bus.await("the twin in the ring", 5*time.Second, func() bool { return inOneRing([]*node{masters[0], twin}) })
}

func TestMessagesGoHighFirstAndOnce(t *testing.T) {
	bus, masters := plainRing(t, "", 1, 4)
	from, to := masters[0], masters[1]
	from.send("id=1,dst=4,confirmed#00") // the first request to a station is never repeated
	bus.run(10 * time.Millisecond)
	spoiled := false
	bus.spoil = func(raw []byte) bool { first := raw[0] == fdl.SC && !spoiled; spoiled = spoiled || first; return first }
	for _, text := range []string{"dst=4#01", "dst=4,confirmed#02", "aux=0x8485#03", "dst=4,priority=4#04", "dst=7,confirmed#05"} {
		from.send("id=1,%s", text)
	}
	bus.run(50 * time.Millisecond)
	want := "[profibus:id=0x1,src=0x1,dst=0x4,priority=4#04 profibus:id=0x1,src=0x1,dst=0x4#01 " +
		"profibus:id=0x1,src=0x1,dst=0x4,confirmed#02 profibus:id=0x1,src=0x1,aux=0x8485#03]"
	if got := fmt.Sprint(to.received[1:]); got != want {
		t.Errorf("got %s", got)
	}
	from.wantCount("retries", 1)
	from.wantCount("no_reply", 1)
}

func TestBusyMastersKeepToTheTargetRotationTime(t *testing.T) {
	bus, masters := plainRing(t, "ttr_bits = 8000", 1, 4, 9)
	for _, m := range masters {
		for range 2000 {
			m.enqueue(frame.Frame{Bus: frame.PROFIBUS, ID: idMessage, Data: make([]byte, 100)})
		}
	}
	timing, _ := masters[0].Timing()
	var longest time.Duration
	bus.runUntil(500*time.Millisecond, func() bool { longest = max(longest, masters[0].port.station.Rotation()); return false })
	if target := bus.rate.Bits(8000); longest < target*9/10 || longest > timing.TokenRotation {
		t.Errorf("the longest rotation took %v; the target is %v and the bound %v", longest, target, timing.TokenRotation)
	}
	for _, m := range masters {
		if sent := m.runner.Status().Sent; sent < 30 {
			t.Errorf("master %d sent only %d messages", m.bus.Address, sent)
		}
	}
}

func TestCycleStaysWithinItsBound(t *testing.T) {
	bus := newWorld(t, 1).segment(1500000, 0)
	master, slave := bus.add("role = 'master'\naddress = 2\ncycle = '2ms'"+slaveTables(8, 9, 10)), bus.add("role = 'slave'"+slaveTables(8, 9, 10))
	slave.feed(10, "0102")
	master.awaitImage(10, "0102", time.Second)
	timing, _ := master.Timing()
	var last frame.Time
	bus.watch = func(tg *fdl.Telegram) {
		if tg.DA != 9 || !tg.FC.IsSRD() {
			return
		}
		if gap := bus.now.Sub(last); last != 0 && (gap < 2*time.Millisecond || gap > timing.Cycle) {
			t.Errorf("polls are %v apart; the bound is %v", gap, timing.Cycle)
		}
		last = bus.now
	}
	bus.run(200 * time.Millisecond)
}

func TestMonitorDeliversEverythingAndSendsNothing(t *testing.T) {
	bus := newWorld(t, 1).segment(19200, 0)
	monitor := bus.add("role = 'monitor'")
	bus.add("role = 'slave'" + drive)
	bus.play("DC 02 02", "", setPrm, ack, clearAll, "")
	want := "[profibus:src=0x2,dst=0x8,priority=4#680C0C6888825D3D3E881E010B422401FB16 profibus:src=0x8,dst=0x2#E5 profibus:src=0x2,priority=4#68070768FF82463A3E02004116]"
	if got := fmt.Sprint(monitor.received); got != want {
		t.Errorf("got %s", got)
	}
	monitor.wantNote("live list: masters [2], slaves [8]")
	monitor.wantCount("replies", 0)
}

func TestMasterOnAJammedBusGivesItsSlavesUp(t *testing.T) {
	bus := newWorld(t, 1).segment(187500, 0)
	master, slave := bus.add("role = 'master'\naddress = 2\nhsa = 2"+drive), bus.add("role = 'slave'"+drive)
	slave.feed(8, "BDDB")
	master.awaitImage(8, "BDDB", time.Second)
	jammed := true
	bus.lenient = true
	bus.every(50*time.Microsecond, func() {
		if jammed {
			bus.carry(nil, []byte{0})
		}
	})
	master.awaitImage(8, "invalid", 301*time.Millisecond)
	master.wantNote("slave drive (8): it has had no turn for 300ms")
	jammed = false
	master.awaitImage(8, "BDDB", time.Second)
}

func TestDefaultWatchdogOutlastsTheCycle(t *testing.T) {
	tables := slaveTables(10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29)
	for _, option := range []string{"ttr_bits = 256", "ttr_bits = 3000", "hold = '1ms'"} {
		bus := newWorld(t, 1).segment(19200, 0)
		master, slaves := bus.add("role = 'master'\naddress = 2\nhsa = 2\n"+option+tables), bus.add("role = 'slave'"+tables)
		bus.run(5 * time.Second)
		if expired, running := slaves.count("watchdog_expired"), master.runner.Status().Gauges["slaves_exchanging"]; expired > 0 || running != 20 {
			t.Errorf("with %s, %d watchdogs ran out and %v slaves exchange data", option, expired, running)
		}
	}
}

func TestFloodOfMessagesLeavesTheSlavesTheirPolls(t *testing.T) {
	tables := slaveTables(10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29)
	for _, priority := range []int{0, highPriority} {
		bus := newWorld(t, 1).segment(93750, 0)
		master, slaves := bus.add("role = 'master'\naddress = 2\nhsa = 2"+tables), bus.add("role = 'slave'"+tables)
		bus.run(time.Second)
		bus.every(10*time.Millisecond, func() { master.send("id=1,dst=40,priority=%d#%X", priority, make([]byte, fdl.MaxDataUnit)) })
		bus.run(3 * time.Second)
		if expired, sent := slaves.count("watchdog_expired"), master.runner.Status().Sent; expired > 0 || sent < 30 {
			t.Errorf("at priority %d, %d watchdogs ran out and %d messages were sent", priority, expired, sent)
		}
	}
}
