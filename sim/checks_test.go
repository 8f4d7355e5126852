package sim_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
	"github.com/fieldgw/fieldgw/sim"
)

// flawed is a serial driver that sends the first byte of each frame, with one flaw.
type flawed struct {
	flaw string
	host *sdk.Host
	conn medium.Conn
	held []byte
}

var flawedDriver = sdk.Driver{Name: "flawed", Configure: func(c *sdk.Config) sdk.Plan { return &flawed{flaw: c.String("flaw", "")} }}

func (*flawed) Info() sdk.PortInfo               { return sdk.PortInfo{Bus: frame.SingleLine} }
func (*flawed) Open(*sdk.Host) (sdk.Port, error) { panic("a simulation opens no device") }
func (*flawed) Close() error                     { return nil }

func (*flawed) Medium() medium.Spec {
	return medium.Spec{Kind: medium.Serial, Bitrate: 100_000, CharacterBits: 10}
}

func (f *flawed) OpenOn(host *sdk.Host, conn medium.Conn) (sdk.Port, error) {
	if f.host, f.conn = host, conn; strings.HasSuffix(f.flaw, "token") {
		return tokenFlawed{f}, nil
	}
	return f, nil
}

type tokenFlawed struct{ *flawed }

func (f tokenFlawed) HoldsToken() bool { return f.flaw == "always_token" }

func (f *flawed) Poll(now frame.Time) (frame.Time, error) {
	var packets [8]medium.Packet
	n, err := f.conn.Read(packets[:])
	for _, p := range packets[:n] {
		f.host.Deliver(&frame.Frame{Bus: frame.SingleLine, Data: p.Data})
	}
	if o := f.host.Queue().Take(now); o != nil {
		data := []byte{o.Data[0]}
		o.Sent()
		switch odd := data[0]%2 == 1; {
		case f.flaw == "repeat":
			data = append(data, data[0])
		case f.flaw == "lose" && odd:
			return frame.Never, nil
		case f.flaw == "swap" && odd:
			f.held = data
			return frame.Never, nil
		case f.flaw == "swap":
			data = append(data, f.held...)
		}
		_, err = f.conn.Write([]medium.Packet{{Data: data}})
	}
	if f.flaw == "spin" {
		return now, err
	}
	return frame.Never, err
}

const flawedLine = `
scenario.duration = "100ms"
device = { a.driver = "flawed", b.driver = "flawed" }
medium.line = { kind = "serial", ports = ["a", "b"] }
flow.bytes = { from = "a", to = "b", frame = "singleline:#00", period = "10ms" }`

func failedChecks(run sim.Run) (failed []string) {
	for _, c := range run.Checks {
		if !c.Passed {
			failed = append(failed, c.Name+" "+c.First)
		}
	}
	return failed
}

func TestEachCheckCatchesItsFault(t *testing.T) {
	for flaw, want := range map[string]string{
		"none":         "",
		"lose":         "conservation at 2.1s: 5 frames of the flow bytes did not arrive, and only 0 were dropped under a reason or still wait on its way",
		"repeat":       "order at 200µs: frame 1 of the flow bytes reached b after frame 1",
		"swap":         "order at 10.2ms: frame 1 of the flow bytes reached b after frame 2",
		"always_token": "both hold the token of line",
		"never_token":  "one_token at 2.1s: line has had no token for 2.1s",
	} {
		scenario, err := sim.Parse("test.toml", []byte(flawedLine), config.Builtin{flawedDriver}, "device.*.flaw="+flaw)
		report := finish(t, scenario, err)
		failed := failedChecks(report.Runs[0])
		if report.Passed() != (want == "") || want != "" && !slices.ContainsFunc(failed, func(s string) bool { return strings.HasSuffix(s, want) }) {
			t.Errorf("%s: got %q, want %q", flaw, failed, want)
		}
	}
}

func TestAPortThatSpinsEndsTheRun(t *testing.T) {
	scenario, err := sim.Parse("test.toml", []byte(flawedLine), config.Builtin{flawedDriver}, "device.a.flaw=spin")
	if err == nil {
		_, err = scenario.Run(t.Context(), sim.Options{})
	}
	if err == nil || !strings.Contains(err.Error(), "time stands still") {
		t.Error(err)
	}
}

func TestAFrameThatShouldStayLocalIsAStray(t *testing.T) {
	run := simulate(t, tunnel+speed, "flow.speed.to=near", "expect.strays=0").Runs[0]
	if got := failedChecks(run); !slices.Equal(got, []string{"expect at 3s: strays is 100, and at most 0 was expected"}) {
		t.Errorf("%q", got)
	}
}

func TestAFlowThatCannotBeFollowedSaysWhatItNeeds(t *testing.T) {
	cannelloni := []string{
		`gateway.A.port.link={ driver = "cannelloni", listen = "127.0.0.1:5001", remote = "127.0.0.1:5000" }`,
		`gateway.B.port.link={ driver = "cannelloni", listen = "127.0.0.1:5000", remote = "127.0.0.1:5001" }`,
	}
	if got := failedChecks(simulate(t, tunnel+speed, cannelloni...).Runs[0]); len(got) != 1 || !strings.HasSuffix(got[0], `its key "arrives"`) {
		t.Errorf("%q", got)
	}
	if f := onlyRun(t, tunnel+speed+`arrives = "123#"`, cannelloni...).Flows[0]; f.Delivered != 100 {
		t.Errorf("%+v", f.Figures)
	}
}

func TestPROFIBUSReturnsToOneToken(t *testing.T) {
	for _, what := range []string{"lose_token", "duplicate_token"} {
		run := runShipped(t, "wimax", "scenario.duration=2s", "scenario.drain=100ms", "sweep.remote.values=[0.3]", `sweep.remote.labels="30 %"`,
			`fault={ x = { at = "100ms", port = "master-A", kind = "inject", what = "`+what+`" } }`).Runs[0]
		if f := flowOf(t, run, "remote-A"); f.Lost > 5 || portOf(t, run, "master-A").Status.State != sdk.Up {
			t.Errorf("%s: %+v", what, f.Figures)
		}
	}
}
