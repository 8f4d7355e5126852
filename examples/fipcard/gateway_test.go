package main

import (
	"context"
	"os/exec"
	"strings"
	"testing"

	"github.com/fieldgw/fieldgw/internal/lab/plant"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
)

const config = `
[gateway]
name       = "bench"
plugin_dir = "."

[port.fip]
driver  = "fipcard"
role    = "arbitrator"
station = 1
variable.out  = { id = 0x057F, direction = "produce", size = 2, period = "10ms" }
variable.back = { id = 0x067F, direction = "consume", size = 2, period = "10ms", promptness = "10s" }
`

func TestPluginIsAFullDriver(t *testing.T) {
	p := planttest.New(t)
	if output, err := exec.Command("go", "build", "-o", p.Path("fieldgw-driver-fipcard"), ".").CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	tooFast, err := p.WriteConfig("fast", strings.ReplaceAll(config, "10ms", "300us"))
	if err != nil {
		t.Fatal(err)
	}
	if out, log, exit := p.Command("check", tooFast); exit != 1 || !strings.Contains(out+log, "the table does not fit") {
		t.Errorf("check of an overfull table: exit %d\n%s%s", exit, out, log)
	}

	g := p.Run("bench", config)
	p.Healthy()
	ctx, cancel := context.WithTimeout(t.Context(), plant.Patience)
	defer cancel()
	stream, err := g.Watch(ctx)
	if err != nil {
		t.Fatal(err)
	}
	defer stream.Close()
	for sent, echoed := range map[string]string{
		"worldfip:id=0x57F,state#1234":         "worldfip:id=0x67F,state#1234",
		"worldfip:dst=0x7F00,confirmed#C0FFEE": "worldfip:src=0x7F00,dst=0x100#C0FFEE",
	} {
		if err := g.Send(ctx, "fip", sent); err != nil {
			t.Fatal(err)
		}
		for event, err := stream.Next(); event.Frame != echoed; event, err = stream.Next() {
			if err != nil {
				t.Fatalf("waiting for %s: %v", echoed, err)
			}
		}
	}
	if out := g.Now().Port("fip").Out; out.Sent != 2 {
		t.Errorf("the counters show %+v", out)
	}
}
