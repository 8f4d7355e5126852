package sim

import (
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/internal/text/suggest"
	"github.com/fieldgw/fieldgw/sdk"
)

// A scenario's values come in layers: the file that it extends, the file itself, its
// table [set], a point of its sweeps, and the caller's settings. A gateway's tables
// then lie over its config file. A problem is reported where its value was written.

// origin is a file that gave values.
type origin struct {
	file     string
	document *config.Document
}

// locate returns the line of a key, or of as much of its path as the file has, and
// how many tables deep that is.
func (o origin) locate(keys []string) (at config.Problem, depth int) {
	for table := o.document.Values; depth < len(keys) && table[keys[depth]] != nil; depth++ {
		table, _ = table[keys[depth]].(map[string]any)
	}
	there := o.document.With(nil, keys...)
	there.Errorf("", "")
	return there.Problems()[0], depth
}

// tree is decoded TOML that knows where its keys came from.
type tree struct {
	values   map[string]any
	origins  []origin // the uppermost first
	assigned []assignment
}

// assignment is a key that was set from elsewhere than its own table.
type assignment struct {
	path []string
	at   config.Problem // only its place
}

func (t *tree) clone() *tree {
	return &tree{values: merge(nil, t.values), origins: t.origins, assigned: slices.Clone(t.assigned)}
}

// merge returns a copy of below with the keys of above, in tables at any depth.
func merge(below, above map[string]any) map[string]any {
	merged := map[string]any{}
	for _, layer := range []map[string]any{below, above} {
		for key, value := range layer {
			if table, ok := value.(map[string]any); ok {
				under, _ := merged[key].(map[string]any)
				value = merge(under, table)
			}
			merged[key] = value
		}
	}
	return merged
}

// locate returns the place of a key, or of as much of its path as any layer has.
func (t *tree) locate(keys []string) config.Problem {
	for _, a := range slices.Backward(t.assigned) {
		if len(keys) >= len(a.path) && slices.Equal(keys[:len(a.path)], a.path) {
			return a.at
		}
	}
	at, _ := t.writer(keys).locate(keys)
	return at
}

// writer returns the file that has most of a key's path.
func (t *tree) writer(keys []string) (writer origin) {
	depth := -1
	for _, o := range t.origins {
		if _, found := o.locate(keys); found > depth {
			writer, depth = o, found
		}
	}
	return writer
}

func (t *tree) place(problems []sdk.Problem) (placed config.Problems) {
	for _, p := range problems {
		at := t.locate(p.Path)
		at.Message, at.Warning = p.String(), p.Warning
		placed = append(placed, at)
	}
	return placed
}

// assign sets every key that a dotted pattern names. A part with * or ? stands for
// the tables that are there; other parts are made if they are missing.
func (t *tree) assign(pattern string, value any, at config.Problem) error {
	parts := strings.Split(pattern, ".")
	if slices.Contains(parts, "") {
		return fmt.Errorf("%.80q is not a dotted key, as medium.bus.bitrate", pattern)
	}
	before := len(t.assigned)
	if err := t.assignBelow(t.values, nil, parts, value, at); err != nil {
		return fmt.Errorf("%.80q: %w", pattern, err)
	} else if len(t.assigned) == before {
		return fmt.Errorf("%.80q names no key of the scenario", pattern)
	}
	return nil
}

func (t *tree) assignBelow(table map[string]any, above, parts []string, value any, at config.Problem) error {
	if len(parts) == 1 {
		table[parts[0]] = merge(nil, map[string]any{"": value})[""]
		t.assigned = append(t.assigned, assignment{append(slices.Clone(above), parts[0]), at})
		return nil
	}
	names := slices.Sorted(maps.Keys(table))
	if wild := strings.ContainsAny(parts[0], "*?["); !wild && table[parts[0]] == nil {
		if len(above) == 1 && above[0] != "scenario" { // a misspelt name must not make a new flow or medium
			return fmt.Errorf("there is no %s %.80q%s", above[0], parts[0], suggest.Hint(parts[0], names))
		}
		table[parts[0]], names = map[string]any{}, parts[:1]
	}
	for _, name := range names {
		inner, isTable := table[name].(map[string]any)
		if matched, err := path.Match(parts[0], name); err != nil {
			return err
		} else if matched && isTable {
			if err := t.assignBelow(inner, append(slices.Clone(above), name), parts[1:], value, at); err != nil {
				return err
			}
		}
	}
	return nil
}

// flatten calls visit with the path to each value in a table, at any depth.
func flatten(t *sdk.Table, above []string, visit func(t *sdk.Table, keys []string)) {
	for _, key := range t.Keys() {
		keys := append(slices.Clone(above), key)
		if table, _ := t.Value(key).(map[string]any); len(table) > 0 {
			flatten(t.Table(key), keys, visit)
		} else {
			visit(t, keys)
		}
	}
}
