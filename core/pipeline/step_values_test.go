package pipeline

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/BurntSushi/toml"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

var valuePorts = map[string]sdk.PortInfo{
	"can": {Bus: frame.CAN}, "link": {Peers: []string{"far"}}, "cloud": {Bus: frame.Values, AnyValue: true},
	"scada": {Bus: frame.Values, Values: []sdk.ValueInfo{
		{Name: "rpm", Type: sdk.UintValue, Direction: sdk.Out}, {Name: "heat", Type: sdk.FloatValue, Unit: "°C", Direction: sdk.Out},
		{Name: "ok", Type: sdk.BoolValue, Direction: sdk.Out}, {Name: "Engine.Speed", Type: sdk.FloatValue, Direction: sdk.Out},
		{Name: "wanted", Type: sdk.IntValue, Direction: sdk.In}, {Name: "run", Type: sdk.BoolValue, Direction: sdk.In},
		{Name: "big", Type: sdk.UintValue, Direction: sdk.In},
	}},
}

const valueMessages = `
message.Engine  = { id = 0x100, length = 3, order = "big", signal.Speed = { at = 0, bits = 16, unit = "rpm" }, signal.Load = { at = 2, bits = 8, scale = 0.1 } }
message.Oil     = { id = 0x101, length = 1, cycle = "2s", signal.Heat = { at = 0, bits = 8, offset = -40 } }
message.Command = { id = 0x200, length = 3, order = "big", signal.speed = { at = 0, bits = 16, type = "signed" }, signal.run = { at = 2, bits = 8 } }
message.Group   = { pgn = 65262, length = 8, signal.A = { at = 0, bits = 8 }, signal.B = { at = 1, bits = 8 } }
message.far     = { bus = "values", signal.level = { unit = "m" } }
`

// valueRig runs one step as the router does, and notes what leaves with its time in milliseconds.
type valueRig struct {
	t        testing.TB
	step     Failsafe
	problems []string
	now      frame.Time
	seen     []string
}

func readValueRig(t testing.TB, from, to, text string) *valueRig {
	values := map[string]any{}
	if err := toml.Unmarshal([]byte(text+valueMessages), &values); err != nil {
		t.Fatal(err)
	}
	root := sdk.NewTable(values, "")
	library := ReadLibrary(root)
	for name, info := range valuePorts {
		library.AddPort(root.Table("port").Table(name), &sdk.Setup{Info: info})
	}
	steps := ReadSteps(root, Route{From: []End{{from, valuePorts[from]}}, To: []End{{to, valuePorts[to]}}, MaxAge: time.Second, Library: library})
	r := &valueRig{t: t, now: frame.Time(time.Second)}
	for _, problem := range root.Finish() {
		r.problems = append(r.problems, problem.String())
	}
	if len(steps) > 0 {
		r.step, _ = steps[0].(Failsafe)
	}
	return r
}

func newValueRig(t testing.TB, from, to, step string) *valueRig {
	t.Helper()
	r := readValueRig(t, from, to, "steps = [{ "+step+" }]")
	if len(r.problems) > 0 {
		t.Fatal(r.problems)
	}
	r.wait(0)
	return r
}

func (r *valueRig) note(text string) {
	r.seen = append(r.seen, fmt.Sprint(r.now.Sub(frame.Time(time.Second)).Milliseconds(), " ", strings.TrimPrefix(text, "values:")))
}

func (r *valueRig) give(texts ...string) {
	for _, text := range texts {
		f := mustFrame(r.t, text)
		f.Entered, f.Deadline, f.Data = r.now, r.now.Add(time.Second), append(make([]byte, 0, frame.MaxPayload), f.Data...)
		if stop := r.step.Apply(&f, &Context{Now: r.now}); stop != nil {
			r.note(stop.Reason)
		} else {
			r.note(f.String())
		}
	}
	r.wait(0)
}

func (r *valueRig) wait(d time.Duration) {
	end := r.now.Add(d)
	for r.step.Due() <= end {
		r.now = max(r.now, r.step.Due())
		if f := (frame.Frame{Data: make([]byte, 0, frame.MaxPayload)}); r.step.Emit(&f, r.now) {
			r.note(f.String())
		}
	}
	r.now = end
}

func (r *valueRig) expect(want ...string) {
	r.t.Helper()
	if !slices.Equal(r.seen, want) {
		r.t.Errorf("got  %q\nwant %q", r.seen, want)
	}
	r.seen = nil
}

func TestEachValueHasItsOwnTimeAndQuality(t *testing.T) {
	r := newValueRig(t, "can", "scada", `op = "signals", target = "scada", timeout = "300ms",
		map = { rpm = { from = "Engine.Speed", preset = 5 }, heat = { from = "Oil.Heat", timeout = "2s" }, ok = { alive = "Engine" } }`)
	r.give("100#04B000", "101#5A", "7FF#")
	r.expect("0 scada.rpm=1200,unit=rpm,more", "0 scada.ok=true", "0 not_a_source", "0 scada.heat=50,unit=°C")
	r.wait(600 * time.Millisecond)
	r.expect("300 scada.ok=false,more", "300 scada.rpm=5,unit=rpm,quality=substitute", "500 scada.heat=50,unit=°C,repeat")
	r.wait(1500 * time.Millisecond)
	r.seen = slices.DeleteFunc(r.seen, func(s string) bool { return strings.HasSuffix(s, "repeat") })
	r.expect("2000 scada.heat=0,unit=°C,quality=bad")
	if quiet, target := r.step.Quiet(); fmt.Sprint(quiet, target) != "[Engine Oil]scada" {
		t.Errorf("quiet: %v for %s", quiet, target)
	}
}

func TestValuesStep(t *testing.T) {
	r := newValueRig(t, "can", "cloud", `op = "values", select = ["Engine.*", "*.Heat"], send = "change", on_timeout = "hold"`)
	r.give("100#04B003", "100#04B003", "100#04B103", "100#04")
	r.expect("0 Engine.Speed=1200,unit=rpm,more", "0 unchanged", "0 Engine.Load=0.3", "0 too_short", "0 Engine.Speed=1201,unit=rpm")
	r.wait(7 * time.Second)
	r.seen = slices.DeleteFunc(r.seen, func(s string) bool { return strings.HasSuffix(s, "repeat") })
	r.expect("1000 Engine.Load=0.3,quality=held,more", "1000 Engine.Speed=1201,unit=rpm,quality=held", "6000 Oil.Heat=0,quality=bad")
}

func TestValuesStepOnACycleAndToDeclaredValues(t *testing.T) {
	r := newValueRig(t, "can", "scada", `op = "values", select = "*", cycle = "100ms"`)
	r.give("100#000100", "100#000200")
	r.wait(250 * time.Millisecond)
	r.expect("0 Engine.Speed=1,unit=rpm", "0 merged", "100 Engine.Speed=2,unit=rpm", "200 Engine.Speed=2,unit=rpm")
}

func TestAJ1939CodeSpoilsOnlyItsOwnValue(t *testing.T) {
	r := newValueRig(t, "can", "cloud", `op = "values", select = "Group.*"`)
	r.give("18FEEE00#0102FFFFFFFFFFFF")
	r.seen = nil
	r.give("18FEEE00#03FEFFFFFFFFFFFF")
	r.expect("0 Group.B=0,quality=bad,more", "0 Group.A=3")
}

func TestValuesKeepTheirKindAndQualityThroughAStep(t *testing.T) {
	r := newValueRig(t, "scada", "cloud", `op = "values", select = "scada.*"`)
	r.give("values:scada.big=18446744073709551613", "values:scada.run=true", "values:scada.wanted=-3,quality=substitute")
	r.expect("0 scada.big=18446744073709551613", "0 scada.run=true", "0 scada.wanted=-3,quality=substitute")
}

func TestValuesThatBelongTogetherActAsOne(t *testing.T) {
	r := newValueRig(t, "scada", "can", `op = "signals", target = "Command", on_timeout = "zero", send = "arrival", cycle = "100ms",
		map = { speed = "scada.wanted", run = "scada.run" }`)
	r.give("values:scada.wanted=-2,more", "values:scada.run=true")
	r.expect("0 merged", "0 200#FFFE01")
	r.give("values:scada.wanted=7,more")
	r.wait(100 * time.Millisecond)
	r.give("values:scada.run=false,more", "values:scada.big=1") // the set ends with a value that this step does not use
	r.expect("0 merged", "100 200#FFFE01", "100 merged", "100 200#000700")
	r.give("values:scada.wanted=7,repeat", "values:scada.wanted=7", "values:scada.wanted=0,quality=bad")
	r.expect("100 unchanged", "100 200#000700", "100 invalid_state", "100 200#000000")
}

func TestAFarGatewaysValueIsASource(t *testing.T) {
	r := newValueRig(t, "link", "can", `op = "signals", target = "Command", map = { speed = { from = "far.level", scale = 100 }, run = { alive = "far.level" } }`)
	r.give("values:far.level=2.5")
	r.expect("0 200#00FA01")
}

func TestSafeValuesAndLostSources(t *testing.T) {
	r := newValueRig(t, "can", "scada", `op = "signals", target = "scada", map = { rpm = { from = "Engine.Speed", on_timeout = "zero" }, heat = "Engine.Load" }`)
	f := mustFrame(t, "100#04B00A")
	f.Entered, f.Deadline = r.now, r.now.Add(time.Second)
	if stop := r.step.Apply(new(f.Clone()), &Context{Now: r.now, Trial: true}); stop != nil || r.step.Due() <= r.now {
		t.Errorf("a trial gave %v, or left something to send", stop)
	}
	r.step.Apply(&f, &Context{Now: r.now}) // the second value waits to be emitted
	r.step.Lose(0, r.now)
	r.wait(0)
	r.expect("0 scada.heat=0,unit=°C,quality=bad,more", "0 scada.rpm=0,unit=rpm,quality=substitute")
	r.step.Resend()
	r.wait(0)
	r.expect("0 scada.rpm=0,unit=rpm,quality=substitute")
	if !r.step.Safe(0, &f) || f.String() != "values:scada.rpm=0,unit=rpm,quality=substitute" || r.step.Safe(1, &f) {
		t.Errorf("safe frame: %v", f)
	}
}

func TestValueMistakesAreNamed(t *testing.T) {
	signals := func(target, entry string) string {
		return fmt.Sprintf(`steps = [{ op = "signals", target = %q, map = { %s } }]`, target, entry)
	}
	for _, c := range [][4]string{
		{"can", "scada", signals("scada", `rmp = "Engine.Speed"`), `unknown value "rmp" in scada; did you mean "rpm"?`},
		{"can", "scada", signals("scda", `rpm = "Engine.Speed"`), `did you mean "scada"?`},
		{"can", "scada", signals("scada", `wanted = "Engine.Speed"`), "a step cannot set it"},
		{"can", "scada", signals("cloud", `x = "Engine.Speed"`), `write target = "scada"`},
		{"can", "can", signals("scada", `rpm = "Engine.Speed"`), "values frames cannot leave by can"},
		{"scada", "can", signals("Command", `speed = "scada.wnated"`), `did you mean "wanted"?`},
		{"scada", "can", signals("Command", `speed = "scada.rpm"`), "never comes in"},
		{"scada", "can", signals("Command", `run = { alive = "scada" }`), "name one"},
		{"cloud", "can", signals("Command", `speed = "scada.wanted"`), `not in the route's "from"`},
		{"can", "cloud", `steps = [{ op = "values", select = "Egnine.*" }]`, `did you mean "Engine.*"?`},
		{"can", "scada", `steps = [{ op = "values", select = "Oil.*" }]`, `as value."Oil.Heat"`},
		{"scada", "cloud", `steps = [{ op = "set_id", id = 1 }]`, "these frames are named values"},
		{"scada", "scada", ``, "has no place for any value of scada"},
		{"scada", "cloud", `message.cloud = { id = 1, length = 1 }`, "rename one of them"},
	} {
		if r := readValueRig(t, c[0], c[1], c[2]); len(r.problems) != 1 || !strings.Contains(r.problems[0], c[3]) {
			t.Errorf("%s\ngot %q, want %s", c[2], r.problems, c[3])
		}
	}
}
