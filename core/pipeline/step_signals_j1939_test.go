package pipeline

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

const gensetLibrary = `
[dbc.set]
file = "genset.dbc"
protocol = "j1939"

[message.Out]
id = 0x300
length = 4
order = "big"
signal.rpm = { at = 0, bits = 16 }
signal.heat = { at = 2, bits = 8, type = "signed" }
signal.ok = { at = 3, bits = 8 }
`

func gensetStep(options string) string {
	return `steps = [{ op = "signals", timeout = "100ms", ` + options + " }]" + gensetLibrary
}

// eec1 is a script's word for an engine speed, as raw bytes, from a source.
func eec1(ms int, src, speed string) string {
	return fmt.Sprintf("%d=0CF004%s#FFFFFF%sFFFFFF ", ms, src, speed)
}

func TestJ1939Sources(t *testing.T) {
	const speed, watched = `target = "Out", map.rpm = "EEC1.Speed"`, `target = "Out", map = { rpm = "EEC1.Speed", ok = { alive = "EEC1" } }`
	const at621, at800 = "6813", "0019"
	const bam, rts = "0=1CECFF00#20140003FFE3FE00 ", "0=1CEC2100#10140003FFE3FE00 "
	const highest = `target = "Out", map.rpm = "EC1.Highest"`
	for _, c := range []struct{ name, options, script, want string }{
		{"any source and priority", speed, "0=18F00417#FFFFFF6813FFFFFF 1=0CF00517#FFFFFF6813FFFFFF", "0=300#026D0000 1=not_a_source"},
		{"not available stops", watched, eec1(0, "00", at621) + eec1(10, "00", "FFFF") + eec1(20, "00", "FFFA"),
			"0=300#026D0001 10=not_available 20=300#1F600001"},
		{"not available is zero, and not alive", watched + `, on_timeout = "zero"`, eec1(0, "00", at621) + eec1(10, "00", "FFFF") + eec1(20, "00", "00FB"),
			"0=300#026D0001 10=not_available 10=300#00000000 20=300#00000000"},
		{"an error holds", `target = "Out", on_timeout = "hold", map = { heat = "ET1.Coolant", ok = { alive = "ET1.Coolant" } }`,
			"0=18FEEE00#78 10=18FEEE00#FE", "0=300#00005001 10=not_available 10=300#00005000"},
		{"the file's range includes it", `target = "Out", map.rpm = "EEC1.Controller"`, eec1(0, "00", at621), "0=300#00FF0000"},
		{"the entry says that all numbers are values", `target = "Out", map.rpm = { from = "EEC1.Mode", not_available = false }`, eec1(0, "00", at621), "0=300#000F0000"},
		{"a valid range", `target = "Out", map.rpm = { from = "EEC1.Speed", valid = [0, 621], preset = 7 }`, eec1(0, "00", at621) + eec1(10, "00", at800),
			"0=300#026D0000 10=not_valid 10=300#00070000"},
		{"one source", `target = "Out", map.rpm = { from = "EEC1.Speed", src = 1 }`, eec1(0, "00", at621) + eec1(1, "01", at800), "0=not_a_source 1=300#03200000"},
		{"the file's own source", `target = "Out", map.rpm = "Fan.Speed"`, "0=0CFF0022#64 1=18FF0011#01 2=18FF0033#01", "0=300#03E80000 1=not_a_source 2=not_a_source"},
		{"a placeholder leaves out the file's other sources", `target = "Out", map.rpm = "Other.Level"`, "0=18FF0022#64 1=18FF0033#01", "0=not_a_source 1=300#00010000"},
		{"a second sender never takes over", speed, eec1(0, "00", at621) + eec1(1, "01", at800) + eec1(2, "00", at621) + eec1(200, "01", at800) + eec1(210, "00", at621),
			"0=300#026D0000 1=second_sender 2=300#026D0000 200=second_sender 210=300#026D0000"},
		{"a sender may move", speed, eec1(0, "80", at621) + eec1(50, "81", at800) + eec1(150, "81", at800), "0=300#026D0000 50=second_sender 150=300#03200000"},
		{"a sender without the signal is no rival", speed, eec1(0, "03", "FFFF") + eec1(1, "00", at621) + eec1(2, "03", "FFFF") + eec1(3, "00", at800),
			"0=not_available 1=300#026D0000 2=not_available 3=300#03200000"},
		{"two destinations do not mix", `target = "Out", map.rpm = "TSC1.Wanted"`, "0=0C000003#FF6813 1=0C000F03#FF0019", "0=300#026D0000 1=second_sender"},
		{"BAM", highest, bam + "1=1CEBFF00#0100000000000000 2=1CEBFF00#0200000000000000 3=1CEBFF00#03000000000019FF",
			"0=part_of_message 1=part_of_message 2=part_of_message 3=300#03200000"},
		{"a gap in a BAM", highest, bam + "1=1CEBFF00#0100000000000000 3=1CEBFF00#03000000000019FF 4=1CEBFF00#0200000000000000",
			"0=part_of_message 1=part_of_message 3=broken_session 4=not_a_source"},
		{"a connection repeats what was lost", highest, rts + "1=1CEB2100#0100000000000000 2=1CEB2100#03000000006813FF 3=1CEB2100#0200000000000000 4=1CEB2100#03000000000019FF",
			"0=part_of_message 1=part_of_message 2=part_of_message 3=part_of_message 4=300#03200000"},
		{"a fast packet, with a signed signal", `target = "Out", map.heat = "Engine2000.Load"`,
			"0=09F20100#401A000000000000 1=09F20100#4100000000000000 2=09F20100#4200000000000000 3=09F20100#4300000000FF00FF " +
				"4=09F20100#601A000000000000 5=09F20100#6100000000000000 6=09F20100#6200000000000000 7=09F20100#63000000007F00FF",
			"0=part_of_message 1=part_of_message 2=part_of_message 3=300#0000FF00 4=part_of_message 5=part_of_message 6=part_of_message 7=not_available"},
		{"fault codes", `target = "Out", map = { rpm = "j1939.DM1.SPN2", heat = "j1939.DM1.FMI2", ok = "j1939.DM1.Count" }`,
			"0=1CECFF00#200A0002FFCAFE00 1=1CEBFF00#0104FF6E00000164 2=1CEBFF00#02000102FFFFFFFF 3=18FECA00#00FF00000000FFFF",
			"0=part_of_message 1=part_of_message 2=300#00640102 3=300#00000000"},
	} {
		if got := newRig(t, gensetStep(c.options)).play(t, c.script); got != c.want {
			t.Errorf("%s\n got %s\nwant %s", c.name, got, c.want)
		}
	}
}

func TestJ1939Targets(t *testing.T) {
	const command = `target = "TSC1", target_src = 0x27, target_dst = 0, `
	for _, c := range []struct{ name, options, script, want string }{
		{"not available in turn, and where nothing is mapped", command + `map.Wanted = "EEC1.Speed"`, eec1(0, "00", "6813") + eec1(10, "00", "00FE"),
			"0=0C000027#FF6813FFFEFFFFFF 10=0C000027#FFFFFFFFFEFFFFFF"},
		{"a silent source still stops the target", command + `cycle = "60ms", map.Wanted = "EEC1.Speed"`, eec1(0, "00", "FFFF"),
			"0=merged 0=0C000027#FFFFFFFFFEFFFFFF 60=0C000027#FFFFFFFFFEFFFFFF"},
		{"unless it is to say so", command + `on_timeout = "not_available", map.Wanted = "EEC1.Speed"`, eec1(0, "00", "6813"),
			"0=0C000027#FF6813FFFEFFFFFF 100=0C000027#FFFFFFFFFEFFFFFF"},
		{"a stated on_timeout wins", command + `on_timeout = "stop", map.Wanted = "EEC1.Speed"`, eec1(0, "00", "FFFF"), "0=not_available"},
		{"a large value stays a value", command + `map = { Wanted = "Out.rpm", Override = 1 }`, "0=300#FFFF", "0=0C000027#FDFFFAFFFEFFFFFF"},
	} {
		if got := newRig(t, gensetStep(c.options)).play(t, c.script); got != c.want {
			t.Errorf("%s\n got %s\nwant %s", c.name, got, c.want)
		}
	}
}

type fixedNames map[uint8]uint64

func (n fixedNames) NameOf(address uint8) (uint64, bool) { name, ok := n[address]; return name, ok }

func TestSourceByName(t *testing.T) {
	for _, name := range []string{`"0x0000000800000005"`, `{ function_instance = 1 }`} {
		step := newRig(t, gensetStep(`target = "Out", map.rpm = "EEC1.Speed", name = `+name)).steps[0]
		var got []string
		for _, src := range []string{"00", "01", "02"} {
			f := mustFrame(t, "0CF004"+src+"#FFFFFF6813FFFFFF")
			f.Deadline = frame.Never
			got = append(got, outcome(&f, step.Apply(&f, &Context{Now: rigStart, Names: fixedNames{0: 4, 1: 0x800000005}})))
		}
		if want := "not_a_source 300#026D0000 unknown_name"; strings.Join(got, " ") != want {
			t.Errorf("%s: %s", name, got)
		}
	}
}

func TestOneAddressOnTwoPortsDoesNotMix(t *testing.T) {
	r := newRig(t, `from = ["can", "can2"]`+"\n"+gensetStep(`target = "Out", map.rpm = "EEC1.Speed"`))
	first, second := mustFrame(t, "0CF00400#FFFFFF6813FFFFFF"), mustFrame(t, "0CF00400#FFFFFF0019FFFFFF")
	if r.apply(&first, 0) != nil || r.apply(&second, 1) != secondSender {
		t.Error(&first, &second)
	}
}

func TestATrialChangesNothingInASignalsStep(t *testing.T) {
	r := newRig(t, gensetStep(`target = "Out", send = "change", map.rpm = "EEC1.Speed"`))
	for _, text := range []string{"0CF00401#FFFFFF6813FFFFFF", "0CF00402#FFFFFF6813FFFFFF"} {
		f := mustFrame(t, text)
		f.Deadline = frame.Never
		if got := outcome(&f, r.steps[0].Apply(&f, &Context{Now: rigStart, Trial: true})); got != "300#026D0000" {
			t.Error(got)
		}
	}
	if got := r.play(t, eec1(0, "00", "6813")); got != "0=300#026D0000" {
		t.Error(got)
	}
}

func TestThinningKeepsSessionsWhole(t *testing.T) {
	session := func(ms int, pgn string) string {
		return fmt.Sprintf("%d=1CEC2100#10090002FF%s %[1]d=1CEC0021#110201FFFF%[2]s %[1]d=1CEB2100#0100000000000000 %[1]d=1CEB2100#020000FFFFFFFFFF ", ms, pgn)
	}
	fast := func(ms int) string {
		return fmt.Sprintf("%d=09F20100#4009000000000000 %[1]d=09F20100#41000000FFFFFFFF ", ms)
	}
	script := session(0, "CAFE00") + session(10, "CAFE00") + session(20, "E3FE00") + session(150, "CAFE00") + fast(160) + fast(170) +
		"180=1CEB0102#01 190=1CEB0102#01"
	for step, want := range map[string]string{
		`op = "rate_limit", interval = "100ms"`: "++++-+--++++++++++--+-",
		`op = "on_change"`:                      "+++++++++++++++++++++-",
	} {
		r, got := newRig(t, "steps = [{ "+step+" }]"), ""
		for word := range strings.FieldsSeq(script) {
			ms, text, _ := strings.Cut(word, "=")
			at, _ := time.ParseDuration(ms + "ms")
			f := mustFrame(t, text)
			r.now = rigStart.Add(at)
			got += map[bool]string{true: "+", false: "-"}[r.apply(&f, 0) == nil]
		}
		if got != want {
			t.Errorf("%s\n got %s\nwant %s", step, got, want)
		}
	}
}

func TestJ1939Problems(t *testing.T) {
	const out = `target = "Out", map.rpm = `
	for text, want := range map[string]string{
		gensetStep(out + `{ from = "Out.rpm", src = 1 }`):                         `steps[0].map.rpm: src, dst and name choose among J1939 devices`,
		gensetStep(out + `{ from = "EEC1.Speed", name = "engine" }`):              `steps[0].map.rpm.name: "engine" is not a NAME`,
		gensetStep(out + `{ from = "EEC1.Speed", valid = [9, 1] }`):               `steps[0].map.rpm.valid: write the lowest and the highest`,
		gensetStep(out + `{ from = "EEC1.Speed", on_timeout = "not_available" }`): `steps[0].map.rpm: rpm has no "not available"`,
		"match.pgn = 65262\n" + gensetStep(out+`"EEC1.Speed"`):                    `steps[0].map.rpm: EEC1 (J1939, parameter group 61444) never reaches`,
		gensetStep(`target = "TSC1", map.Wanted = "Out.rpm"`):                     `warning: steps[0].target: TSC1 has the placeholder FE as its destination`,
		gensetStep(`target = "Other", map.Level = "Out.ok"`):                      `warning: steps[0].map: Duty is not mapped`,
		gensetStep(`target = "EC1", cycle = "50ms", map.Idle = "Out.rpm"`):        `warning: steps[0].cycle: sending the 20 bytes of EC1 takes 220ms`,
		gensetStep(`target = "j1939.DM1", map.Count = 1`):                         `steps[0].target: j1939.DM1 can be read, but not made`,
		"[message.M]\npgn = 0xEF21\nlength = 8":                                   `message.M.pgn: the low byte of 61217 (0xEF21) is a destination address; write pgn = 61184 and dst = 0x21`,
		"match.pgn = 0x0CF00400\nsteps = []":                                      `match.pgn: 0xCF00400 is too large for a parameter group; if it is a whole identifier, its group is 61444`,
		"[message.M]\npgn = 129029\nlength = 224":                                 `message.M.length: found 224; it must be a whole number from 0 to 223`,
	} {
		expectProblem(t, text, want)
	}
}
