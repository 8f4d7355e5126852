package sim_test

import (
	"strings"
	"testing"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/drivers/wlan"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
	"github.com/fieldgw/fieldgw/sim"
)

func wantFailure(t *testing.T, run sim.Run, want string) {
	t.Helper()
	if got := failedChecks(run); len(got) != 1 || !strings.Contains(got[0], want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestDropsElsewhereHideNoSilentLoss(t *testing.T) {
	const twoLines = `
scenario.duration = "100ms"
device = { a.driver = "flawed", b.driver = "flawed", c.driver = "flawed", d.driver = "flawed" }
medium.line  = { kind = "serial", ports = ["a", "b"] }
medium.other = { kind = "serial", ports = ["c", "d"], loss = 1 }
flow.bytes = { from = "a", to = "b", frame = "singleline:#00", period = "10ms" }
flow.noise = { from = "c", to = "d", frame = "singleline:id=2#00", period = "1ms" }`
	scenario, err := sim.Parse("test.toml", []byte(twoLines), config.Builtin{flawedDriver}, "device.a.flaw=lose")
	wantFailure(t, finish(t, scenario, err).Runs[0], "5 frames of the flow bytes did not arrive, and only 0")
}

// leaky is the wlan driver, but counts the frames with identifier 0x123 as sent and forgets them.
type leaky struct {
	medium.Plan
	sdk.Port
	sdk.Reporter
	host *sdk.Host
}

func (l *leaky) OpenOn(host *sdk.Host, conn medium.Conn) (_ sdk.Port, err error) {
	l.Port, err = l.Plan.OpenOn(host, conn)
	l.host, l.Reporter = host, l.Port.(sdk.Reporter)
	return l, err
}

func (l *leaky) Poll(now frame.Time) (frame.Time, error) {
	if f := l.host.PeerQueue(1).Peek(now); f != nil && f.ID == 0x123 {
		l.host.PeerQueue(1).Take(now).Sent()
	}
	return l.Port.Poll(now)
}

func TestLostPacketsDoNotExcuseALink(t *testing.T) {
	driver := wlan.Driver()
	driver.Name = "leaky"
	driver.Configure = func(c *sdk.Config) sdk.Plan { return &leaky{Plan: wlan.Driver().Configure(c).(medium.Plan)} }
	const busy = `flow.busy = { from = "near", to = "far", frame = "200#00", period = "500us" }`
	scenario, err := sim.Parse("test.toml", []byte(busy+tunnel+speed), append(config.Builtin{driver}, builtin...),
		"gateway.A.port.link.driver=leaky", "medium.link.loss=0.1")
	wantFailure(t, finish(t, scenario, err).Runs[0], "frames that were sent on link were not received, and its ports count only 0")
}

func TestHonestLossesPassTheCheck(t *testing.T) {
	cannelloni := []string{
		`gateway.A.port.link={ driver = "cannelloni", listen = "127.0.0.1:5001", remote = "127.0.0.1:5000" }`,
		`gateway.B.port.link={ driver = "cannelloni", listen = "127.0.0.1:5000", remote = "127.0.0.1:5001" }`,
		`flow.speed.arrives="123#"`, "flow.speed.burst=5", "gateway.A.latency=1ms", "medium.link.loss=0.2",
	}
	cases := [][]string{cannelloni, {"medium.link.loss=0.3", "gateway.*.port.link.repair=false"}, {"gateway.B.processing=50ms", "gateway.B.input_buffer=2"}}
	for _, port := range []string{"A.can", "A.link", "B.link", "B.can"} {
		for _, fault := range []string{`kind = "cut"`, `kind = "unplug"`, `kind = "freeze"`, `kind = "cut", for = "1500ms"`, `kind = "unplug", for = "1500ms"`, `kind = "freeze", for = "1500ms"`} {
			cases = append(cases, []string{`fault={ x = { at = "200ms", port = "` + port + `", ` + fault + ` } }`})
		}
	}
	for _, settings := range cases {
		if run := simulate(t, tunnel+speed, settings...).Runs[0]; !run.Passed() || run.Total.Lost == 0 {
			t.Errorf("%q: %d lost, %q", settings, run.Total.Lost, failedChecks(run))
		}
	}
}
