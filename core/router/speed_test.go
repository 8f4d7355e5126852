package router_test

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/fieldgw/fieldgw/core/router"
	"github.com/fieldgw/fieldgw/frame"
)

type sink struct{ frames int }

func (s *sink) Send(int, *frame.Frame) { s.frames++ }

// workload returns a function that routes one frame, and each frame leaves exactly once.
// The traffic is spread over the given number of identifiers.
func workload(t testing.TB, rules, from string, ids []uint32) (route func(), out *sink) {
	c, out := load(t, "g", "a b l=far", rules), &sink{}
	r := router.New(c, out, 1)
	ends, _ := c.Resolve(from)
	var f frame.Frame
	var count uint32
	data := make([]byte, 8)
	return func() {
		count++
		data[0] = byte(count)
		f = frame.Frame{Bus: frame.CAN, Flags: frame.Extended, ID: ids[count%uint32(len(ids))], Data: data,
			Peer: ends[0].Peer, Origin: frame.Origin{Gateway: 7, Seq: count}}
		r.Route(ends[0].Port, &f, frame.Time(count)<<8)
	}, out
}

// table returns n routes, of values, ranges and masks in turn, and identifiers that meet the first `used` of them.
func table(n, used int) (rules string, ids []uint32) {
	var text strings.Builder
	for i, slot := range rand.New(rand.NewPCG(1, 2)).Perm(n) {
		id := 0x18F00000 + uint32(slot)*16
		match := []string{fmt.Sprint(id + 2), fmt.Sprintf("'%#x-%#x'", id+1, id+5), fmt.Sprintf("'%#x/0x1FFFFFF8'", id)}[i%3]
		fmt.Fprintf(&text, "[route.r%d]\nfrom = 'a'\nto = 'b'\nmatch = { id = %s }\n", i, match)
		ids = append(ids, id+2)
	}
	return text.String(), ids[:used]
}

type speedCase struct {
	name, rules, from string
	ids               []uint32
}

func speedCases() []speedCase {
	const bridge = "[bridge.x]\nports = ['a', 'l']\n"
	_, ids := table(200, 200)
	return []speedCase{
		{"bridge-to-link", bridge, "a", ids},
		{"bridge-from-link", bridge, "l/far", ids},
		{"bridge-j1939", bridge + "addressing = 'j1939'\ndeny = { src = 0xF1, dst = 3 }", "a", ids},
		{"route-with-step", "[route.x]\nfrom = 'a'\nto = 'l'\nsteps = [{ op = 'set_id', id = 5 }]", "a", ids},
	}
}

func TestForwardingDoesNotAllocate(t *testing.T) {
	for _, c := range speedCases() {
		route, out := workload(t, c.rules, c.from, c.ids)
		const frames = 1000
		batch := func() {
			for range frames {
				route()
			}
		}
		if allocations := testing.AllocsPerRun(1, batch); allocations > 0 || out.frames != 2*frames {
			t.Errorf("%s: %v allocations for %d frames", c.name, allocations, out.frames/2)
		}
	}
}

func BenchmarkRoute(b *testing.B) {
	cases := speedCases()
	for _, size := range [][2]int{{10, 10}, {10_000, 10}, {10_000, 10_000}} {
		rules, ids := table(size[0], size[1])
		cases = append(cases, speedCase{fmt.Sprintf("rules=%d/used=%d", size[0], size[1]), rules, "a", ids})
	}
	for _, c := range cases {
		b.Run(c.name, func(b *testing.B) {
			route, out := workload(b, c.rules, c.from, c.ids)
			b.ReportAllocs()
			for b.Loop() {
				route()
			}
			if out.frames != b.N {
				b.Fatalf("%d of %d frames left", out.frames, b.N)
			}
			b.ReportMetric(float64(b.N)/b.Elapsed().Seconds()/1e6, "Mframes/s")
		})
	}
}
