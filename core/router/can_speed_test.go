package router_test

import (
	"testing"

	"github.com/fieldgw/fieldgw/core/router"
	"github.com/fieldgw/fieldgw/frame"
)

// protocolCase is one job, done with plain identifiers and then with J1939 or CANopen.
type protocolCase struct {
	name, plain, aware string
	traffic            []string
}

func protocolCases(t testing.TB) []protocolCase {
	const bridge, route = "[bridge.x]\nports = ['a', 'l']\n", "[route.x]\nfrom = 'a'\nto = 'l'\n"
	const masks, groups = "{ id = ['0xF00400/0x3FFFF00', '0xFEEE00/0x3FFFF00', '0xEBFF00/0x3FFFF00', '0xECFF00/0x3FFFF00'] }\n", "{ pgn = [61444, 65262, 65226] }\n"
	const thin = "steps = [{ op = 'rate_limit', interval = '100us' }]\n"
	const signal, signals = "length = 8\norder = 'little'\nsignal.n = { at = 3, bits = 16 }\n", route + "steps = [{ op = 'signals', target = 'Out', map.n = 'In.n' }]\n"
	const out = "[message.Out]\nid = 0x300\n" + signal
	speed, heat := "0CF00400#FFFFFF6813FFFFFF", "18FEEE00#7DFFFFFFFFFFFFFF"
	mixed := []string{speed, speed, heat, speed, listedBAM, speed, firstPacket, speed, lastPacket, speed} // three in ten belong to a session
	return []protocolCase{
		{"filter", bridge + "allow = " + masks, bridge + "allow = " + groups, mixed},
		{"route", route + "match = " + masks, route + "match = " + groups, mixed},
		{"thin", bridge + "deny = " + masks + route + "match = " + masks + thin, bridge + route + "exclusive = true\nmatch = " + groups + thin, mixed},
		{"source", signals + out + "[message.In]\nid = 0x0CF00400\n" + signal, signals + out + "[message.In]\npgn = 61444\n" + signal, []string{speed}},
		{"target", signals + out + "[message.In]\nid = 0x100\n" + signal,
			signals + "[message.Out]\npgn = 65280\nsrc = 0x80\n" + signal + "[message.In]\nid = 0x100\n" + signal, []string{"100#0000000000000000"}},
		{"steer", bridge + "addressing = 'canopen'\n", bridge + "addressing = 'canopen'\nsteer_pdos = true\n" + hoistFile(t, "d", 4, "port = 'l'"),
			[]string{"204#00000000", "185#00", "080#", "705#05"}},
	}
}

// busTraffic returns a function that routes the next frame, a quarter of a millisecond after the last.
func busTraffic(t testing.TB, rules string, traffic []string) (next func(), out *sink) {
	var frames []frame.Frame
	for _, text := range traffic {
		frames = append(frames, parse(t, text))
	}
	out = &sink{}
	r, count := router.New(load(t, "g", "a l=far", rules), out, 1), 0
	var f frame.Frame
	return func() {
		count++
		f = frames[count%len(frames)]
		r.Route(0, &f, frame.Time(count)<<18)
		r.Tick(frame.Time(count) << 18)
	}, out
}

func TestProtocolsDoNotAllocate(t *testing.T) {
	for _, c := range protocolCases(t) {
		next, out := busTraffic(t, c.aware, c.traffic)
		round := func() {
			for range c.traffic {
				next()
			}
		}
		const rounds = 200
		sent := (rounds + 1) * len(c.traffic)
		if allocations := testing.AllocsPerRun(rounds, round); allocations > 0 || out.frames != sent {
			t.Errorf("%s: %v allocations, and %d of %d frames left", c.name, allocations, out.frames, sent)
		}
	}
}

func BenchmarkProtocols(b *testing.B) {
	for _, c := range protocolCases(b) {
		for _, variant := range [][2]string{{"plain", c.plain}, {"aware", c.aware}} {
			b.Run(c.name+"/"+variant[0], func(b *testing.B) {
				next, out := busTraffic(b, variant[1], c.traffic)
				for b.Loop() {
					next()
				}
				if out.frames != b.N {
					b.Fatalf("%d of %d frames left", out.frames, b.N)
				}
			})
		}
	}
}
