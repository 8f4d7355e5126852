package sim

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/BurntSushi/toml"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/sdk"
)

const maxExtends = 8

// Scenario is a checked scenario. It can be run any number of times.
type Scenario struct {
	// Warnings are the problems that do not keep it from running.
	Warnings config.Problems

	path     string
	drivers  config.Drivers
	base     *tree
	sweeps   []sweep
	settings []setting
	logs     sync.Map // of each logKey its tracks, so that a sweep reads a log once
}

// sweep is one [sweep.NAME]: at each of its steps, every key gets a value.
type sweep struct {
	name   string
	keys   []string
	steps  [][]any
	labels []string
	at     config.Problem
}

type setting struct {
	key   string
	value any
	at    config.Problem
}

// Load reads a scenario and checks it at every point of its sweeps. Each setting is
// KEY=VALUE and overrides the file. An error is a config.Problems.
func Load(path string, drivers config.Drivers, settings ...string) (*Scenario, error) {
	document, err := config.ReadDocument(path)
	if err != nil {
		return nil, err
	}
	return newScenario(origin{path, document}, drivers, settings)
}

// Parse is Load for a file's content.
func Parse(path string, content []byte, drivers config.Drivers, settings ...string) (*Scenario, error) {
	document, err := config.ParseDocument(path, content)
	if err != nil {
		return nil, err
	}
	return newScenario(origin{path, document}, drivers, settings)
}

func newScenario(file origin, drivers config.Drivers, settings []string) (*Scenario, error) {
	s := &Scenario{path: file.file, drivers: drivers}
	var problems config.Problems
	if s.base, problems = readLayers(file, 0); !problems.Failed() {
		problems = slices.Concat(s.readSettings(settings), s.readSweeps())
	}
	for point := 0; !problems.Failed() && point < s.points(); point++ {
		_, found := s.planAt(point)
		problems = append(problems, found...)
	}
	slices.SortStableFunc(problems, func(a, b config.Problem) int {
		return cmp.Or(cmp.Compare(a.File, b.File), cmp.Compare(a.Line, b.Line), cmp.Compare(a.Message, b.Message))
	})
	if s.Warnings = slices.Compact(problems); s.Warnings.Failed() {
		return nil, s.Warnings
	}
	return s, nil
}

// readLayers lays a file over the one that it extends, and applies its table [set].
func readLayers(file origin, depth int) (*tree, config.Problems) {
	own, t := file.document, &tree{}
	own.IgnoreRest()
	if name := own.String("extends", ""); name != "" {
		path := beside(file.file, name)
		if below, err := config.ReadDocument(path); err != nil {
			own.Errorf("extends", "%v", err)
		} else if depth == maxExtends {
			own.Errorf("extends", "files extend each other in a circle, or more than %d deep", maxExtends)
		} else if under, problems := readLayers(origin{path, below}, depth+1); problems.Failed() {
			return nil, problems
		} else {
			t = under
		}
	}
	if own.Failed() {
		return nil, own.Problems()
	}
	t.values, t.origins = merge(t.values, own.Values), slices.Insert(t.origins, 0, file)
	delete(t.values, "extends")
	delete(t.values, "set")
	t.assigned = slices.DeleteFunc(t.assigned, func(a assignment) bool {
		_, found := file.locate(a.path)
		return found == len(a.path)
	})
	settings := file.settings()
	return t, t.applyAll(settings, own.Problems())
}

// settings returns the table [set], in the order of its lines.
func (o origin) settings() (settings []setting) {
	flatten(o.document.Table.Table("set"), nil, func(table *sdk.Table, keys []string) {
		at, _ := o.locate(append([]string{"set"}, keys...))
		settings = append(settings, setting{strings.Join(keys, "."), table.Value(keys[len(keys)-1]), at})
	})
	slices.SortStableFunc(settings, func(a, b setting) int { return a.at.Line - b.at.Line })
	return settings
}

// applyAll assigns the settings in order, and adds to problems those that it cannot.
func (t *tree) applyAll(settings []setting, problems config.Problems) config.Problems {
	for _, set := range settings {
		if err := t.assign(set.key, set.value, set.at); err != nil {
			set.at.Message = err.Error()
			problems = append(problems, set.at)
		}
	}
	return problems
}

// beside returns the path of a file that another file names.
func beside(file, name string) string {
	if filepath.IsAbs(name) {
		return name
	}
	return filepath.Join(filepath.Dir(file), name)
}

// readSettings applies those that change a sweep, and keeps the rest for each point.
func (s *Scenario) readSettings(settings []string) (problems config.Problems) {
	for _, text := range settings {
		key, literal, found := strings.Cut(text, "=")
		set := setting{key: strings.TrimSpace(key), value: strings.TrimSpace(literal), at: config.Problem{File: "--set " + text}}
		// What is no TOML value is text, as 10s. In brackets, 123#00 is not a number and a comment.
		var decoded map[string]any
		_, _ = toml.Decode("v = ["+literal+"]", &decoded)
		if list, _ := decoded["v"].([]any); len(list) == 1 {
			set.value = list[0]
		}
		err := errors.New("write KEY=VALUE, as scenario.duration=10s")
		if found && strings.HasPrefix(set.key, "sweep.") {
			err = s.base.assign(set.key, set.value, set.at)
		} else if found {
			s.settings, err = append(s.settings, set), nil
		}
		if err != nil {
			problems = append(problems, config.Problem{File: set.at.File, Message: err.Error()})
		}
	}
	return problems
}

func (s *Scenario) readSweeps() config.Problems {
	root := sdk.NewTable(s.base.values, "")
	root.IgnoreRest()
	for _, t := range root.Named("sweep") {
		w := readSweep(t)
		w.at = s.base.locate([]string{"sweep", w.name, "values"})
		if s.sweeps = append(s.sweeps, w); s.points() > maxPoints {
			t.Errorf("values", "the sweeps have more than the limit of %d points together", maxPoints)
			s.sweeps = nil
		}
	}
	// The longest sweep varies fastest, and is the one that plots run along.
	slices.SortStableFunc(s.sweeps, func(a, b sweep) int { return len(a.steps) - len(b.steps) })
	problems := s.base.place(root.Finish())
	delete(s.base.values, "sweep")
	return problems
}

func readSweep(t *sdk.Table) sweep {
	w := sweep{name: t.Name(), keys: t.Strings("set")}
	list, keys := t.List("values")
	if t.Require("set", "values") && (len(keys) == 0 || len(w.keys) == 0) {
		t.Errorf("", "a sweep needs at least one key in set, and one value in values")
	}
	for _, key := range keys {
		step, isRow := list.Value(key).([]any)
		if !isRow || len(w.keys) == 1 {
			step = slices.Repeat([]any{list.Value(key)}, max(len(w.keys), 1))
		} else if len(step) != len(w.keys) || len(step) == 0 {
			list.Errorf(key, "found %d values for the %d keys in set; give one for each, or one for all", len(step), len(w.keys))
			continue
		}
		w.steps, w.labels = append(w.steps, step), append(w.labels, fmt.Sprint(step[0]))
	}
	if labels := t.Strings("labels"); len(labels) == len(w.steps) {
		w.labels = labels
	} else if t.Has("labels") && !t.Failed() {
		t.Errorf("labels", "found %d labels for %d values", len(labels), len(w.steps))
	}
	return w
}

func (s *Scenario) points() int {
	points := 1
	for _, w := range s.sweeps {
		points *= len(w.steps)
	}
	return points
}

// stepsAt returns each sweep's step at a point.
func (s *Scenario) stepsAt(point int) []int {
	steps := make([]int, len(s.sweeps))
	for i, w := range slices.Backward(s.sweeps) {
		steps[i], point = point%len(w.steps), point/len(w.steps)
	}
	return steps
}

func (s *Scenario) planAt(point int) (*plan, config.Problems) {
	var settings []setting
	for i, step := range s.stepsAt(point) {
		w := s.sweeps[i]
		for k, key := range w.keys {
			settings = append(settings, setting{key, w.steps[step][k], w.at})
		}
	}
	t := s.base.clone()
	if problems := t.applyAll(append(settings, s.settings...), nil); problems.Failed() {
		return nil, problems
	}
	return s.readPlan(t)
}
