package profibus

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/dp"
	"github.com/fieldgw/fieldgw/drivers/profibus/internal/fdl"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

const asMaster = "role = 'master'\naddress = 2\nhsa = 2\n"

// record lists the modes and outputs that go to slaves, as "all:Clear" and "8:4224".
func (s *segment) record() *[]string {
	var sent []string
	s.watch = func(t *fdl.Telegram) {
		to := strings.Replace(fmt.Sprint(t.DA), "127", "all", 1)
		if dp.IsGlobalControl(t) {
			sent = append(sent, to+map[byte]string{0: ":Operate", dp.Clear: ":Clear"}[t.Data[0]])
		} else if t.IsRequest() && t.FC.IsSRD() && t.DSAP == 0 {
			sent = append(sent, fmt.Sprintf("%s:%X", to, t.Data))
		}
	}
	return &sent
}

// stop closes the port as the SDK does, and fails if that takes all the time there is.
func (n *node) stop() {
	n.t.Helper()
	n.runner.Finish()
	n.pollAt = n.now
	n.await("the port's last words", sdk.FinishTime-10*time.Millisecond, n.runner.Finished)
	n.runner.Close()
	n.switchOff()
}

func (n *node) events() (lines []string) {
	for _, e := range n.runner.Status().Events {
		lines = append(lines, fmt.Sprintf("%v %s: %s", e.Level, e.Subject, e.Text))
	}
	return lines
}

func (n *node) wantEvent(line string) {
	n.t.Helper()
	if events := n.events(); !slices.ContainsFunc(events, func(e string) bool { return strings.HasPrefix(e, line) }) {
		n.t.Errorf("no event begins %q:\n%s", line, strings.Join(events, "\n"))
	}
}

func TestZerosAreNeverSentInOperate(t *testing.T) {
	bus := newWorld(t, 1).segment(187500, 0)
	master, slaves := bus.add(asMaster+slaveTables(8, 9)), bus.add("role = 'slave'"+slaveTables(8, 9))
	sent := bus.record()
	for range 40 { // outputs come and go at random, with or without the mark invalid
		f := sdktest.Frame(t, fmt.Sprintf("profibus:id=%d,state%s#4224", 8+bus.random.IntN(2), []string{"", "", ",invalid"}[bus.random.IntN(3)]))
		f.Deadline = bus.now.Add(time.Duration(bus.random.IntN(150)) * time.Millisecond)
		master.enqueue(f)
		bus.run(time.Duration(bus.random.IntN(60)) * time.Millisecond)
	}
	modes, kinds := map[string]string{}, map[string]bool{}
	for _, line := range *sent {
		switch to, what, _ := strings.Cut(line, ":"); {
		case to == "all":
			modes["8"], modes["9"], kinds[line] = what, what, true
		case what == "Clear" || what == "Operate":
			modes[to], kinds["one:"+what] = what, true
		case modes[to] != map[string]string{"0000": "Clear", "4224": "Operate"}[what]:
			t.Fatalf("%s was sent in the mode %q", line, modes[to])
		}
	}
	if len(kinds) != 4 {
		t.Errorf("only %v were seen", kinds)
	}
	slaves.wantCount("watchdog_expired", 0)
}

func TestALostAnnouncementIsMadeGood(t *testing.T) {
	for lost, limit := range map[int]time.Duration{1: 15 * time.Millisecond, 2: remindEvery + 15*time.Millisecond} {
		bus := newWorld(t, 1).segment(187500, 0)
		master, slave := bus.add(asMaster+drive), bus.add("role = 'slave'"+drive)
		master.send("id=8,state#4224")
		slave.awaitImage(8, "4224", time.Second)
		bus.run(20 * time.Millisecond)
		bus.spoil = func(raw []byte) bool {
			hit := lost > 0 && fmt.Sprintf("% X", raw) == clearAll
			if hit {
				lost--
			}
			return hit
		}
		master.send("id=8,state,invalid#0000")
		slave.awaitImage(8, "invalid", limit)
	}
}

func TestAFrameCannotLiftTheClearOfASlaveWithoutOutputs(t *testing.T) {
	bus := newWorld(t, 1).segment(187500, 0)
	master, slave := bus.add(asMaster+drive), bus.add("role = 'slave'"+drive)
	slave.awaitImage(8, "invalid", time.Second)
	master.send("id=1,aux=0xBEBA,priority=4#0000")
	if bus.runUntil(100*time.Millisecond, func() bool { return slave.image(8) != "invalid" }) || master.runner.Status().Sent != 1 {
		t.Errorf("the slave has %s", slave.image(8))
	}
}

func TestAClosingMasterSendsSafeOutputsAndThenClear(t *testing.T) {
	for _, baud := range []int{19200, 500000} {
		bus := newWorld(t, 1).segment(baud, 0)
		master := bus.add(asMaster + "cycle = '100ms'" + slaveTables(8) + "safe_outputs = '0400'" + slaveTables(9, 10))
		slaves := bus.add("role = 'slave'" + slaveTables(8, 9, 10))
		preset := sdktest.Frame(t, "profibus:id=10,state#0777")
		master.runner.SetLastFrame(0, &preset)
		for a := 8; a <= 10; a++ {
			master.feed(a, "4224")
			slaves.awaitImage(a, "4224", 2*time.Second)
		}
		sent := bus.record()
		master.stop()
		last := (*sent)[slices.IndexFunc(*sent, func(line string) bool { return !strings.HasSuffix(line, "4224") && !strings.HasSuffix(line, "Operate") }):]
		cleared := slices.Index(last, "all:Clear")
		if cleared < 0 || !slices.Contains(last[:cleared], "8:0400") || !slices.Contains(last[:cleared], "10:0777") || !slices.Contains(last[:cleared], "9:Clear") ||
			!slices.Contains(last[cleared:], "9:0000") || slices.Contains(last, "8:0000") || strings.Contains(fmt.Sprint(last), "4224") ||
			strings.Contains(fmt.Sprint(last[cleared:]), "Operate") {
			t.Errorf("at %d bit/s it sent %v", baud, last)
		}
		for a := 8; a <= 10; a++ {
			slaves.wantImage(a, "invalid")
		}
	}
}

func TestAClosingSlaveGivesItsMasterASafeAnswer(t *testing.T) {
	bus := newWorld(t, 1).segment(19200, 0)
	master, slave := bus.add(asMaster+drive), bus.add("role = 'slave'"+drive)
	slave.feed(8, "BDDB")
	master.awaitImage(8, "BDDB", time.Second)
	slave.stop()
	master.wantImage(8, "0000")
	bus.run(5 * time.Millisecond)
	master.wantEvent("WARN slave drive (8): device reports 01")
}

func TestAClosingProxyClearsItsSlaves(t *testing.T) {
	p := newPlant(newWorld(t, 1), 0, 20*time.Millisecond, "", "watchdog = '5s'").start()
	p.far.stop()
	p.slave.wantImage(8, "invalid")
}

func TestAMasterThatStopsPollingIsAProblemEvenWithoutAWatchdog(t *testing.T) {
	bus := newWorld(t, 1).segment(19200, 0)
	master, slave := bus.add(asMaster+drive+"watchdog = '0s'"), bus.add("role = 'slave'"+drive)
	master.feed(8, "4224")
	slave.feed(8, "BDDB")
	for range 2 { // the first outage must not raise the limit
		slave.awaitImage(8, "4224", time.Second)
		bus.run(100 * time.Millisecond)
		if s := slave.runner.Status(); s.State != sdk.Up || !s.Devices[0].Up {
			t.Fatalf("while it is polled: %+v", s)
		}
		master.switchOff()
		slave.awaitImage(8, "invalid", 1100*time.Millisecond)
		if s := slave.runner.Status(); s.State != sdk.Degraded || !strings.Contains(s.Reason, "master 2 has stopped polling it") || s.Devices[0].Up {
			t.Errorf("got %s: %s", s.State, s.Reason)
		}
		slave.wantEvent("WARN slave drive (8): no data exchange: master 2 has stopped polling it")
		bus.run(10 * time.Second)
		master.switchOn()
	}
}

func TestASlowMasterWithoutAWatchdogIsNoProblem(t *testing.T) {
	bus := newWorld(t, 1).segment(19200, 0)
	bus.add(asMaster + "cycle = '2s'" + drive + "watchdog = '0s'")
	slave := bus.add("role = 'slave'" + drive)
	bus.run(12 * time.Second)
	learned := slave.count("watchdog_expired")
	bus.run(12 * time.Second)
	slave.wantCount("watchdog_expired", learned)
}

func TestEachOfTwoSlavesThatFailTogetherHasItsEvent(t *testing.T) {
	bus := newWorld(t, 1).segment(187500, 0)
	master, slaves := bus.add(asMaster+slaveTables(8, 9)), bus.add("role = 'slave'"+slaveTables(8, 9))
	bus.run(200 * time.Millisecond)
	slaves.switchOff()
	bus.run(time.Second)
	want := []string{"INFO slave s8 (8): it exchanges data", "INFO slave s9 (9): it exchanges data",
		"WARN slave s8 (8): no data exchange: it does not answer", "WARN slave s9 (9): no data exchange: it does not answer"}
	if got := slices.Sorted(slices.Values(master.events())); !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
}
