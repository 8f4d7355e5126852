package atm_test

import (
	"context"
	"fmt"
	"testing"

	"github.com/fieldgw/fieldgw/configs"
	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/internal/lab/plant"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
)

func TestGatewaysReachEachOtherThroughAHub(t *testing.T) {
	p := planttest.New(t)
	const backbone = "[port.backbone]\ndriver = 'atm'\nbackend = 'atmtcp'\nkey_file = \"backbone.key\"\npeer_timeout = '20s'\n"
	hub := p.Run("hub", "gateway.name = 'hub'\nbridge.plant = { ports = ['backbone'], max_age = '1m' }\n"+backbone+
		"listen = '127.0.0.1:2812'\nrelay = true\npeer.hall.vci = 101\npeer.yard.vci = 102")
	spoke := func(name string, vci int) *planttest.Gateway {
		return p.Run(name, fmt.Sprintf("gateway.name = %q\nbridge.plant = { ports = ['can', 'backbone'], max_age = '1m' }\n"+
			"port.can = { driver = 'virtual', bus = '%[1]s.bus' }\n%sremote = '127.0.0.1:2812'\npeer.hub.vci = %d", name, backbone, vci))
	}
	hall, yard := spoke("hall", 101), spoke("yard", 102)
	p.Healthy()
	for _, way := range [][2]*planttest.Gateway{{hall, yard}, {yard, hall}} {
		if err := way[0].Receive(t.Context(), "can", "123#DEADBEEF"); err != nil {
			t.Fatal(err)
		}
		way[1].Until("the frame", func(s *gateway.Status) bool { return s.Port("can").Out.Sent == 1 })
	}
	if port := hub.Now().Port("backbone"); port.In.Frames != 2 || port.Out.Frames != 2 {
		t.Errorf("the hub must pass each frame on once, and never back: %+v", port)
	}
}

func TestTheSampleBridgeJoinsAStationAndANode(t *testing.T) {
	p := planttest.New(t)
	run := func(name string) *planttest.Gateway {
		text, err := configs.Files.ReadFile("atm/" + name + ".toml")
		if err != nil {
			t.Fatal(err)
		}
		return p.Run(name, string(text))
	}
	node, bridge, station := run("node"), run("bridge"), run("station")
	p.Healthy()
	bridge.Until("the node to be learned", func(s *gateway.Status) bool { return s.Port("atm").Gauges["remote_stations"] == 1 })
	cross := func(from *planttest.Gateway, port, sent string, to *planttest.Gateway, want string) {
		ctx, cancel := context.WithTimeout(t.Context(), plant.Patience)
		defer cancel()
		stream, err := to.Watch(ctx)
		if err != nil {
			t.Fatal(err)
		}
		defer stream.Close()
		if err := from.Send(ctx, port, sent); err != nil {
			t.Fatal(err)
		}
		if event, err := stream.Next(); err != nil || event.Frame != want {
			t.Errorf("%s arrived as %q, %v; want %s", sent, event.Frame, err, want)
		}
	}
	cross(station, "fip", "worldfip:dst=0x8300,confirmed#DEADBEEF", node, "worldfip:dst=0x8300#DEADBEEF")
	cross(node, "atm", "worldfip:dst=0x200#4224", station, "worldfip:src=0x8300,dst=0x200#4224")
}
