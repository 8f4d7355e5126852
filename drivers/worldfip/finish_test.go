package worldfip

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

// pairWith returns an arbitrator and a station, of which the one with index from produces
// 0x0601. Promptness is too long to be what makes it invalid.
func pairWith(from int, period string) (configs []string) {
	for i, role := range []string{"role = 'arbitrator'\nstation = 1\n", "station = 2\n"} {
		value, beat := "direction = 'consume', promptness = '1h'", "direction = 'consume', promptness = '1h'"
		if i == from {
			value, beat = "direction = 'produce'", "direction = 'produce'"
		}
		configs = append(configs, fmt.Sprintf("%svariable.value = { id = 0x0601, size = 2, %s%s }\n"+
			"variable.beat = { id = 0x0602, size = 1, period = '20ms', %s }\n", role, value, period, beat))
	}
	return configs
}

func TestClosingPortWithdrawsItsVariablesOnTheBus(t *testing.T) {
	for _, period := range []string{", period = '20ms'", ", period = '200ms'", ", period = '2s'", ""} {
		for from := range 2 {
			r, nodes := newRig(t, pairWith(from, period)...)
			producer, consumer := nodes[from], nodes[1-from]
			r.run(100 * time.Millisecond)
			producer.send("id=0x601,state#1234", time.Hour)
			r.run(2010 * time.Millisecond)
			expectPart(t, consumer.take(), "id=0x601,state#1234")

			producer.Finish()
			start := r.now
			for producer.next = r.now; !producer.Finished(); {
				r.run(10 * time.Microsecond)
			}
			if got := consumer.take(); !strings.Contains(got, "id=0x601,state,invalid#1234") || r.now.Sub(start) >= sdk.FinishTime {
				t.Errorf("from %d%s: finished after %v, and the consumer had %q", from, period, r.now.Sub(start), got)
			}
		}
	}
}

// A consumer also invalidates its values when the arbitrator leaves, so the counter is
// what shows that the status came over the bus.
func TestWithdrawalCrossesTheSoftwareBus(t *testing.T) {
	for from := range 2 {
		bus := fmt.Sprintf("bus = %q\n", filepath.Join(t.TempDir(), "line.sock"))
		var ports []*sdktest.Port
		for _, options := range pairWith(from, ", period = '40ms'") {
			ports = append(ports, sdktest.Start(t, Driver(), "hall", bus+options))
		}
		producer, consumer := ports[from], ports[1-from]
		for _, text := range []string{"worldfip:id=0x601,state#1234", "worldfip:id=0x602,state#01"} {
			f := sdktest.Frame(t, text)
			f.Deadline = frame.Now().Add(time.Hour)
			producer.Send(f)
			for got := consumer.Next(); got.String() != text; {
				got = consumer.Next()
			}
		}
		before := consumer.Status().Counters["not_refreshed"]
		producer.Close()
		consumer.Await("both variables to arrive as not refreshed", func(s sdk.Status) bool { return s.Counters["not_refreshed"] >= before+2 })
	}
}
