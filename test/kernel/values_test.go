package kernel_test

import (
	"net"
	"strings"
	"testing"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/internal/testkit/kernel"
	"github.com/fieldgw/fieldgw/internal/testkit/need"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
)

func init() { addCase("BusyBusToModbus", busyBusReachesModbusInBatches) }

func busyBusReachesModbusInBatches(t *testing.T) {
	const frames = 2000
	need.Tool(t, "mbpoll")
	addBuses(t, "vcan0")
	p := planttest.New(t)
	g := p.Run("g", `
		port.bus   = { driver = "socketcan", interface = "vcan0" }
		port.scada = { driver = "modbus", role = "server", listen = "127.0.0.1:5020", batch_delay = "100ms", value."Count.n".input = 0 }
		message.Count = { id = 1, length = 2, order = "little", signal.n = { at = 0, bits = 16 } }
		route.up = { from = "bus", to = "scada", max_age = "1h", steps = [{ op = "values", select = "*" }] }`)
	p.Healthy()
	kernel.Shell(t, "cangen vcan0 -I 1 -L 2 -D i -g 1 -n 2000")
	s := g.Until("all values", func(s *gateway.Status) bool { return s.Port("scada").Out.Sent == frames })
	if bus := s.Port("bus"); bus.In.Frames != frames || bus.Counters["read_pauses"] == 0 {
		t.Errorf("%d frames came, with the counters %v", bus.In.Frames, bus.Counters)
	}
	_, port, _ := net.SplitHostPort(p.Address("127.0.0.1:5020"))
	if read := kernel.Shell(t, "mbpoll -1 -0 -t3 -r0 -o 10 -p "+port+" 127.0.0.1"); !strings.Contains(read, "1999") {
		t.Errorf("the register does not hold the last value: %s", read)
	}
}
