package glob

import (
	"regexp"
	"strings"
	"testing"
)

func FuzzMatchAgreesWithRegexp(f *testing.F) {
	for _, pattern := range []string{"*", "", "Engine.*", "*.Speed", "E*.*d", "Engine.Speed", "Engine", "*e*e*e*e", "a*a", "m.[1]/*"} {
		for _, name := range []string{"", "a", "Engine.Speed", "m.[1]/N"} {
			f.Add(pattern, name)
		}
	}
	f.Fuzz(func(t *testing.T, pattern, name string) {
		twin, err := regexp.Compile(`(?s)^` + strings.ReplaceAll(regexp.QuoteMeta(pattern), `\*`, ".*") + `$`)
		if err == nil && !strings.ContainsRune(pattern, '\uFFFD') && twin.MatchString(name) != Match(pattern, name) {
			t.Errorf("Match(%q, %q) is %v", pattern, name, Match(pattern, name))
		}
	})
}
