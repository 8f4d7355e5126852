package schema_test

import (
	"bytes"
	"encoding/json"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/BurntSushi/toml"

	"github.com/fieldgw/fieldgw/docs"
	"github.com/fieldgw/fieldgw/drivers"
	"github.com/fieldgw/fieldgw/internal/schema"
	"github.com/fieldgw/fieldgw/internal/testkit/need"
	"github.com/fieldgw/fieldgw/sdk"
)

var made = sync.OnceValue(func() map[string]any {
	all := []sdk.Driver{{Name: "acme", Options: []sdk.Option{{Name: "slot", Type: "integer", Required: true, Help: "the card's slot"}}}}
	for _, d := range drivers.Builtin() {
		all = append(all, d.Described())
	}
	return schema.New(all, docs.Reference)
})

const validator = `
import json, sys, jsonschema
schema, configs = json.load(sys.stdin)
jsonschema.Draft7Validator.check_schema(schema)
v = jsonschema.Draft7Validator(schema)
def words(e): return ".".join(map(str, e.absolute_path)) + ": " + e.message[:200] + "".join(" / " + words(c) for c in e.context)
json.dump(["; ".join(words(e) for e in v.iter_errors(c)) for c in configs], sys.stdout)
`

// validate returns what Python's jsonschema has against each config.
func validate(t *testing.T, texts []string) (faults []string) {
	configs := make([]map[string]any, len(texts))
	for i, text := range texts {
		if _, err := toml.Decode(text, &configs[i]); err != nil {
			t.Fatal(err)
		}
	}
	input, err := json.Marshal([]any{made(), configs})
	if err != nil {
		t.Fatal(err)
	}
	python := exec.Command(need.Python(t, "jsonschema"), "-c", validator)
	python.Stdin, python.Stderr = bytes.NewReader(input), t.Output()
	output, err := python.Output()
	if err != nil || json.Unmarshal(output, &faults) != nil || len(faults) != len(texts) {
		t.Fatal(err, string(output))
	}
	return faults
}

var (
	tomlBlock = regexp.MustCompile("(?ms)^```toml\n(.*?)^```")
	portTable = regexp.MustCompile(`(?m)^\[port[.\]]`)
	driverKey = regexp.MustCompile(`driver\s*=\s*"([^"]*)"`)
)

// isSample reports whether the text is a config that needs no plugin.
func isSample(text string) bool {
	for _, name := range driverKey.FindAllStringSubmatch(text, -1) {
		if !slices.ContainsFunc(drivers.Builtin(), func(d sdk.Driver) bool { return d.Name == name[1] }) {
			return false
		}
	}
	return portTable.MatchString(text) && !strings.Contains(text, "[scenario]")
}

func TestEverySampleIsValid(t *testing.T) {
	var paths, texts []string
	err := filepath.WalkDir("../..", func(path string, entry fs.DirEntry, err error) error {
		extension := filepath.Ext(path)
		if err != nil || entry.IsDir() || extension != ".toml" && extension != ".md" {
			return err
		}
		content, err := os.ReadFile(path)
		blocks := [][]string{{"", string(content)}}
		if extension == ".md" {
			blocks = tomlBlock.FindAllStringSubmatch(string(content), -1)
		}
		for _, block := range blocks {
			if isSample(block[1]) {
				paths, texts = append(paths, path), append(texts, block[1])
			}
		}
		return err
	})
	if err != nil || len(texts) < 50 {
		t.Fatalf("only %d configs were found (%v)", len(texts), err)
	}
	for i, fault := range validate(t, texts) {
		if fault != "" {
			t.Errorf("%s: %s", paths[i], fault)
		}
	}
}

func TestMistakesAreFound(t *testing.T) {
	const route = "[route.r]\nfrom = 'a'\nto = ['b']\n"
	var texts, wanted []string
	for text, want := range map[string]string{
		"[brige.x]":                                                "'brige' was unexpected",
		"gateway.realtime_priority=''":                             "not of type 'integer'",
		"port.a.driver = 'sokcetcan'":                              "is not one of",
		"port.a.driver = 'socketcan'":                              "'interface' is a required",
		"port.a.driver = 'acme'":                                   "'slot' is a required",
		"port.a = { driver = 'acme', slot = 'one' }":               "not of type 'integer'",
		"port.a = { driver = 'virtual', bus = 'x', baud = 1 }":     "'baud' was unexpected",
		"port.a = { driver = 'wlan', peer.b.adress = '' }":         "'adress' was unexpected",
		"port.a = { driver = 'wlan', peer.b = {}, framing = 'x' }": "is not one of",
		"route.r.from = 'a'":                                       "'to' is a required",
		route + "max_age = '10'":                                   "does not match",
		route + "match = [{ except = { idd = 1 } }]":               "'idd' was unexpected",
		route + "steps = [{ op = 'set_id', interval = '1s' }]":     "'interval' was unexpected",
		route + "steps = [{ op = 'setid' }]":                       "is not one of",
	} {
		texts, wanted = append(texts, text), append(wanted, want)
	}
	for i, fault := range validate(t, texts) {
		if !strings.Contains(fault, wanted[i]) {
			t.Errorf("%s\n got %s\nwant %s", texts[i], fault, wanted[i])
		}
	}
}

func TestKeysAreExplained(t *testing.T) {
	text, err := json.Marshal(made())
	for _, want := range []string{`"default":"3s","description":"A driver that`, `"description":"the card's slot"`, `"default":4096`} {
		if !bytes.Contains(text, []byte(want)) {
			t.Errorf("%s is missing (%v)", want, err)
		}
	}
}
