package analysis

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/drivers"
	"github.com/fieldgw/fieldgw/formats/dbc"
	"github.com/fieldgw/fieldgw/frame"
)

const ms = time.Millisecond

// busOf analyses messages with the identifiers 1, 2, ... and cycle times in milliseconds.
func busOf(t *testing.T, options Options, bytes []int, cycles []float64) *Report {
	t.Helper()
	var text string
	for i := range bytes {
		text += fmt.Sprintf("BO_ %d M%[1]d: %d N\nBA_ \"GenMsgCycleTime\" BO_ %[1]d %[3]v;\n", i+1, bytes[i], cycles[i])
	}
	db, err := dbc.Parse("x.dbc", []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	report, err := DBC("bus", db, options)
	if err != nil {
		t.Fatal(err)
	}
	return report
}

func responses(r *Report) string {
	var all []string
	for _, m := range r.Messages {
		if all = append(all, fmt.Sprint(float64(m.Response)/1e6)); !m.Response.Bounded() {
			all[len(all)-1] = "none"
		}
	}
	return strings.Join(all, " ")
}

func TestResponseTimesOnOneBus(t *testing.T) {
	for _, c := range []struct {
		name    string
		options Options
		bytes   []int
		cycles  []float64
		want    string
		load    float64
		ok      bool
	}{
		{"the second frame of a busy period is the worst", Options{Bitrate: 125_000}, []int{7, 7, 7}, []float64{2.5, 3.5, 3.5}, "2 3 3.5", 0.971429, true},
		{"seventeen messages after the SAE benchmark", Options{Bitrate: 125_000},
			[]int{1, 2, 1, 2, 1, 2, 6, 1, 2, 2, 1, 4, 1, 1, 3, 1, 1}, []float64{1000, 5, 5, 5, 5, 5, 10, 10, 10, 10, 100, 100, 100, 100, 1000, 1000, 1000},
			"1.44 2.04 2.56 3.16 3.68 4.28 5.04 8.4 9 9.6 10.12 19.12 19.64 20.16 29 29.52 29.52", 0.85744, true},
		{"segment A of the four", Options{Bitrate: 250_000},
			[]int{1, 1, 2, 1, 1, 1, 1, 1, 2, 3, 1, 6, 1, 2}, []float64{5, 10, 5, 5, 5, 5, 5, 50, 5, 10, 5, 10, 5, 5},
			"0.72 0.98 1.28 1.54 1.8 2.06 2.32 2.58 2.88 3.22 3.48 3.78 4.04 4.04", 0.6552, true},
		{"overload", Options{Bitrate: 125_000}, []int{7, 7, 7}, []float64{2, 4, 3}, "2 4 none", 1.083333, false},
		{"no cycle time", Options{Bitrate: 125_000}, []int{7, 7, 7}, []float64{10, 0, 10}, "2 none none", 0.2, false},
		{"an assumed gap", Options{Bitrate: 125_000, EventGap: 10 * ms}, []int{7, 7, 7}, []float64{10, 0, 10}, "2 3 3", 0.3, true},
	} {
		r := busOf(t, c.options, c.bytes, c.cycles)
		if got := responses(r); got != c.want || *r.Buses[0].Load != c.load || r.OK != c.ok {
			t.Errorf("%s: load %v, ok %v\n got %s\nwant %s", c.name, *r.Buses[0].Load, r.OK, got, c.want)
		}
	}
}

func TestFrameBits(t *testing.T) {
	for text, want := range map[string][2]int{
		"123#": {55}, "123#1122334455667788": {135}, "00000123#1122334455667788": {160}, "123#R8": {55},
		// By the formula in can/length.h of Linux.
		"00000123##0" + strings.Repeat("00", 64): {736},
		"123##0" + strings.Repeat("00", 16):      {227},
		"123##1" + strings.Repeat("00", 16):      {34, 193},
	} {
		f, err := frame.Parse(text)
		if nominal, fast := frameBits(&f, true); err != nil || [2]int{nominal, fast} != want {
			t.Errorf("%s has %d and %d bits, want %v (%v)", text, nominal, fast, want, err)
		}
	}
}

func analyse(t *testing.T, texts ...string) *Report {
	t.Helper()
	var configs []*config.Config
	for _, text := range texts {
		c, err := config.Parse("x.toml", []byte(text), config.Builtin(drivers.Builtin()))
		if err != nil {
			t.Fatalf("%v\n%s", err, text)
		}
		configs = append(configs, c)
	}
	report, err := Configs(configs, Options{})
	if err != nil {
		t.Fatal(err)
	}
	return report
}

// fourSegments is table 5.3 of C. Bayılmış's thesis (Kocaeli University, 2006) with
// periodic messages, ideal priority queues, and up to 1 ms from bus to bus.
func fourSegments(bitrate int) (configs []string) {
	const names = "ABCD"
	for g, name := range names {
		text := fmt.Sprintf(`gateway.name = "%c"
analysis = { gateway_delay = "0s", port.radio.delay = "1ms", port.can.tx_buffers = 0 }
port.can = { driver = "socketcan", interface = "can0", bitrate = %d, queue_order = "priority" }
port.radio = { driver = "wlan", listen = "127.0.0.1:%d", insecure = true, peer = { `, name, bitrate, 5000+g)
		peers := strings.Replace(names, string(name), "", 1)
		for _, peer := range peers {
			text += fmt.Sprintf("%c = {}, ", peer)
		}
		text += "} }\nroute.in = { from = \"radio\", to = \"can\" }\n"
		declare := func(id, bytes, cycle int) {
			text += fmt.Sprintf("message.m%d = { id = %[1]d, length = %d, cycle = \"%dms\", deadline = \"%dms\", ports = \"can\" }\n", id, bytes, cycle, min(cycle, 10-cycle/50*5))
		}
		for i, peer := range peers {
			declare(3*g+i+1, []int{1, 1, 2}[i], []int{5, 10, 5}[i])
			text += fmt.Sprintf("route.to%c = { from = \"can\", to = \"radio/%[1]c\", match.id = %d }\n", peer, 3*g+i+1)
		}
		for i, bytes := range []int{1, 1, 2, 3, 1, 6, 1, 2} {
			declare(13+8*g+i, bytes, []int{5, 50, 5, 10, 5, 10, 5, 5}[i])
		}
		configs = append(configs, text)
	}
	return configs
}

func TestFourSegments(t *testing.T) {
	for _, c := range []struct {
		bitrate int
		bounds  [3]time.Duration // of the identifiers 1, 12 and 13, in microseconds
		load    float64
		missed  []uint32
	}{
		{500_000, [3]time.Duration{1720, 3140, 1160}, 0.3276, nil},
		{250_000, [3]time.Duration{2440, 5280, 2320}, 0.6552, []uint32{12, 43, 44}},
	} {
		r := analyse(t, fourSegments(c.bitrate)...)
		worst := map[uint32]time.Duration{}
		var missed []uint32
		for _, m := range r.Messages {
			if worst[m.ID] = max(worst[m.ID], time.Duration(m.Response)/time.Microsecond); m.Problem != "" {
				missed = append(missed, m.ID)
			}
		}
		slices.Sort(missed)
		if got := [3]time.Duration{worst[1], worst[12], worst[13]}; got != c.bounds || !slices.Equal(missed, c.missed) ||
			len(worst) != 44 || *r.Buses[0].Load != c.load || r.OK != (c.missed == nil) {
			t.Errorf("%d bit/s: bounds %d, missed %v, load %v", c.bitrate, got, missed, *r.Buses[0].Load)
		}
	}
}
