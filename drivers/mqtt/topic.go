package mqtt

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// maxText bounds a topic's pattern, so that the longest names still give a topic that MQTT allows.
const maxText = 512

// unfit reports whether a broker may close the connection over a character (MQTT 3.1.1, 1.5.3).
func unfit(r rune) bool {
	return r == utf8.RuneError || unicode.IsControl(r) || unicode.Is(unicode.Noncharacter_Code_Point, r)
}

// escape makes a name one level of a topic, by writing the bytes of what has a meaning there as %2F.
func escape(name string) string {
	var level []byte
	for rest := name; rest != ""; {
		r, size := utf8.DecodeRuneInString(rest)
		if unfit(r) || strings.ContainsRune("/+#%", r) || r == '$' && rest == name {
			for _, b := range []byte(rest[:size]) {
				level = fmt.Appendf(level, "%%%02X", b)
			}
		} else {
			level = append(level, rest[:size]...)
		}
		rest = rest[size:]
	}
	return string(level)
}

func (p *plan) fill(pattern string, name frame.ValueName) string {
	return strings.NewReplacer("{gateway}", escape(p.gateway), "{message}", escape(name.Message), "{signal}", escape(name.Name)).Replace(pattern)
}

func readTopic(t *sdk.Table, key, fallback string) string {
	pattern := t.String(key, fallback)
	switch rest := (&plan{}).fill(pattern, frame.ValueName{}); {
	case pattern == fallback:
	case pattern == "" || len(pattern) > maxText || strings.ContainsFunc(pattern, unfit):
		t.Errorf(key, "a topic must be one line of 1 to %d bytes", maxText)
	case strings.ContainsAny(pattern, "+#"):
		t.Errorf(key, "+ and # stand for many topics, and this must be one")
	case strings.ContainsAny(rest, "{}"):
		t.Errorf(key, "only {gateway}, {message} and {signal} can be filled in")
	default:
		return pattern
	}
	return fallback
}
