package conformance_test

import (
	"testing"
	"time"

	"go.einride.tech/can"
	"go.einride.tech/can/pkg/candevice"
	"go.einride.tech/can/pkg/socketcan"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/internal/lab/plant"
	"github.com/fieldgw/fieldgw/internal/testkit/kernel"
	"github.com/fieldgw/fieldgw/internal/testkit/need"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
	"github.com/fieldgw/fieldgw/sdk"
)

func TestKernel(t *testing.T) {
	need.Tool(t, "ip")
	t.Setenv(planttest.BinaryVariable, planttest.Binary(t))
	if !kernel.Enter(t, "vcan", "can-raw") {
		return
	}
	kernel.Shell(t, "ip link add vcan0 up type vcan")
	t.Run("SocketCANConforms", func(t *testing.T) { conform(t, planttest.New(t), "socketcan", "interface=vcan0 --frame=123#11") })
	t.Run("InTheCoreBesideEinride", meetEinride)
}

// meetEinride has go.einride.tech/can switch the link, and be the device.
func meetEinride(t *testing.T) {
	p := planttest.New(t)
	g := p.Run("hall", withPlugin+"driver = 'socketcan'\ninterface = 'vcan0'\nin_core = true\n")
	link, err := candevice.New("vcan0")
	must(t, err)
	must(t, link.SetDown())
	g.Until("the link to be down", func(s *gateway.Status) bool { return s.Port("vendor").State == sdk.Down })
	must(t, link.SetUp())
	g.Until("the link to be up", func(s *gateway.Status) bool {
		return s.Port("vendor").State == sdk.Up && s.Port("press").State == sdk.Up
	})

	conn, err := socketcan.DialContext(t.Context(), "can", "vcan0")
	must(t, err)
	defer conn.Close()
	must(t, conn.SetDeadline(time.Now().Add(plant.Patience)))
	device, heard := joinPress(t, p), socketcan.NewReceiver(conn)
	for _, texts := range [][2]string{{"122#", "123#"}, {"1ABCDEF0#1122334455667788", "1ABCDEF1#AB"}, {"100#R4", "00000101#R"}} {
		var f can.Frame
		must(t, f.UnmarshalString(texts[0]))
		must(t, socketcan.NewTransmitter(conn).TransmitFrame(t.Context(), f))
		device.expect(texts[0])
		if device.say(texts[1]); !heard.Receive() || heard.Frame().String() != texts[1] {
			t.Fatalf("heard %v (%v), want %s", heard.Frame(), heard.Err(), texts[1])
		}
	}
}
