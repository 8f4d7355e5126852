package config_test

import (
	"fmt"
	"runtime"
	"strings"
	"testing"
)

const route = ports + "[route.r]\nfrom = 'a'\nto = 'b'\n"

func TestTypedValuesGetAdvice(t *testing.T) {
	for line, want := range map[string]string{
		`match = { id = 18FEF100 }`:        "found 18FEF100; write 0x18FEF100",
		`match = { id = 18FEF100x }`:       "write 0x18FEF100",
		`match = { id = 00000100 }`:        "write 0x00000100 if it is hexadecimal, or 100 if it is decimal",
		`match = { id = 7E8 }`:             "found 7E8; it must be a whole number from 0 to 0x1FFFFFFF (536870911); TOML takes the E for an exponent, so write 0x7E8",
		`match = { id = 100h }`:            `write 0x100 if it is hexadecimal, or write "100h" if it is a time`,
		`match = { id = "100h" }`:          "write 0x100",
		`match = { id = 16#1F }`:           "write 0x1F",
		`match = { id = 0x20000000 }`:      "found 0x20000000; it must be",
		`match = { id = 2364540158 }`:      "found 2364540158; bit 31 is a DBC file's mark for 29 bits; write 0x0CF004FE",
		`match = { id = "0x80000100" }`:    `write 0x00000100, and add format = "extended"`,
		`match = { id = 0x100-0x1FF }`:     `write "0x100-0x1FF"`,
		`match = { id = "100-200" }`:       `write "0x100-0x200" if the numbers are hexadecimal, or "0x64-0xC8" if they are decimal`,
		`match = { id = "123:7FF" }`:       `write { id = "0x123/0x7FF" }`,
		`match = { id = 123~C00007FF }`:    `write { except = { id = "0x123/0x7FF", format = "standard", remote = false } }`,
		`match = { id = "can0,123:7FF" }`:  `write { id = "0x123/0x7FF" }`,
		`match = { id = 0x100, 0x200 }`:    "a list needs brackets",
		`match = { length = 1-4 }`:         `write "1-4"`,
		`match = { data = DE AD }`:         `write "DE AD" if these are bytes`,
		`match = { id = [1 2] }`:           "put a comma",
		`match = { fd = True }`:            "write true",
		`match = { fd = "yes" }`:           "write true",
		`match = { id = 1, length = 0,5 }`: "found 0,5; write 0.5",
		`match = { id = 1`:                 "not closed",
		`max_age = 10ms`:                   `found 10ms; write "10ms"`,
		`max_age = 1,5 sec # slow`:         `write "1.5s"`,
		`max_age = "5 min"`:                `write "5m"`,
		`max_age = T#10MS`:                 `write "10ms"`,
		`max_age = “1s”`:                   "typographic quotes",
		`max_age = "1s`:                    `lacks its closing "`,
		`max_age = "1s";`:                  "remove the ;",
		`max_age: "1s"`:                    "write = and not :",
		`max age = "1s"`:                   "no blank in the key",
		`max_age =`:                        "max_age has no value",
		`priority = 250 kbit/s`:            "write 250000",
		`priority = 1,500`:                 "write 1500 if it is a whole number, or 1.500 if it is a fraction",
		`priority = 2.0`:                   "found 2.0; it must be a whole number",
		`priority = "2"`:                   "write 2",
		`priority = 2 // urgent`:           "a comment starts with #",
		`; urgent`:                         "a comment starts with #",
		`queue_order = newest`:             `write "newest"`,
		`steps = "a", "b"`:                 "a list needs brackets",
		`to = 'a'`:                         "route.r.to is given a second time",
		`[route r2]`:                       "write a table as [port.NAME]",
		`[route.Kühlung]`:                  `write "Kühlung"`,
		`[dbc.d`:                           "lacks its closing ]",
		`x = "C:\Users\me\a.dbc"`:          `found "C:\Users\me\a.dbc", and \ has a special meaning in double quotes; that is a path on a Windows PC`,
		`x = 1A3#00`:                       `write "1A3#00"`,
		"x = \"\x01\"":                     "control character",
	} {
		_, problems := parse(route + line + "\n")
		if len(problems) != 1 || problems[0].Line != 12 || !strings.Contains(problems[0].Message, want) {
			t.Errorf("%s\n got %v\nwant %s", line, problems, want)
		}
	}
}

func TestAdviceAcrossLines(t *testing.T) {
	for text, want := range map[string]string{
		"[port.a]\nDriver = 'field'\n":                       `plant.toml:2: port.a.Driver: unknown key; did you mean "driver"?`,
		"[port.a]\ndrivr = 'field'\n":                        `plant.toml:1: port.a: the key "driver" is required; is "drivr" a misspelling of it?`,
		route + "max_age = 1s\npriority = 0X2\n":             "plant.toml:12: found 1s; write \"1s\"\nplant.toml:13: found 0X2; write 0x2",
		route + "match.id = [1,\n[route.s]\nfrom = 'a'\n":    "plant.toml:12: the bracket that opens here is not closed; add ]",
		route + "match.id = [\n1\n2]\n":                      "plant.toml:14: found 2] where a comma or ] belongs",
		"BO_ 256 M: 4 N\n":                                   "plant.toml: this is a DBC file, not a TOML file; a config names it in a table [dbc.NAME]",
		"\x00\x01\x02\x03\x04\x05\x00\x00\x00\x00\x01\x02\n": "plant.toml: this is a binary file, not a TOML file",
	} {
		if _, problems := parse(text); problems.Error() != want {
			t.Errorf("%q\n got %v\nwant %s", text, problems, want)
		}
	}
}

func TestWhatTOMLReadsOtherwiseThanMeantIsSaid(t *testing.T) {
	c, _ := parse(route + "match.id = 16#100\n")
	if want := "plant.toml:12: warning: 16#100 is read as 16, because # starts a comment; write 0x100"; c.Warnings.Error() != want {
		t.Error(c.Warnings)
	}
	if _, problems := parse(ports + `dp2.driver = "field"` + "\n[dbc.d]\nfile = \"dbc\\new.dbc\"\n"); !strings.Contains(problems.Error(), `write / and not \`) {
		t.Error(problems)
	}
}

func TestLinesAreFoundBehindEveryKindOfValue(t *testing.T) {
	text := "[x]\na = \"\"\"\n] \\\"\"\" \\\n\"\"\"\"\nb = '''\n[y]'''\n'c.d' = 1979-05-27 07:32:00 # [\ne = [[true],\n[false]\n, { f = \"\\\\\" }]\n[port.p]\ndriver = 'none'"
	if _, problems := parse(text); len(problems) != 2 || problems[1].Line != 12 {
		t.Error(problems)
	}
}

func TestTheListOfProblemsIsCapped(t *testing.T) {
	var text strings.Builder
	for i := range 5000 {
		fmt.Fprintf(&text, "k%d = 1\n", i)
	}
	if _, problems := parse(route + text.String()); len(problems) != 101 || !strings.Contains(problems[100].Message, "more problems") {
		t.Error(len(problems), problems[len(problems)-1])
	}
}

func TestALongArrayCostsByItsSize(t *testing.T) {
	for elements, want := range map[int]string{20_000: "", 600_000: "more keys and array elements than the limit"} {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, problems := parse(route + "match.id = [" + strings.Repeat("1,", elements) + "]")
		runtime.ReadMemStats(&after)
		if each := (after.TotalAlloc - before.TotalAlloc) / uint64(elements); each > 1000 || (want == "") != (problems == nil) || !strings.Contains(problems.Error(), want) {
			t.Errorf("%d elements: %d bytes for each, %v", elements, each, problems)
		}
	}
}
