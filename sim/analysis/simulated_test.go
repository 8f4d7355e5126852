package analysis

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/drivers"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sim"
)

var plants = flag.Int("plants", 48, "random plants to simulate against their bounds")

// trial is a plant as the configs of gateways, and as a scenario that uses them.
type trial struct {
	configs  map[string]string
	scenario string
}

// run returns the analysis and the simulation.
func (p *trial) run(t *testing.T) (*Report, *sim.Run) {
	t.Helper()
	dir := t.TempDir()
	var texts []string
	for _, name := range []string{"A", "B"} {
		if p.configs[name] == "" {
			continue
		}
		texts = append(texts, fmt.Sprintf("gateway.name = %q\n%s", name, p.configs[name]))
		p.scenario += fmt.Sprintf("gateway.%s.config = \"%[1]s.toml\"\n", name)
		if err := os.WriteFile(filepath.Join(dir, name+".toml"), []byte(texts[len(texts)-1]), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	scenario, err := sim.Parse(filepath.Join(dir, "scenario.toml"), []byte(p.scenario), config.Builtin(drivers.Builtin()))
	if err != nil {
		t.Fatalf("%v\n%s", err, p)
	}
	simulated, err := scenario.Run(t.Context(), sim.Options{})
	if err != nil {
		t.Fatal(err)
	}
	return analyse(t, texts...), &simulated.Runs[0]
}

func (p *trial) String() string { return p.configs["A"] + "\n" + p.configs["B"] + "\n" + p.scenario }

func pick[T any](rng *rand.Rand, choices ...T) T { return choices[rng.IntN(len(choices))] }

const (
	wimaxFlows = `frame = "2ms", flow.steady = { class = "ugs", grant = 256, period = "4ms", match.format = "standard" },
		flow.polled = { class = "rtps", grant = 400, period = "6ms", match.format = "extended" } }
`
	atmCircuit = `driver = "atm", backend = "udp", insecure = true, cell_rate = 20_000 }
analysis.port.link.delay = "20us"
`
	d3ripChannels = `interface = "eth0", clock = "system", insecure = true, slot = "1ms", frame_max = 300,
		channel.a = { node = "A", period = "4ms" }, channel.b = { node = "B", period = "6ms", window = "3ms" } }
`
)

// links are ways from gateway A to B: each one's port, and the medium between them.
var links = map[string]struct{ a, b, medium string }{
	"wlan": {
		a:      "port.link = { driver = \"wlan\", listen = \"127.0.0.1:5001\", insecure = true, peer.B.address = \"127.0.0.1:5002\" }\nanalysis.port.link.delay = \"750us\"\n",
		b:      "port.link = { driver = \"wlan\", listen = \"127.0.0.1:5002\", insecure = true, peer.A.address = \"127.0.0.1:5001\" }\nanalysis.port.link.delay = \"750us\"\n",
		medium: `kind = "network", delay = "750us"`,
	},
	"wimax": {
		a:      "port.link = { driver = \"wimax\", role = \"base\", listen = \"127.0.0.1:5001\", insecure = true, peer.B = {}, " + wimaxFlows,
		b:      "port.link = { driver = \"wimax\", insecure = true, peer.A.address = \"127.0.0.1:5001\", " + wimaxFlows,
		medium: `kind = "network", delay = "100us"`,
	},
	"atm": {
		a:      "port.link = { listen = \"127.0.0.1:5001\", peer.B = { vci = 32, address = \"127.0.0.1:5002\" }, " + atmCircuit,
		b:      "port.link = { listen = \"127.0.0.1:5002\", peer.A = { vci = 32, address = \"127.0.0.1:5001\" }, " + atmCircuit,
		medium: `kind = "atm"`,
	},
	"d3rip": {
		a:      "port.link = { driver = \"d3rip\", peer.B = {}, " + d3ripChannels,
		b:      "port.link = { driver = \"d3rip\", peer.A = {}, " + d3ripChannels,
		medium: `kind = "hub"`,
	},
}

// randomPlant joins the CAN buses x and y through one gateway, or through two and a link.
func randomPlant(rng *rand.Rand, link string) *trial {
	p := &trial{configs: map[string]string{}}
	p.scenario = fmt.Sprintf("scenario = { duration = \"1s\", warm_up = \"3s\", drain = \"500ms\", seed = %d }\n", rng.IntN(1000))
	owners := [2]string{"A", "A"}
	if link != "" {
		owners[1], p.configs["A"], p.configs["B"] = "B", links[link].a, links[link].b
		p.scenario += "medium.link = { " + links[link].medium + ", ports = [\"A.link\", \"B.link\"] }\n"
	}
	buses, bitrate := [2]string{"x", "y"}, pick(rng, 125_000, 250_000, 333_333)
	for i, bus := range buses {
		buffers := pick(rng, 1, 1, 2, 4)
		p.configs[owners[i]] += fmt.Sprintf("port.%s = { driver = \"socketcan\", interface = %[1]q, bitrate = %d, data_bitrate = 1_000_000, tx_window = %d, queue_order = %q }\n",
			bus, bitrate, buffers, pick(rng, "fifo", "priority", "priority"))
		p.scenario += fmt.Sprintf("medium.%s = { kind = \"can\", tx_buffers = %d, stuffing = %q, ports = [\"%s.%[1]s\"] }\n", bus, buffers, pick(rng, "real", "worst"), owners[i])
		if i == 0 || link != "" {
			p.configs[owners[i]] += "analysis.gateway_delay = \"0s\"\n"
		}
	}
	count, mixed, offset := 3+rng.IntN(10), rng.IntN(3) == 0, pick(rng, "0s", "random")
	share := (0.5 + 0.8*rng.Float64()) / float64(count)
	for n, id := range rng.Perm(64)[:count] {
		f := frame.Frame{Bus: frame.CAN, ID: uint32(id), Flags: pick(rng, 0, 0, 0, frame.Extended, frame.FD, frame.FD|frame.BRS|frame.Extended)}
		f.Data = make([]byte, rng.IntN(9))
		if f.Has(frame.FD) {
			f.Data = make([]byte, frame.FDLength(rng.IntN(33)))
		}
		format := "standard"
		if f.Has(frame.Extended) {
			f.ID, format = f.ID<<18|0x1000, "extended"
		}
		length := (&segment{bitrate: bitrate, dataBitrate: 1_000_000}).frameTime(&f)
		period := time.Duration(float64(length) / share * (0.6 + rng.Float64())).Round(time.Microsecond)
		jitter := pick(rng, 0, 0, period/10, period*9/10)
		from, targets := rng.IntN(2), `"x", "y"`
		p.configs[owners[from]] += fmt.Sprintf("message.m%d = { id = %d, format = %q, fd = %v, brs = %v, length = %d, cycle = %q, jitter = %q, ports = %q }\n",
			n, f.ID, format, f.Has(frame.FD), f.Has(frame.BRS), len(f.Data), period, jitter, buses[from])
		route := func(owner, from, to string) {
			order := ""
			if mixed {
				order = pick(rng, `, queue_order = "fifo"`, `, queue_order = "priority"`, ", priority = 3")
			}
			p.configs[owner] += fmt.Sprintf("route.m%d = { from = %q, to = %q, match.id = %d, max_age = \"1h\"%s }\n", n, from, to, f.ID, order)
		}
		switch {
		case rng.IntN(3) == 0:
			targets = fmt.Sprintf("%q", buses[from])
		case link == "":
			route("A", buses[from], buses[1-from])
		default:
			route(owners[from], buses[from], "link")
			route(owners[1-from], "link", buses[1-from])
		}
		p.scenario += fmt.Sprintf("flow.m%d = { from = %q, to = [%s], frame = %q, period = %q, jitter = %q, offset = %q, random_data = true }\n",
			n, buses[from], targets, f, period, jitter, offset)
	}
	return p
}

func TestNoSimulatedDelayExceedsItsBound(t *testing.T) {
	kinds := []string{"", "", "wlan", "wimax", "d3rip", "atm"}
	compared, closest := map[string]int{}, map[string]float64{}
	for seed := range *plants {
		link := kinds[seed%len(kinds)]
		p := randomPlant(rand.New(rand.NewPCG(uint64(seed), 9)), link)
		report, run := p.run(t)
		for _, flow := range run.Flows {
			for _, m := range report.Messages {
				if m.Name != flow.Name || !strings.HasSuffix(m.Bus, flow.To) || !m.Response.Bounded() {
					continue
				}
				ratio := flow.MaxMicros * 1e3 / float64(m.Response)
				if ratio > 1 || flow.Lost > 0 || flow.Delivered == 0 {
					t.Fatalf("plant %d: %s takes %v µs to %s and loses %d; its bound is %v\n%s", seed, flow.Name, flow.MaxMicros, flow.To, flow.Lost, m.Response, p)
				}
				kind := "local"
				if m.Rule != "" {
					kind = "forwarded " + link
				}
				compared[kind], closest[kind] = compared[kind]+1, max(closest[kind], ratio)
			}
		}
		for _, port := range run.Ports {
			for _, q := range report.Queues {
				if strings.HasSuffix(port.Name, q.Port) && q.Needed != nil && int64(port.Status.QueuePeak) > *q.Needed {
					t.Fatalf("plant %d: %d frames wait at %s, which needs %d\n%s", seed, port.Status.QueuePeak, port.Name, *q.Needed, p)
				}
			}
		}
	}
	t.Logf("delays compared: %v; the closest to its bound: %v", compared, closest)
	for _, link := range kinds {
		if kind := "forwarded " + link; compared[kind] < 5 || closest[kind] < 0.4 || closest["local"] < 0.95 {
			t.Errorf("too few delays, or bounds too loose to prove anything: %v, %v", compared, closest)
		}
	}
}

// Each gateway exchanges a state of two bytes with one device, and with the CAN bus x.
func TestCyclicBusesStayWithinTheirBounds(t *testing.T) {
	const variables = `variable.down = { id = 8, size = 2, period = "10ms", direction = %q }, variable.up = { id = 9, size = 2, period = "20ms", direction = %q }`
	for _, c := range []struct {
		bus, medium, port, device string
		up                        int // the identifier of the device's state
		repeats, period           string
	}{
		{"profibus", "serial", `device = "x", baud = 93750, role = "master", address = 1, hsa = 1, slave.d = { address = 8, ident = 1, inputs = 2, outputs = 2 }`,
			`device = "x", baud = 93750, role = "slave", slave.d = { address = 8, ident = 1, inputs = 2, outputs = 2 }`, 8, "5ms", "173ms"},
		{"worldfip", "worldfip", `bus = "x", role = "arbitrator", station = 1, ` + fmt.Sprintf(variables, "produce", "consume"),
			`bus = "x", station = 2, ` + fmt.Sprintf(variables, "consume", "produce"), 9, "20ms", "73ms"},
		{"singleline", "serial", `device = "x", slave = { d.address = 8, e.address = 0x11 }`, `device = "x", role = "slave", slave.d.address = 8`, 8, "50ms", "730ms"},
	} {
		expand := strings.NewReplacer("BUS", c.bus, "MEDIUM", c.medium, "PORT", c.port, "DEVICE", c.device, "UP", fmt.Sprint(c.up), "REPEATS", c.repeats, "PERIOD", c.period)
		p := &trial{configs: map[string]string{"A": expand.Replace(`analysis.gateway_delay = "0s"
port.x = { driver = "socketcan", interface = "x", bitrate = 250_000 }
port.field = { driver = "BUS", PORT }
message.down = { id = 0x108, length = 2, cycle = "PERIOD", ports = "x" }
message.up = { bus = "BUS", id = UP, length = 2, cycle = "REPEATS", ports = "field" }
route.down = { from = "x", to = "field", match.id = 0x108, steps = [{ op = "convert", id = 8 }], max_age = "3s" }
route.up = { from = "field", to = "x", match.id = UP, steps = [{ op = "convert", id = 0x109 }], max_age = "3s" }
`)}, scenario: expand.Replace(`scenario = { duration = "10s", warm_up = "2s" }
device.d = { driver = "BUS", DEVICE }
medium.x = { kind = "can", ports = ["A.x"] }
medium.field = { kind = "MEDIUM", ports = ["A.field", "d"] }
flow.down = { from = "x", to = "d", frame = "108#0000", arrives = "BUS:id=8,state#0000", period = "PERIOD", counter_bytes = 1 }
flow.up = { from = "d", to = "x", frame = "BUS:id=UP,state#0000", arrives = "109#0000", period = "PERIOD", counter_bytes = 1, max_age = "3s" }
`)}
		report, run := p.run(t)
		for _, flow := range run.Flows {
			path := pathOf(t, report, flow.Name)
			t.Logf("%s %s: %.0f µs; bound %v", c.bus, flow.Name, flow.MaxMicros, path.EndToEnd)
			if flow.Delivered < 10 || path.Problem != "" || flow.MaxMicros*1e3 > float64(path.EndToEnd) {
				t.Errorf("%s: %+v\n%+v", c.bus, flow.Figures, path)
			}
		}
		if bus := report.Buses[0]; bus.Cycle == 0 || bus.Load == nil || (bus.TokenRotation > 0) != (c.bus == "profibus") {
			t.Errorf("%+v", bus)
		}
	}
}
