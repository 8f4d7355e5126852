// Package roff turns the Markdown of our manual into a manual page. Unlike md2man it makes
// a list of a table, as our tables are too wide for a terminal.
package roff

import (
	"fmt"
	"regexp"
	"strings"
)

var (
	escapes = strings.NewReplacer(`\|`, "|", `\`, `\e`, "-", `\-`, "'", `\(aq`, `"`, `\(dq`)
	link    = regexp.MustCompile(`\[([^\]]*)\]\([^)]*\)`)
	bold    = regexp.MustCompile("`([^`]*)`|\\*\\*([^*]*)\\*\\*")
)

func inline(text string) string {
	return `\&` + bold.ReplaceAllString(escapes.Replace(link.ReplaceAllString(strings.TrimSpace(text), "$1")), `\fB$1$2\fR`) + "\n"
}

// Page returns a whole page. Headings of level 2 become its sections.
func Page(title string, section int, date, markdown string) string {
	var page strings.Builder
	fmt.Fprintf(&page, ".TH %s %d %q fieldgw \"fieldgw manual\"\n.nh\n.ad l\n", title, section, date)
	var header []string
	fenced, literal, paragraph := false, false, false
	for line := range strings.Lines(markdown + "\n") {
		line = strings.TrimRight(line, "\n")
		isFence := strings.HasPrefix(line, "```")
		fenced = fenced != isFence
		if code := fenced || strings.HasPrefix(line, "    "); code != literal {
			page.WriteString(map[bool]string{true: ".PP\n.RS 2\n.EX\n", false: ".EE\n.RE\n"}[code])
			literal = code
		}
		cells := strings.Split(strings.TrimSuffix(strings.TrimPrefix(line, "|"), "|"), " | ")
		switch {
		case isFence, strings.HasPrefix(line, "|--"):
		case fenced:
			page.WriteString(`\&` + escapes.Replace(line) + "\n")
		case literal:
			page.WriteString(`\&` + escapes.Replace(line[4:]) + "\n")
		case line == "":
			header, paragraph = nil, true
		case strings.HasPrefix(line, "## "):
			page.WriteString(".SH " + escapes.Replace(strings.ToUpper(strings.ReplaceAll(line[3:], "`", ""))) + "\n")
		case strings.HasPrefix(line, "### "):
			page.WriteString(".SS " + inline(line[4:]))
		case strings.HasPrefix(line, "|") && header == nil:
			header = cells
		case strings.HasPrefix(line, "|"):
			page.WriteString(row(header, cells))
		case strings.HasPrefix(line, "- "):
			page.WriteString(".IP \\(bu 2\n" + inline(line[2:]))
			paragraph = false
		default:
			if paragraph {
				page.WriteString(".PP\n")
			}
			page.WriteString(strings.Replace(inline(line), `\&fieldgw`, "fieldgw", 1)) // whatis reads the name line
			paragraph = false
		}
	}
	return page.String()
}

// row puts the last cell first, as that is the explanation.
func row(header, cells []string) string {
	text := ".TP\n" + inline(cells[0]) + inline(cells[len(cells)-1])
	for i := 1; i < min(len(cells)-1, len(header)); i++ {
		if cell := strings.TrimSpace(cells[i]); cell != "" {
			text += ".br\n" + inline(header[i]+": "+cell)
		}
	}
	return text
}
