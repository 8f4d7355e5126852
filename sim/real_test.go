package sim_test

import (
	"encoding/binary"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/drivers/virtual"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/lab/plant"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
	"github.com/fieldgw/fieldgw/sim"
	"github.com/fieldgw/fieldgw/sim/internal/stats"
)

var realDuration = flag.Duration("real", time.Second, "how long the prototype scenario runs with real processes")

// patient keeps a stall of the test machine from counting as an outage.
var patient = strings.NewReplacer("\nfrom", "\nmax_age = '1m'\nfrom", "\ninsecure", "\npeer_timeout = '1m'\ninsecure")

// startPrototype runs the scenario's gateways, and returns a node on each of its buses.
func startPrototype(t *testing.T) (gateways []*planttest.Gateway, nodes map[string]*virtual.Device) {
	p, nodes := planttest.New(t), map[string]*virtual.Device{}
	for _, name := range []string{"a", "b"} {
		text, err := os.ReadFile(filepath.Join(shippedDir, "prototype", name+".toml"))
		if err != nil {
			t.Fatal(err)
		}
		gateways = append(gateways, p.Run(name, patient.Replace(string(text))))
		node, err := virtual.Join(p.Path(name + ".bus"))
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = node.Close() })
		nodes["bus-"+strings.ToUpper(name)] = node
	}
	p.Healthy()
	return gateways, nodes
}

// play sends as many frames of each flow as the simulation did, at random times. Each
// holds the time at which it was sent. It returns what each bus should get from afar.
func play(t *testing.T, flows []sim.Flow, nodes map[string]*virtual.Device) map[string][]frame.Frame {
	var turns []int
	var times []time.Duration
	random := rand.New(rand.NewPCG(1, 1))
	for i, f := range flows {
		for range f.Offered {
			turns, times = append(turns, i), append(times, time.Duration(random.Int64N(int64(*realDuration))))
		}
	}
	random.Shuffle(len(turns), func(i, j int) { turns[i], turns[j] = turns[j], turns[i] })
	slices.Sort(times)
	awaited, start := map[string][]frame.Frame{}, time.Now()
	for n, i := range turns {
		time.Sleep(times[n] - time.Since(start))
		f := frame.Frame{Bus: frame.CAN, ID: uint32(i + 1), Data: binary.BigEndian.AppendUint64(nil, uint64(frame.Now()))}
		if err := nodes[flows[i].From].Send(f); err != nil {
			t.Fatal(err)
		} else if flows[i].To != flows[i].From {
			awaited[flows[i].To] = append(awaited[flows[i].To], f)
		}
	}
	return awaited
}

func TestThePrototypeDoesTheSameWithRealProcesses(t *testing.T) {
	simulated := runShipped(t, "prototype", fmt.Sprint("scenario.duration=", *realDuration)).Runs[0]
	gateways, nodes := startPrototype(t)
	var delays stats.Delays
	for bus, awaited := range play(t, simulated.Flows, nodes) {
		for _, want := range awaited {
			got, err := nodes[bus].Receive(time.Now().Add(plant.Patience))
			if err != nil || got.String() != want.String() {
				t.Fatalf("%s: got %v, %v; want %v", bus, got, err, want)
			}
			delays.Add(got.Entered.Sub(frame.Time(binary.BigEndian.Uint64(got.Data))))
		}
	}
	for i, g := range gateways {
		want := simulated.Gateways[i]
		g.Until("the simulation's counts", func(s *gateway.Status) bool {
			can, radio := s.Port("can"), s.Port("radio")
			return can.In.Forwarded+radio.In.Forwarded == want.Forwarded && can.In.Filtered["no_route"] == want.Filtered["no_route"]
		})
	}
	remote := flowOf(t, simulated, "remote")
	if delays.Count != remote.Delivered || delays.Count == 0 {
		t.Errorf("%d frames crossed, and %d in the simulation", delays.Count, remote.Delivered)
	}
	t.Logf("%d frames crossed and %d stayed local", delays.Count, flowOf(t, simulated, "local").Offered)
	t.Logf("simulated: median %.0f µs, p99 %.0f µs, max %.0f µs", remote.MedianMicros, remote.P99Micros, remote.MaxMicros)
	t.Logf("real:      median %d µs, p99 %d µs, max %d µs", delays.Quantile(0.5).Microseconds(), delays.Quantile(0.99).Microseconds(), delays.Max.Microseconds())
}
