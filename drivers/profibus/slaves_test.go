package profibus

import (
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// Master 2 and slave 8. pyprofibus parses and re-encodes all of these alike.
const (
	statusRequest  = "10 08 02 49 53 16"
	statusReply    = "10 02 08 00 0A 16"
	firstDiag      = "68 05 05 68 88 82 6D 3C 3E F1 16"
	wantsPrm       = "68 0B 0B 68 82 88 08 3E 3C 02 05 00 FF 42 24 F8 16"
	setPrm         = "68 0C 0C 68 88 82 5D 3D 3E 88 1E 01 0B 42 24 01 FB 16"
	chkCfg         = "68 07 07 68 88 82 7D 3E 3E 21 11 35 16"
	secondDiag     = "68 05 05 68 88 82 5D 3C 3E E1 16"
	notReady       = "68 0B 0B 68 82 88 08 3E 3C 02 0C 00 02 42 24 02 16"
	ready          = "68 0B 0B 68 82 88 08 3E 3C 00 0C 00 02 42 24 00 16"
	exchange       = "68 05 05 68 08 02 7D 42 24 ED 16"
	inputsBDDB     = "68 05 05 68 02 08 08 BD DB AA 16"
	inputsWithDiag = "68 05 05 68 02 08 0A BD DB AC 16"
	notActive      = "10 02 08 03 0D 16"
	clearAll       = "68 07 07 68 FF 82 46 3A 3E 02 00 41 16"
	sdnTo8         = "68 05 05 68 08 02 46 42 24 B6 16"
	ack            = "E5"

	drive = "\n[slave.drive]\naddress = 8\nident = 0x4224\ninputs = 2\noutputs = 2\n"
)

func startedSlave(t *testing.T, more string) (*segment, *node) {
	bus := newWorld(t, 1).segment(19200, 0)
	slave := bus.add("role = 'slave'" + drive + more)
	slave.send("id=8,state#BDDB")
	bus.play(statusRequest, statusReply, firstDiag, wantsPrm, telegram("88 82 5D 3D 3E B8 1E 01 0B 42 24 01"), ack, chkCfg, ack, secondDiag, ready)
	return bus, slave
}

// fresh is a data exchange that is never taken for a retry.
func fresh(outputs string) string { return telegram("08 02 6D" + outputs) }

func control(command string) string { return telegram("FF 82 46 3A 3E" + command) }

func (n *node) wantImage(address int, want string) {
	n.t.Helper()
	if got := n.image(address); got != want {
		n.t.Fatalf("the image of slave %d is %q, want %q", address, got, want)
	}
}

func TestSlaveAnswersTheVectorsCutAnywhere(t *testing.T) {
	script := []string{statusRequest, statusReply, firstDiag, wantsPrm, setPrm, ack, chkCfg, ack, secondDiag, ready, exchange, inputsBDDB}
	for cut := range 18 {
		bus := newWorld(t, 1).segment(19200, 0)
		slave := bus.add("role = 'slave'" + drive)
		slave.send("id=8,state#BDDB")
		for i := 0; i < len(script); i += 2 {
			raw := unhex(t, script[i])
			at := min(cut, len(raw)-1)
			bus.run(2 * time.Millisecond)
			bus.carry(nil, raw[:at])
			bus.run(15 * time.Millisecond) // as a USB adapter holds input
			if got := bus.ask(raw[at:]); got != script[i+1] {
				t.Fatalf("cut at %d: the reply to %s is %q", cut, script[i], got)
			}
		}
		slave.wantImage(8, "4224")
	}
}

func TestSlaveWithoutInputsYetStartsCleanlyAndThenSaysSo(t *testing.T) {
	bus := newWorld(t, 1).segment(19200, 0)
	bus.add("role = 'slave'" + drive)
	bus.play(firstDiag, wantsPrm, exchange, notActive, setPrm, ack, chkCfg, ack, secondDiag, ready, exchange, telegram("02 08 08 00 00"))
	for range 4 {
		bus.run(250 * time.Millisecond)
		bus.ask(unhex(t, fresh("42 24")))
	}
	bus.play(fresh("42 24"), telegram("02 08 0A 00 00"))
}

func TestRetryGetsTheSameReplyAndIsNotDeliveredAgain(t *testing.T) {
	bus, slave := startedSlave(t, "")
	bus.play(exchange, inputsBDDB)
	slave.send("id=8,state#0102")
	bus.play(exchange, inputsBDDB, telegram("08 02 5D 42 24"), telegram("02 08 08 01 02"))
	slave.wantCount("exchanges", 2)
	slave.wantCount("retries_heard", 1)
}

func TestExpiredInputsAreNeverServed(t *testing.T) {
	for onStale, want := range map[string]string{"diagnose": telegram("02 08 0A 00 00"), "zero": telegram("02 08 08 00 00"), "offline": ""} {
		bus, slave := startedSlave(t, "on_stale = '"+onStale+"'")
		slave.enqueue(frame.Frame{Bus: frame.PROFIBUS, Flags: frame.State, ID: 8, Data: []byte{0xBD, 0xDB}, Deadline: bus.now.Add(50 * time.Millisecond)})
		bus.play(control("08 00"), "", exchange, inputsBDDB)
		bus.run(50 * time.Millisecond)
		bus.play(exchange, want) // neither under Freeze, nor from the memory for retries
	}
}

func TestDiagnosisIsAnnouncedUntilItIsRead(t *testing.T) {
	bus, slave := startedSlave(t, "")
	slave.send("id=8,state,invalid#0000")
	bus.play(exchange, telegram("02 08 0A 00 00"), secondDiag, telegram("82 88 08 3E 3C 08 0C 00 02 42 24 02 01"), exchange, telegram("02 08 08 00 00"))
	slave.send("id=8,state#BDDB")
	bus.play(fresh("42 24"), inputsWithDiag, secondDiag, ready, exchange, inputsBDDB)
}

func TestWatchdogMakesOutputsSafe(t *testing.T) {
	bus, slave := startedSlave(t, "")
	bus.play(exchange, inputsBDDB)
	bus.run(290 * time.Millisecond)
	slave.wantImage(8, "4224")
	bus.run(10 * time.Millisecond)
	slave.wantImage(8, "invalid")
	slave.wantNote("master 2 was silent for the watchdog time of 300ms")
	bus.play(exchange, notActive, firstDiag, wantsPrm)
}

func TestGlobalControl(t *testing.T) {
	bus, slave := startedSlave(t, "")
	bus.play(fresh("00 01"), inputsBDDB, control("20 01"), "", fresh("00 02"), inputsBDDB)
	slave.wantImage(8, "0001")
	bus.play(control("20 02"), "", telegram("FF 83 46 3A 3E 20 00"), "") // another group, another master
	slave.wantImage(8, "0001")
	bus.play(control("20 00"), "")
	slave.wantImage(8, "0002")

	bus.play(control("18 00"), "")
	slave.send("id=8,state#0708")
	bus.play(fresh("00 03"), inputsBDDB, firstDiag, telegram("82 88 08 3E 3C 00 1C 00 02 42 24"))
	slave.wantImage(8, "0003")
	bus.play(control("04 00"), "", fresh("00 03"), telegram("02 08 08 07 08"))

	bus.play(clearAll, "")
	slave.wantImage(8, "invalid")
	bus.play(fresh("00 04"), telegram("02 08 08 07 08"))
	slave.wantImage(8, "invalid")
	bus.play(control("00 00"), "", fresh("00 05"), telegram("02 08 08 07 08"))
	slave.wantImage(8, "0005")
	bus.play(fresh(""), telegram("02 08 08 07 08")) // a master in Clear, to a fail-safe slave
	slave.wantImage(8, "invalid")
}

func TestOtherServices(t *testing.T) {
	bus, _ := startedSlave(t, "")
	bus.play(exchange, inputsBDDB,
		telegram("88 83 6D 38 3E"), telegram("83 88 08 3E 38 BD DB"),
		telegram("88 83 6D 39 3E"), telegram("83 88 08 3E 39 42 24"),
		telegram("88 83 6D 3B 3E"), telegram("83 88 08 3E 3B 21 11"),
		telegram("88 83 6D 3D 3E 88 1E 01 0B 42 24 01"), ack, // it stays with master 2
		telegram("08 03 6D 00 00"), telegram("03 08 03"),
		telegram("88 82 6D 37 3E 09 42 24 00"), notActive,
		telegram("88 82 6D 33 33 5E 00 00 04"), notActive,
		fresh("42 24"), inputsBDDB,
		telegram("88 82 6D 3D 3E 40 01 01 00 42 24 00"), ack, firstDiag, wantsPrm)
}

func TestWrongStartUpsAreExplained(t *testing.T) {
	bus := newWorld(t, 1).segment(19200, 0)
	slave := bus.add("role = 'slave'" + drive)
	bus.play(telegram("88 82 6D 3D 3E 88 1E 01 0B 12 34 01"), ack, secondDiag, telegram("82 88 08 3E 3C 42 05 00 FF 42 24"))
	slave.wantNote("master 2 expects ident 0x1234, but this slave has 0x4224")
	bus.play(firstDiag, telegram("82 88 08 3E 3C 42 05 00 FF 42 24"), setPrm, ack, telegram("88 82 7D 3E 3E 21 10"), ack,
		secondDiag, telegram("82 88 08 3E 3C 06 05 00 FF 42 24"))
	slave.wantNote("it makes 1 input and 2 output bytes, but this slave has 2 input and 2 output bytes")
	if s := slave.runner.Status(); s.State != sdk.Degraded {
		t.Errorf("the port is %s", s.State)
	}
}

func TestSlaveResynchronisesAndCounts(t *testing.T) {
	bus, slave := startedSlave(t, "")
	for counter, bad := range map[string]string{"noise": "00 FF 13", "bad_checksum": "10 08 02 49 54 16", "malformed": "10 08 02 49 53 17", "truncated": "68 20 20 68 08"} {
		bus.play(bad, "")
		bus.run(20 * time.Millisecond)
		bus.play(statusRequest, statusReply)
		slave.wantCount(counter, 1)
	}
	bus.play("00 68 05"+statusRequest, statusReply)
	bus.spoil = func([]byte) bool { return true }
	bus.play(statusRequest, "")
	bus.spoil = nil
	bus.play(statusRequest, statusReply)
	slave.wantCount("parity_error", 1)
}

func TestRequestThatIsNoLongerTheLatestGetsNoReply(t *testing.T) {
	bus, slave := startedSlave(t, "")
	bus.play("68 08 08 68"+statusRequest+"DC 02 02 00", "") // it is found only when the bytes around it fail
	slave.wantCount("late_replies", 1)
}

func TestProcessThatWasHeldUpDoesNotAnswerLate(t *testing.T) {
	for stall := time.Duration(0); stall < 12*time.Millisecond; stall += 100 * time.Microsecond {
		bus := newWorld(t, 1).segment(19200, 0)
		slave := bus.add("role = 'slave'" + drive)
		slave.realTime = true
		bus.run(10*time.Millisecond + stall*7%time.Millisecond)
		bus.quietAt, bus.asked, slave.pollAt = bus.now, true, bus.now.Add(stall) // the bus fails the test on a late reply
		bus.at(slave.pollAt, func() { slave.hear(unhex(t, statusRequest)) })
		bus.run(20 * time.Millisecond)
		if replies := slave.count("replies"); stall < 2*time.Millisecond && replies != 1 || replies+slave.count("late_replies") != 1 {
			t.Fatalf("after a stall of %v: %v", stall, slave.runner.Status().Counters)
		}
	}
}

func TestSlaveKeepsSilentWhenAnotherHasItsAddress(t *testing.T) {
	bus, slave := startedSlave(t, "")
	bus.play(statusReply, "", statusRequest, "")
	slave.wantNote("another station has its address")
	bus.run(4 * time.Second)
	bus.play(statusRequest, statusReply)
}

func TestImagesThatDoNotFitAreDroppedByName(t *testing.T) {
	bus, slave := startedSlave(t, "")
	for reason, text := range map[string]string{"wrong_size": "id=8,state#01", "unknown_slave": "id=0x200,state#0102", "wrong_role": "id=1,dst=3#01"} {
		slave.send("%s", text)
		bus.run(time.Millisecond)
		slave.wantCount(reason, 1)
	}
	bus.play(exchange, inputsBDDB)
}
