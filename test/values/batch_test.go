package values

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/drivers/virtual"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/testkit/broker"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
	"github.com/fieldgw/fieldgw/sdk"
)

func TestBatchesLoseNothingAndEndWhenABridgeNeedsTheBus(t *testing.T) {
	const exporting = `
		gateway.name = "g"
		port.bus   = { driver = "virtual", bus = "can.bus" }
		port.other = { driver = "virtual", bus = "other.bus" }
		port.cloud = { driver = "mqtt", broker = "mqtt://127.0.0.1:1883", batch_delay = "100ms" }
		message.Count = { id = 1, length = 2, order = "big", signal.n = { at = 0, bits = 16 } }
		route.up = { from = "bus", to = "cloud", max_age = "1h", steps = [{ op = "values", select = "*" }] }
		`
	p := planttest.New(t)
	subscriber := broker.Run(t, p.Address("127.0.0.1:1883")).Subscribe("fieldgw/g/Count/n")
	g := p.Run("g", exporting)
	g.Until("the broker", cloudIs(sdk.Up, ""))
	device, err := virtual.Join(p.Path("can.bus"))
	must(t, err)
	defer device.Close()
	sent := 0
	burst := func() (pauses uint64) {
		t.Helper()
		first := sent
		for ; sent < first+300; sent++ {
			must(t, device.Send(frame.Frame{Bus: frame.CAN, ID: 1, Data: []byte{byte(sent >> 8), byte(sent)}}))
			time.Sleep(time.Millisecond)
		}
		for i, line := range subscriber.Await(fmt.Sprintf(`"value": %d,`, sent-1)) {
			if !strings.Contains(line, fmt.Sprintf(`"value": %d,`, first+i)) {
				t.Fatalf("in place of %d came %s", first+i, line)
			}
		}
		return g.Now().Port("bus").Counters["read_pauses"]
	}
	if burst() == 0 {
		t.Error("the bus was never paused")
	}
	must(t, g.Edit(t.Context(), exporting+`bridge.on.ports = ["bus", "other"]`))
	if before, after := burst(), burst(); after != before {
		t.Errorf("a bridged bus was paused %d times", after-before)
	}
}
