package schema

import (
	"errors"
	"io/fs"
	"maps"
	"math"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/internal/schema/probe"
	"github.com/fieldgw/fieldgw/sdk"
)

type object = map[string]any

// nowhere is the folder of the trials, in which no reader finds a file.
const nowhere = "/dev/null"

const durationPattern = `^ *(0|[+-]?([0-9. ]+(ns|us|µs|μs|ms|s|m|h) *)+)$`

// New returns the schema, in draft 7. A driver without Configure is a plugin, whose options are
// taken from its description. The tables in the manual's pages explain the core's keys.
func New(drivers []sdk.Driver, manual fs.FS) map[string]any {
	r := renderer{help: readHelp(manual)}
	core := exploreCore()
	port := core.keys["port"].keys[anyName]
	var names []string
	var cases []any
	for _, d := range drivers {
		names = append(names, d.Name)
		cases = append(cases, when("driver", d.Name, r.driver(d, port)))
	}
	schema := r.render(core)
	ports := at(schema, "port", anyName)
	ports["allOf"] = cases
	at(ports, "driver")["enum"] = names
	schema["$schema"], schema["title"] = "http://json-schema.org/draft-07/schema#", "fieldgw config"
	return schema
}

type noDrivers struct{}

func (noDrivers) Check(config.Plugins, string, sdk.PortSpec) (*sdk.Setup, error) {
	return nil, errors.ErrUnsupported
}

func exploreCore() *node {
	empty, _ := config.ParseDocument(nowhere+"/config", nil) // an empty text is TOML
	return explore(func(values map[string]any) { _, _ = config.Read(empty.With(values), noDrivers{}) })
}

func when(key, value string, then object) object {
	return object{"if": object{"properties": object{key: object{"const": value}}, "required": []string{key}}, "then": then}
}

// at returns the schema of a key, and makes it if it is missing.
func at(schema object, path ...string) object {
	for _, key := range path {
		holder := schema
		if key == anyName {
			key = "additionalProperties"
		} else if holder, _ = schema["properties"].(object); holder == nil {
			holder = object{}
			schema["properties"] = holder
		}
		if schema, _ = holder[key].(object); schema == nil {
			schema = object{}
			holder[key] = schema
		}
	}
	return schema
}

type renderer struct{ help helpTables }

var pluginTypes = map[string]string{"integer": "integer", "boolean": "boolean", "string": "string", "path": "string", "duration": "string"}

// driver returns the schema of a port with that driver. common has the keys that the core reads.
func (r renderer) driver(d sdk.Driver, common *node) object {
	schema := object{}
	if d.Configure != nil {
		schema = r.render(explore(func(values map[string]any) {
			d.Check(sdk.PortSpec{Gateway: "gateway", Port: "port", Dir: nowhere, Options: values})
		}))
	}
	for key := range common.keys {
		at(schema, key)
	}
	for _, option := range d.Options {
		path := strings.Split(option.Name, ".")
		key := at(schema, path...)
		if option.Type == "array" { // what it holds may depend on a file, which no trial has
			delete(key, "anyOf")
		}
		if key["description"] = option.Help; d.Configure != nil {
			continue
		}
		if kind := pluginTypes[option.Type]; kind != "" {
			key["type"] = kind
		}
		if option.Required && len(path) == 1 {
			required, _ := schema["required"].([]string)
			schema["required"] = append(required, option.Name)
		}
	}
	schema["description"] = d.Summary
	return schema
}

var jsonTypes = map[probe.Kind][]string{
	probe.String: {"string"}, probe.Enum: {"string"}, probe.Duration: {"string"}, probe.Bool: {"boolean"},
	probe.Int: {"integer"}, probe.Float: {"number"}, probe.ID: {"integer", "string"}, probe.Bytes: {"string", "array"},
	probe.Table: {"object"}, probe.Named: {"object"},
}

func (r renderer) render(n *node) object {
	schema, types := object{}, map[string]bool{}
	var kinds []probe.Kind
	for kind, names := range jsonTypes {
		if n.used[kind] {
			kinds = append(kinds, kind)
			for _, name := range names {
				types[name] = true
			}
		}
	}
	if len(types) > 0 { // or else the reader looks at the value itself
		for name := range n.accepted {
			types[name] = true
		}
		if n.used[probe.List] {
			delete(types, "array")
		}
		schema["type"] = slices.Sorted(maps.Keys(types))
	}
	if len(kinds) == 1 && len(types) == 1 {
		n.narrow(schema, kinds[0])
	}
	if n.used[probe.Named] {
		schema["additionalProperties"] = r.render(entry(n.keys, anyName))
	} else {
		r.renderKeys(schema, n)
	}
	if n.used[probe.List] && len(types) > 0 {
		return object{"anyOf": []any{schema, object{"type": "array", "items": schema}}}
	}
	return schema
}

// narrow adds what is known of a key that has one kind of value. It gives no upper limits,
// as many depend on other keys.
func (n *node) narrow(schema object, kind probe.Kind) {
	switch {
	case kind == probe.Enum:
		schema["enum"] = n.choices
	case kind == probe.Duration:
		schema["pattern"] = durationPattern
	case kind == probe.Int && !n.negative:
		schema["minimum"] = 0
	}
	for fallback := range n.defaults {
		number, _ := fallback.(int)
		if len(n.defaults) > 1 || fallback == nil || number < 0 || n.used[probe.Required] || reflect.ValueOf(fallback).IsZero() && kind != probe.Bool {
			break
		} else if duration, ok := fallback.(time.Duration); ok {
			fallback = duration.String()
		}
		if x, _ := fallback.(float64); !n.used[probe.Present] && !math.IsInf(x, 0) { // or else a missing key may mean something else
			schema["default"] = fallback
		}
	}
}

func (r renderer) renderKeys(schema object, n *node) {
	names, properties := slices.Sorted(maps.Keys(n.keys)), object{}
	help := r.help.about(names)
	var required []string
	for _, name := range names {
		key := r.render(n.keys[name])
		if properties[name] = key; help[name] != "" {
			key["description"] = help[name]
		}
		if n.keys[name].required == n.visits && n.visits > 0 {
			required = append(required, name)
		}
	}
	if len(names) > 0 {
		schema["properties"] = properties
	}
	if required != nil {
		schema["required"] = required
	}
	var cases []any
	for _, choice := range slices.Sorted(maps.Keys(n.selected)) {
		if choice != anyText {
			cases = append(cases, when(selector, choice, r.render(n.selected[choice])))
		}
	}
	if cases != nil {
		schema["allOf"] = cases
	} else if n.closed && len(names) > 0 {
		schema["additionalProperties"] = false
	}
}
