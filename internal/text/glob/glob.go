// Package glob matches names against patterns in which * stands for any text.
// path.Match would not do: a signal's name may hold slashes and brackets.
package glob

import (
	"slices"
	"strings"
)

// Match reports whether the whole name fits the pattern.
func Match(pattern, name string) bool {
	part, pattern, more := strings.Cut(pattern, "*")
	name, ok := strings.CutPrefix(name, part)
	if !ok || !more {
		return ok && name == ""
	}
	for {
		if part, pattern, more = strings.Cut(pattern, "*"); !more {
			return strings.HasSuffix(name, part)
		}
		if _, name, ok = strings.Cut(name, part); !ok {
			return false
		}
	}
}

// Any reports whether the name fits one of the patterns.
func Any(patterns []string, name string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool { return Match(pattern, name) })
}
