package gateway_test

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/internal/lab/bench"
	"github.com/fieldgw/fieldgw/internal/lab/demo"
	"github.com/fieldgw/fieldgw/internal/testkit/need"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

const withSignal = twoBuses + `deny = { id = 0x7E0 }
[message.Motor]
id = 0x123
length = 2
order = "big"
signal.Speed = { at = 0, bits = 16, scale = 0.5 }
`

func TestEveryDemoEndsWell(t *testing.T) {
	for _, d := range demo.All() {
		t.Run(d.Name, func(t *testing.T) {
			if out, log, exit := planttest.New(t).Command("demo", d.Name); exit != 0 || out == "" {
				t.Errorf("exit status %d\n%s%s", exit, out, log)
			}
		})
	}
}

func TestExitStatuses(t *testing.T) {
	p := planttest.New(t)
	_, _ = p.WriteConfig("good", twoBuses)
	_, _ = p.WriteConfig("bad", twoBuses+"x = 1")
	for line, want := range map[string]int{
		"version": 0, "drivers wlan": 0, "check good.toml": 0, "check --json good.toml": 0,
		"check bad.toml": 1, "check none.toml": 1, "run bad.toml": 1, "status --control none.sock": 1, "drivers wlna": 1,
		"chek": 2, "dump --duration -1s": 2, "check": 2, "status --jsn": 2, "send a 12#": 2, "demo none": 2, "decode": 2, "decode modbus 00": 2, "run good.toml --log-level loud": 2,
	} {
		if out, log, exit := p.Command(strings.Fields(line)...); exit != want || out+log == "" {
			t.Errorf("%s: exit status %d, want %d\n%s%s", line, exit, want, out, log)
		}
	}
	if _, err := os.Stat(p.Path("a.bus")); err == nil {
		t.Error("a device was opened")
	}
}

func TestStatusShowsWhatBecameOfEachFrame(t *testing.T) {
	p := planttest.New(t)
	installFaulty(t, p, "markup")
	g := p.Run("hall", withSignal+"[port.x]\ndriver = 'acme'")
	a, b := join(t, p, "a"), join(t, p, "b")
	a.send("7E0#", "123#0001")
	b.expect("123#0001")
	p.Command("send", "--in", "b", "321#")
	a.expect("321#")
	text, _, _ := p.Command("status")
	wantText(t, text, "a virtual up 2 1 1 1 0 0", "bridge plant 3 2 denied=1 0", "port x is degraded: <img")
	if strings.Contains(text+g.Log(), "\x1b") {
		t.Error("a driver's escape sequence reached the terminal")
	}
	var status gateway.Status
	if out, _, _ := p.Command("status", "--json"); json.Unmarshal([]byte(out), &status) != nil || status.Port("a").In.Filtered["denied"] != 1 {
		t.Errorf("as JSON: %s", out)
	}
}

func TestDump(t *testing.T) {
	p := planttest.New(t)
	p.Run("hall", withSignal)
	a := join(t, p, "a")
	for flags, want := range map[string][]string{
		"":         {"a in 7E0# filtered: denied", "a in 123#0064 Motor Speed=50", "b out 123#0064"},
		"--log":    {") a 7E0#", ") a 123#0064"},
		"--json b": {`"port":"b","direction":"out","frame":"123#0064","message":"Motor","signals":{"Speed":50}`},
	} {
		done := make(chan struct{})
		var out string
		go func() {
			defer close(done)
			out, _, _ = p.Command(strings.Fields("dump -n 6 " + flags)...)
		}()
		sdktest.Eventually(t, "dump to end", func() bool {
			a.send("7E0#", "123#0064")
			select {
			case <-done:
				return true
			default:
				return false
			}
		})
		wantText(t, out, want...)
	}
}

func TestAReaderThatStallsDelaysNothingAndIsToldWhatItMissed(t *testing.T) {
	p := planttest.New(t)
	g := p.Run("hall", twoBuses)
	stream, err := g.Watch(t.Context(), "b")
	if err != nil {
		t.Fatal(err)
	}
	defer stream.Close()
	finish := keepBusy(join(t, p, "a"), join(t, p, "b"))
	g.Until("more frames than any buffer holds", func(s *gateway.Status) bool { return s.Port("b").Out.Sent > 50_000 })
	var seen, missed uint64
	for frames := uint64(finish()); seen+missed < frames; {
		event, err := stream.Next()
		if missed += event.Missed; err != nil || (event.Missed == 0 && event.Frame != fmt.Sprintf("100#%08X", seen+missed)) {
			t.Fatalf("after %d seen and %d missed came %+v (%v)", seen, missed, event, err)
		} else if event.Missed == 0 {
			seen++
		}
	}
	if missed == 0 {
		t.Errorf("all %d frames were kept for it", seen)
	}
}

func TestWiresharkReadsACapture(t *testing.T) {
	tshark := need.Tool(t, "tshark")
	p := planttest.New(t)
	g := p.Run("hall", withSignal+"[port.radio]\ndriver = 'wlan'\ninsecure = true\npeer.crane.address = '127.0.0.1:5248'")
	capture := exec.CommandContext(t.Context(), p.Binary, "capture", "-", "-n", "9", "--control", g.ControlPath)
	pipe, _ := capture.StdoutPipe()
	if err := capture.Start(); err != nil {
		t.Fatal(err)
	}
	file := bufio.NewReader(pipe)
	_, _ = file.Peek(1) // the header comes once the frames are being watched
	for _, in := range []string{"a 7E0#R2", "a 123#1122", "a 1ABCDEF0##1112233445566778899AABBCC", "radio 1ABCDEF0#33", "radio 321##144", "radio 322#R", "radio worldfip:id=0x601,state#55"} {
		port, text, _ := strings.Cut(in, " ")
		if err := g.Receive(t.Context(), port, text); err != nil {
			t.Fatal(err)
		}
	}
	read := exec.Command(tshark, "-r", "-", "-T", "fields", "-E", "separator=|", "-e", "frame.interface_name", "-e", "frame.packet_flags_direction",
		"-e", "can.id", "-e", "can.flags.rtr", "-e", "canfd.flags.brs", "-e", "data.data", "-e", "text", "-e", "frame.comment", "-e", "_ws.malformed")
	read.Stdin = file
	got, err := read.Output()
	const want = `a|0x00000001|2016|1||0000||filtered: denied|
a|0x00000001|291|0||1122|||
b|0x00000002|291|0||1122|||
a|0x00000001|448585456||1|112233445566778899aabbcc|||
b|0x00000002|448585456||1|112233445566778899aabbcc|||
radio|0x00000001|448585456|0||33||peer crane,filtered: no_route|
radio|0x00000001|801||1|44||peer crane,filtered: no_route|
radio|0x00000001|802|1||||peer crane,filtered: no_route|
radio|0x00000001|||||worldfip:id=0x601,state#55|peer crane,filtered: no_route|
`
	if err := errors.Join(err, capture.Wait()); err != nil || string(got) != want {
		t.Errorf("tshark read (%v):\n%s", err, got)
	}
}

func TestEveryBenchSuiteMeasuresRealProcesses(t *testing.T) {
	p := planttest.New(t)
	for _, suite := range bench.Suites() {
		out, log, exit := p.Command("bench", suite.Name, "--duration", "50ms", "--json")
		var results []bench.Result
		if json.Unmarshal([]byte(out), &results) != nil || exit != 0 {
			t.Fatalf("%s: exit status %d\n%s%s", suite.Name, exit, out, log)
		}
		for _, r := range results {
			if r.Memory <= 0 || r.Disordered > 0 || (suite.Name != "idle" && (r.Sent <= r.Lost || r.CPUPerFrame <= 0)) {
				t.Errorf("%s: %+v", suite.Name, r)
			}
		}
	}
}
