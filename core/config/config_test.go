package config_test

import (
	"errors"
	"fmt"
	"reflect"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/internal/fake"
)

const ports = `[gateway]
name = "hall"
[port]
a     = { driver = "field" }
b     = { driver = "field" }
dp    = { driver = "field", bus = "profibus" }
ear   = { driver = "field", listen_only = true }
radio = { driver = "link", peers = ["crane", "cart"] }
`

func parse(text string) (*config.Config, config.Problems) {
	c, err := config.Parse("plant.toml", []byte(text), config.Builtin(fake.Drivers()))
	problems, _ := errors.AsType[config.Problems](err)
	return c, problems
}

// Each line that ends in a comment must get a problem with those words, and no other line any.
func TestEveryProblemIsReportedAtOnceOnItsLine(t *testing.T) {
	text := ports + `
[port.c]
driver = "feild"        # did you mean "field"
[port.d]
driver = "field"
max_paylod = 4          # did you mean "max_payload"
[port.e]                # "driver" is required

[web]
listen = "0.0.0.0:8480" # token_file is required
[plugin.x]
sha256 = "abc"          # 64 hexadecimal digits

[bridge.mixed]
ports = ["a", "dp"]     # does not translate
[bridge.alone]
ports = "a"             # at least two
[bridge.hub]
ports = "radio"         # relay = true
[bridge.plant]
ports = [
  "a",
  "radio/krane",        # did you mean "crane"
  "b/x",                # has no peers
  "c",
  "a",                  # twice
]
max_age = 200           # with a unit
[bridge.places]
ports = ["a", "radio"]
static.one = { port = "radio", id = 1 }        # one place
static.two = { port = "b", id = 1 }            # not in this bridge
static.three = { port = "a", address = 1 }     # only with addressing
static.four = { port = "a", id = "0x0-0x1FFFF" } # limit of 65536
static.x = { port = "a", id = 5 }
static.y = { port = "radio/cart", id = 5 }     # already placed at a

[route.speed]
from = "aa"             # did you mean "a"
to   = "ear"            # only listens
[route.ids]
from = "a"
to   = "b"
match.id = [
  0x123,
  "123",                # ambiguous
  0x20000000,           # 0x1FFFFFFF
]
[[route.ids.steps]]
op = "set_id"
id = "oops"             # not an identifier
[[route.ids.steps]]
op = "set_id"
id = 0x100
[route.addressed]
from = "a"
to = "b"
match = { src = 3 }     # no src or dst

[bridge.shut]
ports = ["a", "b"]
allow = []              # warning: bridge.shut.allow: an empty list matches nothing
[bridge.closed]
ports = ["a", "b"]
deny = {}               # stands for every frame

[notify.stop]
peer = "crane"
to = "dp"
on_lost = ["010#00"]    # dp is a profibus port
[brige.typo]            # did you mean "bridge"
`
	_, problems := parse(text)
	byLine := map[int]string{}
	for _, p := range problems {
		byLine[p.Line] += p.String()
	}
	for i, line := range strings.Split(text, "\n") {
		_, want, expected := strings.Cut(line, " # ")
		if got := byLine[i+1]; expected != (got != "") || !strings.Contains(got, want) || (expected && !strings.HasPrefix(got, fmt.Sprintf("plant.toml:%d: ", i+1))) {
			t.Errorf("line %d, %s\n\tgot %q", i+1, line, got)
		}
	}
}

func TestFilesThatCannotBeRead(t *testing.T) {
	for text, want := range map[string]string{
		"":                                      "plant.toml:1: there is no port",
		ports + "[port.a]\n":                    "plant.toml:9: ",
		ports + "x = “a”\n":                     "typographic quotes",
		ports + "[[route]]\nfrom = 'a'\n":       "plant.toml:9: route: found an array; give each entry a name",
		"\na = " + strings.Repeat("[", 100_000): "nested deeper",
		"\n" + strings.Repeat("a.", 100_000) + "a=1":                     "plant.toml:2: tables and arrays are nested deeper",
		strings.Repeat("#", config.MaxFileSize+1):                        "larger than the limit",
		ports + "[notify.n]\npeer = 'krane'\nto = 'a'\non_lost = '001#'": `did you mean "crane"`,
		"[port.r]\ndriver = 'link'\npeers = 'x'":                         "set name in [gateway]",
		"[port.\"a\\u001b[2J\"]\ndriver = 'field'":                       `port.a\x1b[2J`,
	} {
		if _, problems := parse(text); !strings.Contains(problems.Error(), want) {
			t.Errorf("%.60q: got %.200q, want %q", text, problems.Error(), want)
		}
	}
}

func TestAConfigAsWindowsSavesIt(t *testing.T) {
	text := ports + "# Kühlung\n[bridge.plant]\nports = ['a', 'radio']\nmax_age = '200ms'\n"
	for ending, line := range map[string]int{"": 0, "oops = 1\n": 13} {
		crlf := strings.ReplaceAll(text+ending, "\n", "\r\n")
		little, big := "\xFF\xFE", "\xFE\xFF"
		for _, unit := range utf16.Encode([]rune(crlf)) {
			little, big = little+string([]byte{byte(unit), byte(unit >> 8)}), big+string([]byte{byte(unit >> 8), byte(unit)})
		}
		for name, saved := range map[string]string{"CRLF": crlf, "BOM": "\uFEFF" + crlf, "UTF-16LE": little, "UTF-16BE": big, "Latin-1": strings.ReplaceAll(crlf, "ü", "\xFC")} {
			c, problems := parse(saved)
			if line > 0 {
				if len(problems) != 1 || problems[0].Line != line {
					t.Errorf("%s: problems %v, want one on line %d", name, problems, line)
				}
			} else if c == nil || c.Bridges[0].MaxAge != 200*time.Millisecond || !reflect.DeepEqual(c.Bridges[0].Members, []config.Endpoint{{0, 0}, {4, 1}, {4, 2}}) {
				t.Errorf("%s: %+v, %v", name, c, problems)
			}
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(ports + "[bridge.x]\nports = ['a', 'radio']\nstatic.y = { port = 'a', id = '0x1-0x4' }\n")
	f.Add(ports + "[route.x]\nfrom = 'a'\nto = 'b'\n[[route.x.steps]]\nop = 'set_id'\nid = 1\n[notify.n]\npeer = 'cart'\nto = 'a'\non_lost = '001#'\n")
	f.Fuzz(func(t *testing.T, text string) {
		if strings.Contains(text, "file") {
			t.Skip("it would read files")
		}
		if c, problems := parse(text); (c == nil) != problems.Failed() {
			t.Errorf("config %v with problems %v", c, problems)
		}
	})
}

func BenchmarkParse(b *testing.B) {
	for _, routes := range []int{1000, 10_000} {
		var text strings.Builder
		for i := range routes {
			fmt.Fprintf(&text, "[route.r%d]\nfrom = 'a'\nto = 'b'\nmatch = { id = %d }\nsteps = [{ op = 'set_id', id = 1 }]\n", i, i)
		}
		b.Run(fmt.Sprintf("routes=%d", routes), func(b *testing.B) {
			for b.Loop() {
				if c, problems := parse(ports + text.String()); c == nil {
					b.Fatal(problems)
				}
			}
		})
	}
}

func TestARuleWithOneOfTwoRedundantLinksGetsAWarning(t *testing.T) {
	const redundant = ports + "cable = { driver = 'link', peers = 'crane' }\n[bridge.x]\nports = ['a', 'radio', 'cable']\n[route.log]\nto = 'b'\n"
	for from, want := range map[string]int{"'cable'": 1, "'radio'": 1, "['radio/crane', 'cable']": 0, "'radio/cart'": 0} {
		c, problems := parse(redundant + "from = " + from)
		if c == nil {
			t.Fatal(problems)
		}
		if len(c.Warnings) != want || (want > 0 && !strings.Contains(c.Warnings.Error(), "route.log.from")) {
			t.Errorf("from = %s: warnings %v", from, c.Warnings)
		}
	}
}
