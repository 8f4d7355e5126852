package dbc

import (
	"fmt"
	"math"
	"strconv"
	"strings"
)

// maxOpenTexts bounds the work, as each text without an end is followed through the file.
const maxOpenTexts = 20

// scanner reads tokens. After its first error all methods return zero values, so a
// statement is read to its end and checked once.
type scanner struct {
	file string
	text string
	at   int
	err  *Error

	openTexts int

	counted, newlines int // line() has seen this many newlines in text[:counted]
}

func (s *scanner) line() int {
	if s.at > s.counted {
		s.newlines += strings.Count(s.text[s.counted:s.at], "\n")
	} else {
		s.newlines -= strings.Count(s.text[s.at:s.counted], "\n")
	}
	s.counted = s.at
	return s.newlines + 1
}

func (s *scanner) errorAt(line int, format string, args ...any) *Error {
	return &Error{File: s.file, Line: line, Reason: fmt.Sprintf(format, args...)}
}

func (s *scanner) fail(format string, args ...any) {
	if s.err == nil {
		s.err = s.errorAt(s.line(), format, args...)
	}
}

// expected reports that what stands next is not what belongs there.
func (s *scanner) expected(what string) {
	before := s.at
	s.skipSpace()
	found, _, _ := strings.Cut(s.text[s.at:min(s.at+24, len(s.text))], "\n")
	if s.at == len(s.text) || keywords[s.peekWord()] {
		s.at = before
		s.fail("the definition ends where %s belongs", what)
		return
	}
	s.fail("found %q where %s belongs", found, what)
}

const noBreakSpace = "\u00a0"

// skipSpace also skips comments from // to the end of the line.
func (s *scanner) skipSpace() {
	for s.at < len(s.text) {
		switch rest := s.text[s.at:]; {
		case rest[0] <= ' ':
			s.at++
		case strings.HasPrefix(rest, noBreakSpace):
			s.at += len(noBreakSpace)
		case strings.HasPrefix(rest, "//"):
			s.restOfLine()
		default:
			return
		}
	}
}

// restOfLine moves up to the next line feed.
func (s *scanner) restOfLine() string {
	rest, _, _ := strings.Cut(s.text[s.at:], "\n")
	s.at += len(rest)
	return rest
}

func (s *scanner) peekWord() string {
	end := s.at
	for end < len(s.text) && wordBytes[s.text[end]] && (s.text[end] != noBreakSpace[0] || !strings.HasPrefix(s.text[end:], noBreakSpace)) {
		end++
	}
	return s.text[s.at:end]
}

var wordBytes = func() (is [256]bool) {
	for c := '!'; c < 256; c++ {
		is[c] = !strings.ContainsRune(`:;,|@()[]"`, c)
	}
	return is
}()

// word returns the next name or number, or "".
func (s *scanner) word() string {
	if s.err != nil {
		return ""
	}
	s.skipSpace()
	word := s.peekWord()
	s.at += len(word)
	return word
}

// parsed returns the next word as parse reads it.
func parsed[T any](s *scanner, what string, parse func(string) (T, bool)) T {
	before := s.at
	value, ok := parse(s.word())
	if !ok && s.err == nil {
		s.at = before
		s.expected(what)
	}
	return value
}

func (s *scanner) name(what string) string {
	return parsed(s, what, func(word string) (string, bool) { return word, word != "" && !keywords[word] })
}

func (s *scanner) unsigned(what string, high uint64) uint64 {
	return parsed(s, what, func(word string) (uint64, bool) {
		n, err := strconv.ParseUint(word, 10, 64)
		return n, err == nil && n <= high
	})
}

func (s *scanner) float(what string) float64 { return parsed(s, what, finite) }

func finite(word string) (float64, bool) {
	x, err := strconv.ParseFloat(word, 64)
	return x, err == nil && !math.IsNaN(x) && !math.IsInf(x, 0)
}

// accept takes the character c if it is next.
func (s *scanner) accept(c byte) bool {
	before := s.at
	if s.skipSpace(); s.err == nil && s.at < len(s.text) && s.text[s.at] == c {
		s.at++
		return true
	}
	s.at = before
	return false
}

func (s *scanner) expect(c byte) {
	if !s.accept(c) && s.err == nil {
		s.expected("'" + string(c) + "'")
	}
}

// quoted returns a text in quotes that ends on its line, if that is next.
func (s *scanner) quoted() (string, bool) {
	if !s.accept('"') {
		return "", false
	}
	start, end := s.at, -1
	for i := start; i < len(s.text) && s.text[i] != '\n'; i++ {
		if s.text[i] == '"' {
			if end = i; s.text[i-1] != '\\' {
				break
			}
		}
	}
	if end < 0 {
		s.at = start - 1
		return "", false
	}
	s.at = end + 1
	return strings.ReplaceAll(s.text[start:end], `\"`, `"`), true
}

// atStatement reports whether a keyword or the end of the file is next.
func (s *scanner) atStatement() bool {
	before := s.at
	s.skipSpace()
	is := s.at == len(s.text) || keywords[s.peekWord()]
	s.at = before
	return is
}

// skipStatement moves past a semicolon, or to a line that starts with a keyword.
// Its texts are taken to end at their next quote, unless it is a comment.
func (s *scanner) skipStatement() { s.skip(false) }

func (s *scanner) skip(comment bool) {
	for s.err == nil && s.at < len(s.text) {
		c := s.text[s.at]
		s.at++
		switch c {
		case ';':
			return
		case '"':
			if comment || !s.skipShortText() {
				s.skipText()
			}
		case '\n':
			if s.skipSpace(); s.atStatement() {
				return
			}
		}
	}
}

// skipShortText passes a text that ends on its line, or a stray quote that ends a statement.
func (s *scanner) skipShortText() bool {
	s.at--
	if _, ok := s.quoted(); ok {
		return true
	}
	s.at++
	return strings.HasPrefix(s.text[s.at:], ";")
}

// skipText moves past the end of a text that may span lines. Tools disagree on
// quotes within one: some write \", some leave them bare, and some end a text with
// a backslash. So a quote ends the text only if what follows it can follow a text.
func (s *scanner) skipText() {
	start, bare := s.at, false
	for {
		next := strings.IndexByte(s.text[s.at:], '"')
		if next < 0 {
			s.at, bare = len(s.text), true
			break
		}
		s.at += next + 1
		escaped := s.text[s.at-2] == '\\'
		if s.endsText(escaped) {
			break
		}
		bare = bare || !escaped
	}
	if bare && holdsDefinition(s.text[start:s.at]) {
		s.at = start
		s.openTexts++
		s.fail("the text that starts here has no closing quote; it is taken to end before the next statement")
	}
}

func (s *scanner) endsText(escaped bool) bool {
	const blanks = " \t\n" + noBreakSpace
	rest := strings.TrimLeft(s.text[s.at:], blanks)
	newLine := strings.Contains(s.text[s.at:len(s.text)-len(rest)], "\n")
	rest, closed := strings.CutPrefix(rest, ";")
	if closed && !escaped && strings.HasPrefix(strings.TrimLeft(rest, " \t"), "\n") {
		return true
	}
	next := scanner{text: strings.TrimLeft(rest, blanks)}
	return next.text == "" || (closed || newLine) && (keywords[next.peekWord()] || strings.HasPrefix(next.text, "//"))
}

func holdsDefinition(text string) bool {
	_, text, _ = strings.Cut(text, "\n")
	for line := range strings.Lines(text) {
		first, _, _ := strings.Cut(strings.TrimSpace(line), " ")
		switch first {
		case "BO_", "SG_", "BA_", "SIG_VALTYPE_", "SG_MUL_VAL_":
			return true
		}
	}
	return false
}

var keywords = func() map[string]bool {
	set := map[string]bool{}
	for word := range strings.FieldsSeq(`VERSION NS_ NS_DESC_ BS_ BU_ BO_ SG_ EV_ CM_ BA_ BA_DEF_ BA_DEF_DEF_ VAL_
		VAL_TABLE_ CAT_DEF_ CAT_ FILTER EV_DATA_ ENVVAR_DATA_ SGTYPE_ SGTYPE_VAL_ BA_DEF_SGTYPE_ BA_SGTYPE_
		SIG_TYPE_REF_ SIG_GROUP_ SIG_VALTYPE_ SIGTYPE_VALTYPE_ BO_TX_BU_ BA_DEF_REL_ BA_REL_ BA_DEF_DEF_REL_
		BU_SG_REL_ BU_EV_REL_ BU_BO_REL_ SG_MUL_VAL_`) {
		set[word] = true
	}
	return set
}()
