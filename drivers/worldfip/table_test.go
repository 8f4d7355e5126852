package worldfip

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/drivers/worldfip/internal/wire"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

const arbitratorAlone = "bus = 'line'\nrole = 'arbitrator'\nstation = 1\n"

// The example is table 2.2 of T. Aydoğan's thesis (Sakarya University, 2005).
func TestPublishedTable(t *testing.T) {
	options := arbitratorAlone + "turnaround = '17us'\nsilence = '100us'\n"
	for i, v := range [][2]int{{5, 1}, {10, 2}, {15, 32}, {20, 4}, {20, 4}, {30, 16}} {
		options += fmt.Sprintf("variable.%c = {id = %[1]d, direction = 'scan', period = '%dms', size = %d, status = false}\n", 'A'+i, v[0], v[1])
	}
	p := sdktest.Configure(t, Driver(), "test", options).Plan.(softPlan)
	var cycles []string
	for i, scans := range p.setup.Table.Cycles {
		names := ""
		for _, scan := range scans {
			names += string(rune(scan.ID))
		}
		cycles = append(cycles, fmt.Sprint(names, ":", p.schedule.busy[i].Microseconds()))
	}
	expect(t, "table", strings.Join(cycles, " "),
		"ABCDEF:1444 A:170 AB:348 AC:588 ABDE:736 A:170 ABCF:1056 A:170 ABDE:736 AC:588 AB:348 A:170")
	timing, _ := p.Timing()
	expect(t, "load", fmt.Sprintf("%v %.4f", p.setup.Table.Microcycle, timing.Load), "5ms 0.1087")
}

func TestFullMicrocycleShiftsThePhase(t *testing.T) {
	options := arbitratorAlone + "microcycle = '2ms'\nmax_message = 0\n"
	for i, offset := range []string{"", "", ", offset = '0s'"} {
		options += fmt.Sprintf("variable.v%d = {id = %[1]d, direction = 'scan', period = '6ms', size = 125%s}\n", i, offset)
	}
	p := sdktest.Configure(t, Driver(), "test", options).Plan.(softPlan)
	expect(t, "table", fmt.Sprint(p.setup.Table.Cycles), "[[{2 false}] [{0 false}] [{1 false}]]")
}

// Whatever table is accepted keeps its periods and its stated bounds, under a flood of messages.
func TestAcceptedTablesKeepTime(t *testing.T) {
	accepted := 0
	for seed := range uint64(30) {
		random := rand.New(rand.NewPCG(seed, 1))
		var table, device string
		periods := map[uint16]time.Duration{}
		for id := range uint16(2 + random.IntN(14)) {
			periods[id] = time.Duration(4<<random.IntN(3)) * ms
			v := fmt.Sprintf("variable.v%d = {id = %[1]d, size = %d, period = '%v', direction = ", id, 1+random.IntN(125), periods[id])
			if table += v + "'consume'}\n"; random.IntN(4) > 0 || id == 0 {
				device += v + "'produce'}\n"
			}
		}
		const common = "max_message = 40\nretries = 1\n"
		setup := sdktest.Check(t, Driver(), "test", arbitratorAlone+common+table)
		if setup.Failed() {
			expectPart(t, fmt.Sprint(setup.Problems), "does not fit")
			continue
		}
		accepted++
		r, n := newRig(t, "role = 'arbitrator'\nstation = 1\n"+common+table, "station = 2\n"+common+device)
		r.run(ms)
		for range 200 {
			n[1].send("dst=0x900,confirmed#"+strings.Repeat("00", 40), time.Second)
		}
		r.run(160*ms - ms - 1)
		scans, last := map[uint16]int{}, map[uint16]frame.Time{}
		for _, x := range r.log {
			if x.Control != wire.IDDat || x.ID == maxID {
				continue
			}
			bound := setup.Plan.(softPlan).Service(&frame.Frame{Flags: frame.State, ID: uint32(x.ID)}).Delay
			if scans[x.ID]++; scans[x.ID] > 1 && x.start.Sub(last[x.ID]) > bound {
				t.Errorf("seed %d: %v between scans of %d, bound %v", seed, x.start.Sub(last[x.ID]), x.ID, bound)
			}
			last[x.ID] = x.start
		}
		for id, period := range periods {
			expect(t, fmt.Sprintf("seed %d: scans of %d", seed, id), scans[id], int(160*ms/period))
		}
		expect(t, "overruns", n[0].Status().Counters["overruns"], 0)
	}
	if accepted < 10 || accepted == 30 {
		t.Errorf("%d of 30 tables were accepted; the test needs both kinds", accepted)
	}
}

func TestAsynchronousTableDoesNotPad(t *testing.T) {
	r, _ := newRig(t, "synchronous = false\n"+arbitratorOptions, deviceOptions)
	r.run(10*ms - 1)
	scan := r.timing.Variable(3)
	expect(t, "start of the second microcycle", r.log[4].start.Sub(epoch), 2*scan)
	expect(t, "scans", strings.Count(r.trace(), "ID_DAT"), int(10*ms/scan)+1)
}

func TestEveryRateCarriesTheLongestMessageByDefault(t *testing.T) {
	for bitrate := range defaultTimings {
		common := fmt.Sprintf("bitrate = %d\nretries = 2\n", bitrate)
		r, n := newRig(t, common+"role = 'arbitrator'\nstation = 1\nmessage_slot.e.id = 0xE", common+"station = 2\nmessage_id = 0xE")
		n[1].send("dst=0x100,confirmed#"+strings.Repeat("AB", 256), time.Second)
		r.run(400 * ms)
		expect(t, fmt.Sprint("sent, received and overruns at ", bitrate),
			fmt.Sprint(n[1].Status().Sent, len(n[0].received), n[0].Status().Counters["overruns"]), "1 1 0")
	}
}

func TestProblems(t *testing.T) {
	const station, v = "bus = 'line'\nstation = 1\n", "variable.v = {id = 1, size = 2, "
	for options, want := range map[string]string{
		"station = 1":                                              `"bus" is required`,
		"bus = 'line'":                                             `"station" is required`,
		station + "bitrate = 500000":                               "bitrate: found 500000",
		station + "turnaround = '80us'":                            "from 10µs to 70µs",
		station + "silence = '14us'":                               "silence: found",
		station + "microcycle = '5ms'":                             `only role = "arbitrator"`,
		station + v + "direction = 'scan', period = '5ms'}":        "variable.v.direction",
		station + v + "direction = 'produce'}":                     "give this variable a period",
		station + v + "direction = 'consume', request = 'urgent'}": "variable.v.request",
		station + v + "direction = 'consume', period = '9ms', promptness = '5ms'}":                     "variable.v.promptness",
		station + "variable.v = {id = 1, size = 126, direction = 'consume'}":                           "from 1 to 125",
		station + v + "direction = 'consume'}\nvariable.w = {id = 1, size = 2, direction = 'consume'}": "also the identifier of variable v",
		arbitratorAlone + v + "direction = 'scan', period = '200us'}":                                  "does not fit: this needs 214µs every 200µs",
		arbitratorAlone + "microcycle = '2ms'\n" + v + "direction = 'scan', period = '5ms'}":           "not a multiple of the microcycle",
		arbitratorAlone + "microcycle = '1ms'\n" + v + "direction = 'scan', period = '5s'}":            "more than 4096 microcycles",
		arbitratorAlone + "padding_id = 1\n" + v + "direction = 'consume'}":                            "padding identifier",
		arbitratorAlone + "microcycle = '1ms'\n" + v + "direction = 'consume'}":                        "never be scanned",
		arbitratorAlone + "message_end = '1ms'\nmessage_slot.e.id = 5":                                 "no aperiodic message can be sent",
		arbitratorAlone + "message_id = 5":                                                             "never be polled",
	} {
		setup := sdktest.Check(t, Driver(), "test", options)
		if got := fmt.Sprint(setup.Problems); !setup.Failed() || !strings.Contains(got, want) {
			t.Errorf("%s\ngives %s, not %q", options, got, want)
		}
	}
}
