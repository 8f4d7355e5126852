package sdk_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/BurntSushi/toml"

	"github.com/fieldgw/fieldgw/sdk"
)

var getters = map[string]func(*sdk.Table) any{
	"int":      func(t *sdk.Table) any { return t.Int("v", 7, 0, 10) },
	"float":    func(t *sdk.Table) any { return t.Float("v", 7) },
	"bool":     func(t *sdk.Table) any { return t.Bool("v", false) },
	"enum":     func(t *sdk.Table) any { return t.Enum("v", "fifo", "fifo", "newest") },
	"duration": func(t *sdk.Table) any { return t.Duration("v", 7, 0, time.Minute) },
	"id":       func(t *sdk.Table) any { return t.ID("v", 7, 0x7FF) },
	"bytes":    func(t *sdk.Table) any { return t.Bytes("v") },
	"strings":  func(t *sdk.Table) any { return t.Strings("v") },
	"named":    func(t *sdk.Table) any { return len(t.Named("v")) },
}

func readValue(getter, text string) (value string, problems []sdk.Problem, err error) {
	var values map[string]any
	_, err = toml.Decode("v = "+text, &values)
	table := sdk.NewTable(values, "")
	return fmt.Sprint(getters[getter](table)), table.Finish(), err
}

func TestGetters(t *testing.T) {
	for _, c := range [][4]string{ // getter, TOML, value, problem
		{"int", "10", "10", ""},
		{"int", "-1", "7", "from 0 to 10"},
		{"int", `"5"`, "7", `the text "5"`},
		{"float", "2", "2", ""},
		{"float", "nan", "7", "a number"},
		{"bool", `"true"`, "false", "without quotes"},
		{"enum", `"newst"`, "fifo", `did you mean "newest"`},
		{"duration", `"1.5 ms"`, "1.5ms", ""},
		{"duration", "5", "7ns", "with a unit"},
		{"id", `"0X7ff"`, "2047", ""},
		{"id", `"123"`, "7", "ambiguous"},
		{"id", `"7FF"`, "7", "write 0x7FF"},
		{"id", "0x800", "7", "0x7FF"},
		{"bytes", `"0xDE.AD be"`, "[222 173 190]", ""},
		{"bytes", "[1, 256]", "[1 0]", "v[1]: found 256"},
		{"strings", `"a"`, "[a]", ""},
		{"named", "{ a = {}, 'b/c' = {} }", "2", "letters, digits"},
		{"named", "5", "0", "a table"},
	} {
		value, problems, err := readValue(c[0], c[1])
		if err != nil || value != c[2] || (len(problems) == 0) != (c[3] == "") || !strings.Contains(fmt.Sprint(problems), c[3]) {
			t.Errorf("%s of %s is %s with %v (%v), want %s with %q", c[0], c[1], value, problems, err, c[2], c[3])
		}
	}
}

func TestReadFileIsBoundedAndNoticesChanges(t *testing.T) {
	dir := t.TempDir()
	read := func(name, content string) (fingerprint, problems string) {
		_ = os.WriteFile(filepath.Join(dir, "file"), []byte(content), 0o600)
		table := sdk.NewTable(map[string]any{"v": name}, dir)
		table.ReadFile("v", 4)
		return table.Fingerprint(), fmt.Sprint(table.Finish())
	}
	first, none := read("file", "1234")
	second, _ := read("file", "1235")
	_, tooLong := read("file", "12345")
	_, device := read("/dev/zero", "")
	if first == second || none != "[]" || !strings.Contains(tooLong, "limit of 4 bytes") || !strings.Contains(device, "not a regular file") {
		t.Error(first, second, none, tooLong, device)
	}
}

func FuzzGetters(f *testing.F) {
	for _, seed := range []string{`"0x1F"`, `"1h2m"`, `["DE AD", 3]`, `{ a = { b = 1.5 } }`} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		for getter := range getters {
			_, problems, _ := readValue(getter, text)
			for _, p := range problems {
				if len(p.Path) == 0 || p.Message == "" {
					t.Errorf("%s: a problem without a place or words: %+v", getter, p)
				}
			}
		}
	})
}
