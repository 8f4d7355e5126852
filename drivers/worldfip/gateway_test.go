package worldfip_test

import (
	"context"
	"io/fs"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/configs"
	"github.com/fieldgw/fieldgw/internal/lab/plant"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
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
	// The frame is repeated, because one alone can expire on a busy machine.
	await := func(wanted, repeated string) {
		var sentAt time.Time
		for event, err := stream.Next(); event.Frame != wanted; event, err = stream.Next() {
			if err == nil && repeated != "" && time.Since(sentAt) > time.Second {
				sentAt, err = time.Now(), cell.Receive(ctx, "can", repeated)
			}
			if err != nil {
				t.Fatalf("waiting for %s: %v", wanted, err)
			}
		}
	}
	await("101#4224", "100#4224")
	await("worldfip:id=0x602,state,invalid#4224", "")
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
