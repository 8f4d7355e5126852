package pipeline

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

const plantLibrary = `
[dbc.plant]
file = "plant.dbc"

[message.Drive]
bus = "profibus"
id = 8
length = 2
signal.current = { at = 0, bits = 16, order = "big", type = "signed" }

[message.Status]
id = 0x300
length = 4
order = "big"
signal.rpm = { at = 0, bits = 16 }
signal.amps = { at = 2, bits = 8, type = "signed", initial = -1 }
signal.ok = { at = 3, bit = 7, bits = 1 }

[message.Image]
like = "Status"
bus = "worldfip"
id = 0x601
`

const twoSources = `steps = [{ op = "signals", timeout = "100ms", %s, target = %q, map = { rpm = "Engine.Speed", amps = "Drive.current" } }]` + plantLibrary

// runUntil calls the first step's Emit whenever it is due.
func (r *rig) runUntil(end frame.Time, sent func(*frame.Frame)) {
	emitter := r.steps[0].(Emitter)
	for emitter.Due() <= end {
		r.now = max(r.now, emitter.Due())
		if f := (frame.Frame{Data: r.buffer[:0]}); emitter.Emit(&f, r.now) {
			sent(&f)
		}
	}
	r.now = end
}

// play takes "MS=FRAME" words and returns the same for all that comes of them in 250 ms.
func (r *rig) play(t *testing.T, script string) string {
	var log []string
	note := func(text string) { log = append(log, fmt.Sprintf("%d=%s", r.now.Sub(rigStart).Milliseconds(), text)) }
	sent := func(f *frame.Frame) { note(outcome(f, nil)) }
	for word := range strings.FieldsSeq(script) {
		ms, text, _ := strings.Cut(word, "=")
		at, _ := time.ParseDuration(ms + "ms")
		r.runUntil(rigStart.Add(at), sent)
		f := mustFrame(t, text)
		note(outcome(&f, r.apply(&f, 0)))
	}
	r.runUntil(rigStart.Add(250*time.Millisecond), sent)
	return strings.Join(log, " ")
}

func TestSendingAndQuietSources(t *testing.T) {
	const engine, drive = "=100#C012", "=profibus:id=8,state#0005"
	const both, image = "0" + engine + " 10" + drive, "=worldfip:id=0x601,state"
	for _, c := range []struct{ name, options, target, script, want string }{
		{"the default stops", `send = "arrival"`, "Status", both + " 20=7FF# 120" + drive + " 130" + engine,
			"0=awaiting_sources 10=300#04B00500 20=not_a_source 120=source_quiet 130=300#04B00500"},
		{"on change", `send = "change"`, "Status", both + " 20" + engine + " 30=100#0400 40=100#04",
			"0=awaiting_sources 10=300#04B00500 20=unchanged 30=300#00010500 40=too_short"},
		{"an unchanged value is news after a stop", `send = "change"`, "Status", both + " 105" + engine,
			"0=awaiting_sources 10=300#04B00500 105=300#04B00500"},
		{"a cycle stops too", `cycle = "40ms"`, "Status", both,
			"0=awaiting_sources 10=merged 10=300#04B00500 50=300#04B00500 90=300#04B00500"},
		{"a cycle beside changes", `send = "change", cycle = "60ms"`, "Status", both, "0=awaiting_sources 10=300#04B00500 70=300#04B00500"},
		{"hold", `cycle = "100ms", on_timeout = "hold"`, "Status", both,
			"0=awaiting_sources 10=merged 10=300#04B00500 110=300#04B00500 210=300#04B00500"},
		{"hold has nothing to hold", `cycle = "100ms", on_timeout = "hold"`, "Status", "0" + engine, "0=awaiting_sources"},
		{"zero", `on_timeout = "zero"`, "Status", both, "0=awaiting_sources 10=300#04B00500 100=300#00000500 110=300#00000000"},
		{"a preset waits one timeout", `cycle = "100ms", on_timeout = "preset"`, "Status", "", "100=300#0000FF00 200=300#0000FF00"},
		{"a state is withdrawn", `send = "change"`, "Image", both, "0=awaiting_sources 10" + image + "#04B00500 100" + image + ",invalid#00000000"},
		{"an invalid source is quiet at once", `send = "change"`, "Image", both + " 20=profibus:id=8,state,invalid#0000",
			"0=awaiting_sources 10" + image + "#04B00500 20=invalid_state 20" + image + ",invalid#00000000"},
		{"an unchanged state is renewed", `send = "change"`, "Image", both + " 30" + engine + " 30" + drive,
			"0=awaiting_sources 10" + image + "#04B00500 30=unchanged 30=unchanged 55" + image + "#04B00500 130" + image + ",invalid#00000000"},
	} {
		if got := newRig(t, fmt.Sprintf(twoSources, c.options, c.target)).play(t, c.script); got != c.want {
			t.Errorf("%s\n got %s\nwant %s", c.name, got, c.want)
		}
	}
}

func TestSignalValues(t *testing.T) {
	wide := func(head string) string { return "0=200##1" + head + strings.Repeat("0", 128-len(head)) }
	for _, c := range []struct{ target, entries, script, want string }{
		{"Status", `amps = "Drive.current"`, "0=profibus:id=8,state#0100 1=profibus:id=8,state#FE00", "0=300#00007F00 1=300#00008000"},
		{"Status", `rpm = { from = "Engine.Coolant", scale = 1.8, offset = 32, max = 200 }, ok = 1`, "0=100#00005A 1=100#0000FF 2=100#000000",
			"0=300#007AFF80 1=300#00C8FF80 2=300#0000FF80"},
		{"Status", `rpm = "Wide.Flow"`, wide("00002040") + " " + wide("0000C07F"), "0=300#0003FF00 0=not_a_number"},
		{"Status", `rpm = "Pages.High"`, "0=18FEF100#010407 1=18FEF100#010007 2=18FEF100#0104", "0=300#0007FF00 1=not_a_source 2=too_short"},
		{"Status", `rpm = { from = "Engine.Speed", timeout = "50ms", preset = 9 }, ok = { alive = "plant.Engine", timeout = "50ms" }`, "0=100#0400",
			"0=300#0001FF80 50=300#0009FF00"},
		{"Pages", `High = "Drive.current"`, "0=profibus:id=8,state#0007", "0=18FEF100#010407FFFFFFFFFF"},
		{"Engine", `Torque = "Drive.current"`, "0=profibus:id=8,state#FFFF", "0=100#000028FF60000000"},
		{"Wide", `Serial = "Wide.Serial"`, wide(strings.Repeat("00", 55) + "10000000000000000F"), wide(strings.Repeat("00", 55) + "10000000000000000F")},
	} {
		r := newRig(t, fmt.Sprintf(`steps = [{ op = "signals", target = %q, map = { %s } }]`, c.target, c.entries)+plantLibrary)
		if got := r.play(t, c.script); got != c.want {
			t.Errorf("%s\n got %s\nwant %s", c.entries, got, c.want)
		}
	}
}

func TestOneMessageFromTwoPorts(t *testing.T) {
	r := newRig(t, `from = ["can", "can2"]
steps = [{ op = "signals", target = "Status", map = { rpm = { from = "Engine.Speed", port = "can2" }, amps = { from = "Engine.Speed", port = "can" } } }]`+plantLibrary)
	first, second := mustFrame(t, "100#0400"), mustFrame(t, "100#0800")
	r.apply(&first, 0)
	if got := outcome(&second, r.apply(&second, 1)); got != "300#00020100" {
		t.Error(got)
	}
}

// Each source frame carries its number, so the age of every value that leaves is known.
func TestNoValueOutlivesItsTimeout(t *testing.T) {
	rng := rand.New(rand.NewPCG(3, 4))
	for _, options := range []string{`send = "arrival"`, `send = "change"`, `cycle = "30ms"`, `send = "change", cycle = "70ms", on_timeout = "zero"`} {
		for _, target := range []string{"Status", "Image"} {
			r, checked := newRig(t, fmt.Sprintf(twoSources, options, target)), 0
			entered := []frame.Time{frame.Never} // 0 is the substitute
			check := func(f *frame.Frame) {
				if f.Has(frame.Invalid) {
					return
				}
				checked++
				if oldest := min(entered[f.Data[1]], entered[f.Data[2]]); f.Deadline < r.now || f.Deadline > oldest.Add(100*time.Millisecond) {
					t.Fatalf("%s: at %d, %v is good until %d with a value from %d", options, r.now, f, f.Deadline, oldest)
				}
			}
			for n := 1; n < 128; n++ {
				r.runUntil(r.now.Add(time.Duration(rng.IntN(60))*time.Millisecond), check)
				f := mustFrame(t, []string{fmt.Sprintf("100#%02X%02X", 4*n&0xFF, 4*n>>8), fmt.Sprintf("profibus:id=8,state#00%02X", n)}[rng.IntN(2)])
				f.Entered, f.Deadline = r.now.Add(-time.Duration(rng.IntN(120))*time.Millisecond), r.now.Add(time.Second)
				if entered = append(entered, f.Entered); r.apply(&f, 0) == nil {
					check(&f)
				}
			}
			if checked < 10 {
				t.Errorf("%s: only %d frames left", options, checked)
			}
		}
	}
}

func TestSignalProblems(t *testing.T) {
	step := func(rest string) string { return `steps = [{ op = "signals", ` + rest + " }]" + plantLibrary }
	const message = "[message.M]\nid = 1\nlength = 2\n"
	for text, want := range map[string]string{
		step(`target = "Statu", map = { rpm = 1 }`):                                `steps[0].target: unknown message "Statu"; did you mean "Status"?`,
		step(`target = "Status", map = { rmp = "Engine.Speed" }`):                  `steps[0].map.rmp: unknown signal "rmp" in Status; did you mean "rpm"?`,
		step(`target = "Status", map = { rpm = "Engine.Sped" }`):                   `steps[0].map.rpm: unknown signal "Sped" in Engine; did you mean "Speed"?`,
		step(`target = "Status", map = { rpm = "Speed" }`):                         `steps[0].map.rpm: found "Speed"; name a source as`,
		step(`target = "Status", map = { ok = 2 }`):                                `steps[0].map.ok: ok cannot hold 2`,
		step(`target = "Status", map = { ok = 1 }`):                                `steps[0].map: nothing would ever be sent`,
		step(`target = "Status", send = "cycle", map = { ok = 1 }`):                `steps[0].send: Status has no cycle time of its own`,
		step(`target = "Status", timeout = "5ms", map = { ok = "Engine.Gear" }`):   `warning: steps[0].map.ok: Engine comes every 10ms`,
		step(`target = "Pages", map = { Low = "Engine.Gear", High = 1 }`):          `steps[0].map.Low: Low shares bits with High`,
		step(`target = "Pages", map = { Low = "Engine.Gear", Sub = 5 }`):           `steps[0].map.Low: it is on another page`,
		`from = "fip"` + "\n" + step(`target = "Status", map.rpm = "Engine.Gear"`): `steps[0].map.rpm: Engine (can, identifier 0x100) never reaches this step`,
		`to = "plc"` + "\n" + step(`target = "Drive", map.current = "Wide.Flow"`):  `to: a payload of 2 bytes does not fit drive of plc, which has 4`,
		message + `signal.s = { at = 2, bits = 1 }`:                                `message.M.signal.s: the signal needs 3 bytes`,
		message + `signal.s = { at = 0, bits = 16 }`:                               `message.M.signal.s: say which byte comes first`,
		message + `signal.s = { at = 0, bits = 8, type = "float" }`:                `message.M.signal.s.bits: a float has 32 or 64 bits`,
		message + `ports = ["cna"]`:                                                `message.M.ports[0]: unknown port "cna"; did you mean "can"?`,
		"[message.M]\nid = 1\nlength = 9":                                          `message.M: 9 bytes are too long`,
		"[dbc.x]\nfile = \"oracle.py\"":                                            `dbc.x.file: oracle.py:1: no message`,
	} {
		expectProblem(t, text, want)
	}
}

func TestAMistakeDoesNotHideTheNext(t *testing.T) {
	r, err := readRig(`steps = [{ op = "signals", target = "Status", map.rpm = "Engine.Sped" }, { op = "counter", at = 4 }]` + plantLibrary)
	if err != nil || len(r.problems) != 2 || !strings.Contains(r.problems[1], "this step needs 5 bytes") {
		t.Error(r.problems, err)
	}
}

func TestDescribe(t *testing.T) {
	library := newRig(t, plantLibrary+"[message.Local]\nlike = \"Drive\"\nid = 0x100\nports = \"can2\"").route.Library
	for _, c := range []struct {
		port, frame, message string
		signals              map[string]float64
	}{
		{"can", "100#C01200", "Engine", map[string]float64{"Speed": 1200, "Coolant": -40}},
		{"can2", "100#FFFE", "Local", map[string]float64{"current": -2}},
		{"plc", "profibus:id=8,state#0001", "Drive", map[string]float64{"current": 1}},
		{"plc", "profibus:id=8,state,invalid#0000", "", nil},
		{"can", "200##10000C07F", "Wide", nil},
	} {
		f := mustFrame(t, c.frame)
		if message, signals := library.Describe(c.port, &f); message != c.message || !maps.Equal(signals, c.signals) {
			t.Errorf("%s on %s is %s %v", c.frame, c.port, message, signals)
		}
	}
}
