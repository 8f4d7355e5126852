package worldfip_test

import (
	"context"
	"io/fs"
	"strings"
	"testing"

	"github.com/fieldgw/fieldgw/configs"
	"github.com/fieldgw/fieldgw/internal/plant"
	"github.com/fieldgw/fieldgw/internal/plant/planttest"
)

// The samples' two gateways share a bus across processes. A CAN frame sets the drive's
// setpoint, its speed comes back, and is withdrawn when the frame has grown old.
func TestSamples(t *testing.T) {
	p := planttest.New(t)
	run := func(name string) *planttest.Gateway {
		text, err := fs.ReadFile(configs.Files, "worldfip/"+name+".toml")
		if err != nil {
			t.Fatal(err)
		}
		return p.Run(name, string(text))
	}
	run("drive")
	cell := run("cell")
	p.Healthy()
	ctx, cancel := context.WithTimeout(t.Context(), plant.Patience)
	defer cancel()
	stream, err := cell.Watch(ctx)
	if err != nil {
		t.Fatal(err)
	}
	defer stream.Close()
	if err := cell.Receive(ctx, "can", "100#4224"); err != nil {
		t.Fatal(err)
	}
	for _, wanted := range []string{"101#4224", "worldfip:id=0x602,state,invalid#4224"} {
		for event, err := stream.Next(); event.Frame != wanted; event, err = stream.Next() {
			if err != nil {
				t.Fatalf("waiting for %s: %v", wanted, err)
			}
		}
	}
	cell.Now()
}

func TestDecodeCommand(t *testing.T) {
	p := planttest.New(t)
	if out, _, exit := p.Command("decode", "worldfip", "03 06 01 DC 0A"); exit != 0 || out != "ID_DAT, identifier 0x0601, FCS good\n" {
		t.Errorf("exit %d: %s", exit, out)
	}
	if _, log, exit := p.Command("decode", "worldfip", "03 06 01 DC 0B"); exit != 1 || !strings.Contains(log, "bad FCS") {
		t.Errorf("exit %d: %s", exit, log)
	}
}
