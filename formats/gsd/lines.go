package gsd

import (
	"fmt"
	"iter"
	"strconv"
	"strings"
)

// statements yields each statement with the number of its first line: comments
// removed, and lines that end in a backslash joined to the next.
func statements(text string) iter.Seq2[int, string] {
	return func(yield func(int, string) bool) {
		var joined strings.Builder
		number, first, quoted := 0, 1, false
		for line := range strings.Lines(text) {
			number++
			for i := 0; i < len(line); i++ {
				if line[i] == '"' {
					quoted = !quoted
				} else if line[i] == ';' && !quoted {
					line = line[:i]
				}
			}
			line, continues := strings.CutSuffix(strings.TrimRight(line, blanks), `\`)
			if joined.WriteString(line); continues {
				continue
			}
			if !yield(first, joined.String()) {
				return
			}
			joined.Reset()
			first, quoted = number+1, false
		}
		yield(first, joined.String())
	}
}

const blanks = " \t\n\f\u00a0\x00"

// cursor reads the parts of one statement. After a mistake it returns zeros.
type cursor struct {
	rest    string
	mistake string
}

func (c *cursor) failf(format string, args ...any) {
	if c.mistake == "" {
		c.mistake = fmt.Sprintf(format, args...)
	}
	c.rest = ""
}

func (c *cursor) more() bool {
	c.rest = strings.TrimLeft(c.rest, blanks)
	return c.rest != ""
}

// skip takes the mark if it comes next.
func (c *cursor) skip(mark string) (found bool) {
	c.more()
	c.rest, found = strings.CutPrefix(c.rest, mark)
	return found
}

func (c *cursor) expect(mark string) {
	if !c.skip(mark) {
		c.failf("found %.20q where %q belongs", c.rest, mark)
	}
}

// word returns a keyword or the digits of a number, in lower case.
func (c *cursor) word() string {
	c.more()
	end := strings.IndexAny(c.rest, blanks+`=(),-"@`)
	if end < 0 {
		end = len(c.rest)
	}
	word := c.rest[:end]
	c.rest = c.rest[end:]
	return strings.ToLower(word)
}

func (c *cursor) number(low, high int64) int64 {
	negative := c.skip("-")
	word, base := c.word(), 10
	digits, hex := strings.CutPrefix(word, "0x")
	if hex {
		base = 16
	}
	n, err := strconv.ParseInt(digits, base, 64)
	if negative {
		n = -n
	}
	switch {
	case err != nil:
		c.failf("found %.20q where a number belongs", word+c.rest)
	case n < low || n > high:
		c.failf("%d is outside %d to %d", n, low, high)
	default:
		return n
	}
	return 0
}

func (c *cursor) count(high int) int { return int(c.number(0, int64(high))) }

// value reads "= number".
func (c *cursor) value(high int) int {
	c.expect("=")
	return c.count(high)
}

// index reads "(number) =".
func (c *cursor) index(low, high int64) int64 {
	c.expect("(")
	n := c.number(low, high)
	c.expect(")")
	c.expect("=")
	return n
}

// text reads to the closing quote or, where a vendor forgot it, to the end.
func (c *cursor) text() (text string) {
	c.expect(`"`)
	text, c.rest, _ = strings.Cut(c.rest, `"`)
	return text
}

func (c *cursor) bytes() (data []byte) {
	for c.more() {
		data = append(data, byte(c.count(0xFF)))
		c.skip(",")
	}
	return data
}
