package modbus

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/fieldgw/fieldgw/sdk"
)

func TestMistakesAreNamed(t *testing.T) {
	const server = "role = 'server'\n"
	for options, want := range map[string]string{
		server + "value.a = { holding = 40008 }":                                 "Write holding = 7, or register = 40008",
		server + "value.a = { input = 300001 }":                                  "Write input = 0",
		server + "value.a = { register = 7 }":                                    "40001 holding 0",
		server + "value.a = { register = 40000 }":                                "40001 holding 0",
		server + "value.a = { input = 0, coil = 0 }":                             "exactly one of the keys",
		server + "value.a = { input = 65535, type = 'u32' }":                     "would end at address 65536",
		server + "value.a = { input = 0, unit = 3 }":                             "unit number is unit_id",
		server + "value.a = { input = 0, access = 'write' }":                     "cannot write the table input",
		server + "value.a = { input = 0, preset = -1 }":                          "cannot hold -1",
		server + "value.a = { coil = 0, type = 'u16' }":                          "one bit",
		server + "value = { a = { input = 0, type = 'f32' }, b.input = 1 }":      "input 1 overlaps a, which lies at input 0 to 1",
		server + "value.a = { input = 0, quality = { input = 0, bit = 15 } }":    "overlaps the quality of a",
		server + "value.a.input = 0\nlisten = 'plc:502'":                         "write an IP address and a port",
		server + "value.a.input = 0\nlisten = '192.0.2.1:502'":                   "Modbus has no password",
		server + "value.a.input = 0\nallow = ['192.0.2']":                        "an address or a network",
		server + "value.a.input = 0\ndevice = '/dev/ttyUSB0'\necho = 'auto'":     `write "on" or "off"`,
		server + "value.a = { input = 0, unit_id = 0 }\ndevice = '/dev/ttyUSB0'": "from 1 to 247",
		server:            "has no value",
		"role = 'client'": "either server",
	} {
		if got := check(t, ".", options).Problems; len(got) != 1 || !strings.Contains(got[0].Message, want) {
			t.Errorf("%s\ngot %v, want %s", options, got, want)
		}
	}
	p := check(t, ".", server+"plain_addresses = true\nvalue.a.holding = 40008").Plan.(*plan)
	if p.points[0].address != 40008 || p.listen.String() != "127.0.0.1:502" {
		t.Errorf("%v on %v", p.points[0].span, p.listen)
	}
}

func readList(t testing.TB, content string) (values string, problems []sdk.Problem) {
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, "list.csv"), []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	setup := check(t, dir, "role = 'client'\nserver = '127.0.0.1'\nregister_list = 'list.csv'")
	for _, pt := range setup.Plan.(*plan).points {
		values += fmt.Sprintf("%s: %v %v x%v %s; ", pt.Name, pt.span, pt.kind, pt.scale, pt.Unit)
	}
	return values, setup.Problems
}

const plainList = "name,register,type,scale,unit\n\"L1/N, mean\",30001,f32,,V\nheat,40011,i16,0.1,°C\npump,00003,,,\n"

var lists = map[string]string{
	"plain":        plainList,
	"pandas":       strings.ReplaceAll(plainList, "40011", "40011.0"),
	"Excel":        "\uFEFF" + strings.ReplaceAll(plainList, "\n", "\r\n") + ",,,,\r\n",
	"Windows-1252": strings.ReplaceAll(plainList, "°", "\xB0"),
	"old Mac":      strings.TrimSpace(strings.ReplaceAll(plainList, "\n", "\r")),
	"German":       "sep=;\nName;Table;Adresse;Data Type;Factor;Units;Remark\nL1/N, mean;Input Register;0;REAL;;V;\"two\nlines\"\nheat;Holding;0x0A;INT;0,1;°C;\npump;Coil;2;BOOL;;;\n",
	"manual":       "Meter X, registers\n\nTag\tFunction code\tRegister\tAddress (hex)\tFormat\tMultiplier\tUnit\nMeasured\nL1/N, mean\t04\t300001\t0000\tFloat32\t1\tV\n# a note\t\t\t\t\t\tx\tand more\nheat\t3\t4x0011\t000A\tint16\t0.1\t°C\npump\t1\t3\t0002\t-\t-\t-\n",
	"with blanks":  "name, table, address, type, scale, unit\n\"L1/N, mean\", input, 30001, f32, 1, V\nheat , holding , 40011 , i16 , 0.1 , °C\npump, coil, 2\n",
}

func TestAListInAnyUsualFormGivesTheSameValues(t *testing.T) {
	wide := []byte{0xFF, 0xFE}
	for _, unit := range utf16.Encode([]rune(lists["manual"])) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	lists["UTF-16"] = string(wide)
	for form, content := range lists {
		const want = "L1/N, mean: input 0 to 1 float x1 V; heat: holding 10 int x0.1 °C; pump: coil 2 bool x1 ; "
		if got, problems := readList(t, content); got != want || len(problems) > 0 {
			t.Errorf("%s: %s%v", form, got, problems)
		}
	}
}

func TestAFaultyListIsRefusedWithItsLine(t *testing.T) {
	for content, want := range map[string]string{
		"PK\x03\x04":                                      "save its sheet as CSV",
		"":                                                "no row names the columns",
		"name,register\n":                                 "no row below its header",
		"name,address\n\na,7\n":                           `list.csv:3: the address 7 does not say which table`,
		"name,table,register\na,holding,7\n":              "list.csv:2: register: found 7",
		"name,table,register\na,input,40001\n":            "is in the table holding",
		"name,register,address\na,40002,2\n":              "has the address 1",
		"name,register\na,40001\na,40002\n":               "list.csv:3: there is another value",
		"name,register\n\"a\nb\",40001\n":                 `list.csv:2: "a\nb" holds a line break`,
		"name,register,unit\na,40001,k\tW\n":              `"k\tW" holds a line break, a tab`,
		"name,register\na,40001\n#1 pump,40002\n":         "list.csv:3: the row starts with #, so it is ignored",
		"register,name\n40001,a\n#40002,b\n":              "list.csv:3: the row starts with #, so it is ignored",
		"name,register\n,40001\n":                         "needs a name",
		"name,register,scale\na,40001,0,1\n":              "more cells than the header",
		"name,register,scale\na,40001,\"1,000\"\n":        "a thousands separator",
		"name;register;max\na;40001;1.000\n":              "a thousands separator",
		"name,register,type\na,40001,text\n":              `type: unknown value "text"`,
		"name,register\n\"a,40001\nb,40002\n":             "list.csv:2: a quote",
		"name,register,offset\na,40001,0\nb,40002,1\n":    "repeats the addresses",
		"name,tag,register\na,b,40001\n":                  "both give the name",
		"name,register,type\na,40001,u16\nb,,u16\n":       "list.csv:3: say where the value lies",
		"name,register,unit_id\na,40001,1\nb,40001,300\n": "list.csv:3: unit_id",
	} {
		if _, got := readList(t, content); len(got) != 1 || !strings.Contains(got[0].Message, want) {
			t.Errorf("%q\ngot %v, want %s", content, got, want)
		}
	}
}

func FuzzList(f *testing.F) {
	for _, content := range lists {
		f.Add(content)
	}
	f.Fuzz(func(t *testing.T, content string) {
		if values, problems := readList(t, content); values == "" && len(problems) == 0 {
			t.Error("it gives neither a value nor an error")
		}
	})
}
