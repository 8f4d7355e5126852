package config

import (
	"fmt"
	"strconv"
	"strings"
)

const (
	maxDepth  = 32
	maxValues = 500_000
)

// outline walks through a TOML text before the decoder does. It finds the line of every key,
// and holds the text to the limits. What the values are is the decoder's business: the
// faults that the outline sees are shown only if the decoder has refused the text.
type outline struct {
	source   string
	at, line int
	values   int
	lastKey  string
	// explain also examines each bare value, which is worth its time only for a refused text.
	explain bool

	root             lineNode
	faults, warnings Problems
	pastLimit        *Problem
	stopped          bool
}

func readOutline(source string, explain bool) *outline {
	o := &outline{source: source, line: 1, explain: explain}
	table, depth := &o.root, 0
	for o.skipLines(); !o.stopped && o.at < len(source); o.skipLines() {
		if o.accept("[") {
			table, depth = o.header()
		} else {
			o.keyValue(table, depth, "")
		}
		if o.skipBlanks(); !o.atLineEnd() {
			o.stop("%s", afterStatement(o.restOfLine()))
		}
	}
	return o
}

func (o *outline) fault(format string, args ...any) {
	if !o.stopped {
		o.faults = append(o.faults, Problem{Line: o.line, Message: fmt.Sprintf(format, args...) + lookAlikeHint(o.wholeLine())})
		o.stopped = len(o.faults) >= maxProblems
	}
}

// stop is for a fault after which the text cannot be followed.
func (o *outline) stop(format string, args ...any) {
	o.fault(format, args...)
	o.stopped = true
}

func (o *outline) count(depth int) {
	message := ""
	switch o.values++; {
	case o.stopped:
		return
	case depth > maxDepth:
		message = fmt.Sprintf("tables and arrays are nested deeper than the limit of %d", maxDepth)
	case o.values > maxValues:
		message = fmt.Sprintf(`the file has more keys and array elements than the limit of %d; write a run of identifiers as a range, such as "0x100-0x1FF"`, maxValues)
	default:
		return
	}
	o.pastLimit, o.stopped = &Problem{Line: o.line, Message: message}, true
}

func (o *outline) rest() string { return o.source[o.at:] }

func (o *outline) restOfLine() string {
	line, _, _ := strings.Cut(o.rest(), "\n")
	return line
}

func (o *outline) wholeLine() string {
	return o.source[strings.LastIndexByte(o.source[:o.at], '\n')+1:o.at] + o.restOfLine()
}

func (o *outline) atLineEnd() bool {
	return o.at == len(o.source) || o.source[o.at] == '\n' || o.source[o.at] == '#'
}

func (o *outline) skipBlanks() { o.at = len(o.source) - len(strings.TrimLeft(o.rest(), " \t")) }

// skipLines also skips comments.
func (o *outline) skipLines() {
	for o.skipBlanks(); o.atLineEnd() && o.at < len(o.source); o.skipBlanks() {
		if o.at += len(o.restOfLine()); o.at < len(o.source) {
			o.at, o.line = o.at+1, o.line+1
		}
	}
}

func (o *outline) accept(token string) bool {
	if o.skipBlanks(); o.stopped || !strings.HasPrefix(o.rest(), token) {
		return false
	}
	o.at += len(token)
	return true
}

func (o *outline) header() (*lineNode, int) {
	end := "]"
	if o.accept("[") {
		end = "]]"
	}
	table, depth := o.key(&o.root, 0)
	if !o.accept(end) {
		o.stop("%s", badHeader(o.wholeLine(), o.restOfLine(), end))
	}
	if table.line = o.line; end == "]]" {
		table = table.addItem(o.line)
	}
	return table, depth
}

func isBare(c rune) bool {
	return c == '_' || c == '-' || c >= '0' && c <= '9' || c >= 'a' && c <= 'z' || c >= 'A' && c <= 'Z'
}

// key follows a dotted key, through the latest element of any array of tables.
func (o *outline) key(n *lineNode, depth int) (*lineNode, int) {
	for more := true; more; more = o.accept(".") {
		o.skipBlanks()
		start := o.at
		if o.atQuote() {
			o.text()
		} else {
			o.at = len(o.source) - len(strings.TrimLeftFunc(o.rest(), isBare))
		}
		name := o.source[start:o.at]
		if advice := badKey(name, o.rest()); advice != "" {
			o.stop("%s", advice)
		}
		if unquoted, err := strconv.Unquote(name); err == nil {
			name = unquoted
		} else {
			name = strings.Trim(name, `'"`)
		}
		if len(n.items) > 0 {
			n = &n.items[len(n.items)-1]
		}
		n, depth, o.lastKey = n.child(name, o.line), depth+1, name
		o.count(depth)
	}
	return n, depth
}

// keyValue reads one setting. end is the bracket that closes what it stands in, if any.
func (o *outline) keyValue(table *lineNode, depth int, end string) {
	start := o.at
	n, depth := o.key(table, depth)
	key := strings.TrimSpace(o.source[start:o.at])
	if !o.accept("=") {
		o.stop("%s", noEqualsSign(key, o.restOfLine()))
	} else if o.skipBlanks(); o.atLineEnd() {
		o.stop("%.60s has no value; write it after the = on the same line", key)
	}
	o.value(n, depth, end)
}

func (o *outline) value(n *lineNode, depth int, end string) {
	switch {
	case o.stopped:
	case o.accept("["):
		o.list("]", func() {
			o.count(depth + 1)
			o.value(n.addItem(o.line), depth+1, "]")
		})
	case o.accept("{"):
		o.list("}", func() { o.keyValue(n, depth, "}") })
	case o.atQuote():
		o.text()
	default:
		n.typed = o.bare(end)
	}
}

func (o *outline) list(end string, readItem func()) {
	opened := o.line
	for o.skipLines(); !o.stopped && !o.accept(end); o.skipLines() {
		if o.at == len(o.source) || o.explain && o.line > opened && startsStatement(o.rest(), end) {
			o.line = opened
			o.stop("the bracket that opens here is not closed; add %s", end)
		}
		readItem()
		line := o.line
		if o.skipLines(); o.accept(",") || o.stopped || o.at == len(o.source) || strings.HasPrefix(o.rest(), end) {
			continue
		}
		if o.line == line || !startsStatement(o.rest(), "]") {
			o.stop("found %s where a comma or %s belongs", shown(o.restOfLine()), end)
		}
		o.line = opened
		o.stop("the bracket that opens here is not closed, or a comma is missing in it; add %s or the comma", end)
	}
}

func (o *outline) atQuote() bool {
	return strings.HasPrefix(o.rest(), `"`) || strings.HasPrefix(o.rest(), "'")
}

// text passes over a string of any of the four kinds.
func (o *outline) text() {
	start, quote := o.at, o.rest()[:1]
	if triple := strings.Repeat(quote, 3); strings.HasPrefix(o.rest(), triple) {
		quote = triple
	}
	for o.at += len(quote); !strings.HasPrefix(o.rest(), quote); o.at++ {
		if o.at == len(o.source) || o.source[o.at] == '\n' && len(quote) == 1 {
			o.stop("%s", unclosedText(o.source[start:o.at], quote))
			return
		} else if quote[0] == '"' && (strings.HasPrefix(o.rest(), `\"`) || strings.HasPrefix(o.rest(), `\\`)) {
			o.at++
		}
	}
	for o.at += len(quote); len(quote) > 1 && strings.HasPrefix(o.rest(), quote[:1]); { // such a text may end in quotes
		o.at++
	}
	typed := o.source[start:o.at]
	if o.explain && strings.Contains(typed, `\`) && !isValue(typed) {
		o.fault("%s", badEscape(typed))
	}
	o.line += strings.Count(typed, "\n")
}

// bare passes over a value without quotes.
func (o *outline) bare(end string) string {
	rest := o.rest()
	length := strings.IndexAny(rest, ",]}#\n")
	if length < 0 {
		length = len(rest)
	}
	if o.explain {
		length = meantLength(rest, length, end)
	}
	o.at += length
	typed := strings.TrimRight(rest[:length], " \t")
	switch {
	case typed == "":
		o.stop("found %s where a value belongs", shown(o.restOfLine()))
	case o.explain && !isValue(typed):
		o.fault("%s", badValue(o.lastKey, typed, end))
	case len(typed) == length && len(o.warnings) < maxProblems:
		if advice := cutByComment(typed, o.rest()); advice != "" {
			o.warnings = append(o.warnings, Problem{Line: o.line, Message: advice, Warning: true})
		}
	}
	return typed
}
