package dbc

import (
	"fmt"
	"io"
	"math"
	"os"
	"strconv"
	"strings"

	"github.com/fieldgw/fieldgw/formats/text"
	"github.com/fieldgw/fieldgw/frame"
)

const (
	// maxLength is that of J1939's transport protocol, whose messages DBC files describe too.
	maxLength = 1785
	// maxNesting bounds the work per signal, and ends a circle of multiplexers.
	maxNesting = 32
	// parkedSignals is the message in which CANdb++ keeps signals that belong to none.
	parkedSignals = "VECTOR__INDEPENDENT_SIG_MSG"
)

// Load reads and parses a file.
func Load(path string) (*File, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	if info, err := file.Stat(); err == nil && info.Size() > MaxSize {
		return nil, tooLarge(path)
	}
	raw, err := io.ReadAll(io.LimitReader(file, MaxSize+1))
	if err != nil {
		return nil, err
	}
	return Parse(path, raw)
}

func tooLarge(name string) error {
	return fmt.Errorf("%s is larger than the limit of %d MiB for a DBC file", name, MaxSize>>20)
}

type parser struct {
	scanner
	db      *File
	current *Message // takes the signals that follow
	attributes
	// later holds the statements that refer to messages, which may be defined after them.
	later []func()
}

// Parse reads a file in any encoding that text.Decode knows. The name is used in errors.
func Parse(name string, raw []byte) (*File, error) {
	if len(raw) > MaxSize {
		return nil, tooLarge(name)
	}
	p := parser{
		scanner:    scanner{file: name, text: text.Decode(raw)},
		db:         &File{byID: map[uint32]*Message{}, byPGN: map[uint32]*Message{}},
		attributes: newAttributes(),
	}
	for p.skipSpace(); p.err == nil && p.at < len(p.text); p.skipSpace() {
		p.statement()
	}
	if p.err != nil {
		return nil, p.err
	}
	if len(p.db.Messages) == 0 {
		return nil, p.errorAt(1, "no message (BO_) is defined; is this a DBC file?")
	}
	for _, apply := range p.later {
		apply()
	}
	p.applyAttributes()
	for _, m := range p.db.Messages {
		p.linkMultiplexers(m)
		p.checkLayout(m)
	}
	return p.db, nil
}

func (p *parser) statement() {
	switch keyword := p.word(); keyword {
	case "BO_":
		p.message()
	case "SG_":
		p.signal()
	case "SIG_VALTYPE_":
		p.valueType()
	case "SG_MUL_VAL_":
		p.multiplexRanges()
	case "VAL_":
		p.labels()
	case "BA_DEF_":
		p.attributeDefinition()
	case "BA_DEF_DEF_":
		p.attributeDefault()
	case "BA_":
		p.attribute()
	case "NS_":
		p.symbolList()
	case "VERSION", "BS_", "BU_":
		p.restOfLine()
	case "CM_":
		p.skip(true)
	case "VAL_TABLE_", "BA_DEF_REL_", "BA_DEF_DEF_REL_", "BA_REL_":
		p.skipStatement()
	default:
		p.unknownLine(keyword)
	}
}

// symbolList skips the keywords that the header lists.
func (p *parser) symbolList() {
	p.restOfLine()
	for p.at < len(p.text) {
		p.skipSpace()
		before := p.at
		if line := strings.TrimSpace(p.restOfLine()); strings.ContainsAny(line, " \t:") {
			p.at = before
			return
		}
	}
}

func (p *parser) unknownLine(first string) {
	rest := p.restOfLine()
	if keywords[first] || strings.HasPrefix(first, "#") {
		return
	}
	if strings.Contains(rest, "|") && strings.Contains(rest, "@") {
		p.fail("found %.40q where SG_ belongs, on a line that looks like a signal", first)
	}
	p.current = nil // it may be a mistyped BO_, whose signals must not go to the message before
}

// messageKey reads an identifier. Some tools leave out the bit that marks 29 bits.
func messageKey(word string) (uint32, bool) {
	id, err := strconv.ParseUint(word, 10, 32)
	if id > frame.MaxStandardID {
		id |= extendedBit
	}
	return uint32(id), err == nil
}

func (p *parser) messageKey() uint32 { return parsed(&p.scanner, "a decimal identifier", messageKey) }

// BO_ 256 Engine: 8 Sender
func (p *parser) message() {
	m := &Message{line: p.line()}
	id := p.messageKey()
	m.Name = p.name("the message's name")
	p.expect(':')
	m.Length = int(p.unsigned("a length of 0 to 1785 bytes", maxLength))
	if p.current = m; !p.atStatement() {
		sender, _, _ := strings.Cut(p.restOfLine(), "//")
		m.Sender = strings.Trim(sender, " \t;")
	}
	if m.Name == parkedSignals {
		return
	}
	if m.ID = id &^ extendedBit; id&extendedBit != 0 {
		m.Flags |= frame.Extended
	}
	if m.ID > frame.MaxExtendedID {
		p.spoil(m, m.line, "the identifier 0x%X of %s has more than 29 bits", m.ID, m.Name)
	}
	if first := p.db.byID[id]; first != nil {
		p.spoil(first, m.line, "%s has the same identifier as %s on line %d", m.Name, first.Name, first.line)
		m.Err = first.Err
	} else {
		p.db.byID[id] = m
	}
	p.db.Messages = append(p.db.Messages, m)
}

// spoil records why one message cannot be used.
func (p *parser) spoil(m *Message, line int, format string, args ...any) {
	if m.Err == nil {
		m.Err = p.errorAt(line, format, args...)
	}
}

// SG_ Speed m3M : 8|16@1+ (0.25,0) [0|16000] "rpm" Receiver
func (p *parser) signal() {
	if p.current == nil {
		p.fail("this signal follows no message (BO_)")
		return
	}
	s := &Signal{line: p.line()}
	s.Name = p.name("the signal's name")
	if !p.accept(':') {
		parsed(&p.scanner, "':' or a multiplexer mark such as M, m3 or m3M", func(word string) (any, bool) { return nil, s.setMark(word) })
		p.expect(':')
	}
	s.Start = int(p.unsigned("a start bit", 8*maxLength))
	p.expect('|')
	s.Length = int(p.unsigned("a length in bits", 8*maxLength))
	p.expect('@')
	s.BigEndian = p.either('1', '0', "the byte order, 0 or 1")
	if p.either('+', '-', "the sign, + or -") {
		s.Type = Signed
	}
	p.expect('(')
	s.Scale = p.float("the factor")
	p.expect(',')
	s.Offset = p.float("the offset")
	p.expect(')')
	if p.accept('[') {
		low, _ := finite(p.word()) // tools write limits that overflow, and the value does not depend on them
		p.expect('|')
		high, ok := finite(p.word())
		if p.expect(']'); ok && !math.IsInf(low, 0) && !math.IsNaN(low) {
			s.Min, s.Max = low, high
		}
	}
	if !p.atStatement() {
		s.Unit, _ = p.quoted()
		p.skipReceivers()
	}
	if s.Length <= 64 && !p.current.Add(s) { // a longer one is a text or a block of bytes, and has no value
		p.spoil(p.current, s.line, "%s has a second signal named %s", p.current.Name, s.Name)
	}
}

// skipReceivers also takes the lines that a list continues on after a comma.
func (p *parser) skipReceivers() {
	for strings.HasSuffix(strings.TrimSpace(p.restOfLine()), ",") && !p.atStatement() {
		p.skipSpace()
	}
}

// either reports whether the second of two characters is next.
func (p *parser) either(first, second byte, what string) bool {
	if p.accept(second) {
		return true
	}
	if !p.accept(first) {
		p.expected(what)
	}
	return false
}

func (s *Signal) setMark(mark string) bool {
	if mark == "M" || mark == "m" {
		s.multiplexes = true
		return true
	}
	mark, s.multiplexes = strings.CutSuffix(mark, "M")
	digits, ok := strings.CutPrefix(mark, "m")
	value, err := strconv.ParseUint(digits, 10, 64)
	s.When = []Range{{value, value}}
	return ok && err == nil
}

// onSignal calls apply at the end of the file. Statements about messages that do
// not exist are left over from editing, and change nothing.
func (p *parser) onSignal(id uint32, name string, apply func(*Message, *Signal)) {
	p.later = append(p.later, func() {
		if m := p.db.byID[id]; m != nil && m.Signal(name) != nil {
			apply(m, m.Signal(name))
		}
	})
}

// SIG_VALTYPE_ 256 Speed : 1;
func (p *parser) valueType() {
	line, id, name := p.line(), p.messageKey(), p.name("a signal's name")
	p.accept(':')
	bits := 32 * int(p.unsigned("0 (integer), 1 (float) or 2 (double)", 2))
	p.accept(';')
	p.onSignal(id, name, func(m *Message, s *Signal) {
		switch {
		case bits == 0:
		case s.Length != 32 && s.Length != 64:
			p.spoil(m, line, "%s is declared a float of %d bits, but has %d", name, bits, s.Length)
		default:
			s.Type = Float
		}
	})
}

// SG_MUL_VAL_ 256 Speed Page 1-1, 4-7;
func (p *parser) multiplexRanges() {
	line, id := p.line(), p.messageKey()
	name, multiplexer := p.name("a signal's name"), p.name("the multiplexer's name")
	var ranges []Range
	for more := true; more && p.err == nil; more = p.accept(',') {
		low := p.digits()
		p.expect('-')
		ranges = append(ranges, Range{low, p.digits()})
	}
	if !p.accept(';') && !p.atStatement() {
		p.expected("',' or ';'")
	}
	p.onSignal(id, name, func(m *Message, s *Signal) {
		switch by := m.Signal(multiplexer); {
		case by == nil:
			p.spoil(m, line, "%s has no signal %s to multiplex %s", m.Name, multiplexer, name)
		case s.Multiplexer == nil:
			s.Multiplexer, s.When = by, ranges
		case s.Multiplexer == by:
			s.When = append(s.When, ranges...)
		default:
			p.spoil(m, line, "%s is given a second multiplexer, %s", name, multiplexer)
		}
	})
}

func (p *parser) digits() uint64 {
	before := p.at
	p.skipSpace()
	rest := p.text[p.at:]
	count := len(rest) - len(strings.TrimLeft(rest, "0123456789"))
	n, err := strconv.ParseUint(rest[:count], 10, 64)
	if p.at += count; err != nil {
		p.at = before
		p.expected("a range such as 1-3")
	}
	return n
}

// VAL_ 256 Gear 0 "neutral" 1 "first";
func (p *parser) labels() {
	defer p.skipStatement() // labels change no value, so what is odd about them is skipped
	id, ok := messageKey(p.word())
	if !ok {
		return
	}
	name, labels := p.word(), map[int64]string{}
	for !p.atStatement() {
		value, err := strconv.ParseInt(p.word(), 10, 64)
		label, ok := p.quoted()
		if err != nil || !ok {
			break
		}
		labels[value] = label
	}
	p.onSignal(id, name, func(_ *Message, s *Signal) {
		s.Labels = make(map[uint64]string, len(labels))
		for value, label := range labels {
			if raw := uint64(value) & s.Mask(); value < 0 && s.Int(raw) == value || raw == uint64(value) {
				s.Labels[raw] = label
			}
		}
	})
}

// linkMultiplexers gives the message's one plain multiplexer to the signals that
// no SG_MUL_VAL_ has given another.
func (p *parser) linkMultiplexers(m *Message) {
	var roots []*Signal
	for _, s := range m.Signals {
		if s.multiplexes && s.When == nil {
			roots = append(roots, s)
		}
	}
	for _, s := range m.Signals {
		switch {
		case s.When == nil || s.Multiplexer != nil:
		case len(roots) == 1:
			s.Multiplexer = roots[0]
		default:
			p.spoil(m, s.line, "%s is multiplexed, but %s has %d multiplexers (M) and no SG_MUL_VAL_ for it", s.Name, m.Name, len(roots))
		}
	}
}

func (p *parser) checkLayout(m *Message) {
	for _, s := range m.Signals {
		depth := 0
		for above := s; above != nil && depth <= maxNesting; above = above.Multiplexer {
			depth++
		}
		switch {
		case s.Length == 0:
			p.spoil(m, s.line, "%s has 0 bits", s.Name)
		case s.End() > m.Length:
			p.spoil(m, s.line, "%s needs %d bytes, but %s has %d", s.Name, s.End(), m.Name, m.Length)
		case depth > maxNesting:
			p.spoil(m, s.line, "the multiplexers of %s form a circle, or are nested more than %d deep", s.Name, maxNesting)
		}
	}
	if m.Err != nil {
		m.Signals, m.byName = nil, nil
	}
}
