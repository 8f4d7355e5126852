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
	"github.com/fieldgw/fieldgw/internal/filekind"
	"github.com/fieldgw/fieldgw/internal/text/plain"
	"github.com/fieldgw/fieldgw/sdk"
)

// MaxFileSize is the size of the largest config.
const MaxFileSize = 16 << 20

// maxProblems is how many are listed.
const maxProblems = 100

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
	// warnings are about the text, and not about a key.
	warnings Problems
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
	outline, values := readOutline(source, false), map[string]any{}
	var problems Problems
	if outline.pastLimit != nil {
		problems = Problems{*outline.pastLimit}
	} else if _, err := toml.Decode(source, &values); err != nil {
		problems = explainRefusal(source, err)
	} else {
		return &Document{Table: sdk.NewTable(values, dir), Dir: dir, Values: values, file: path, lines: &outline.root, warnings: outline.warnings.in(path)}, nil
	}
	if other := filekind.Mismatch(raw, filekind.Config); other != nil {
		return nil, fail(0, other.Error())
	}
	return nil, problems.in(path)
}

func (ps Problems) in(file string) Problems {
	for i := range ps {
		ps[i].File = file
	}
	return ps
}

// With returns a document that has other values, whose keys are looked for in this
// one's file under the path. It serves a table within a file, or a changed copy.
func (d *Document) With(values map[string]any, path ...string) *Document {
	return &Document{Table: sdk.NewTable(values, d.Dir), Dir: d.Dir, Values: values, file: d.file, lines: d.lines.find(path)}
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
	problems := slices.Clone(d.warnings)
	for _, p := range slices.Concat(d.Finish(), d.more) {
		at := d.lines.find(p.Path)
		p.Message = asTyped(p.Message, at.typed)
		problems = append(problems, Problem{File: d.file, Line: max(at.line, 1), Message: p.String(), Warning: p.Warning})
	}
	slices.SortStableFunc(problems, func(a, b Problem) int { return cmp.Compare(a.Line, b.Line) })
	return slices.Compact(problems).capped()
}

// capped keeps errors before warnings.
func (ps Problems) capped() Problems {
	if len(ps) <= maxProblems {
		return ps
	}
	more := Problem{File: ps[0].File, Message: "there are more problems; correct these, and check again", Warning: !ps.Failed()}
	if !more.Warning {
		ps = slices.DeleteFunc(ps, func(p Problem) bool { return p.Warning })
	}
	return append(ps[:min(len(ps), maxProblems)], more)
}
