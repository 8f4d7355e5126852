package configs_test

import (
	"os"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/drivers"
)

// A running gateway reads its config again on reload, so no mistake in it may end in a panic.
func TestEachMistypedWordOfASampleIsReportedOrHarmless(t *testing.T) {
	samples, _ := filepath.Glob("*/*.toml")
	word, refused := regexp.MustCompile(`(?m)#.*|"[^"\n]*"|\w+ *=|^\[.*\]`), 0
	for _, path := range samples {
		content, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		} else if filepath.Dir(path) == "scenarios" {
			continue
		}
		text := string(content)
		for _, at := range word.FindAllStringIndex(text, -1) {
			if text[at[0]] == '#' {
				continue
			}
			mistyped := text[:at[0]+1] + "q" + text[at[0]+1:]
			func() {
				defer func() {
					if cause := recover(); cause != nil {
						t.Errorf("%s with %s: %v", path, mistyped[at[0]:at[1]+1], cause)
					}
				}()
				if _, err := config.Parse(path, []byte(mistyped), config.Builtin(drivers.Builtin())); err != nil {
					refused++
				}
			}()
		}
	}
	if refused < 1000 {
		t.Errorf("only %d mistakes were reported", refused)
	}
}
