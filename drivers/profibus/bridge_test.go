package profibus

import (
	"fmt"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/fdl"
	"github.com/fieldgw/fieldgw/frame"
)

func TestSDNCrossesUnchangedAndLocalTrafficDoesNot(t *testing.T) {
	w := newWorld(t, 1)
	west, east := w.segment(500000, 0), w.segment(93750, 0)
	from, neighbour := west.add("role = 'master'\naddress = 2\nhsa = 9"), west.add("role = 'master'\naddress = 5\nhsa = 9")
	to := east.add("role = 'master'\naddress = 8\nhsa = 9")
	near, far := west.add("role = 'bridge'\nmode = 'sdn'\naddress = 3\nhsa = 9"), east.add("role = 'bridge'\nmode = 'sdn'\naddress = 4\nhsa = 9")
	w.link(near, far, 10*time.Millisecond)
	w.run(500 * time.Millisecond)
	var crossed []string
	east.watch = func(t *fdl.Telegram) {
		if t.SA == 2 {
			crossed = append(crossed, fmt.Sprintf("% X", t.Raw))
		}
	}
	from.send("id=1,dst=8,priority=4#4224")
	from.send("id=1,dst=5#01")
	to.send("id=1#02")
	w.run(100 * time.Millisecond)
	from.send("id=1,dst=8,confirmed#03")
	w.run(100 * time.Millisecond)
	if fmt.Sprint(crossed) != "["+sdnTo8+"]" || len(to.received) != 1 || len(from.received) != 1 || len(neighbour.received) != 2 {
		t.Errorf("crossed: %v; received: %v, %v, %v", crossed, to.received, from.received, neighbour.received)
	}
	near.wantCount("filtered_local", 1)
	near.wantCount("needs_reply", 1)
	near.wantNote("on other segments: [8]")

	west.add("role = 'master'\naddress = 8\nhsa = 9")
	w.run(500 * time.Millisecond)
	to.send("id=1#04")
	from.send("id=1,dst=8#05")
	w.run(100 * time.Millisecond)
	near.wantCount("address_conflict", 2)
	near.wantNote("the addresses [8] are in use both here and on another segment")
}

func TestWhatWaitedForAStoppedProcessIsNotTakenForFresh(t *testing.T) {
	bus := newWorld(t, 1).segment(19200, 0)
	bridge := bus.add("role = 'bridge'\nmode = 'sdn'")
	bridge.realTime = true
	bus.run(10 * time.Millisecond)
	stoppedAt := bus.now
	bridge.pollAt = frame.Never
	bus.run(2 * time.Second)
	for range 20 {
		bridge.hear(unhex(t, sdnTo8))
	}
	bus.run(time.Millisecond)
	if len(bridge.received) != 20 || bridge.received[19].Entered > stoppedAt.Add(2*time.Millisecond) {
		t.Errorf("stopped at %v, it delivered %+v", stoppedAt, bridge.received)
	}
}

func TestBridgeWithoutLearningKeepsToItsLists(t *testing.T) {
	bus := newWorld(t, 1).segment(19200, 0)
	bridge := bus.add("role = 'bridge'\nmode = 'sdn'\nlearn = false\nlocal = [2]\nremote = [8]\npayload = 'data'")
	bus.play(telegram("09 02 46 01"), "", sdnTo8, "")
	bridge.send("src=8,dst=2#6804046802084601" + "5116")
	bus.run(time.Millisecond)
	if got := fmt.Sprint(bridge.received); got != "[profibus:id=0x1,src=0x2,dst=0x8,priority=4#4224]" {
		t.Errorf("got %s", got)
	}
	bridge.wantCount("filtered_unknown", 1)
	bridge.wantCount("no_address", 1)
}

func TestBridgeNamesWhatItWillNotSend(t *testing.T) {
	bus := newWorld(t, 1).segment(500000, 0)
	bridge := bus.add("role = 'bridge'\nmode = 'sdn'\naddress = 1\nhsa = 1\nremote = [9]")
	for reason, text := range map[string]string{
		"bad_telegram": "#DC0302", "needs_reply": "#100802495316", "not_local": "id=1,dst=9#", "own_address": "id=1,dst=1#",
		"too_long": fmt.Sprintf("id=1#%X", make([]byte, 247)), "wrong_mode": "id=8,state#01",
	} {
		bridge.send("%s", text)
		bus.run(50 * time.Millisecond)
		bridge.wantCount(reason, 1)
	}
}

// plant is a PLC, and slave 8 on another segment.
type plant struct {
	*world
	west, east            *segment
	plc, near, far, slave *node
	link                  *link
}

func newPlant(w *world, slotBits int, delay time.Duration, bridge, plc string) *plant {
	p := &plant{world: w, west: w.segment(93750, slotBits), east: w.segment(187500, 0)}
	p.plc = p.west.add("role = 'master'\naddress = 2\nhsa = 2" + drive + plc)
	p.near, p.far = p.west.add("role = 'bridge'\n"+bridge), p.east.add("role = 'bridge'\naddress = 1\nhsa = 9\n"+bridge)
	p.slave = p.east.add("role = 'slave'" + drive)
	p.link = w.link(p.near, p.far, delay)
	return p
}

func (p *plant) start() *plant {
	p.t.Helper()
	p.plc.feed(8, "4224")
	p.slave.feed(8, "BDDB")
	p.running()
	return p
}

func (p *plant) running() {
	p.t.Helper()
	p.plc.awaitImage(8, "BDDB", 10*time.Second)
	p.slave.awaitImage(8, "4224", time.Second)
}

func TestRelayCarriesAWholeStartUp(t *testing.T) {
	p := newPlant(newWorld(t, 1), 5000, 15*time.Millisecond, "mode = 'relay'", "").start()
	p.run(time.Second)
	p.plc.wantCount("retries", 0)
	p.near.wantCount("late_replies", 0)

	p.slave.switchOff()
	p.plc.awaitImage(8, "invalid", 200*time.Millisecond)
	p.run(8 * time.Second)
	if p.near.port.Serves(8, p.now) {
		t.Error("the bridge still speaks for a slave that is gone")
	}
	p.slave.switchOn()
	p.running()
}

func TestRelayKeepsALateReplyForTheRetry(t *testing.T) {
	p := newPlant(newWorld(t, 1), 5000, 15*time.Millisecond, "mode = 'relay'", "").start()
	p.run(100 * time.Millisecond)
	p.link.delay = 35 * time.Millisecond // there and back, more than the slot time of 53 ms
	asked, served := p.plc.count("exchanges"), p.slave.count("exchanges")
	p.run(2 * time.Second)
	asked, served = p.plc.count("exchanges")-asked, p.slave.count("exchanges")-served
	if retries := p.plc.count("retries"); asked < 20 || retries < 20 || served > asked+1 {
		t.Errorf("%d exchanges with %d retries reached the slave as %d", asked, retries, served)
	}
	p.plc.wantCount("slave_restarts", 0)

	p.link.delay = 80 * time.Millisecond // too slow even for that; the segment checks that nothing is late
	p.plc.awaitImage(8, "invalid", time.Second)
	p.run(time.Second)
}

func TestProxyHoldsTheMasterUntilTheRealSlaveRuns(t *testing.T) {
	p := newPlant(newWorld(t, 1), 0, 150*time.Millisecond, "", "")
	p.plc.switchOff()
	p.slave.feed(8, "BDDB")
	p.west.play(statusRequest, "")
	p.run(time.Second)
	starts := 0
	p.east.watch = func(t *fdl.Telegram) {
		if t.IsRequest() && t.DSAP.Number() == 61 {
			starts++
		}
	}
	p.west.play(statusRequest, statusReply, telegram("88 82 6D 3B 3E"), telegram("82 88 08 3E 3B 21 11"), firstDiag, wantsPrm)
	for range 3 { // a master that tires of waiting
		p.west.play(setPrm, ack, chkCfg, ack, secondDiag, notReady, exchange, notActive)
		p.run(80 * time.Millisecond)
	}
	p.run(100 * time.Millisecond)
	p.west.play(secondDiag, ready, exchange, inputsBDDB, telegram("88 82 6D 33 33 5E 00 00 04"), notActive)
	p.slave.wantImage(8, "invalid")
	p.slave.awaitImage(8, "4224", 160*time.Millisecond)
	if starts != 1 {
		t.Errorf("the real slave was given parameters %d times", starts)
	}
	p.near.wantNote("which is later than the master's watchdog of 300ms")
}

func (p *plant) gauge(n *node, name string) time.Duration {
	return time.Duration(n.runner.Status().Gauges[name]) * time.Microsecond
}

// eachMoment runs a fault at moments spread over the heartbeat, on links of several delays.
func eachMoment(t *testing.T, fault func(p *plant, stale, farCycle time.Duration)) {
	for _, delay := range []time.Duration{time.Millisecond, 20 * time.Millisecond, 150 * time.Millisecond} {
		for seed := range uint64(4) {
			p := newPlant(newWorld(t, seed), 0, delay, "", "watchdog = '300ms'").start()
			p.run(time.Duration(p.random.IntN(40_000)) * time.Microsecond)
			stale := p.gauge(p.near, "stale_us")
			if want := max(100*time.Millisecond, 6*delay); stale < want || stale > want+60*time.Millisecond {
				t.Fatalf("stale is %v on a link of %v", stale, delay)
			}
			fault(p, stale, p.far.port.duty.(*proxy).farCycle())
		}
	}
}

func TestOnLinkLossOutputsGoSafeWithinStaleAndOneFarCycle(t *testing.T) {
	eachMoment(t, func(p *plant, stale, farCycle time.Duration) {
		p.link.down = true
		lostAt := p.now
		p.west.watch = func(tg *fdl.Telegram) {
			if tg.SA == 8 && p.now > lostAt.Add(stale) {
				t.Fatalf("% X was served %v after the link was lost", tg.Raw, p.now.Sub(lostAt))
			}
		}
		p.slave.awaitImage(8, "invalid", stale+farCycle)
		p.run(350 * time.Millisecond)
		p.slave.wantCount("watchdog_expired", 1) // nobody feeds it any more
		p.plc.wantImage(8, "invalid")
		p.plc.wantNote("it does not answer")

		p.west.watch, p.link.down = nil, false
		p.running()
	})
}

func TestOnMasterLossOutputsGoSafeWithinWatchdogDelayAndOneFarCycle(t *testing.T) {
	eachMoment(t, func(p *plant, _, farCycle time.Duration) {
		p.plc.switchOff()
		lastRequest := max(p.west.quietAt.Sub(p.now), 0)
		p.slave.awaitImage(8, "invalid", lastRequest+300*time.Millisecond+p.link.delay+farCycle)
		p.run(350 * time.Millisecond)
		p.slave.wantCount("watchdog_expired", 1)

		p.plc.switchOn()
		p.slave.awaitImage(8, "4224", 2*time.Second)
	})
}

// The slave's inputs are a clock, so each reply to the PLC shows its own age.
func TestFrozenInputsAreNeverServed(t *testing.T) {
	const stale, tick = 120 * time.Millisecond, time.Millisecond
	faults := map[string]func(p *plant){
		"link lost":       func(p *plant) { p.link.down = true },
		"reports lost":    func(p *plant) { p.link.lose = func(f *frame.Frame) bool { return f.ID == idReport } },
		"orders lost":     func(p *plant) { p.link.lose = func(f *frame.Frame) bool { return f.ID == idOrder } },
		"link slows down": func(p *plant) { p.every(10*time.Millisecond, func() { p.link.delay += time.Millisecond }) },
		"slave off":       func(p *plant) { p.slave.switchOff() },
		"far gateway off": func(p *plant) { p.far.switchOff() },
		"far bus jammed": func(p *plant) {
			p.east.lenient = true
			p.every(50*time.Microsecond, func() { p.east.carry(nil, []byte{0}) })
		},
		"far port unplugged": func(p *plant) { p.far.runner.Close(); p.far.switchOff() },
	}
	for name, fault := range faults {
		t.Run(name, func(t *testing.T) {
			p := newPlant(newWorld(t, 1), 0, 20*time.Millisecond, "stale = '120ms'", "")
			clock := func() int { return int(p.now / frame.Time(tick)) }
			p.every(tick, func() { p.slave.send("id=8,state#%04X", clock()) })
			p.plc.feed(8, "4224")
			p.slave.awaitImage(8, "4224", 2*time.Second)
			p.west.watch = func(tg *fdl.Telegram) {
				if tg.SA != 8 || tg.SSAP != 0 || len(tg.Data) != 2 {
					return
				}
				if age := time.Duration(clock()-int(tg.Data[0])<<8-int(tg.Data[1])) * tick; age > stale+2*tick {
					t.Fatalf("inputs of age %v were served", age)
				}
			}
			p.run(100 * time.Millisecond)
			fault(p)
			p.plc.awaitImage(8, "invalid", 1200*time.Millisecond)
			p.run(300 * time.Millisecond)
			p.plc.wantImage(8, "invalid")
		})
	}
}

func TestProxyRecoversFromEachRestartWithoutOldOutputs(t *testing.T) {
	p := newPlant(newWorld(t, 1), 0, 20*time.Millisecond, "", "")
	p.link.lose = func(*frame.Frame) bool { return p.random.IntN(10) == 0 }
	round := 1
	p.every(5*time.Millisecond, func() { p.plc.send("id=8,state#00%02X", round) })
	p.slave.feed(8, "BDDB")
	p.slave.awaitImage(8, "0001", 2*time.Second)
	for _, n := range []*node{p.slave, p.far, p.near, p.plc, p.slave, p.far, p.near, p.plc} {
		n.switchOff()
		round++
		p.run(time.Duration(round/6)*time.Second + 2*time.Millisecond)
		n.switchOn()
		delete(p.slave.images, 8)
		p.await("safe outputs", time.Second, func() bool { return p.slave.image(8) == "invalid" })
		p.await("outputs", 5*time.Second, func() bool { return p.slave.image(8) != "invalid" })
		p.slave.wantImage(8, fmt.Sprintf("00%02X", round))
		p.plc.awaitImage(8, "BDDB", time.Second)
	}
}

func TestRestartedFarHalfDoesNotKeepOldOutputsAlive(t *testing.T) {
	p := newPlant(newWorld(t, 1), 0, 20*time.Millisecond, "", "watchdog = '5s'").start()
	p.link.down = true
	p.far.switchOff()
	p.run(2 * time.Millisecond)
	p.far.switchOn()
	p.slave.awaitImage(8, "invalid", 100*time.Millisecond)
}

func TestProxyPassesOnRefusalsAndDiagnoses(t *testing.T) {
	p := newPlant(newWorld(t, 1), 0, 20*time.Millisecond, "", "config = '31'")
	p.slave.slaves[0].exactConfig = true
	p.run(2 * time.Second)
	p.plc.wantNote("it refuses the configuration 31")
	p.far.wantNote("it has 21 11")

	p = newPlant(newWorld(t, 1), 0, 20*time.Millisecond, "", "")
	p.slave.send("id=8,state#BDDB")
	p.plc.awaitImage(8, "BDDB", time.Second)
	p.plc.awaitImage(8, "0000", time.Second)
	p.run(100 * time.Millisecond)
	p.plc.wantNote("has a device diagnosis, watchdog on; device reports 01")
}

func TestProxyPassesOnClearAndSync(t *testing.T) {
	p := newPlant(newWorld(t, 1), 0, 20*time.Millisecond, "", "sync = true")
	outputs := "0001"
	p.every(10*time.Millisecond, func() { p.plc.send("id=8,state#%s", outputs) })
	command := func(bits string) { p.plc.send("id=1,aux=0xBEBA,priority=4#%s00", bits); p.run(60 * time.Millisecond) }
	p.slave.awaitImage(8, "0001", 2*time.Second)
	command("20")
	outputs = "0002"
	p.run(200 * time.Millisecond)
	p.slave.wantImage(8, "0001")
	if !p.slave.port.duty.(*slaves).all[0].slave.Synced {
		t.Errorf("the real slave was not sent Sync: %v", p.slave.runner.Status().Notes)
	}
	command("20")
	p.slave.wantImage(8, "0002")
	command("12")
	p.slave.wantImage(8, "invalid")
	command("00")
	p.slave.wantImage(8, "0002")
}

func TestProxyServesSlavesInBothDirections(t *testing.T) {
	w := newWorld(t, 1)
	var plcs, bridges []*node
	for side := range 2 {
		bus, here, there := w.segment(500000, 0), 10+10*side, 20-10*side
		plc := bus.add("role = 'master'\naddress = %d\nhsa = 5"+slaveTables(there, there+1, here+2), 2+side)
		slaves := bus.add("role = 'slave'" + slaveTables(here, here+1, here+2))
		for a := here; a < here+3; a++ {
			slaves.feed(a, fmt.Sprintf("00%02X", a))
		}
		plcs, bridges = append(plcs, plc), append(bridges, bus.add("role = 'bridge'\naddress = 5\nhsa = 5\nacknowledge_sda = true"))
	}
	w.link(bridges[0], bridges[1], 10*time.Millisecond)
	for _, a := range []int{20, 21, 12} {
		plcs[0].awaitImage(a, fmt.Sprintf("00%02X", a), 2*time.Second)
	}
	for _, a := range []int{10, 11, 22} {
		plcs[1].awaitImage(a, fmt.Sprintf("00%02X", a), 2*time.Second)
	}
	w.run(time.Second)
	plcs[0].send("id=1,dst=3,confirmed#77")
	w.run(50 * time.Millisecond)
	if got := fmt.Sprint(plcs[1].received); got != "[profibus:id=0x1,src=0x2,dst=0x3,confirmed#77]" || plcs[0].runner.Status().Sent != 1 {
		t.Errorf("the SDA arrived as %s", got)
	}
}

func TestProxyStopsForAnAddressThatIsHeardHere(t *testing.T) {
	p := newPlant(newWorld(t, 1), 0, 20*time.Millisecond, "", "").start()
	p.plc.switchOff()
	p.run(10 * time.Millisecond)
	p.west.play(statusReply, "", statusRequest, "")
	p.near.wantNote("the addresses [8] are in use both here and on another segment")
	p.slave.awaitImage(8, "invalid", 30*time.Millisecond)
}

func TestProxyIgnoresOvertakenAndRepeatedOrders(t *testing.T) {
	p := newPlant(newWorld(t, 1), 0, 5*time.Millisecond, "", "")
	var old []frame.Frame
	p.link.lose = func(f *frame.Frame) bool {
		if f.ID == idOrder {
			old = append(old, *f)
		}
		return false
	}
	p.start()
	p.link.down = true
	p.slave.awaitImage(8, "invalid", time.Second)
	for _, f := range old {
		p.far.enqueue(f)
		p.run(time.Millisecond)
	}
	p.run(200 * time.Millisecond)
	p.slave.wantImage(8, "invalid")
	if p.far.count("overtaken") == 0 {
		t.Error("no order was counted as overtaken")
	}
}

func FuzzFramesFromALink(f *testing.F) {
	start := proxyMessage{epoch: 1, session: 1, phase: orderStart, flags: flagClear, span: time.Second, first: unhex(f, "881E010B422401"), second: []byte{0x31}}
	offer := proxyMessage{epoch: 1, phase: reportOffered, first: unhex(f, "020500FF4224")}
	f.Add(byte(idOrder), byte(2), byte(8), start.append(nil))
	f.Add(byte(idReport), byte(9), byte(0), offer.append(nil))
	call := proxyMessage{epoch: 1, phase: callRequest, flags: 0xB0, syncs: 0xB2, first: make([]byte, callHeader), second: unhex(f, initiate)}
	f.Add(byte(idCall), byte(2), byte(8), call.append(nil))
	f.Add(byte(idRequest), byte(2), byte(8), unhex(f, exchange))
	f.Fuzz(func(t *testing.T, id, src, dst byte, data []byte) {
		for _, mode := range []string{modeRelay, modeProxy} {
			bus := newWorld(t, 1).segment(187500, 0)
			bridge := bus.add("role = 'bridge'\nmode = '%s'\naddress = 0\nhsa = 0\nlocal = [8]", mode)
			bus.add("role = 'slave'" + drive)
			bus.run(20 * time.Millisecond)
			bridge.enqueue(frame.Frame{Bus: frame.PROFIBUS, Flags: frame.HasSrc | frame.HasDst, ID: uint32(id), Src: uint32(src), Dst: uint32(dst), Data: data})
			bus.run(50 * time.Millisecond)
			if s := bridge.runner.Status(); s.Sent+s.TxDropped.Total() != 1 {
				t.Errorf("the frame was not settled: %+v", s)
			}
		}
	})
}
