//go:build cgo

package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/internal/lab/plant"
	"github.com/fieldgw/fieldgw/internal/testkit/need"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
)

const plainPort = `
[gateway]
name       = "bench"
plugin_dir = "."

[port.can]
driver = "virtual"
bus    = "can.bus"

[port.fip]
driver  = "fiplib"
library = "plain.so"
device  = "slot 3"
role    = "arbitrator"
station = 1
variable.out  = { id = 0x0501, direction = "produce", size = 1, period = "10ms" }
variable.back = { id = 0x0601, direction = "consume", size = 1, period = "20ms", promptness = "1m" }
`

type bench struct {
	*planttest.Plant
	t *testing.T
}

func TestDriver(t *testing.T) {
	b := bench{planttest.New(t), t}
	compile := func(object, source string, flags ...string) {
		b.run(need.Tool(t, "cc"), append(flags, "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC", "-pthread", "-I.", "-o", b.Path(object), source)...)
	}
	compile("softbus.so", "../../../examples/fiplib/softbus.c")
	compile("plain.so", "testdata/plain.c", "-DABILITIES=")
	compile("boastful.so", "testdata/plain.c", "-DABILITIES=|FIP_MESSAGES")
	compile("other.so", "testdata/plain.c", "-DABILITIES=", "-Dfieldgw_fip_library=other")
	b.run("go", "build", "-o", b.Path("fieldgw-driver-fiplib"), ".")
	for name, test := range map[string]func(bench){
		"Conform": exampleConforms, "Readme": readmeRuns, "Check": checkRefusesWhatTheCardLacks, "Faults": faultsCostOnePort,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel() // they mostly wait
			own := bench{planttest.New(t), t}
			own.run("cp", "-rl", b.Path(".")+"/.", own.Dir)
			test(own)
		})
	}
}

func (b bench) run(program string, args ...string) {
	if output, err := exec.Command(program, args...).CombinedOutput(); err != nil {
		b.t.Fatalf("%s: %v\n%s", program, err, output)
	}
}

func exampleConforms(b bench) {
	card := []string{"conform", "./fieldgw-driver-fiplib", "library=softbus.so", "device=test.sock", "bitrate=5000000"}
	out, log, exit := b.Command(append(card, "--other-card", "bus=test.sock")...)
	if exit != 0 || strings.Count(out, " pass ") != 20 {
		b.t.Errorf("the card tests: exit %d\n%s%s", exit, out, log)
	}
	if out, log, exit := b.Command(append(card, "--other-card", "bus=elsewhere.sock")...); exit != 1 || !strings.Contains(out, "no arbitrator runs") {
		b.t.Errorf("a card on another bus: exit %d\n%s%s", exit, out, log)
	}
	if out, log, exit := b.Command(append(card, "--other-card", "device=x")...); exit != 2 || !strings.Contains(log, "must be able to arbitrate") {
		b.t.Errorf("two stations: exit %d\n%s%s", exit, out, log)
	}
	b.Run("bus", "gateway.name = 'bus'\n[port.fip]\ndriver = 'worldfip'\nbus = 'test.sock'\nrole = 'arbitrator'\nstation = 1\nbitrate = 5000000\nmessage_slot.card.id = 7")
	b.Healthy()
	if out, log, exit := b.Command(append(card, "station=2", "message_id=7", "--frame", "worldfip:dst=0x100#01")...); exit != 0 {
		b.t.Errorf("the driver tests: exit %d\n%s%s", exit, out, log)
	}
}

// await sends a frame until the first wanted one comes, as on a busy machine it may expire.
func (b bench) await(g *planttest.Gateway, send string, wanted ...string) {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.t.Context(), plant.Patience)
	defer cancel()
	stream, err := g.Watch(ctx)
	if err != nil {
		b.t.Fatal(err)
	}
	defer stream.Close()
	sending, stop := context.WithCancel(ctx)
	defer stop()
	go func() {
		for ; sending.Err() == nil; time.Sleep(500 * time.Millisecond) {
			_ = g.Send(sending, "fip", send) // the wait fails then
		}
	}()
	for _, want := range wanted {
		for event, err := stream.Next(); event.Frame != want; event, err = stream.Next() {
			if err != nil {
				b.t.Fatalf("waiting for %s: %v", want, err)
			}
		}
		stop()
	}
}

func readmeRuns(b bench) {
	readme, _ := os.ReadFile("README.md")
	config := regexp.MustCompile("(?s)```toml\n(.*?)```").FindSubmatch(readme)
	if config == nil {
		b.t.Fatal("the README has no config")
	}
	b.Replace("/tmp/line.sock", b.Path("line.sock"))
	g := b.Run("readme", string(config[1]))
	b.Healthy()
	b.await(g, "worldfip:id=0x602,state#1234", "worldfip:id=0x602,state#1234")
	g.Until("the value to cross the bus", func(s *gateway.Status) bool { return s.Port("fip").Out.Sent > 0 })
	if err := g.Stop(); err != nil {
		b.t.Error(err)
	}
}

func checkRefusesWhatTheCardLacks(b bench) {
	for _, c := range []struct{ old, changed, want string }{
		{`role    = "arbitrator"`, "", "can only be the bus arbitrator"},
		{"station = 1", "station = 1\nbitrate = 2500000", "cannot run at 2500000 bit/s; its rates are [1000000]"},
		{"station = 1", "station = 1\nturnaround = '20us'", "a fixed turnaround of 31µs"},
		{"station = 1", "station = 1\nremote_stations = [9]", "cannot hear and acknowledge"},
		{"station = 1", "station = 1\nlearn_age = '1m'", "cannot hear and acknowledge"},
		{"station = 1", "station = 1\nmessage_slot.a.id = 7", "no message slots"},
		{"station = 1", "station = 1\nvariable.c = { id = 9, direction = 'consume', size = 1, period = '20ms' }", "this card holds 2"},
		{`size = 1, period = "10ms"`, `size = 9, period = "10ms"`, "values of up to 8 bytes"},
		{`size = 1, period = "10ms"`, "size = 1", "cannot ask for an aperiodic variable"},
		{"plain.so", "boastful.so", "declares FIP_MESSAGES, but lacks send_message"},
		{"plain.so", "other.so", "undefined symbol: fieldgw_fip_library"},
		{"plain.so", "refused.toml", "it cannot be loaded"},
		{"plain.so", "none.so", "none.so"},
	} {
		path, _ := b.WriteConfig("refused", strings.Replace(plainPort, c.old, c.changed, 1))
		if out, log, exit := b.Command("check", path); exit != 1 || !strings.Contains(out+log, c.want) {
			b.t.Errorf("%s: exit %d, want %q\n%s%s", c.changed, exit, c.want, out, log)
		}
	}
}

func faultsCostOnePort(b bench) {
	g := b.Run("bench", strings.Replace(plainPort, "slot 3", "slot 4", 1))
	g.Until("the library's reason", func(s *gateway.Status) bool { return strings.Contains(s.Port("fip").Reason, "no card in that slot") })
	if err := g.Edit(b.t.Context(), plainPort); err != nil {
		b.t.Fatal(err)
	}
	b.await(g, "worldfip:id=0x501,state#BB", "worldfip:id=0x601,state#BB", "worldfip:id=0x601,state,invalid#BB") // it has no timer of its own
	if err := g.Send(b.t.Context(), "fip", "worldfip:dst=0x200#01"); err != nil {
		b.t.Fatal(err)
	}
	g.Until("the counters", func(s *gateway.Status) bool {
		p := s.Port("fip")
		return p.Out.Sent > 0 && p.Out.Dropped["no_message_slot"] == 1 && p.In.Refused["bad_fcs"] == 7 && p.In.Refused["card_error"] == 2
	})
	for i, fault := range []string{"CC", "DD"} {
		before := g.Now().Port("fip").Restarts
		g.Until("a new driver after "+fault, func(s *gateway.Status) bool {
			restarted := s.Port("fip").Restarts > before
			if !restarted && s.Port("fip").State == "up" {
				_ = g.Send(b.t.Context(), "fip", "worldfip:id=0x501,state#"+fault) // it is tried again
			}
			return restarted
		})
		b.await(g, fmt.Sprintf("worldfip:id=0x501,state#0%d", i+1), fmt.Sprintf("worldfip:id=0x601,state#0%d", i+1))
	}
	if can := g.Now().Port("can"); can.Restarts != 0 || can.State != "up" || !strings.Contains(g.Log(), "write_variable does not return") {
		b.t.Errorf("%+v\n%s", can, g.Log())
	}
}
