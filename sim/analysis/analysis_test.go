package analysis

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"
)

// twoBuses has frames of 7 bytes take 1 ms on either bus.
const twoBuses = `gateway.name = "g"
port.a = { driver = "socketcan", interface = "a", bitrate = 125_000 }
port.b = { driver = "socketcan", interface = "b", bitrate = 125_000 }
analysis.gateway_delay = "0s"
`

func declared(port string, id int, cycle string) string {
	return fmt.Sprintf("message.m%d = { id = %[1]d, length = 7, cycle = %q, ports = %q, signal.s = { at = 0, bits = 8 } }\n", id, cycle, port)
}

func pathOf(t *testing.T, r *Report, message string) Path {
	t.Helper()
	at := slices.IndexFunc(r.Paths, func(p Path) bool { return p.Message == message })
	if at < 0 {
		t.Fatalf("no path of %s in %+v", message, r.Paths)
	}
	return r.Paths[at]
}

func TestQueueOrderCounts(t *testing.T) {
	text := twoBuses + declared("b", 4, "100ms")
	for _, id := range []int{1, 2, 3, 5, 6, 7} {
		text += declared("a", id, "100ms")
	}
	for _, c := range []struct {
		order   string
		buffers int
		want    time.Duration
	}{
		{"fifo", 1, 7 * ms},     // all six, and the other node's frame
		{"priority", 1, 4 * ms}, // a frame on the bus, the other node's, the one in the controller, its own
		{"priority", 0, 2 * ms}, // a frame on the bus, its own
	} {
		r := analyse(t, text+fmt.Sprintf("analysis.port.b.tx_buffers = %d\nroute.r = { from = \"a\", to = \"b\", queue_order = %q }", c.buffers, c.order))
		if path := pathOf(t, r, "m1"); time.Duration(path.Age) != c.want || path.EndToEnd != path.Age+Micros(2*ms) || !r.OK || *r.Queues[0].Needed != 6 {
			t.Errorf("%+v: %+v, %+v", c, path, r.Queues)
		}
	}
}

func TestStepsSetThePace(t *testing.T) {
	text := twoBuses + declared("a", 1, "2ms") + "message.out = { id = 9, length = 7, signal.s = { at = 0, bits = 8 } }\n"
	for step, want := range map[string]struct{ period, endToEnd time.Duration }{
		`op = "on_change"`:                                                {2 * ms, 2 * ms},
		`op = "rate_limit", interval = "10ms"`:                            {10 * ms, 2 * ms},
		`op = "rate_limit", interval = "10ms", burst = 3`:                 {10 * ms, 4 * ms},
		`op = "signals", target = "out", map.s = "m1.s", cycle = "20ms"`:  {20 * ms, 22 * ms},
		`op = "signals", target = "out", map.s = "m1.s", send = "change"`: {2 * ms, 2 * ms},
	} {
		r := analyse(t, text+`route.r = { from = "a", to = "b", steps = [{ `+step+" }] }")
		if sent := r.Messages[1]; len(r.Paths) != 1 || time.Duration(sent.Period) != want.period || time.Duration(r.Paths[0].EndToEnd) != want.endToEnd {
			t.Errorf("%s: %+v, %+v", step, sent, r.Paths)
		}
	}
}

func TestProblemsAreNamed(t *testing.T) {
	const radio = "port.radio = { driver = \"wlan\", listen = \"127.0.0.1:5000\", insecure = true, peer.far = {} }\n"
	two := declared("a", 1, "10ms") + declared("a", 2, "10ms")
	for text, want := range map[string]string{
		`bridge.x.ports = ["a", "b"]`:                                                                                              "no declared traffic takes this way",
		two + `bridge.x = { ports = ["a", "b"], deny.id = "0x0-0x7" }`:                                                             "no declared traffic takes this way",
		two + `bridge.x = { ports = ["a", "b"], deny.data = "00", max_age = "1900us" }`:                                            "it can miss its max_age",
		two + declared("b", 3, "1100us") + declared("a", 4, "10ms") + `bridge.x.ports=["a","b"]`:                                   "overloaded",
		two + radio + `bridge.x.ports = ["a", "radio"]`:                                                                            "radio guarantees these frames no time",
		declared("radio", 1, "10ms") + radio + `bridge.x.ports = ["a", "radio"]`:                                                   "what comes in by radio has no known delay",
		two + `route.r = { from = "a", to = "b", steps = [{ op = "slice", count = 8 }] }`:                                          "its frames are dropped as too_short",
		two + "port.c = { driver = \"virtual\", bus = \"c\" }\nbridge.x.ports = [\"a\", \"c\"]":                                    "the bit rate of c is not known",
		two + "port.c = { driver = \"virtual\", bus = \"c\", bitrate = 125_000, queue_size = 1 }\nbridge.x.ports = [\"a\", \"c\"]": "set queue_size = 2",
	} {
		if r := analyse(t, twoBuses+text); r.OK || !strings.Contains(fmt.Sprint(r.Paths, r.Queues), want) {
			t.Errorf("%s\n got %v %v\nwant %s", text, r.Paths, r.Queues, want)
		}
	}
}
