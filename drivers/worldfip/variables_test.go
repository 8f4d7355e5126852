package worldfip

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/drivers/worldfip/internal/wire"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

const ms = time.Millisecond

// The arbitrator is station 1, and produces 0x601. The device is station 2, and produces 0x602.
const (
	arbitratorOptions = `role = "arbitrator"
station = 1
variable.mine = {id = 0x601, direction = "produce", size = 2, period = "10ms"}
variable.theirs = {id = 0x602, direction = "consume", size = 2, period = "10ms", promptness = "30ms"}
`
	deviceOptions = `station = 2
variable.mine = {id = 0x602, direction = "produce", size = 2, period = "10ms"}
variable.theirs = {id = 0x601, direction = "consume", size = 2, period = "10ms"}
`
)

func TestVariableIsFreshUntilItsDeadline(t *testing.T) {
	r, n := newRig(t, arbitratorOptions, deviceOptions)
	r.run(5 * ms)
	expect(t, "before any write", n[1].take(), "id=0x601,state,invalid#0000")
	n[0].send("id=0x601,state#1234", 20*ms)
	r.log = nil
	r.run(20 * ms)
	expect(t, "fresh", n[1].take(), "id=0x601,state#1234")
	var raws []string
	for _, x := range r.log {
		raws = append(raws, fmt.Sprintf("%X", x.raw))
	}
	expectPart(t, strings.Join(raws, " "), "030601DC0A 024003123405F7C3")
	r.run(20 * ms)
	expect(t, "stale", n[1].take(), "id=0x601,state,invalid#1234")
	expect(t, "sent", n[0].Status().Sent, 1)

	n[0].send("id=0x601,state#5678", time.Second)
	r.run(10 * ms)
	n[0].send("id=0x601,state,invalid#", time.Second)
	r.run(10 * ms)
	expect(t, "invalid at its source", n[1].take(), "id=0x601,state#5678 id=0x601,state,invalid#5678")
}

func TestEveryStateIsAccountedFor(t *testing.T) {
	r, n := newRig(t, arbitratorOptions, deviceOptions)
	r.run(2 * ms)
	for _, text := range []string{"id=0x601,state#0001", "id=0x601,state#0002", "id=0x601,state#01", "id=0x602,state#0000", "id=0x999,state#00"} {
		n[0].send(text, ms)
		r.run(100 * time.Microsecond)
	}
	r.run(100 * ms)
	expect(t, "drops", fmt.Sprint(n[0].Status().TxDropped), "map[expired:1 superseded:1 unknown_variable:2 wrong_size:1]")
	expect(t, "delivered", n[1].take(), "id=0x601,state,invalid#0000 id=0x601,state,invalid#0002")
}

func TestPromptness(t *testing.T) {
	r, n := newRig(t, arbitratorOptions, deviceOptions)
	n[1].send("id=0x602,state#ABCD", time.Hour)
	r.run(25 * ms)
	expect(t, "state", n[0].Status().State, sdk.Up)
	n[0].take()
	r.tamper = first(1000, wire.RPDat, corrupt)
	r.run(24 * ms)
	expect(t, "within promptness", n[0].take(), "")
	r.run(60 * ms)
	expect(t, "late", n[0].take(), "id=0x602,state,invalid#ABCD")
	s := n[0].Status()
	expect(t, "reason", fmt.Sprint(s.State, ": ", s.Reason), "degraded: variable theirs (0x0602) has not arrived for 30ms")
	if s.RxDropped["bad_fcs"] == 0 || s.Counters["not_prompt"] == 0 {
		t.Errorf("nothing was counted: %+v", s)
	}
	r.tamper = nil
	r.run(60 * ms)
	expect(t, "recovered", n[0].Status().State, sdk.Up)
}

func TestAnswerIsNotGivenToAnotherIdentifier(t *testing.T) {
	// The listener misses the identifier of 0x602, and so hears its answer after that of 0x601.
	r, n := newRig(t, arbitratorOptions, deviceOptions,
		"station = 3\nvariable.v = {id = 0x601, direction = 'consume', size = 2, period = '10ms'}")
	n[1].send("id=0x602,state#BAD0", time.Hour)
	r.run(5 * ms)
	n[2].take()
	r.tamper = func(f *wire.Frame, raw []byte) []byte {
		if f.Control == wire.IDDat && f.ID == 0x602 {
			n[1].inbox, n[1].next = append(n[1].inbox, medium.Packet{Data: raw, At: r.now}), r.now
			return nil
		} else if f.Control == wire.RPDat && f.Data[2] != 0xBA {
			return nil
		}
		return raw
	}
	r.run(60 * ms)
	expect(t, "delivered", n[2].take(), "")
	if n[2].Status().RxDropped["no_identifier"] == 0 {
		t.Error("the stray answers were not counted")
	}
}

func TestMismatchedSizeIsCounted(t *testing.T) {
	r, n := newRig(t, arbitratorOptions, strings.ReplaceAll(deviceOptions, "size = 2", "size = 3"))
	r.run(55 * ms)
	expect(t, "delivered", n[1].take(), "")
	expect(t, "wrong_size", n[1].Status().RxDropped["wrong_size"], 5)
}

func TestUrgentRequestsGoFirst(t *testing.T) {
	r, n := newRig(t,
		arbitratorOptions+"variable.slow = {id = 0x701, direction = 'produce', size = 1}\n"+
			"variable.alarm = {id = 0x702, direction = 'consume', size = 1}",
		deviceOptions+"variable.slow = {id = 0x701, direction = 'consume', size = 1}\n"+
			"variable.alarm = {id = 0x702, direction = 'produce', size = 1, request = 'urgent'}")
	r.run(9 * ms)
	r.trace()
	n[0].send("id=0x701,state#01", time.Second)
	n[1].send("id=0x702,state#02", time.Second)
	r.run(10 * ms)
	expect(t, "trace", r.trace(), "ID_DAT(601) RP_DAT_RQ2 ID_DAT(602) RP_DAT_RQ1 "+
		"ID_RQ1(602) RP_RQ1 ID_DAT(702) RP_DAT ID_RQ2(601) RP_RQ2 ID_DAT(701) RP_DAT")
	expectPart(t, n[0].take(), "id=0x702,state#02")
	expectPart(t, n[1].take(), "id=0x701,state#01")
}

func TestConsumerAsksForPresence(t *testing.T) {
	r, n := newRig(t, arbitratorOptions+
		"variable.there = {id = 0x1402, direction = 'consume', size = 5, status = false, request_every = '50ms'}", deviceOptions)
	r.run(175 * ms)
	expect(t, "scans", strings.Count(r.trace(), "ID_DAT(1402) RP_DAT"), 4)
	expectPart(t, n[0].take(), "id=0x1402,state#800300F000")
}

func TestLongRequestListIsSplit(t *testing.T) {
	options := deviceOptions
	for i := range 70 {
		options += fmt.Sprintf("variable.v%d = {id = %d, direction = 'produce', size = 1}\n", i, 0x1000+i)
	}
	r, n := newRig(t, arbitratorOptions, options)
	for i := range 70 {
		n[1].send(fmt.Sprintf("id=%d,state#00", 0x1000+i), time.Second)
	}
	r.run(60 * ms)
	expect(t, "lists", strings.Count(r.trace(), " RP_RQ2"), 2)
	expect(t, "sent", n[1].Status().Sent, 70)
	expect(t, "overruns", n[0].Status().Counters["overruns"], 0)
}

func TestStationWithoutArbitratorIsDown(t *testing.T) {
	r, n := newRig(t, arbitratorOptions, deviceOptions)
	r.run(10 * ms)
	r.tamper = func(*wire.Frame, []byte) []byte { return nil }
	r.run(1100 * ms)
	n[1].send("dst=0x100#01", 10*ms)
	r.run(100 * ms)
	s := n[1].Status()
	expect(t, "status", fmt.Sprint(s.State, s.TxDropped), "downmap[port_down:1]")
	expectPart(t, s.Reason, "no arbitrator")
}

// A port that has lost its card cannot judge promptness any more.
func TestLostCardInvalidatesWhatItDelivered(t *testing.T) {
	r, n := newRig(t, arbitratorOptions, deviceOptions)
	n[0].send("id=0x601,state#1234", time.Hour)
	r.run(25 * ms)
	n[1].take()
	n[1].Runner.Close()
	expect(t, "on closing", n[1].take(), "id=0x601,state,invalid#1234")
}
