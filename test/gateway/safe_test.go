package gateway_test

import (
	"context"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/internal/lab/plant"
	"github.com/fieldgw/fieldgw/internal/testkit/faultnet"
	"github.com/fieldgw/fieldgw/internal/testkit/need"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

const stopsB = "[notify.stop]\nport = 'a'\nto = 'b'\non_lost = '000#80'\non_return = '000#01'\nmax_age = '1m'\n"

const speedToB = `[message]
Wanted = { id = 0x100, length = 1, signal.rpm = { at = 0, bits = 8 } }
Command = { id = 0x200, length = 1, signal.rpm = { at = 0, bits = 8 } }
[route.drive]
from = "a"
to = "b"
max_age = "1m"
steps = [{ op = "signals", target = "Command", timeout = "1m", on_timeout = "zero", map = { rpm = "Wanted.rpm" } }]
`

func holds(sentences []string, part string) bool {
	return slices.ContainsFunc(sentences, func(s string) bool { return strings.Contains(s, part) })
}

func awaitEvent(t *testing.T, g *planttest.Gateway, part string) {
	t.Helper()
	sdktest.Eventually(t, "an event with "+part, func() bool {
		events, _ := g.Events(t.Context(), 0) // it is asked again
		return slices.ContainsFunc(events, func(e gateway.Event) bool { return strings.Contains(e.Text, part) })
	})
}

func TestAStopWaitsForNeitherAFrozenDriverNorAFullLog(t *testing.T) {
	t.Parallel()
	p := planttest.New(t)
	if err := syscall.Mkfifo(p.Path("full"), 0o600); err != nil {
		t.Fatal(err)
	}
	full, err := syscall.Open(p.Path("full"), syscall.O_RDWR|syscall.O_NONBLOCK|syscall.O_CLOEXEC, 0)
	for ; err == nil; _, err = syscall.Write(full, []byte{0}) {
	}
	defer syscall.Close(full)
	b := join(t, p, "b")
	g := p.Run("hall", twoBuses+thirdBus+stopsB, "sh", "-c", `exec "$@" 2>"$0"`, p.Path("full"))
	b.expect("000#01")
	_ = syscall.Kill(g.Now().Port("a").PID, syscall.SIGKILL)
	b.expect("000#80", "000#01")
	awaitEvent(t, g, "signal: killed")
	frozen := g.Now().Port("c").PID
	_ = syscall.Kill(frozen, syscall.SIGSTOP) // for longer than the test waits: see freeze_timeout
	_ = g.Signal(syscall.SIGTERM)
	b.expect("000#80")
	sdktest.Eventually(t, "the end", func() bool { return !g.Running() && ended(frozen) })
}

func TestALatchOutlivesItsGateway(t *testing.T) {
	t.Parallel()
	p, text := planttest.New(t), twoBuses+stopsB+"latch = true"
	a, b := join(t, p, "a"), join(t, p, "b")
	g := p.Run("hall", text)
	b.expect("000#01")
	g.Kill()
	b.expect("000#80")
	g = p.Run("hall", text)
	b.expect("000#80")
	a.send("100#01")
	g.Until("the frame to be barred", func(s *gateway.Status) bool {
		return s.Port("a").In.Dropped["latched"] == 1 && s.Notifies[0].State == "latched"
	})
	status, _, _ := p.Command("status")
	wantText(t, status, "1 warning", "run `fieldgw rearm stop`", "stop latched b 1 it was latched when the gateway last ran")
	if _, log, exit := p.Command("rearm", "start"); exit != 1 || !strings.Contains(log, `no notify named "start"`) {
		t.Errorf("exit status %d: %s", exit, log)
	}
	done, _, _ := p.Command("rearm", "stop")
	again, _, _ := p.Command("rearm", "stop")
	a.send("100#02")
	b.expect("000#01", "100#02")
	events, _, _ := p.Command("events")
	wantText(t, done+again+events, "is rearmed", "is not latched", "INFO port a: port is up", "safe_state notify stop: it was rearmed")
	var list []gateway.Event
	if text, _, _ := p.Command("events", "--json"); json.Unmarshal([]byte(text), &list) != nil || len(list) < strings.Count(events, "\n") {
		t.Errorf("as JSON: %s", text)
	}
}

// The example in Python knows nothing of last frames.
func TestAPluginOfTheFirstProtocolGetsItsSafeStateAtAStop(t *testing.T) {
	t.Parallel()
	need.Python(t, "grpc")
	p := planttest.New(t)
	source, err := os.ReadFile("../../examples/python/fieldgw-driver-udptext")
	if err != nil || os.Mkdir(p.Path("plugins"), 0o755) != nil || os.WriteFile(p.Path("plugins/fieldgw-driver-udptext"), source, 0o755) != nil {
		t.Fatal("the plugin cannot be installed: ", err)
	}
	far, err := net.ListenPacket("udp", p.Address("127.0.0.1:2"))
	if err != nil {
		t.Fatal(err)
	}
	defer far.Close()
	expect := func(texts ...string) {
		t.Helper()
		for _, text := range texts {
			datagram := make([]byte, 100)
			_ = far.SetDeadline(time.Now().Add(plant.Patience))
			if n, _, err := far.ReadFrom(datagram); err != nil || string(datagram[:n]) != text+"\n" {
				t.Fatalf("got %q (%v), want %s", datagram[:n], err, text)
			}
		}
	}
	options := strings.ReplaceAll(p.Address("driver = 'udptext'\nlisten_port = 127.0.0.1:1\nremote_port = 127.0.0.1:2"), "127.0.0.1:", "")
	text := strings.Replace(twoBuses, "driver = \"virtual\"\nbus = \"b.bus\"", options, 1) + stopsB + speedToB
	g := p.Run("hall", text)
	expect("000#01")
	_ = g.Signal(syscall.SIGTERM)
	expect("200#00", "000#80")
	sdktest.Eventually(t, "the end", func() bool { return !g.Running() })
	g = p.Run("hall", text)
	plugin := g.Now().Port("b").PID
	g.Kill()
	sdktest.Eventually(t, "the plugin to end", func() bool { return ended(plugin) })
}

func TestAReloadSaysWhatItDidAndChangesAQueueInPlace(t *testing.T) {
	t.Parallel()
	p := planttest.New(t)
	g := p.Run("hall", twoBuses)
	finish, before := keepBusy(join(t, p, "a"), join(t, p, "b")), g.Now()
	for i := range 10 {
		if err := g.Edit(t.Context(), strings.ReplaceAll(twoBuses, `driver = "virtual"`, fmt.Sprintf("driver = 'virtual'\nqueue_size = %d", 100+i))); err != nil {
			t.Fatal(err)
		}
	}
	if frames, after := finish(), g.Now(); after.Port("b").Out.Sent > uint64(frames) || after.Port("b").PID != before.Port("b").PID || after.Port("a").Restarts > 0 {
		t.Errorf("after %d frames: %+v", frames, after.Ports)
	}
	if err := g.Edit(t.Context(), twoBuses+thirdBus+speedToB); err != nil {
		t.Fatal(err)
	}
	edited := strings.NewReplacer("a.bus", "d.bus", `"b.bus"`, "'b.bus'\nqueue_size = 9", "0x200", "0x201").Replace(twoBuses + speedToB)
	if _, err := p.WriteConfig("hall", edited); err != nil {
		t.Fatal(err)
	}
	said, _, _ := p.Command("reload")
	wantText(t, said, "reloaded", "port c was closed", "port a was restarted", "port b was changed while it ran", "route drive was reset")
	awaitEvent(t, g, "config reloaded: port c was closed")
}

func TestAQuietSourceIsAWarning(t *testing.T) {
	t.Parallel()
	p := planttest.New(t)
	g := p.Run("hall", twoBuses+strings.Replace(speedToB, `timeout = "1m"`, `timeout = "100ms"`, 1))
	if s := g.Until("a warning", func(s *gateway.Status) bool { return holds(s.Warnings, "route drive: Wanted is quiet") }); len(s.Problems) > 0 {
		t.Errorf("the problems are %q", s.Problems)
	}
	join(t, p, "a").send("100#01")
	awaitEvent(t, g, "Wanted has timed out")
}

func TestADriverThatKeepsDyingIsAProblem(t *testing.T) {
	t.Parallel()
	g := planttest.New(t).Run("hall", twoBuses)
	for deaths := range uint64(3) {
		_ = syscall.Kill(g.Now().Port("a").PID, syscall.SIGKILL)
		s := g.Until("a new driver", func(s *gateway.Status) bool { return s.Port("a").Restarts > deaths && s.Port("a").State == "up" })
		if holds(s.Problems, "keeps dying") != (deaths == 2) || holds(s.Warnings, "signal: killed") == (deaths == 2) {
			t.Errorf("after %d deaths: %q and %q", deaths+1, s.Problems, s.Warnings)
		}
	}
}

func TestALinkOnWhichAllFramesAreLateIsAProblemUntilItIsQuick(t *testing.T) {
	t.Parallel()
	const end = "gateway = { name = '%s', freeze_timeout = '30s' }\nport.bus = { driver = 'virtual', bus = '%[1]s.bus' }\n" +
		"port.radio = { driver = 'wlan', key_file = 'k', peer_timeout = '30s', %s }\nbridge.x = { ports = ['bus', 'radio'], max_age = '200ms' }"
	p := planttest.New(t)
	relay := faultnet.NewRelay(t, 1, p.Address("127.0.0.1:1"))
	relay.Set(faultnet.Faults{Delay: 300 * time.Millisecond})
	p.Replace("RELAY", relay.Addr())
	far := p.Run("far", fmt.Sprintf(end, "far", "listen = '127.0.0.1:1', peer.near = {}"))
	near := p.Run("near", fmt.Sprintf(end, "near", "listen = '127.0.0.1:0', peer.far.address = 'RELAY'"))
	sending, stop := context.WithCancel(t.Context())
	defer stop()
	device, f := join(t, p, "near"), sdktest.Frame(t, "100#")
	go func() {
		for sending.Err() == nil && device.Send(f) == nil {
			time.Sleep(20 * time.Millisecond)
		}
	}()
	var sufferer *planttest.Gateway
	sdktest.Eventually(t, "a problem", func() bool {
		for _, sufferer = range []*planttest.Gateway{near, far} {
			if problems := sufferer.Now().Problems; holds(problems, "loses frames") && holds(problems, "max_age") {
				return true
			}
		}
		return false
	})
	awaitEvent(t, sufferer, "loses frames")
	relay.Set(faultnet.Faults{})
	awaitEvent(t, sufferer, "this is over")
}
