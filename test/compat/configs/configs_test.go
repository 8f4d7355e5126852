package configs

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/replay"
	"github.com/fieldgw/fieldgw/drivers"
	"github.com/fieldgw/fieldgw/formats/candump"
	"github.com/fieldgw/fieldgw/sim"
)

var (
	builtin = config.Builtin(drivers.Builtin())
	keyName = regexp.MustCompile(`(?m)^[^#\n]*\bkey_file\s*=\s*"([^"]+)"`)
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// thaw works in a copy of the frozen files, where keys can be put beside the configs.
func thaw(t *testing.T) {
	folder := t.TempDir()
	if err := os.CopyFS(folder, os.DirFS("testdata/v1")); err != nil {
		t.Fatal(err)
	}
	t.Chdir(folder)
}

func TestVersion1ConfigsOpen(t *testing.T) {
	keys := must(os.ReadFile("../link/testdata/v1-keys.txt"))
	thaw(t)
	opened := 0
	for _, path := range append(must(filepath.Glob("*/*.toml")), "packaged.toml") {
		if filepath.Dir(path) == "scenarios" {
			continue
		}
		for _, name := range keyName.FindAllSubmatch(must(os.ReadFile(path)), -1) {
			if err := os.WriteFile(filepath.Join(filepath.Dir(path), string(name[1])), keys, 0o600); err != nil {
				t.Fatal(err)
			}
		}
		if _, err := config.Load(path, builtin); err != nil {
			t.Error(err)
		}
		opened++
	}
	if opened != 29 {
		t.Errorf("%d configs were opened", opened)
	}
}

func TestVersion1ScenariosRun(t *testing.T) {
	thaw(t)
	paths := must(filepath.Glob("scenarios/*.toml"))
	if len(paths) != 21 {
		t.Errorf("%d scenarios were found", len(paths))
	}
	for _, path := range paths {
		scenario, err := sim.Load(path, builtin, "scenario.duration=20ms", "scenario.warm_up=350ms", "scenario.drain=100ms")
		if err != nil {
			t.Error(err)
			continue
		}
		for _, run := range must(scenario.Run(t.Context(), sim.Options{})).Runs {
			if !run.Passed() {
				t.Errorf("%s at %v: %+v", path, run.Point, run.Checks)
			}
		}
	}
}

func TestVersion1RulesGiveTheSameFrames(t *testing.T) {
	thaw(t)
	log := candump.NewReader("drive.txt", strings.NewReader(string(must(os.ReadFile("signals/drive.txt")))))
	options := replay.Options{Ports: []string{"vehicle"}, After: time.Second}
	var got strings.Builder
	must(replay.Run(t.Context(), must(config.Load("signals/bench.toml", builtin)), log, options, &got))
	if want := string(must(os.ReadFile("signals/replayed.txt"))); got.String() != want {
		t.Errorf("got\n%swant\n%s", &got, want)
	}
}
