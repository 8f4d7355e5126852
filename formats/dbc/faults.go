package dbc

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// A fault costs as little as it can. One in a layout spoils its message, one elsewhere
// is a warning, and only a file with nothing left to use is refused.

// maxWarnings is how many warnings are kept. The rest are only counted.
const maxWarnings = 100

// Warning says on one line what was passed over in the file, or returns "".
func (d *File) Warning() string {
	switch d.warned {
	case 0:
		return ""
	case 1:
		return d.Warnings[0].Error()
	}
	return fmt.Sprintf("%v (and %d more warnings about this file)", d.Warnings[0], d.warned-1)
}

func (p *parser) warn(line int, format string, args ...any) {
	if p.db.warned++; p.db.warned <= maxWarnings {
		p.db.Warnings = append(p.db.Warnings, &Error{File: p.file, Line: line, Reason: fmt.Sprintf(format, args...)})
	}
}

func (d *File) sortWarnings() {
	slices.SortStableFunc(d.Warnings, func(a, b *Error) int { return cmp.Compare(a.Line, b.Line) })
}

// spoil records why one message cannot be used.
func (p *parser) spoil(m *Message, line int, format string, args ...any) {
	if m.Err == nil {
		m.Err = p.errorAt(line, format, args...)
	}
}

// takeFault returns the fault of the statement just read, if it has one, and moves on
// to the next statement.
func (p *parser) takeFault() *Error {
	fault := p.err
	if fault == nil {
		return nil
	}
	p.err, p.firstFault = nil, cmp.Or(p.firstFault, fault)
	for !p.atStatement() {
		p.skipSpace()
		p.restOfLine()
	}
	return fault
}

// spoilAtFault blames a fault in the statement just read on the message of that key.
func (p *parser) spoilAtFault(id uint32) bool {
	fault := p.takeFault()
	if fault == nil {
		return false
	}
	p.later = append(p.later, func() {
		if m := p.referred(id, ""); m != nil {
			p.spoil(m, fault.Line, "%s", fault.Reason)
		} else {
			p.warn(fault.Line, "%s; the line is left out", fault.Reason)
		}
	})
	return true
}

// unknownLine passes over a line that starts with no keyword that we read.
func (p *parser) unknownLine(first string) {
	line, rest := p.line(), p.restOfLine()
	switch {
	case strings.HasPrefix(first, "#"), first == "" && strings.Trim(rest, "; \t") == "":
	case keywords[first]:
		for strings.HasSuffix(strings.TrimSpace(rest), ",") && !p.atStatement() {
			p.skipSpace()
			rest = p.restOfLine()
		}
	case strings.Contains(rest, "|") && strings.Contains(rest, "@") && p.current != nil:
		p.spoil(p.current, line, "found %.40q where SG_ belongs, on a line that looks like a signal", first)
	case strings.Contains(rest, ":") && strings.ContainsAny(rest, "0123456789"):
		p.current = nil // it may be a mistyped BO_, whose signals must not go to the message before
		fallthrough
	default:
		p.strayLine = line
		p.warn(line, "%.40q starts no DBC statement; the line is left out", strings.TrimSpace(first+rest))
	}
}

// referred returns the message that a statement names, or nil. Some tools mark a 29-bit
// identifier in BO_ and nowhere else, so the other format will do if it has the signal.
func (p *parser) referred(id uint32, signal string) *Message {
	for _, m := range []*Message{p.db.byID[id], p.db.byID[id^extendedBit]} {
		if m != nil && (signal == "" || m.Err != nil || m.Signal(signal) != nil) {
			return m
		}
	}
	return nil
}

// onSignal calls apply at the end of the file, when all messages are known.
func (p *parser) onSignal(line int, keyword string, id uint32, name string, apply func(*Message, *Signal)) {
	p.later = append(p.later, func() {
		switch m := p.referred(id, name); {
		case m != nil && m.Signal(name) != nil:
			apply(m, m.Signal(name))
		case m == nil && !p.leftOut[signalKey{id, name}]:
			p.warn(line, "%s names no signal: there is no %.80q in a message %d; the line is left out", keyword, name, id)
		}
	})
}

type signalKey struct {
	id   uint32
	name string
}
