package gsd

import (
	"errors"
	"fmt"
	"os"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"

	"github.com/fieldgw/fieldgw/internal/testkit/need"
)

func read(t testing.TB, path string) []byte {
	t.Helper()
	raw, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return raw
}

func parse(t testing.TB, raw []byte) *Device {
	t.Helper()
	d, err := Parse(raw)
	if err != nil {
		t.Fatal(err)
	}
	return d
}

func equal(t *testing.T, what string, got any, want string) {
	t.Helper()
	text := fmt.Sprint(got)
	if data, ok := got.([]byte); ok {
		text = fmt.Sprintf("% X", data)
	}
	if text != want {
		t.Errorf("%s: got %s, want %s", what, text, want)
	}
}

func set(t *testing.T, b *Block, data []byte, name string, value int64) error {
	t.Helper()
	field, err := b.Field(name)
	if err != nil {
		return err
	}
	return field.Set(data, value)
}

func TestVendorsHabits(t *testing.T) {
	d := parse(t, read(t, "testdata/island.gsd"))
	equal(t, "identity", []any{d.Vendor, d.Model, d.Ident, d.Rates, d.FailSafe, d.MaxModules}, "[Müller; Söhne Insel 2587 map[1.5M:150 19.2:0] true 3]")
	equal(t, "flags", []bool{d.Modules[0].Preset, d.Modules[1].Preset, d.Modules[1].Safety, d.Modules[2].Safety}, "[true false false true]")
	equal(t, "diagnosis", d.DeviceTexts([]byte{0x30, 0x02}), "[Überlast No air Fuse 3]")
	equal(t, "short diagnosis", d.DeviceTexts([]byte{0x01}), "[]")
	equal(t, "channel", d.ChannelText(17), "Coil open")

	data := d.Parameters.Defaults()
	equal(t, "defaults", data, "80 00 00 71 FF FE")
	field, _ := d.Parameters.Field("range")
	value, err := field.Choose("4..20 MA")
	if err := errors.Join(err, field.Set(data, value), set(t, &d.Parameters, data, "überwachung", 1), set(t, &d.Parameters, data, "Offset", -100)); err != nil {
		t.Fatal(err)
	}
	equal(t, "parameters", data, "80 00 00 FB FF 9C")

	m, err := d.Module("2 ai 16 bit")
	if err != nil {
		t.Fatal(err)
	}
	data = m.Parameters.Defaults()
	equal(t, "second limit", set(t, &m.Parameters, data, "Limit#2", 0xFFFFFFFF), "<nil>")
	equal(t, "module", append(m.Config, data...), "41 C1 07 01 02 03 04 FF FF FF FF 00")

	equal(t, "twice", set(t, &m.Parameters, data, "Limit", 1), `there are 2 of the parameter "Limit"; write "Limit#1" to "Limit#2"`)
	equal(t, "misspelt", set(t, &d.Parameters, data, "Ofset", 1), `the GSD file has no parameter "Ofset" here; did you mean "Offset"?`)
	equal(t, "range", set(t, &d.Parameters, data, "Offset", 0), `"Offset" cannot be 0; it must be from -100 to -1`)
	equal(t, "list", set(t, &d.Parameters, data, "Range", 6), `"Range" cannot be 6; it must be one of [0 5 7]`)
}

func TestEveryEncodingGivesTheSameDevice(t *testing.T) {
	raw := read(t, "testdata/island.gsd")
	windows := strings.ReplaceAll(string(raw), "\n", "\r\n")
	latin, _ := charmap.ISO8859_1.NewEncoder().String(windows + "\x1A")
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(windows)
	for name, variant := range map[string]string{"Latin-1": latin, "UTF-16": wide, "mark": "\uFEFF" + windows, "trailing blanks": strings.ReplaceAll(string(raw), "\\\n", "\\ \t\n")} {
		if !reflect.DeepEqual(parse(t, []byte(variant)), parse(t, raw)) {
			t.Errorf("%s gives another device", name)
		}
	}
}

// The file is profirust's (MIT or Apache-2.0).
func TestProfirustsMockDevice(t *testing.T) {
	d := parse(t, read(t, need.Data(t, "mock.gsd")))
	data := d.Parameters.Defaults()
	equal(t, "errors", errors.Join(set(t, &d.Parameters, data, "Peripheral Setting", 1), set(t, &d.Parameters, data, "Peripheral Setting 2", 3)), "<nil>")
	equal(t, "parameters", data, "00 00 00 00 00 07 00 00 00 00 00 FF")
	equal(t, "module", append(d.Modules[1].Config, d.Modules[1].Parameters.Defaults()...), "30 FF 05 00 00")
	equal(t, "device", []any{d.Ident, len(d.Rates), d.Rates["12M"], d.DeviceTexts([]byte{0, 0x80})}, "[4919 10 200 [Lamp overload]]")
}

func TestMistakesHaveALineAndACause(t *testing.T) {
	const head = "#Profibus_DP\nIdent_Number=1\nModule=\"m\" 0x10\nEndModule\n"
	for file, want := range map[string]string{
		"<?xml version='1.0'?>":                            "line 1: this is no GSD file",
		"#Profibus_DP\nModule=\"m\" 1\nEndModule":          "line 3: the file has no Ident_Number",
		"#Profibus_DP\nIdent_Number=0x12345":               `line 2: in "Ident_Number=0x12345": 74565 is outside 0 to 65535`,
		head + "Module=\"n\" 0x10,\\\n0xZZ":                `line 5: in "Module=\"n\" 0x10,0xZZ": found "0xzz" where a number belongs`,
		head + "Module=\"n\" 0x10":                         "line 5: the file ends inside a Module",
		head + "Ext_User_Prm_Data_Ref(0)=9":                "line 5: there is no complete ExtUserPrmData with the number 9",
		head + "ExtUserPrmData=1 \"p\"\nBit(8) 0 0-1":      "8 is outside 0 to 7",
		head + "ExtUserPrmData=1 \"p\"\nEndExtUserPrmData": "has no type",
		head + "Station_Type=1":                            "describes a master",
		strings.Repeat(" ", MaxSize+1):                     "larger than the limit",
	} {
		if _, err := Parse([]byte(file)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.80q: got %v, want %s", file, err, want)
		}
	}
}

func TestWrittenFileIsReadBack(t *testing.T) {
	d := &Device{
		Vendor: "v", Model: "m", Ident: 0x4224, Rates: map[string]int{"1.5M": 150}, Sync: true, MinInterval: 1, MaxDiagnosis: 8,
		Modules: []*Module{{Name: "long", Config: make([]byte, 244)}}, Diagnoses: []Diagnosis{{3, 3, 1, "text"}}, ChannelErrors: map[int]string{},
	}
	file := d.Text("a comment\r\nIdent_Number = 1")
	if got := parse(t, file); !reflect.DeepEqual(got, d) {
		t.Errorf("got %+v from\n%s", got, file)
	}
	for line := range strings.Lines(string(file)) {
		if len(line) > 82 || !strings.HasSuffix(line, "\r\n") {
			t.Errorf("bad line %q", line)
		}
	}
	d.Model = "ü\"\n\\"
	equal(t, "model", parse(t, d.Text()).Model, "____")
}

func FuzzParse(f *testing.F) {
	f.Add(read(f, "testdata/island.gsd"))
	f.Fuzz(func(t *testing.T, raw []byte) {
		d, err := Read(raw)
		if err != nil {
			return
		}
		d.TypedTexts(raw)
		d.ModulesOf(raw[:min(len(raw), 20)])
		d.DeviceTexts(raw)
		for _, m := range append(d.Modules, &Module{Parameters: d.Parameters}) {
			if data := m.Parameters.Defaults(); len(data) != len(m.Parameters.Constant) {
				t.Errorf("%d bytes of defaults for a block of %d", len(data), len(m.Parameters.Constant))
			}
		}
	})
}
