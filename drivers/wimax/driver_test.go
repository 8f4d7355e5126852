package wimax

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

func TestClassifiers(t *testing.T) {
	const sdn, globalControl = "profibus:src=2,dst=8#680505680802464224B616", "profibus:src=2#68070768FF82463A3E02004116"
	for flows, frames := range map[string]map[string]string{
		"": {"123#00": "other", "profibus:id=8,state#00": "urgent", "profibus:dst=8,priority=4#00": "urgent"},
		`flow.sync    = {class = "ugs", match = {dsap = 58, ssap = 62}}
		flow.high     = {class = "rtps", match = [{function = 6}, {bus = "can", id = "0x100-0x1FF"}]}
		flow.station9 = {class = "be", match = {dst = 9}, precedence = 1}`: {
			globalControl: "sync", "profibus:id=1,aux=0xBEBA#02": "sync", sdn: "high", "1FF#": "high", "200#": "",
			"profibus:dst=9#680505680902464224B716": "station9", "profibus:#100802495316": "", "profibus:#68": "",
			"profibus:id=0,state#680505680802464224B616": "",
		},
		"flow.a.class = 'ugs'\nflow.b = {class = 'be', match = {id = 1}}": {"001#": "b", "002#": "a"},
	} {
		p := sdktest.Configure(t, Driver(), "s1", subscriberOptions(1, flows)).Plan.(*plan)
		for text, want := range frames {
			f := sdktest.Frame(t, text)
			if got := p.Service(&f).Class; got != want {
				t.Errorf("%s goes to %q, not %q", text, got, want)
			}
		}
	}
}

func TestDefaultGrantHoldsTheLongestTelegram(t *testing.T) {
	p := sdktest.Configure(t, Driver(), "s1", subscriberOptions(1, "")).Plan.(*plan)
	p.link.Insecure = false
	s := p.Service(&frame.Frame{Bus: frame.PROFIBUS, Flags: frame.HasSrc | frame.HasDst, Src: 126, Dst: 126, Priority: 4, Data: make([]byte, 255)})
	if s.Cost > s.Bytes || s.Period != 5*ms {
		t.Errorf("got %+v", s)
	}
}

func TestProblems(t *testing.T) {
	for options, want := range map[string]string{
		"peer.base.address = '127.0.0.1:1'":                                    "key_file",
		"insecure = true\npeer.base = {}":                                      `"address" is required`,
		"insecure = true\nrole = 'base'\npeer.s = {}":                          `"listen" is required`,
		baseOptions(0, "peer.s.address = '127.0.0.1:1'"):                       "a base does not call",
		baseOptions(17, ""):                                                    "a frame of 5ms holds 6250 bytes, and those of 17 subscribers need 6528",
		baseOptions(1, "uplink_bitrate = 100000"):                              "uplink_bitrate: the flows do not fit the uplink",
		baseOptions(1, "flow.f = {class = 'ugs', max_grant = 500}"):            "never gets more than its grant",
		subscriberOptions(1, "peer.other.address = '127.0.0.1:1'"):             "a subscriber has one",
		subscriberOptions(1, "uplink_bitrate = 100000"):                        `only role = "base"`,
		subscriberOptions(1, "flow.f = {class = 'usg'}"):                       "flow.f.class",
		subscriberOptions(1, "flow.f = {class = 'ugs', period = '7ms'}"):       "not a multiple of the frame",
		subscriberOptions(1, "flow.f = {class = 'be', grant = 100}"):           "reserves nothing",
		subscriberOptions(1, "flow.f = {class = 'be', match = {priorty = 1}}"): "flow.f.match.priorty: unknown key",
		subscriberOptions(1, "flow.f = {class = 'be', match = []}"):            "it is empty",
	} {
		if setup := sdktest.Check(t, Driver(), "test", options); !setup.Failed() || !strings.Contains(fmt.Sprint(setup.Problems), want) {
			t.Errorf("%s\ngives %v, not %q", options, setup.Problems, want)
		}
	}
	sdktest.Configure(t, Driver(), "test", baseOptions(32, "flow.f = {class = 'ugs', period = '10ms'}")) // they take turns
}

// air is one end of a medium that allocates nothing once it is warm.
type air struct {
	address netip.AddrPort
	other   *air
	queue   [64]medium.Packet
	waiting int
}

func (a *air) Close() error { return nil }

func (a *air) Read(packets []medium.Packet) (n int, err error) {
	n, a.waiting = copy(packets, a.queue[:a.waiting]), 0
	return n, nil
}

func (a *air) Write(packets []medium.Packet) (int, error) {
	slot := &a.other.queue[a.other.waiting]
	slot.Data, slot.Addr = append(slot.Data[:0], packets[0].Data...), a.address
	a.other.waiting++
	return 1, nil
}

// steadyCell returns a function that runs one frame with traffic both ways, and the
// count of what has been delivered.
func steadyCell(tb testing.TB) (runFrame func(), delivered *int) {
	now, ends := frame.Time(time.Second), [2]*air{{}, {}}
	delivered = new(int)
	var runners []*sdktest.Simulated
	for i, setup := range []*sdk.Setup{
		sdktest.Configure(tb, Driver(), "base", baseOptions(1, "")), sdktest.Configure(tb, Driver(), "s1", subscriberOptions(1, "")),
	} {
		*ends[i] = air{address: setup.Plan.(*plan).listen, other: ends[1-i]}
		runners = append(runners, sdktest.Simulate(tb, setup, ends[i], &now))
		runners[i].OnDeliver = func(*frame.Frame) { *delivered++ }
	}
	f := frame.Frame{Bus: frame.CAN, Peer: 1, Data: make([]byte, 8)}
	runFrame = func() {
		now = now.Add(defaultFrame)
		for _, r := range runners {
			for i := range 40 {
				f.ID, f.Priority, f.Entered, f.Deadline = uint32(i), uint8(i/32), now, now.Add(time.Second)
				r.Enqueue(&f, now)
			}
			r.Poll(now)
		}
	}
	for range 500 {
		runFrame()
	}
	return runFrame, delivered
}

func TestDataPathDoesNotAllocate(t *testing.T) {
	runFrame, delivered := steadyCell(t)
	before := *delivered
	if allocations := testing.AllocsPerRun(200, runFrame); allocations != 0 || *delivered-before < 200*79 {
		t.Errorf("%v allocations in a frame; %d delivered", allocations, *delivered-before)
	}
}

func BenchmarkCell(b *testing.B) {
	runFrame, delivered := steadyCell(b)
	before := *delivered
	b.ReportAllocs()
	for b.Loop() {
		runFrame()
	}
	b.ReportMetric(float64(*delivered-before)/b.Elapsed().Seconds(), "frames/s")
}
