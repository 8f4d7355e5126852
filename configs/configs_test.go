package configs_test

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/drivers"
	"github.com/fieldgw/fieldgw/formats/keyfile"
)

var (
	tomlBlock  = regexp.MustCompile("(?ms)^```toml\n(.*?)^```")
	portTable  = regexp.MustCompile(`(?m)^\[port[.\]]`)
	secretFile = regexp.MustCompile(`(?m)^[^#\n]*\b(?:key|token)_file\s*=\s*"([^"]+)"`)
	pluginName = regexp.MustCompile(`driver\s*=\s*"(slcan|fipcard|fiplib)"`)
)

// check reads a config as if it stood at path, with its keys made elsewhere.
func check(t *testing.T, path, text string) {
	for _, secret := range secretFile.FindAllStringSubmatch(text, -1) {
		made := filepath.Join(t.TempDir(), "key")
		if err := keyfile.Create(made); err != nil {
			t.Fatal(err)
		}
		text = strings.ReplaceAll(text, `"`+secret[1]+`"`, `"`+made+`"`)
	}
	if _, err := config.Parse(path, []byte(text), config.Builtin(drivers.Builtin())); err != nil {
		t.Errorf("%v\nin:\n%.300s", err, text)
	}
}

func TestEveryConfigInTheProjectPassesCheck(t *testing.T) {
	checked := 0
	err := filepath.WalkDir("..", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Name() == "testdata" {
			return fs.SkipDir
		}
		extension := filepath.Ext(path)
		if err != nil || (extension != ".toml" && extension != ".md") || entry.IsDir() {
			return err
		}
		content, err := os.ReadFile(path)
		texts := [][]string{{"", string(content)}}
		if extension == ".md" {
			texts = tomlBlock.FindAllStringSubmatch(string(content), -1)
		}
		for _, text := range texts {
			// The examples' own tests run the configs that need their plugins.
			if portTable.MatchString(text[1]) && !pluginName.MatchString(text[1]) {
				check(t, path, text[1])
				checked++
			}
		}
		return err
	})
	if err != nil || checked < 20 {
		t.Errorf("only %d configs were found (%v)", checked, err)
	}
}
