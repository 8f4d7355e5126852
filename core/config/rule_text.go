package config

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/fieldgw/fieldgw/sdk"
)

// Settings returns what a bridge or route selects and does, as lines of TOML for people
// to read. kind is "bridge" or "route". Any goroutine may call it.
func (c *Config) Settings(kind, rule string) (lines []string) {
	for _, s := range c.settings[kind+" "+rule] {
		lines = append(lines, s.key+" = "+inlineTOML(s.key, s.value))
	}
	return lines
}

type setting struct {
	key   string
	value any
}

// keepSettings must come after the tables were read, and asks only for keys that they know.
func (r *reader) keepSettings(bridges, routes []*sdk.Table) {
	r.settings = map[string][]setting{}
	keep := func(kind string, tables []*sdk.Table, keys ...string) {
		for _, t := range tables {
			name := kind + " " + t.Name()
			for _, key := range keys {
				if value := t.Value(key); value != nil {
					r.settings[name] = append(r.settings[name], setting{key, value})
				}
			}
		}
	}
	keep("bridge", bridges, "allow", "deny", "addressing", "steer_pdos", "learn", "max_age")
	keep("route", routes, "match", "exclusive", "steps", "priority", "max_age")
}

var hexadecimalKeys = []string{"id", "src", "dst", "mask"}

func inlineTOML(key string, value any) string {
	var parts []string
	switch value := value.(type) {
	case string:
		return fmt.Sprintf("%q", value)
	case int64:
		if value >= 0 && slices.Contains(hexadecimalKeys, key) {
			return fmt.Sprintf("0x%X", value)
		}
	case map[string]any:
		for _, key := range slices.Sorted(maps.Keys(value)) {
			at := len(parts)
			if key == "op" {
				at = 0
			}
			parts = slices.Insert(parts, at, key+" = "+inlineTOML(key, value[key]))
		}
		return "{ " + strings.Join(parts, ", ") + " }"
	case []map[string]any:
		for _, element := range value {
			parts = append(parts, inlineTOML(key, element))
		}
		return "[" + strings.Join(parts, ", ") + "]"
	case []any:
		for _, element := range value {
			parts = append(parts, inlineTOML(key, element))
		}
		return "[" + strings.Join(parts, ", ") + "]"
	}
	return fmt.Sprint(value)
}
