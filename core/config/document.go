package config

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/BurntSushi/toml"

	"github.com/fieldgw/fieldgw/formats/text"
	"github.com/fieldgw/fieldgw/internal/text/plain"
	"github.com/fieldgw/fieldgw/sdk"
)

// MaxFileSize is the size of the largest config.
const MaxFileSize = 16 << 20

// Problem is one thing that is wrong in a file.
type Problem struct {
	File string `json:"file"`
	// Line is 0 where the file as a whole is meant.
	Line    int    `json:"line"`
	Message string `json:"message"`
	Warning bool   `json:"warning,omitempty"`
}

// String returns "file:line: what".
func (p Problem) String() string {
	place, kind := p.File, ""
	if p.Line > 0 {
		place = fmt.Sprintf("%s:%d", p.File, p.Line)
	}
	if p.Warning {
		kind = "warning: "
	}
	return plain.Text(place + ": " + kind + p.Message)
}

// Problems is the error for a file that cannot be used, in the order of its lines.
type Problems []Problem

// Error returns one problem a line.
func (ps Problems) Error() string {
	lines := make([]string, len(ps))
	for i, p := range ps {
		lines[i] = p.String()
	}
	return strings.Join(lines, "\n")
}

// Failed reports whether any problem is more than a warning.
func (ps Problems) Failed() bool {
	return slices.ContainsFunc(ps, func(p Problem) bool { return !p.Warning })
}

// Document is a TOML file that knows on which line each key stands.
type Document struct {
	*sdk.Table
	// Dir is the absolute path of the file's folder.
	Dir string
	// Values is the file as it was decoded.
	Values map[string]any
	file   string
	lines  *lineNode
	more   []sdk.Problem
}

// ReadDocument reads a TOML file as any editor saved it. An error is a Problems.
func ReadDocument(path string) (*Document, error) {
	raw, err := readLimited(path)
	if err != nil {
		if pathError, ok := errors.AsType[*os.PathError](err); ok {
			err = pathError.Err
		}
		return nil, Problems{{File: path, Message: err.Error()}}
	}
	return ParseDocument(path, raw)
}

func readLimited(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(io.LimitReader(file, MaxFileSize+1))
}

// ParseDocument is ReadDocument for a file's content.
func ParseDocument(path string, raw []byte) (*Document, error) {
	fail := func(line int, message string) error { return Problems{{File: path, Line: line, Message: message}} }
	if len(raw) > MaxFileSize {
		return nil, fail(0, fmt.Sprintf("the file is larger than the limit of %d MiB", MaxFileSize>>20))
	}
	dir, err := filepath.Abs(filepath.Dir(path))
	if err != nil {
		return nil, fail(0, err.Error())
	}
	source := text.Decode(raw)
	lines := indexLines(source)
	if lines.tooDeepAt > 0 {
		return nil, fail(lines.tooDeepAt, fmt.Sprintf("tables and arrays are nested deeper than the limit of %d", maxDepth))
	}
	values := map[string]any{}
	if _, err := toml.Decode(source, &values); err != nil {
		if syntax, ok := errors.AsType[toml.ParseError](err); ok {
			return nil, fail(syntax.Position.Line, syntax.Message+syntaxHint(source, syntax.Position.Line))
		}
		return nil, fail(0, err.Error())
	}
	return &Document{Table: sdk.NewTable(values, dir), Dir: dir, Values: values, file: path, lines: &lines.root}, nil
}

// With returns a document that has other values, whose keys are looked for in this
// one's file under the path. It serves a table within a file, or a changed copy.
func (d *Document) With(values map[string]any, path ...string) *Document {
	return &Document{Table: sdk.NewTable(values, d.Dir), Dir: d.Dir, Values: values, file: d.file, lines: d.lines.find(path)}
}

// syntaxHint names the look-alike characters that come with text pasted from a document.
func syntaxHint(source string, line int) string {
	lines := strings.SplitN(source, "\n", line+1)
	if line < 1 || line > len(lines) {
		return ""
	}
	switch code, _, _ := strings.Cut(lines[line-1], "#"); {
	case strings.ContainsAny(code, "“”„‘’"):
		return `; the line has typographic quotes, and TOML needs plain ones (")`
	case strings.ContainsAny(code, "\u00A0\u200B\u202F"):
		return "; the line has a no-break or zero-width space, and TOML needs a plain one"
	}
	return ""
}

// adopt takes over problems that were found in a copy of the table at path.
func (d *Document) adopt(path []string, problems []sdk.Problem) {
	for _, p := range problems {
		p.Path = slices.Concat(path, p.Path)
		d.more = append(d.more, p)
	}
}

// Problems reports the keys that nobody asked for, and returns all that was recorded.
func (d *Document) Problems() Problems {
	var problems Problems
	for _, p := range slices.Concat(d.Finish(), d.more) {
		problems = append(problems, Problem{File: d.file, Line: max(d.lines.find(p.Path).line, 1), Message: p.String(), Warning: p.Warning})
	}
	slices.SortStableFunc(problems, func(a, b Problem) int { return cmp.Compare(a.Line, b.Line) })
	return slices.Compact(problems)
}
