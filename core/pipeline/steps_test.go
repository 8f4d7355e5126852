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
	"github.com/fieldgw/fieldgw/sdk/match"
)

var testEnds = map[string]sdk.PortInfo{
	"link": {Peers: []string{"far"}},
	"can":  {Bus: frame.CAN},
	"can2": {Bus: frame.CAN},
	"fip":  {Bus: frame.WorldFIP},
	"line": {Bus: frame.SingleLine},
	"plc": {
		Bus:      frame.PROFIBUS,
		Produces: []sdk.StateInfo{{Name: "drive", ID: 8, Size: 2}, {Name: "scale", ID: 9, Size: 20}},
		Consumes: []sdk.StateInfo{{Name: "drive", ID: 8, Size: 4}},
	},
}

// rig runs one route's steps the way the router does, on a clock that starts at one second.
type rig struct {
	route    Route
	steps    []Step
	problems []string
	now      frame.Time
	buffer   []byte
}

const rigStart = frame.Time(time.Second)

// readRig reads a route's keys and the library's tables from one text. from and to default to a link.
func readRig(text string) (*rig, error) {
	values := map[string]any{"port": map[string]any{"can": true, "can2": true}}
	if err := toml.Unmarshal([]byte(text), &values); err != nil {
		return nil, err
	}
	t := sdk.NewTable(values, "../../formats/dbc/testdata")
	ends := func(key string) (ends []End) {
		for _, name := range t.Strings(key) {
			ends = append(ends, End{Name: name, Info: testEnds[name]})
		}
		if ends == nil {
			return []End{{Name: "link", Info: testEnds["link"]}}
		}
		return ends
	}
	r := &rig{now: rigStart, buffer: make([]byte, frame.MaxPayload)}
	r.route = Route{From: ends("from"), To: ends("to"), Match: match.Read(t, "match", frame.AnyBus), MaxAge: time.Second, Library: ReadLibrary(t)}
	r.steps = ReadSteps(t, r.route)
	for _, problem := range t.Finish() {
		r.problems = append(r.problems, map[bool]string{true: "warning: "}[problem.Warning]+problem.String())
	}
	return r, nil
}

func newRig(t testing.TB, text string) *rig {
	t.Helper()
	r, err := readRig(text)
	if err != nil {
		t.Fatal(err)
	} else if len(r.problems) > 0 {
		t.Fatalf("%s\n%q", text, r.problems)
	}
	return r
}

func mustFrame(t testing.TB, text string) frame.Frame {
	t.Helper()
	f, err := frame.Parse(text)
	if err != nil {
		t.Fatal(err)
	}
	return f
}

// apply leaves rubbish behind the payload, as an earlier frame would.
func (r *rig) apply(f *frame.Frame, source int) *Stop {
	for i := range 80 {
		r.buffer[i] = 0xEE
	}
	f.Data = append(r.buffer[:0], f.Data...)
	if f.Deadline == 0 {
		f.Entered, f.Deadline = r.now, r.now.Add(r.route.MaxAge)
	}
	return r.finish(f, 0, source)
}

func (r *rig) finish(f *frame.Frame, first, source int) *Stop {
	c := Context{Now: r.now, Source: source}
	for _, step := range r.steps[first:] {
		if stop := step.Apply(f, &c); stop != nil {
			return stop
		}
	}
	return nil
}

func outcome(f *frame.Frame, stop *Stop) string {
	if stop != nil {
		return stop.Reason
	}
	if err := f.Validate(); err != nil {
		return "invalid frame: " + err.Error()
	}
	return f.String()
}

func TestSteps(t *testing.T) {
	const crc = `op = "crc8", from = 0, to = 6, at = 7, polynomial = 0x1D, init = 0xFF, final_xor = 0xFF`
	for _, c := range []struct{ steps, in, want string }{
		{`{op = "set_id", id = 0x523}`, "123#11 00000123#11", "523#11 00000523#11"},
		{`{op = "set_id", id = 0x800}`, "123#11 singleline:id=1,state#11", "00000800#11 id_out_of_range"},
		{`{op = "set_id", id = 1, format = "standard"}`, "18FEF100#R2", "001#R2"},
		{`{op = "offset", id = -256}`, "123# 0FF#", "023# id_out_of_range"},
		{`{op = "offset", id = "0x700"}`, "123# 00000123#", "id_out_of_range 00000823#"},
		{`{op = "offset", id = 0x700, format = "extended"}`, "123#", "00000823#"},
		{`{op = "offset", dst = 100}`, "profibus:dst=8# profibus:dst=28# profibus:src=1#", "profibus:dst=0x6C# address_out_of_range profibus:src=0x1#"},
		{`{op = "map", id = [[1, 0x200], [2, 0x12345]]}`, "001# 002# 003#", "200# 00012345# unmapped"},
		{`{op = "map", src = [[1, 9]], unmapped = "pass"}`, "worldfip:src=1# worldfip:src=2#", "worldfip:src=0x9# worldfip:src=0x2#"},
		{`{op = "map", id = [[1, 2]], unmapped = "filter"}`, "003#", "not_in_map"},
		{`{op = "set_address", dst = 5}, {op = "set_priority", priority = 4}`, "profibus:#AA 123#", "profibus:dst=0x5,priority=4#AA wrong_bus"},

		{`{op = "and", id = 0x7F0, data = "0F F0"}`, "123#ABABAB 123#AB 123#R1", "120#0BA0AB 120#0B 120#R1"},
		{`{op = "or", id = 0x800}`, "123#", "id_out_of_range"},
		{`{op = "xor", at = 1, data = [0xFF]}`, "123#0000 123#00", "123#00FF too_short"},
		{`{op = "set", length = 4}`, "123#11 123#1122334455667788_9", "123#11000000 123#11223344"},
		{`{op = "and", length = 0}, {op = "or", length = 3}`, "123#1122", "123#112200"},
		{`{op = "set", length = 12}`, "123#11 123##011", "too_long 123##0110000000000000000000000"},
		{`{op = "or", dlc = 8}`, "123#112233 123##0", "123#1122330000000000_B wrong_format"},
		{`{op = "xor", can_id = 0xC0000000}`, "123#11 18FEF100#R1 123##0 worldfip:#", "00000123#R1 100#00 remote_frame wrong_bus"},
		{`{op = "or", can_id = 0x20000000}`, "123#", "error_flag"},
		{`{op = "xor", fd_flags = 3}`, "123##1 123#", "123##2 wrong_format"},
		{`{op = "xor_checksum", from = 0, to = -2, at = -1, init = 0xA5}`, "123#11224400 123#11 123#R", "123#112244D2 too_short 123#R"},
		{`{` + crc + `}`, "123#1122334455667700", "123#11223344556677D0"},
		{`{` + crc + `, profile = "sffid_xor"}`, "123#1122334455667700", "123#112233445566777E"},
		// The catalogue's check value of CRC-8/SAE-J1850, over "123456789", is 4B.
		{`{op = "crc8", from = -1, to = 2, at = 0, polynomial = 0x1D, init = 0xFF, final_xor = 0xFF, profile = "1u8", profile_data = "39"}`,
			"worldfip:#00003837363534333231", "worldfip:#4B003837363534333231"},

		{`{op = "copy", from = 0, to = 1, count = 2}`, "123#112233 123#1122", "123#111122 too_short"},
		{`{op = "swap", at = 1, count = 3}`, "123#11223344", "123#11443322"},
		{`{op = "swap", at = 0, with = 2, count = 2}`, "123#11223344", "123#33441122"},
		{`{op = "slice", at = 1}`, "123#1122334455667788_9 123#", "123#22334455667788 too_short"},
		{`{op = "counter", at = 0, bit = 4, bits = 4, min = 1, max = 2}`, "001#0F 002#0F 001#0F 001#0F 001#", "001#1F 002#1F 001#2F 001#1F too_short"},
		{`{op = "on_change", mask = "0F"}`, "001#0100 001#F100 002#0100 001#0101 001#01 001#R 001#R", "001#0100 unchanged 002#0100 001#0101 001#01 001#R 001#R"},

		{`{op = "to_fd"}`, "123#1122334455667788_9 123#R", "123##11122334455667788 remote_frame"},
		{`{op = "to_classic"}`, "123##311 123##0112233445566778899", "123#11 too_long"},
		{`{op = "to_classic", truncate = true}`, "123##0112233445566778899", "123#1122334455667788"},
		{`{op = "convert", bus = "worldfip", pad = 2}`, "123#11 123#R 18FEF100#", "worldfip:id=0x123,state#1100 remote_frame id_out_of_range"},
		{`{op = "convert", bus = "profibus", id = 1, dst = "id", confirmed = true}`, "008#11 123#", "profibus:id=0x1,dst=0x8,confirmed#11 address_out_of_range"},
		{`{op = "convert", bus = "can", id = "src"}`, "worldfip:src=0x1234#11 worldfip:#11", "00001234#11 no_address"},
		{`{op = "convert", bus = "can"}`, "profibus:id=8,state,invalid#00 profibus:id=8,state#112233445566778899", "invalid_state too_long"},
		{`{op = "convert", bus = "singleline"}`, "profibus:id=8,state,invalid#00", "singleline:id=0x8,state,invalid#00"},
	} {
		r := newRig(t, "steps = ["+c.steps+"]")
		var got []string
		for text := range strings.FieldsSeq(c.in) {
			f := mustFrame(t, text)
			got = append(got, outcome(&f, r.apply(&f, 0)))
		}
		if strings.Join(got, " ") != c.want {
			t.Errorf("%s on %s\n got %s\nwant %s", c.steps, c.in, got, c.want)
		}
	}
}

func TestThinningOverTime(t *testing.T) {
	for _, c := range []struct {
		step, frame string
		want        []int // the milliseconds at which one of a frame every 100 ms passes
	}{
		{`op = "rate_limit", interval = "300ms"`, "123#00", []int{0, 300, 600, 900}},
		{`op = "rate_limit", interval = "500ms", burst = 3`, "123#00", []int{0, 100, 200, 500, 1000}},
		{`op = "on_change"`, "123#00", []int{0}},
		{`op = "on_change", refresh = "400ms"`, "123#00", []int{0, 400, 800}},
		{`op = "on_change"`, "worldfip:id=1,state#00", []int{0, 500, 1000}},
	} {
		r := newRig(t, "steps = [{"+c.step+"}]")
		var got []int
		for ms := 0; ms <= 1000; ms += 100 {
			r.now = rigStart.Add(time.Duration(ms) * time.Millisecond)
			if f := mustFrame(t, c.frame); r.apply(&f, 0) == nil {
				got = append(got, ms)
			}
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("%s passes %s at %v, want %v", c.step, c.frame, got, c.want)
		}
	}
}

func TestFlowsStayBoundedAndKeepTheBusy(t *testing.T) {
	var table flows[int]
	for id := range uint32(5 * flowsKept) {
		*table.of(frame.Flow{ID: id + 1})++
		*table.of(frame.Flow{})++
	}
	if held := len(table.recent) + len(table.older); held > 2*flowsKept || *table.of(frame.Flow{}) != 5*flowsKept {
		t.Errorf("%d flows held; the busy one counts %d", held, *table.of(frame.Flow{}))
	}
}

func TestRoutesThatCannotWork(t *testing.T) {
	for _, c := range []struct{ route, want string }{
		{`steps = [{op = "setid", id = 1}]`, `steps[0].op: unknown value "setid"; did you mean "set_id"?`},
		{`steps = [{op = "set_id", id = "123"}]`, `steps[0].id: "123" is ambiguous`},
		{`steps = [{op = "set_id", id = 0x800, format = "standard"}]`, `steps[0].id: found 2048; it must be a whole number from 0 to 0x7FF`},
		{`steps = [{op = "and"}]`, `steps[0]: this step does nothing`},
		{`steps = [{op = "map", id = [1, 2]}]`, `steps[0].id[0]: write each entry as a pair`},
		{`steps = [{op = "map", id = [[1, 2], [1, 3]]}]`, `steps[0].id[1]: 0x1 is mapped twice`},
		{`steps = [{op = "crc8", from = 0, to = 1, at = 2}]`, `steps[0]: give either "polynomial" or a "table"`},
		{`steps = [{op = "counter", at = 0, bits = 16}]`, `steps[0]: say which byte comes first`},
		{`steps = [{op = "convert"}]`, `steps[0]: say with "bus"`},
		{`from = "can"; to = "fip"`, `to: can frames cannot leave by fip, which is worldfip`},
		{`from = ["fip", "can"]; to = "can2"`, `to: worldfip frames cannot leave by can2`},
		{`from = "can"; steps = [{op = "set_address", dst = 1}]`, `steps[0].dst: CAN frames have no addresses`},
		{`from = "fip"; steps = [{op = "to_fd"}]`, `steps[0]: this exists only on CAN`},
		{`from = "fip"; steps = [{op = "set_id", id = 0x10000}]`, `steps[0].id: found 65536`},
		{`from = "can"; match = {id = [0x100, 0x700]}; steps = [{op = "offset", id = 0x200}]`, `steps[0].id: it moves the identifier 0x700 out of the range 0 to 0x7FF`},
		{`from = "can"; match = {fd = false}; steps = [{op = "copy", from = 0, to = 8}]`, `steps[0]: this step needs 9 bytes, and these frames have at most 8`},
		{`from = "can"; match = {length = 12}; steps = [{op = "to_classic"}]`, `steps[0]: a payload of 12 bytes is too long for classic CAN`},
		{`from = "can"; to = "line"; match = {id = 0x123}; steps = [{op = "convert"}]`, `steps[0]: the identifier 0x123 is out of range on singleline`},
		{`from = "plc"; to = "can"; match = {id = 9}; steps = [{op = "convert"}]`, `steps[0]: a payload of 20 bytes is too long for these can frames`},
		{`from = "plc"; to = "can"; steps = [{op = "convert"}]`, `warning: steps[0]: a payload of 20 bytes is too long`},
		{`from = "can"; to = "plc"; steps = [{op = "convert", id = 7}]`, `to: plc takes no state with the identifier 0x7; it takes 0x8 (drive)`},
		{`from = "can"; to = "plc"; match = {length = 8}; steps = [{op = "convert", id = 8}]`, `to: a payload of 8 bytes does not fit drive of plc, which has 4`},
	} {
		expectProblem(t, strings.ReplaceAll(c.route, "; ", "\n"), c.want)
	}
}

func expectProblem(t *testing.T, text, want string) {
	t.Helper()
	r, err := readRig(text)
	if err != nil {
		t.Fatal(err)
	}
	if len(r.problems) != 1 || !strings.HasPrefix(r.problems[0], want) {
		t.Errorf("%s\n got %q\nwant %s", text, r.problems, want)
	}
}

const everyStep = `steps = [
{op = "rate_limit", interval = "1ms", burst = 10000}, {op = "signals", target = "Engine", map = {Speed = "Engine.Torque"}},
{op = "counter", at = 6}, {op = "on_change"}, {op = "map", id = [[0x100, 1]]}, {op = "offset", id = 1}, {op = "or", data = "01", dlc = 8},
{op = "swap", at = 0}, {op = "copy", from = 0, to = 2}, {op = "crc8", from = 0, to = -2, at = -1, polynomial = 7}, {op = "to_fd"},
{op = "to_classic"}, {op = "slice", at = 1}, {op = "convert", bus = "worldfip", dst = "id"}, {op = "set_address", src = 1}]
[dbc.plant]
file = "plant.dbc"
`

func TestStepsDoNotAllocate(t *testing.T) {
	r, in := newRig(t, everyStep), mustFrame(t, "100#1122334455667788")
	var f frame.Frame
	var c Context
	allocations := testing.AllocsPerRun(100, func() {
		f = in
		f.Data, f.Deadline = append(r.buffer[:0], in.Data...), frame.Never
		for _, step := range r.steps {
			if stop := step.Apply(&f, &c); stop != nil {
				t.Fatal(stop.Reason)
			}
		}
	})
	if allocations != 0 {
		t.Errorf("%v allocations per frame", allocations)
	}
}

// Whatever steps pass the check turn a valid frame into a valid frame, or stop it.
func FuzzSteps(f *testing.F) {
	f.Add(everyStep, "100#1122334455667788")
	f.Add(fmt.Sprintf(twoSources, `cycle = "10ms"`, "Status"), "profibus:id=8,state#0102")
	f.Fuzz(func(t *testing.T, text, frameText string) {
		in, err := frame.Parse(frameText)
		if err != nil || strings.Contains(text, "/") { // files stay within testdata
			return
		}
		if r, err := readRig(text); err == nil && len(r.problems) == 0 {
			if got := outcome(&in, r.apply(&in, 0)); strings.HasPrefix(got, "invalid frame") {
				t.Fatal(got)
			}
		}
	})
}
