package modbus

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

func TestClientMergesNeighbours(t *testing.T) {
	r := newRig(t, "client", `
		value = { a.input = 0, b = { input = 1, type = "u32" }, c.input = 9, far.input = 30, slow = { input = 31, period = "10s" }, on.coil = 3, off.coil = 100 }`)
	r.device = obliging
	r.run(1500 * time.Millisecond)
	r.expectSent("01 01 0003 0062", "01 04 0000 000A", "01 04 001E 0001", "01 04 001F 0001", "01 01 0003 0062", "01 04 0000 000A", "01 04 001E 0001")
	if got := strings.Join(r.news()[:7], " "); got != "on=true,more off=false a=0,more b=65538,more c=9 far=30 slow=31" {
		t.Error(got)
	}
}

func TestARefusedAddressCostsOnlyItsOwnValue(t *testing.T) {
	r := newRig(t, "client", `value = { a.input = 0, b.input = 1, wrong.input = 2, d.input = 3, e.input = 8 }`)
	r.device = func(unit uint8, pdu []byte) []byte {
		if from, to := be.Uint16(pdu[1:]), be.Uint16(pdu[1:])+be.Uint16(pdu[3:]); from <= 2 && to > 2 || from < 8 && to > 4 {
			return []byte{pdu[0] | exceptionBit, byte(illegalAddress)}
		}
		return obliging(unit, pdu)
	}
	r.run(500 * time.Millisecond)
	got := r.news()
	if slices.Sort(got); strings.Join(got, " ") != "a=0,more b=1 d=3 e=8 wrong=0,quality=bad" {
		t.Error(got)
	}
	if s := r.Status(); s.State != sdk.Degraded || s.Reason != "unit 1 refuses to read input 2 with exception 2 (illegal data address)" {
		t.Errorf("%s: %s", s.State, s.Reason)
	}
}

func TestDeadUnitsDoNotStarveTheOthers(t *testing.T) {
	options := "period = '50ms'\n"
	for unit := 1; unit <= 6; unit++ {
		options += fmt.Sprintf("value.a%d = { unit_id = %[1]d, input = 0 }\nvalue.b%[1]d = { unit_id = %[1]d, input = 100 }\n", unit)
	}
	r, alive, asked := newRig(t, "client", options), uint8(6), map[uint8]int{}
	r.device = func(unit uint8, pdu []byte) []byte {
		if asked[unit]++; unit > alive {
			return nil
		}
		return obliging(unit, pdu)
	}
	r.run(time.Second)
	turnedBad := func() (names []string) {
		for _, v := range r.news() {
			if strings.Contains(v, "bad") {
				names = append(names, v[:2])
			}
		}
		slices.Sort(names)
		return names
	}
	alive = 5
	r.run(10 * time.Second)
	if got := turnedBad(); !slices.Equal(got, []string{"a6", "b6"}) {
		t.Errorf("with one dead unit, these turned bad: %q", got)
	}
	alive = 1
	r.run(2500 * time.Millisecond) // at worst, each of the four is tried once before the survivor
	turnedBad()
	r.run(10 * time.Second)
	clear(asked)
	r.run(time.Minute)
	if most := 2 * 60 * 20; asked[1] < most*3/4 || asked[2] < 3 || asked[6] < 3 {
		t.Errorf("requests by unit: %v; unit 1 could have had %d", asked, most)
	}
	if got := turnedBad(); slices.Contains(got, "a1") || slices.Contains(got, "b1") {
		t.Errorf("with five dead units, these turned bad: %q", got)
	}
	if s := r.Status(); s.State != sdk.Degraded || !strings.HasPrefix(s.Reason, "no answer from unit 2, 3, 4, 5, 6;") {
		t.Errorf("%s: %s", s.State, s.Reason)
	}
	alive = 6
	if r.run(5 * time.Second); r.Status().State != sdk.Up {
		t.Error(r.Status().Reason)
	}
}

func TestALateAnswerIsNotTakenForTheNext(t *testing.T) {
	r := newRig(t, "client", `value = { a.input = 10, b.input = 50 }`)
	r.latency = 700 * time.Millisecond
	r.device = func(unit uint8, pdu []byte) []byte {
		if len(r.input) > 0 { // it is still busy
			return nil
		}
		return obliging(unit, pdu)
	}
	r.run(time.Minute)
	if r.expectNews("a=0,quality=bad,more", "b=0,quality=bad"); r.Status().Counters["late_replies"] == 0 {
		t.Error("the late answers are not counted")
	}
}

const driveValues = `
value.speed = { holding = 4, type = "i32", access = "write" }
value.ramp  = { holding = 6, access = "write", preset = 7 }
value.run   = { holding = 9, bit = 0, access = "write", on_stale = "zero" }
value.left  = { holding = 9, bit = 8, access = "write", on_stale = "hold" }
value.lamp  = { coil = 2, access = "write" }
`

func TestClientWritesOnChangeAndCyclicallyAndNothingStale(t *testing.T) {
	r := newRig(t, "client", driveValues)
	r.device = obliging
	r.run(time.Minute)
	r.expectSent()
	r.set(2500*time.Millisecond, "speed=-2", "ramp=3", "run=true", "left=true", "lamp=true")
	r.run(100 * time.Millisecond)
	r.expectSent("01 10 0004 0003 06 FFFF FFFE 0003", "01 06 0009 0101", "01 05 0002 FF00")
	r.set(2400*time.Millisecond, "speed=-2", "ramp=4")
	r.run(100 * time.Millisecond)
	r.expectSent("01 06 0006 0004")
	r.run(time.Second)
	r.expectSent("01 05 0002 FF00", "01 10 0004 0003 06 FFFF FFFE 0004", "01 06 0009 0101")
	r.run(time.Second)
	r.sent = nil
	r.run(time.Second)
	r.expectSent("01 06 0006 0007", "01 06 0009 0100", "01 06 0006 0007", "01 06 0009 0100")
}

func TestAWriteThatWaitedTooLongIsNotSent(t *testing.T) {
	r := newRig(t, "client", driveValues)
	r.set(time.Second, "speed=1500")
	r.run(time.Second + 1)
	r.device, r.sent = obliging, nil
	r.run(time.Minute)
	r.expectSent()
}

func TestARefusedWriteIsTriedAgain(t *testing.T) {
	r := newRig(t, "client", "write_period = '0s'\nwrite_functions = 'multiple'\n"+driveValues)
	r.device = func(_ uint8, pdu []byte) []byte { return []byte{pdu[0] | exceptionBit, 6} }
	r.set(time.Hour, "lamp=true")
	if r.run(100 * time.Millisecond); !strings.Contains(r.Status().Reason, "refuses to write coil 2 with exception 6") {
		t.Error(r.Status().Reason)
	}
	r.device = obliging
	r.run(time.Minute)
	if r.expectSent("01 0F 0002 0001 01 01", "01 0F 0002 0001 01 01"); r.Status().State != sdk.Up {
		t.Error(r.Status().Reason)
	}
}

func TestSafeValuesAreWrittenAtTheEndEvenBehindADeadUnit(t *testing.T) {
	r := newRig(t, "client", "timeout = '2s'\nvalue.dead = { unit_id = 2, input = 0 }\n"+driveValues)
	r.device = func(unit uint8, pdu []byte) []byte {
		if unit == 2 {
			return nil
		}
		return obliging(unit, pdu)
	}
	r.set(time.Hour, "speed=1500", "ramp=3")
	r.run(2500 * time.Millisecond)
	for r.sent = nil; !slices.Contains(r.sent, "020400000001"); {
		r.run(time.Millisecond)
	}
	safe, _ := frame.Parse("values:p.speed=0,quality=substitute")
	r.SetLastFrame(0, &safe)
	r.sent = nil
	r.Finish()
	if r.run(sdk.FinishTime / 2); !r.Finished() {
		t.Error("it is not done")
	}
	r.expectSent("01 10 0004 0003 06 0000 0000 0007")
}

func TestAsk(t *testing.T) {
	r := newRig(t, "client", "period = '24h'\nvalue.volts = { input = 5, scale = 0.1, unit = 'V' }")
	r.device = func(unit uint8, pdu []byte) []byte {
		switch unit {
		case 9:
			return nil
		case 8:
			return []byte{pdu[0] | exceptionBit, 2}
		}
		return obliging(unit, pdu)
	}
	r.run(time.Second)
	for _, c := range [][3]string{
		{"read holding=7 count=2", "010300070002", "[{value [7 8]} {registers [0x0007 0x0008]}]"},
		{"read register=30002 type=u32 order=cdab unit_id=3", "030400010002", "{value 131073}"},
		{"read name=volts", "010400050001", "{value 0.5} {unit V}"},
		{"write holding=7 value=0x10,2", "0110000700020400100002", "holding 7 to 8"},
		{"write coil=1 value=1", "01050001FF00", "coil 1"},
		{"read input=0 unit_id=8", "080400000001", "unit 8 answers with exception 2"},
		{"read input=0 unit_id=9", "090400000001", "unit 9: no answer"},
		{"read holding=40008", "", "Write holding = 7"},
		{"read input=0 count=126", "", "from 1 to 125"},
		{"write holding=7 value=-1", "", "does not fit"},
		{"write holding=7 value=1.5", "", "does not fit"},
		{"write input=7 value=1", "", "cannot write"},
	} {
		words := strings.Fields(c[0])
		request := sdk.Request{Operation: words[0], Args: map[string]string{}}
		for _, word := range words[1:] {
			key, value, _ := strings.Cut(word, "=")
			request.Args[key] = value
		}
		r.sent = nil
		q := r.Ask(request, r.now)
		r.run(time.Second)
		if reply := q.Wait(t.Context()); strings.Join(r.sent, "") != c[1] || !strings.Contains(fmt.Sprint(reply.Fields, reply.Error), c[2]) {
			t.Errorf("%s sends %q and gives %+v", c[0], r.sent, reply)
		}
	}
}

func FuzzClient(f *testing.F) {
	f.Add(unhex("04 02 0001"))
	f.Add(unhex("84 02"))
	f.Add(unhex("01 01 03"))
	f.Fuzz(func(t *testing.T, reply []byte) {
		r := newRig(t, "client", "value = { a.input = 0, b.coil = 0, c.coil = 5 }")
		r.device = func(uint8, []byte) []byte { return reply }
		r.set(time.Second, "b=1")
		r.run(3 * time.Second)
		for _, f := range r.Delivered {
			if f.Value().Quality == frame.Good && len(reply) < 3 {
				t.Errorf("%X gave %v", reply, f)
			}
		}
	})
}
