package eds

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/fieldgw/fieldgw/internal/testkit/need"
)

func mustLoad(t *testing.T, path string, node int) *File {
	t.Helper()
	f, err := Load(path, node)
	if err != nil {
		t.Fatal(err)
	}
	return f
}

func layouts(f *File) (lines []string) {
	for _, p := range f.PDOs() {
		line := fmt.Sprintf("%s %X", p.Name, p.ID)
		for _, s := range p.Signals {
			line += fmt.Sprintf(" %s:%d+%d%c", s.Name, s.Start, s.Length, "usf"[s.Type])
		}
		if p.Err != nil {
			line = p.Err.(*Error).Reason[:20] //nolint:errorlint // it is never wrapped
		}
		lines = append(lines, line)
	}
	return lines
}

func TestAnOddFile(t *testing.T) {
	f := mustLoad(t, "testdata/odd.dcf", 0)
	want := []string{
		"RPDO1 210 Relay1:0+1u Öl_Temperatur:8+16s Gain:24+32f Brake_open:56+1u",
		"TPDO1 12345 Öl_Temperatur:0+16s",
		"TPDO2 is a multiplex",
	}
	if got := layouts(f); !slices.Equal(got, want) || f.Warning() != "" && !strings.Contains(f.Warning(), "DataType") {
		t.Errorf("%q\n%s", got, f.Warning())
	}
	for name, want := range map[string]string{"0x1017": "100", "producer_heartbeat_time": "100", "2001h": "-2", "Gain": "-1.5", "1400sub1": "528", "0x1600:0": "5"} {
		a, err := f.Find(name)
		if err != nil {
			t.Fatal(err)
		}
		if got, _ := f.Object(a).Type.Format(f.Object(a).Value); got != want {
			t.Errorf("%s is %s, not %s", name, got, want)
		}
	}
}

func TestAsAnEditorSavesIt(t *testing.T) {
	raw, err := os.ReadFile("testdata/odd.dcf")
	if err != nil {
		t.Fatal(err)
	}
	f, err := Parse("x", []byte("\uFEFF"+strings.NewReplacer(" ", "\u00A0", "\n", "\r\n").Replace(string(raw))), 0)
	if err != nil {
		t.Fatal(err)
	}
	if name := f.Object(Address{Index: 0x1017}).Name; name != "Producer heartbeat time" || !slices.Equal(layouts(f), layouts(mustLoad(t, "testdata/odd.dcf", 0))) {
		t.Errorf("%q %q", name, layouts(f))
	}
}

func TestQuotesAroundATextAreNoPartOfIt(t *testing.T) {
	for typed, want := range map[string]string{`"Oil level" ; a note`: "Oil level", `Valve 1/2"`: `Valve 1/2"`, `"A" or "B"`: `"A" or "B"`} {
		f, err := Parse("x", []byte("[1008]\nDataType=9\nParameterName="+typed+"\nDefaultValue="+typed), 1)
		if err != nil {
			t.Fatal(err)
		}
		if o := f.Object(Address{Index: 0x1008}); o.Name != want || string(o.Value) != want {
			t.Errorf("%s gives the name %q and the value %q", typed, o.Name, o.Value)
		}
	}
}

func TestAFileSavedForAnotherNode(t *testing.T) {
	f := mustLoad(t, "testdata/odd.dcf", 4)
	if pdos := f.PDOs(); pdos[0].ID != 0x204 || pdos[1].ID != 0x12345 || !strings.Contains(f.Warning(), "saved for node 16") {
		t.Errorf("%X %X %s", pdos[0].ID, pdos[1].ID, f.Warning())
	}
}

func TestAWriteChangesTheMapping(t *testing.T) {
	f := mustLoad(t, "../../configs/canopen/hoist.eds", 4)
	if got := layouts(f)[2]; got != "TPDO2 is switched of" {
		t.Error(got)
	}
	f.Set(Address{0x1801, 1}, []byte{0x84, 0x02, 0, 0})
	f.Set(Address{0x1A01, 1}, []byte{0x20, 0, 0, 0x20})
	f.Set(Address{0x1A01, 0}, []byte{1})
	if got := layouts(f)[2]; got != "TPDO2 284 Load:0+32f" {
		t.Error(got)
	}
}

func TestFaults(t *testing.T) {
	const object = "[1000]\nDataType=7\n"
	var huge strings.Builder
	for index := range MaxObjects/254 + 1 {
		fmt.Fprintf(&huge, "[%04X]\nDataType=5\nCompactSubObj=254\n", 0x2000+index)
	}
	for text, want := range map[string]string{
		"":                                     "is this an EDS or DCF file?",
		"[File]\n[Device]\n":                   "DeviceNet",
		"\x01\x01\x02\x03\x04\x05\x06\x07":     "binary",
		huge.String():                          "more than the limit of 100000 objects",
		strings.Repeat(" ", MaxSize+1):         "larger than the limit of 16 MiB",
		object + "DefaultValue=-1":             `x:3: the value of 0x1000 is left out: "-1" is not a whole number from 0 to 4294967295`,
		object + "DefaultValue=$NODEID*2":      "is not a sum",
		object + "\x1b[1mDefaultValue=3":       "x:3: the line is neither",
		object + "DataType=6":                  "x:3: datatype is also given on line 2",
		object + "DefaultValue 3":              "x:3: the line is neither",
		object + "[OptionalObjects]\n1=0x1017": "x:4: the object 0x1017 is listed, but not described",
		"[1A00sub0]\nDataType=5\nDefaultValue=1\n[1A00sub1]\nDataType=7\nDefaultValue=0x20000008": "x:4: 0x1A00:1 maps the object 0x2000, which the file does not describe",
	} {
		f, err := Parse("x", []byte(text), 1)
		got := fmt.Sprint(err)
		if err == nil {
			got = f.Warning()
		}
		if !strings.Contains(got, want) {
			t.Errorf("%.60q gives %q", text, got)
		}
	}
	if _, err := Parse("x", []byte(object), 0); err == nil || !strings.Contains(err.Error(), "give its node number") {
		t.Error(err)
	}
}

func TestValuesAsPeopleWriteThem(t *testing.T) {
	for _, c := range []struct{ kind, text, want string }{
		{"u8", "010", "0A"}, {"u8", "256", ""}, {"i8", "-128", "80"}, {"i8", "128", ""}, {"i8", "0xFF", "FF"}, {"i24", "-2", "FEFFFF"},
		{"u64", "18446744073709551615", "FFFFFFFFFFFFFFFF"}, {"i64", "-9223372036854775808", "0000000000000080"}, {"bool", "true", "01"},
		{"bool", "2", ""}, {"f32", "1.5", "0000C03F"}, {"f32", "1,5", ""}, {"f32", "1e39", ""}, {"text", "save", "73617665"}, {"bytes", "01 a2", "01A2"},
	} {
		kind, _ := ParseType(c.kind)
		if data, err := kind.Encode(c.text); fmt.Sprintf("%X", data) != c.want || (err != nil) != (c.want == "") {
			t.Errorf("%s %s: %X, %v", c.kind, c.text, data, err)
		}
	}
}

func TestPublicFiles(t *testing.T) {
	for name, want := range map[string]string{
		"e35.eds":        "TPDO1 184 Velocity_actual_value:0+32s Statusword:32+16u",
		"demoDevice.eds": "TPDO1 184 Input_6000_1:0+8u Input_6000_2:8+8u",
	} {
		if got := layouts(mustLoad(t, need.Data(t, name), 4)); len(got) < 8 || !slices.Contains(got, want) {
			t.Errorf("%s: %q", name, got)
		}
	}
}

// The Python package canopen is in no registry that CI reaches. PYTHONPATH may lead to it.
func TestAgainstPythonCANopen(t *testing.T) {
	python := need.Python(t, "can")
	if exec.Command(python, "-c", "import canopen").Run() != nil {
		t.Skip("needs the optional peer canopen on PYTHONPATH")
	}
	for name, node := range map[string]int{"e35.eds": 32, "demoDevice.eds": 4} {
		path := need.Data(t, name)
		output, err := exec.Command(python, "testdata/oracle.py", path, fmt.Sprint(node)).Output()
		if err != nil {
			t.Fatal(name, err)
		}
		f := mustLoad(t, path, node)
		var ours []string
		for _, o := range f.Objects() {
			ours = append(ours, fmt.Sprintf("%04X:%d %s type %d %s %x", o.Index, o.Sub, o.Name, o.Type, o.Access, o.Value))
		}
		for _, p := range f.PDOs() {
			line := fmt.Sprintf("%s %X %d bytes", p.Name, p.ID, p.Length)
			for _, s := range p.Signals {
				line += fmt.Sprintf(" %d+%d", s.Start, s.Length)
			}
			if p.Err == nil {
				ours = append(ours, line)
			}
		}
		theirs := strings.Split(strings.TrimSuffix(string(output), "\n"), "\n")
		for _, line := range theirs {
			if !slices.Contains(ours, line) {
				t.Errorf("%s: only they read %s", name, line)
			}
		}
		if t.Logf("%s: %d objects and PDOs", name, len(ours)); len(ours) != len(theirs) {
			t.Errorf("%s: they read %d", name, len(theirs))
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, path := range []string{"testdata/odd.dcf", "../../configs/canopen/hoist.eds"} {
		raw, err := os.ReadFile(path)
		if err != nil {
			f.Fatal(err)
		}
		f.Add(raw)
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		file, err := Parse("x", raw, 4)
		if err != nil {
			return
		}
		for _, p := range file.PDOs() {
			if p.Err == nil && len(p.Decode(make([]byte, p.Length)).Readings) != len(p.Signals) {
				t.Errorf("a signal of %s lies beyond its %d bytes", p.Name, p.Length)
			}
		}
		for _, o := range file.Objects() {
			text, isNumber := o.Type.Format(o.Value)
			if again, err := o.Type.Encode(text); isNumber && (err != nil || !bytes.Equal(again, o.Value)) {
				t.Errorf("%v %X is written as %s, and read back as %X, %v", o.Type, o.Value, text, again, err)
			}
		}
	})
}
