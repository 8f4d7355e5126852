package d3rip

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

var (
	_ medium.Plan      = (*plan)(nil)
	_ medium.Scheduled = (*plan)(nil)
	_ medium.Faulty    = (*port)(nil)
	_ sdk.Classifier   = (*plan)(nil)
)

const plainOptions = "interface = 'unused'\ninsecure = true\npeer.b = {}\n"

func TestProblemsInOptions(t *testing.T) {
	var many strings.Builder
	for i := range 13 {
		fmt.Fprintf(&many, "channel.c%d = { node = 'b', period = '1s' }\n", i)
	}
	for options, want := range map[string]string{
		"listen = '127.0.0.1:1'":                "either interface",
		"peer.c.address = '127.0.0.1:1'":        "only with listen",
		"ethertype = 0x5FF":                     "0x0600 or more",
		"clock = 'system'\nmax_offset = '1us'":  "no effect",
		"rotation = ['a']":                      "it lacks b",
		"rotation = ['a', 'b', 'x']":            `"x" is neither this gateway nor a peer; the nodes are a, b`,
		"realtime_mask = '1x0'":                 "digits 0 and 1",
		"bitrate = 10_000_000":                  "takes 1.2304ms",
		"slot = '500ms'":                        "heartbeats can be 2.2s apart",
		"start_wait = '1ms'":                    "start_wait",
		"channel.x = { period = '8ms' }":        "node",
		"channel.x = { node = 'a' }":            "a period, a request, or both",
		"frame_max = 200\n" + many.String():     "holds 12 requests",
		"channel.x = {node='a', period='5ms'}":  "use 4ms or 6ms",
		"channel.x = {node='a', period='2ms'}":  "claim 100.0% of the slots",
		"channel.x = {node='a', request={}}":    "after",
		"channel.x = {node='a', period='100s'}": "period",

		"channel.x = {node='a', period='8ms', grant.y={}}":                                                     "no channel of this name",
		"channel.x = {node='a', period='8ms', grant.x={}}":                                                     "no request to carry",
		"channel.x = {node='a', period='8ms'}\nchannel.y = {node='a', period='8ms'}":                           "already takes all",
		"channel.x = {node='a', period='8ms', window='2ms'}\nchannel.y={node='b', period='8ms', window='2ms'}": "2 requests can fall due within 1 slots",
	} {
		setup := sdktest.Check(t, Driver(), "a", plainOptions+options)
		if !setup.Failed() || !strings.Contains(fmt.Sprint(setup.Problems), want) || len(setup.Problems) > 2 {
			t.Errorf("%q: %v, want %q", options, setup.Problems, want)
		}
	}
	if setup := sdktest.Check(t, Driver(), "a", "interface = 'unused'\npeer.b = {}"); !strings.Contains(fmt.Sprint(setup.Problems), "insecure = true") {
		t.Errorf("a link without a key: %v", setup.Problems)
	}
}

func TestService(t *testing.T) {
	p := sdktest.Configure(t, Driver(), "a", plainOptions+`
		channel.any   = { node = "a", period = "40ms" }
		channel.quick = { node = "a", period = "12ms", window = "8ms", match = { id = "0x100-0x1FF" } }`).Plan.(*plan)
	for _, c := range []struct {
		id            uint32
		size          int
		class         string
		period, delay time.Duration
	}{
		{0x100, 8, "quick", 12 * time.Millisecond, 20 * time.Millisecond},
		{0x200, 8, "any", 40 * time.Millisecond, 80 * time.Millisecond},
		{0x100, 1500, "non-real-time", 0, 0},
	} {
		got := p.Service(&frame.Frame{Bus: frame.FirstVendorBus, ID: c.id, Data: make([]byte, c.size)})
		if got.Class != c.class || got.Period != c.period || got.Delay != c.delay {
			t.Errorf("%+v: %+v", c, got)
		}
	}
}

// loop hands one port's frames to the other without allocating.
type loop struct {
	now     *frame.Time
	other   *loop
	waiting []byte
	taken   []byte
}

func (l *loop) Close() error { return nil }

func (l *loop) Read(packets []medium.Packet) (int, error) {
	l.taken, l.waiting = l.waiting, l.taken[:0]
	packets[0] = medium.Packet{Data: l.taken, At: *l.now}
	return min(1, len(l.taken)), nil
}

func (l *loop) Write(packets []medium.Packet) (int, error) {
	l.other.waiting = append(l.other.waiting[:0], packets[0].Data...)
	return 1, nil
}

// pair returns a function that plays one slot of two loaded nodes, and a count of deliveries.
func pair(t testing.TB) (slot func(), delivered *int) {
	now := frame.Time(time.Second)
	conns := [2]*loop{{now: &now}, {now: &now}}
	conns[0].other, conns[1].other, delivered = conns[1], conns[0], new(int)
	var runners [2]*sdktest.Simulated
	for i, names := range []string{"ab", "ba"} {
		setup := sdktest.Configure(t, Driver(), names[:1], "interface='unused'\ninsecure=true\npeer."+names[1:]+"={}\n"+
			"channel.a = { node='a', period='8ms', match={bus='can'}, grant.b={id=1} }\nchannel.b = { node='b', request={after='16ms'} }")
		runners[i] = sdktest.Simulate(t, setup, conns[i], &now)
		runners[i].OnDeliver = func(*frame.Frame) { *delivered++ }
	}
	frames := []frame.Frame{{Bus: frame.CAN, ID: 1, Data: make([]byte, 8)}, {Bus: frame.FirstVendorBus, Data: make([]byte, 2000)}}
	slot = func() {
		now = now.Add(2 * time.Millisecond)
		for i := range frames {
			frames[i].Peer, frames[i].Entered, frames[i].Deadline = 1, now, now.Add(100*time.Millisecond)
			runners[0].Enqueue(&frames[i], now)
		}
		runners[0].Poll(now)
		runners[1].Poll(now)
		runners[0].Poll(now)
	}
	for range 3000 {
		slot()
	}
	return slot, delivered
}

func TestSlotsDoNotAllocate(t *testing.T) {
	slot, delivered := pair(t)
	*delivered = 0
	allocations := testing.AllocsPerRun(10, func() {
		for range 100 {
			slot()
		}
	})
	if allocations > 0 || *delivered < 1100 {
		t.Errorf("%v allocations in 100 slots, with %d frames in all", allocations, *delivered)
	}
}

func BenchmarkSlot(b *testing.B) {
	slot, _ := pair(b)
	b.ReportAllocs()
	for b.Loop() {
		slot()
	}
}
