package eds

import (
	"strings"
	"unicode"
)

// section is one [name] of a file, with the keys in lower case.
type section struct {
	name    string
	line    int
	entries map[string]entry
}

type entry struct {
	text string
	line int
}

// get returns a key's text, where a missing section or key gives "".
func (s *section) get(key string) entry {
	if s == nil {
		return entry{}
	}
	return s.entries[key]
}

// plain is the text without a comment after it, and without quotes.
func (e entry) plain() string {
	text, _, _ := strings.Cut(e.text, ";")
	return strings.Trim(strings.TrimSpace(text), `"`)
}

// words is plain for a text, which may hold a semicolon of its own.
func (e entry) words() string {
	for _, comment := range []string{" ;", "\t;"} {
		e.text, _, _ = strings.Cut(e.text, comment)
	}
	text := strings.TrimSpace(e.text)
	if strings.Count(text, `"`) == 2 && text[0] == '"' && text[len(text)-1] == '"' {
		return text[1 : len(text)-1]
	}
	return text
}

func (e entry) number() (uint64, bool) {
	n, _, err := parseWhole(e.plain(), true)
	return n, err == nil
}

const (
	// maxEntries bounds the memory that a file of very short lines takes.
	maxEntries = 16 * MaxObjects
	// longestValue bounds what each element of an array copies. No longer one is ever needed.
	longestValue = 1024
)

// oddBlanks come with text that was copied from a manual or a web page.
var oddBlanks = strings.NewReplacer("\u00A0", " ", "\u202F", " ", "\u200B", "", "\uFEFF", "")

// split sorts the lines into sections. It returns false if there are too many.
func (p *parser) split(text string) bool {
	var current *section
	number, entries := 0, 0
	for line := range strings.Lines(oddBlanks.Replace(text)) {
		number++
		line = strings.TrimFunc(line, func(r rune) bool { return unicode.IsSpace(r) || r == 0 })
		key, value, isEntry := strings.Cut(line, "=")
		switch {
		case line == "", line[0] == ';', line[0] == '#', strings.HasPrefix(line, "//"):
		case line[0] == '[':
			current = p.open(line, number)
		case current == nil, current.name == "comments":
		case !isEntry, strings.ContainsFunc(strings.TrimSpace(key), unicode.IsControl):
			p.warn(number, "the line is neither a [section] nor KEY=VALUE; it is left out")
		default:
			key, value = strings.ToLower(strings.TrimSpace(key)), strings.TrimSpace(value)
			value = value[:min(len(value), longestValue+1)] // enough to see that it is too long
			if first, twice := current.entries[key]; twice && first.text != value {
				p.warn(number, "%.40s is also given on line %d, with another value; this one counts", key, first.line)
			}
			current.entries[key] = entry{value, number}
			entries++
		}
		if len(p.order) > 2*MaxObjects || entries > maxEntries {
			return false
		}
	}
	return true
}

func (p *parser) open(line string, number int) *section {
	name, _, closed := strings.Cut(line[1:], "]")
	if !closed {
		p.warn(number, "the section's name has no closing bracket; the section is left out")
		return nil
	}
	name = strings.TrimPrefix(strings.ToLower(strings.Join(strings.Fields(name), "")), "0x")
	if p.sections[name] == nil {
		p.sections[name] = &section{name, number, map[string]entry{}}
		p.order = append(p.order, p.sections[name])
	}
	return p.sections[name]
}
