package configs_test

import (
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/BurntSushi/toml"
	"github.com/google/go-cmp/cmp"

	"github.com/fieldgw/fieldgw/drivers"
	"github.com/fieldgw/fieldgw/sdk"
)

// literal returns the value that a default stands for in a config, or nil if it is a rule in words.
func literal(o sdk.Option) any {
	number, notNumber := strconv.ParseInt(o.Default, 0, 64)
	_, notDuration := time.ParseDuration(o.Default)
	switch {
	case o.Type == "boolean" && (o.Default == "true" || o.Default == "false"):
		return o.Default == "true"
	case o.Type == "duration" && notDuration == nil, (o.Type == "string" || o.Type == "path") && o.Default != "" && !strings.Contains(o.Default, " "):
		return o.Default
	case notNumber == nil && o.Type != "bytes":
		return number
	}
	return nil
}

// samplePorts returns the ports of all configs, scenarios and manual pages, by driver.
func samplePorts(t *testing.T) map[string][]sdk.PortSpec {
	ports := map[string][]sdk.PortSpec{}
	var find func(table map[string]any, gateway, dir string)
	find = func(table map[string]any, gateway, dir string) {
		if driver, isPort := table["driver"].(string); isPort {
			maps.DeleteFunc(table, func(key string, _ any) bool { return key == "driver" || key == "in_core" || key == "starts" })
			if table["key_file"] != nil { // the samples come without their keys
				delete(table, "key_file")
				table["insecure"] = true
			}
			ports[driver] = append(ports[driver], sdk.PortSpec{Gateway: gateway, Port: "sample", Dir: dir, Options: table})
		}
		for _, value := range table {
			if inner, ok := value.(map[string]any); ok {
				find(inner, gateway, dir)
			}
		}
	}
	err := filepath.WalkDir("..", func(path string, _ fs.DirEntry, err error) error {
		if extension := filepath.Ext(path); err != nil || (extension != ".toml" && extension != ".md") {
			return err
		}
		content, err := os.ReadFile(path)
		for _, text := range append(tomlBlock.FindAllStringSubmatch(string(content), -1), []string{"", string(content)}) {
			var document map[string]any
			if toml.Unmarshal([]byte(text[1]), &document) == nil {
				settings, _ := document["gateway"].(map[string]any)
				name, _ := settings["name"].(string)
				find(document, name, filepath.Dir(path))
			}
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return ports
}

// with returns a copy of the table in which the dotted key has the value, or with nil is absent.
// NAME stands for every table that is there.
func with(table map[string]any, path []string, value any) map[string]any {
	table = maps.Clone(table)
	for key, was := range table {
		if inner, ok := was.(map[string]any); ok && len(path) > 1 && (key == path[0] || path[0] == "NAME") {
			table[key] = with(inner, path[1:], value)
		}
	}
	if len(path) == 1 && value == nil {
		delete(table, path[0])
	} else if len(path) == 1 {
		table[path[0]] = value
	}
	return table
}

// samePlan passes over what a plan keeps of how it was written, and functions, which cannot be compared.
func samePlan(a, b sdk.Plan) bool {
	return cmp.Equal(a, b, cmp.Exporter(func(reflect.Type) bool { return true }), cmp.FilterPath(func(p cmp.Path) bool {
		t := p.Last().Type()
		return t != nil && (t.Kind() == reflect.Func || t == reflect.TypeFor[*sdk.Table]())
	}, cmp.Ignore()))
}

// A default may depend on other options, so one sample in which it holds is enough.
func TestWritingOutADefaultChangesNothing(t *testing.T) {
	ports, compared := samplePorts(t), 0
	for _, driver := range drivers.Builtin() {
		for _, option := range driver.Described().Options {
			value, path := literal(option), strings.Split(option.Name, ".")
			var verdicts []bool
			for _, spec := range ports[driver.Name] {
				absent, written := spec, spec
				absent.Options, written.Options = with(spec.Options, path, nil), with(spec.Options, path, value)
				if value == nil || slices.Contains(verdicts, true) || reflect.DeepEqual(absent, written) {
					continue
				}
				if a, w := driver.Check(absent), driver.Check(written); !a.Failed() && !w.Failed() {
					verdicts = append(verdicts, a.Queue == w.Queue && samePlan(a.Plan, w.Plan))
				}
			}
			if len(verdicts) > 0 {
				compared++
			}
			if len(verdicts) > 0 && !slices.Contains(verdicts, true) {
				t.Errorf("%s: %s = %v gives another port than leaving it out", driver.Name, option.Name, value)
			}
		}
	}
	if t.Logf("%d defaults were compared", compared); compared < 100 {
		t.Error("that is too few")
	}
}

var tableRow = regexp.MustCompile(`(?m)^\|(.*)\|$`)

// documentedDefaults returns, for each key, the cells of a page's columns named Default.
func documentedDefaults(page string) map[string][]string {
	defaults, column := map[string][]string{}, -1
	for line := range strings.Lines(page) {
		row := tableRow.FindStringSubmatch(strings.TrimSpace(line))
		if row == nil {
			column = -1
			continue
		}
		cells := strings.Split(row[1], "|")
		if at := slices.IndexFunc(cells, func(cell string) bool { return strings.TrimSpace(cell) == "Default" }); at > 0 {
			column = at
		} else if column > 0 && column < len(cells) && strings.TrimSpace(cells[column]) != "" {
			for key := range strings.SplitSeq(cells[0], ",") {
				key = strings.Trim(key, " `")
				defaults[key] = append(defaults[key], cells[column])
			}
		}
	}
	return defaults
}

func TestTheDriversPagesGiveTheSameDefaults(t *testing.T) {
	compared := 0
	for _, driver := range drivers.Builtin() {
		page, err := os.ReadFile(filepath.Join("..", "drivers", driver.Name, "README.md"))
		if err != nil {
			t.Fatal(err)
		}
		documented := documentedDefaults(string(page))
		for _, option := range driver.Options {
			_, short, _ := strings.Cut(option.Name, "NAME.")
			cells := slices.Concat(documented[option.Name], documented[short])
			if literal(option) == nil || len(cells) == 0 {
				continue
			}
			compared++
			words := strings.FieldsFunc(strings.Join(cells, " "), func(r rune) bool { return strings.ContainsRune(" `\",;:", r) })
			if !slices.ContainsFunc(words, func(word string) bool {
				return literal(sdk.Option{Type: option.Type, Default: word}) == literal(option)
			}) {
				t.Errorf("%s: the default of %s is %s, and its page says %q", driver.Name, option.Name, option.Default, cells)
			}
		}
	}
	if t.Logf("%d defaults were compared", compared); compared < 50 {
		t.Error("that is too few")
	}
}
