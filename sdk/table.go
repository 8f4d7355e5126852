package sdk

import (
	"crypto/sha256"
	"fmt"
	"hash"
	"maps"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/fieldgw/fieldgw/internal/schema/probe"
	"github.com/fieldgw/fieldgw/internal/text/suggest"
)

// Problem is one thing that is wrong with a config.
type Problem struct {
	// Path leads to the key, from the table that was checked. An array's element
	// is written "[0]". The core turns it into a line number.
	Path    []string `json:"path"`
	Message string   `json:"message"`
	Warning bool     `json:"warning,omitempty"`
}

// String returns the dotted path and the message.
func (p Problem) String() string {
	if len(p.Path) == 0 {
		return p.Message
	}
	return strings.ReplaceAll(strings.Join(p.Path, "."), ".[", "[") + ": " + p.Message
}

func anyError(problems []Problem) bool {
	return slices.ContainsFunc(problems, func(p Problem) bool { return !p.Warning })
}

// Table reads one table of a config. A getter that finds a bad value records a
// Problem and returns its default, so that all problems are found in one pass. A
// key that no getter asked for is reported as unknown.
type Table struct {
	file     *tableFile
	path     []string
	values   map[string]any
	items    []any // instead of values, in an array
	asked    []string
	children map[string]*Table
	errors   int
	parent   *Table
}

// tableFile is what all tables of one config share.
type tableFile struct {
	dir      string
	problems []Problem
	digest   hash.Hash
	// reported counts the errors and the warnings.
	reported map[bool]int
	watcher  probe.Watcher
}

// maxProblems is how many errors, and how many warnings, are kept.
const maxProblems = 1000

// NewTable reads values as TOML or JSON decoders give them. Relative paths start at dir.
func NewTable(values map[string]any, dir string) *Table {
	watcher, _ := values[probe.Key].(probe.Watcher)
	return &Table{file: &tableFile{dir: dir, digest: sha256.New(), reported: map[bool]int{}, watcher: watcher}, values: values}
}

// note tells `fieldgw schema` of a use of the key, and otherwise does nothing.
func (t *Table) note(key string, use probe.Use) {
	if t.file.watcher != nil {
		t.file.watcher(t.path, key, use)
	}
}

// Name returns the key under which the table stands.
func (t *Table) Name() string {
	if len(t.path) == 0 {
		return ""
	}
	return t.path[len(t.path)-1]
}

// Keys returns the keys that are present, sorted.
func (t *Table) Keys() []string {
	if t.items != nil {
		return slices.Sorted(slices.Values(elementKeys(len(t.items))))
	}
	return slices.Sorted(maps.Keys(t.values))
}

// Value returns the value as it was decoded, or nil, and marks the key as known.
func (t *Table) Value(key string) any { return t.ask(key, probe.Use{Kind: probe.Raw}) }

func (t *Table) ask(key string, use probe.Use) any {
	t.note(key, use)
	if t.items != nil {
		if i, err := strconv.Atoi(strings.Trim(key, "[]")); err == nil && i >= 0 && i < len(t.items) {
			return t.items[i]
		}
		return nil
	}
	if len(t.asked) > 64 || !slices.Contains(t.asked, key) { // Finish removes repeats from a long list
		t.asked = append(t.asked, key)
	}
	return t.values[key]
}

// Has reports whether the key is present, and marks it as known.
func (t *Table) Has(key string) bool { return t.ask(key, probe.Use{Kind: probe.Present}) != nil }

// Require reports each key that is missing, and returns whether all are there.
func (t *Table) Require(keys ...string) bool {
	complete := true
	for _, key := range keys {
		if t.ask(key, probe.Use{Kind: probe.Required}) == nil {
			t.reportMissing(key)
			complete = false
		}
	}
	return complete
}

// reportMissing looks for the key under a wrong spelling, as a reader may stop without
// it and never get to the unknown keys.
func (t *Table) reportMissing(key string) {
	const mostCompared, shortest = 100, 5
	near := ""
	if len(t.values) <= mostCompared {
		near = suggest.Closest(key, slices.DeleteFunc(t.Keys(), func(other string) bool { return slices.Contains(t.asked, other) }))
	}
	switch {
	case strings.EqualFold(near, key):
		t.asked = append(t.asked, near)
		t.Errorf(near, "unknown key; did you mean %q?", key)
	case near != "" && len(key) >= shortest:
		t.Errorf("", "the key %q is required; is %q a misspelling of it?", key, near)
	default:
		t.Errorf("", "the key %q is required", key)
	}
}

// IgnoreRest marks all keys as known. Use it when one mistake, such as an unknown
// role, leaves no way to tell which keys belong.
func (t *Table) IgnoreRest() { t.asked = append(t.asked, t.Keys()...) }

// Errorf records a problem with key, or with the table itself if key is "". The
// message should say what was found and what is allowed.
func (t *Table) Errorf(key, format string, args ...any) {
	t.report(key, fmt.Sprintf(format, args...), false)
	for above := t; above != nil; above = above.parent {
		above.errors++
	}
}

// Warnf is Errorf for something that does not keep the gateway from starting.
func (t *Table) Warnf(key, format string, args ...any) {
	t.report(key, fmt.Sprintf(format, args...), true)
}

func (t *Table) report(key, message string, warning bool) {
	if t.file.reported[warning]++; t.file.reported[warning] > maxProblems {
		return
	} else if t.file.reported[warning] == maxProblems {
		message += "; further problems are not listed"
	}
	path := slices.Clone(t.path)
	if key != "" {
		path = append(path, key)
	}
	t.file.problems = append(t.file.problems, Problem{Path: path, Message: message, Warning: warning})
}

// Failed reports whether an error was recorded in this table or below it.
func (t *Table) Failed() bool { return t.errors > 0 }

func (t *Table) child(key string, values map[string]any) *Table {
	if t.children[key] == nil {
		if t.children == nil {
			t.children = map[string]*Table{}
		}
		t.children[key] = &Table{file: t.file, path: append(slices.Clone(t.path), key), values: values, parent: t}
	}
	return t.children[key]
}

// Table returns the table under key; an empty one if there is none.
func (t *Table) Table(key string) *Table {
	value := t.ask(key, probe.Use{Kind: probe.Table})
	values, ok := value.(map[string]any)
	if value != nil && !ok && t.children[key] == nil {
		t.mismatch(key, value, "it must be a table")
	}
	return t.child(key, values)
}

// Named returns the tables [key.NAME], sorted by name. Names are checked with CheckName.
func (t *Table) Named(key string) []*Table {
	if first := elements(t.ask(key, probe.Use{Kind: probe.Named})); first != nil {
		t.Errorf(key, "found an array; give each entry a name of its own, as in [%s.NAME]", strings.Join(append(slices.Clone(t.path), key), "."))
		return nil
	}
	group := t.Table(key)
	var tables []*Table
	for _, name := range group.Keys() {
		value := group.ask(name, probe.Use{Kind: probe.Table})
		if _, ok := value.(map[string]any); !ok {
			group.Errorf(name, "found %s where a named table belongs, as in [%s.NAME]", describe(value), strings.Join(group.path, "."))
			continue
		}
		if err := CheckName(name); err != nil {
			group.Errorf(name, "%v", err)
		}
		tables = append(tables, group.Table(name))
	}
	return tables
}

// List returns an array as a table with the keys "[0]", "[1]" and so on, and those
// keys in order, so that every getter works on its elements. A single value counts
// as an array of one, and is then read from t itself.
func (t *Table) List(key string) (list *Table, keys []string) {
	value := t.ask(key, probe.Use{Kind: probe.List})
	items := elements(value)
	if value == nil {
		return t, nil
	} else if items == nil {
		return t, []string{key}
	}
	list = t.child(key, nil)
	list.items = items
	return list, elementKeys(len(items))
}

func elementKeys(count int) []string {
	keys := slices.Grow([]string(nil), count)
	for i := range count {
		keys = append(keys, "["+strconv.Itoa(i)+"]")
	}
	return keys
}

// Each reads every element of an array, or a single value, with get.
func Each[T any](t *Table, key string, get func(list *Table, key string) T) []T {
	list, keys := t.List(key)
	values := slices.Grow([]T(nil), len(keys))
	for _, key := range keys {
		values = append(values, get(list, key))
	}
	return values
}

// Tables returns the tables in an array, in order.
func (t *Table) Tables(key string) []*Table { return Each(t, key, (*Table).Table) }

// elements returns an array's elements, or nil if value is not an array.
func elements(value any) []any {
	switch array := value.(type) {
	case []any:
		if array == nil {
			return []any{}
		}
		return array
	case []map[string]any:
		items := make([]any, len(array))
		for i := range array {
			items[i] = array[i]
		}
		return items
	}
	return nil
}

// Finish reports the keys that nobody asked for, and returns all problems. The SDK
// calls it for a driver.
func (t *Table) Finish() []Problem {
	slices.Sort(t.asked)
	t.asked = slices.Compact(t.asked)
	keys := slices.Sorted(maps.Keys(t.values))
	if t.items != nil {
		keys = slices.Sorted(maps.Keys(t.children))
	}
	for _, key := range keys {
		if child := t.children[key]; child != nil {
			child.Finish()
		} else if _, known := slices.BinarySearch(t.asked, key); !known && t.file.reported[false] >= maxProblems {
			t.Errorf(key, "unknown key") // it is only counted
		} else if !known {
			t.note(key, probe.Use{Kind: probe.Unknown})
			t.Errorf(key, "unknown key%s", suggest.Hint(key, t.asked))
		}
	}
	return t.file.problems
}

// CheckName says why a text cannot name a gateway, port, peer or rule. Names stand
// in logs and in `port/peer`, so they hold no blanks, slashes or control characters.
func CheckName(name string) error {
	const maxLength = 64
	odd := func(r rune) bool {
		return !unicode.In(r, unicode.Letter, unicode.Digit, unicode.Mark) && !strings.ContainsRune("_-.", r)
	}
	if name == "" || len(name) > maxLength || strings.ContainsFunc(name, odd) {
		return fmt.Errorf("the name %.80q must be 1 to %d bytes of letters, digits, '_', '-' and '.'", name, maxLength)
	}
	return nil
}
