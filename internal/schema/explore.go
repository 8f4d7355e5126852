// Package schema makes a JSON Schema of the config from the code that checks it, so that the
// two cannot drift apart.
//
// A reader asks its sdk.Table for every key that it knows, or it could not report unknown
// ones. So the reader is given an empty table and watched, and then, one change at a time,
// each table and choice that it asked about, for as long as it asks for something new.
package schema

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/fieldgw/fieldgw/internal/schema/probe"
)

const (
	// anyName stands for a name that the user chooses.
	anyName = "NAME"
	anyText = "0"
	// selector is the key whose value decides which other keys its table has.
	selector = "op"
	maxPath  = 8
)

// node is what has been learned about one key.
type node struct {
	used     map[probe.Kind]bool
	accepted map[string]bool // JSON types that the reader took as they were
	choices  []string
	defaults map[any]bool
	negative bool

	keys     map[string]*node
	selected map[string]*node // by the selector's value
	closed   bool
	// The key is required if all trials that came to its table said so.
	visits, required int
	// The numbers of the last trials that did so.
	lastVisit, lastAsked, lastRequired int
}

func newNode() *node {
	return &node{used: map[probe.Kind]bool{}, accepted: map[string]bool{}, defaults: map[any]bool{}, keys: map[string]*node{}, selected: map[string]*node{}}
}

func entry(nodes map[string]*node, name string) *node {
	if nodes[name] == nil {
		nodes[name] = newNode()
	}
	return nodes[name]
}

// change sets one key of a trial's config.
type change struct {
	path  []string
	value any
}

type trial struct {
	values map[string]any
	last   change
	// choices are the changes on the way here that set no table.
	choices string
}

type attempt struct {
	key            *node
	value, choices string
}

// asked is a key that the reader used in a trial.
type asked struct {
	*node
	path []string
}

type explorer struct {
	root  *node
	count int
	tried map[attempt]bool

	// Of the trial that runs:
	trial
	news    bool
	asked   []asked
	lastUse map[probe.Kind]*node // of the key that was changed last
}

func explore(read func(values map[string]any)) *node {
	e := &explorer{root: newNode(), tried: map[attempt]bool{}}
	for queue := []trial{{values: newTable()}}; len(queue) > 0; queue = queue[1:] {
		e.trial, e.news, e.asked, e.lastUse = queue[0], false, nil, map[probe.Kind]*node{}
		e.count++
		values := maps.Clone(e.values)
		values[probe.Key] = probe.Watcher(e.watch)
		read(values)
		if n := e.lastUse[probe.Raw]; n != nil && e.lastUse[probe.Mismatch] == nil {
			n.accepted[jsonType(e.last.value)] = true
		}
		if e.news {
			queue = append(queue, e.followUps()...)
		}
	}
	return e.root
}

// newTable has a key that no reader knows, to show whether unknown keys are refused there.
func newTable() map[string]any { return map[string]any{probe.Key: true} }

func (e *explorer) watch(path []string, key string, use probe.Use) {
	if slices.Contains(path, probe.Key) {
		return
	}
	table, values := e.root, e.values
	for i := 0; ; i++ {
		if choice, ok := values[selector].(string); ok {
			table = entry(table.selected, choice)
		}
		if i == len(path) {
			break
		}
		table = entry(table.keys, path[i])
		values, _ = values[path[i]].(map[string]any)
	}
	if key == probe.Key {
		table.closed = table.closed || use.Kind == probe.Unknown
		if use.Kind <= probe.Table { // the reader takes any name here
			e.news = table.learn(probe.Use{Kind: probe.Named}) || e.news
		}
		return
	} else if use.Kind == probe.Unknown {
		return
	}
	if table.lastVisit != e.count {
		table.lastVisit = e.count
		table.visits++
	}
	n, path := entry(table.keys, key), append(slices.Clone(path), key)
	if news := n.learn(use); slices.Equal(path, e.last.path) {
		e.lastUse[use.Kind] = n
		e.news = e.news || news && use.Kind == probe.Enum
	} else {
		e.news = e.news || news
	}
	if n.lastAsked != e.count {
		n.lastAsked, e.asked = e.count, append(e.asked, asked{n, path})
	}
	if use.Kind == probe.Required && n.lastRequired != e.count {
		n.lastRequired = e.count
		n.required++
	}
}

func (n *node) learn(use probe.Use) (news bool) {
	news = len(n.used) == 0 || !n.used[use.Kind] && use.Kind <= probe.List
	n.used[use.Kind], n.negative = true, n.negative || use.Low < 0
	if use.Kind == probe.Enum && (len(use.Choices) == 0 || slices.Contains(use.Choices, anyText) || slices.Contains(use.Choices, anyName)) {
		n.used[probe.String] = true // the choices come from elsewhere in the config
	}
	for _, choice := range use.Choices {
		if !slices.Contains(n.choices, choice) {
			n.choices, news = append(n.choices, choice), true
		}
	}
	if use.Kind < probe.ID {
		n.defaults[use.Default] = true
	}
	return news
}

func (n *node) worthTrying(key string) (values []any) {
	for _, choice := range n.choices {
		values = append(values, choice)
	}
	typed := false
	for kind := range probe.Named + 1 {
		typed = typed || n.used[kind]
	}
	switch {
	case n.used[probe.Named]:
		return []any{map[string]any{anyName: newTable()}}
	case n.used[probe.Raw] || !typed:
		return append(values, anyText, int64(1), 0.5, true, false, []any{}, newTable())
	case n.used[probe.Table]:
		return append(values, newTable())
	case n.used[probe.Bool]:
		return append(values, true, false)
	case key == "bus": // a text, as vendors add buses
		return append(values, "can", "profibus")
	case n.used[probe.Present] && values == nil:
		return []any{int64(1)}
	}
	return values
}

// followUps tries all changes in and below the table that was changed last, and the choices
// above it, which may decide what it holds.
func (e *explorer) followUps() (trials []trial) {
	here := e.last.path
	if _, isTable := e.last.value.(map[string]any); !isTable {
		here = here[:max(len(here)-1, 0)]
	}
	for _, a := range e.asked {
		above, key := a.path[:len(a.path)-1], a.path[len(a.path)-1]
		within := hasPrefix(above, here) || a.used[probe.Named] && slices.Equal(a.path, here)
		if !within && (len(a.choices) == 0 || key == selector || !hasPrefix(here, above)) || len(a.path) > maxPath || repeats(a.path) {
			continue
		}
		for _, value := range a.worthTrying(key) {
			try := attempt{a.node, fmt.Sprintf("%#v", value), e.choices}
			if !within {
				try.choices += fmt.Sprint(here)
			}
			if e.tried[try] {
				continue
			}
			e.tried[try] = true
			next := trial{with(e.values, a.path, value), change{a.path, value}, e.choices}
			if _, isTable := value.(map[string]any); !isTable {
				next.choices += fmt.Sprint(a.path, value)
			}
			trials = append(trials, next)
		}
	}
	return trials
}

func hasPrefix(path, prefix []string) bool {
	return len(path) >= len(prefix) && slices.Equal(path[:len(prefix)], prefix)
}

// repeats ends a table that may hold its like, as a match does under except.
func repeats(path []string) bool {
	last := len(path) - 1
	return path[last] != anyName && slices.Contains(path[:last], path[last]) || strings.HasPrefix(path[last], "[")
}

// with returns a copy of values that has one more key.
func with(values map[string]any, path []string, value any) map[string]any {
	changed := maps.Clone(values)
	if changed == nil {
		changed = newTable()
	}
	if len(path) > 1 {
		inner, _ := values[path[0]].(map[string]any)
		value = with(inner, path[1:], value)
	}
	changed[path[0]] = value
	return changed
}

func jsonType(value any) string {
	switch value.(type) {
	case string:
		return "string"
	case int64:
		return "integer"
	case float64:
		return "number"
	case bool:
		return "boolean"
	case []any:
		return "array"
	}
	return "object"
}
