package dbc

import (
	"fmt"
	"io"
	"math"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/fieldgw/fieldgw/formats/text"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/filekind"
)

const (
	// maxLength is that of J1939's transport protocol, whose messages DBC files describe too.
	maxLength = 1785
	// maxNesting bounds the work per signal, and ends a circle of multiplexers.
	maxNesting = 32
	// parkedSignals is the message in which CANdb++ keeps signals that belong to none.
	parkedSignals = "VECTOR__INDEPENDENT_SIG_MSG"
	parkedID      = 0xC0000000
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

	tables     map[string][]label // VAL_TABLE_
	leftOut    map[signalKey]bool
	currentKey uint32
	strayLine  int // of an unknown line since the last BO_
	firstFault *Error
}

// Parse reads a file in any encoding that text.Decode knows. The name is used in errors.
func Parse(name string, raw []byte) (*File, error) {
	if len(raw) > MaxSize {
		return nil, tooLarge(name)
	}
	p := parser{
		tables: map[string][]label{}, leftOut: map[signalKey]bool{},
		scanner:    scanner{file: name, text: text.Decode(raw)},
		db:         &File{byID: map[uint32]*Message{}, byPGN: map[uint32][]*Message{}},
		attributes: newAttributes(),
	}
	for p.skipSpace(); p.at < len(p.text); p.skipSpace() {
		p.statement()
		if p.openTexts > maxOpenTexts {
			return nil, p.errorAt(p.line(), "more than %d texts up to this line have no closing quote", maxOpenTexts)
		}
		if fault := p.takeFault(); fault != nil {
			p.warn(fault.Line, "%s", fault.Reason)
		}
	}
	for _, apply := range p.later {
		apply()
	}
	p.applyAttributes()
	for _, m := range p.db.Messages {
		p.linkMultiplexers(m)
		p.checkLayout(m)
	}
	if err := p.unusable(raw); err != nil {
		return nil, err
	}
	p.db.sortWarnings()
	p.db.indexGroups()
	return p.db, nil
}

// unusable says why nothing could be read from the file, if that is so.
func (p *parser) unusable(raw []byte) error {
	other := filekind.Mismatch(raw, filekind.DBC)
	switch {
	case slices.ContainsFunc(p.db.Messages, func(m *Message) bool { return m.Err == nil }):
		return nil
	case other != nil:
		return fmt.Errorf("%s: %w", p.file, other)
	case p.firstFault != nil:
		return p.firstFault
	case len(p.db.Messages) == 0:
		return p.errorAt(1, "no message (BO_) is defined; is this a DBC file?")
	}
	return nil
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
	case "VAL_TABLE_":
		p.labelTable()
	case "VERSION", "BS_":
		p.restOfLine()
	case "BU_":
		p.nodeList()
	case "CM_":
		p.skip(true)
	case "BA_DEF_REL_", "BA_DEF_DEF_REL_", "BA_REL_":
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

// nodeList skips the names of the nodes, which may stand on lines of their own.
func (p *parser) nodeList() {
	p.restOfLine()
	for !p.atStatement() {
		before := p.at
		if p.skipSpace(); strings.ContainsAny(p.restOfLine(), ":|") {
			p.at = before
			return
		}
	}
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
	p.current, p.currentKey, p.strayLine = m, id, 0
	if fault := p.takeFault(); fault != nil {
		p.warn(fault.Line, "%s; the message is left out", fault.Reason)
		return
	}
	m.Name = p.name("the message's name")
	p.expect(':')
	m.Length = int(p.unsigned("a length of 0 to 1785 bytes", maxLength))
	if fault := p.takeFault(); fault != nil {
		m.Err = fault
	} else if !p.atStatement() {
		m.Sender = strings.Trim(p.restOfDefinition(), " \t;")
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

// SG_ Speed m3M : 8|16@1+ (0.25,0) [0|16000] "rpm" Receiver
func (p *parser) signal() {
	if p.current == nil {
		p.warn(p.line(), "this signal follows no message (BO_); the signals up to the next message are left out")
		p.current = &Message{}
	} else if p.strayLine > 0 {
		p.spoil(p.current, p.strayLine, "this line is no DBC statement, so it is not certain that the signals after it belong to %s", p.current.Name)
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
	order := p.oneOf(orderDigits, "the byte order, 0 or 1,")
	s.BigEndian = strings.Contains(bigEndianDigits, order)
	if p.oneOf("+-", "the sign, + or -,") == "-" {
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
	if fault := p.takeFault(); fault != nil {
		p.spoil(p.current, fault.Line, "%s", fault.Reason)
		return
	}
	if !p.atStatement() {
		var closed bool
		if s.Unit, closed = p.quoted(); !closed && p.accept('"') {
			p.warn(s.line, "the unit of %s has no closing quote, and is left out", s.Name)
		}
		p.skipReceivers()
	}
	p.addSignal(s, order)
}

func (p *parser) addSignal(s *Signal, order string) {
	switch m := p.current; {
	case m.Name == parkedSignals:
		p.leftOut[signalKey{p.currentKey, s.Name}] = true
	case s.Length > 64 || order == textDigit:
		p.leftOut[signalKey{p.currentKey, s.Name}] = true
		p.warn(s.line, "%s is a text or a block of %d bits, not a number; the signal is left out", s.Name, s.Length)
	case !m.Add(s):
		p.spoil(m, s.line, "%s has a second signal named %s", m.Name, s.Name)
	case strings.Contains(floatDigits, order):
		p.makeFloat(m, s, s.line)
	}
}

func (p *parser) makeFloat(m *Message, s *Signal, line int) {
	if s.Type = Float; s.Length != 32 && s.Length != 64 {
		p.spoil(m, line, "%s is declared a float, but has %d bits; a float has 32 or 64", s.Name, s.Length)
	}
}

// skipReceivers also takes the lines that a list continues on after a comma.
func (p *parser) skipReceivers() {
	for strings.HasSuffix(strings.TrimSpace(p.restOfDefinition()), ",") && !p.atStatement() {
		p.skipSpace()
	}
}

// restOfDefinition is restOfLine, but leaves a definition that follows on the same line.
func (p *parser) restOfDefinition() string {
	for start := p.at; ; p.at++ {
		rest := p.text[p.at:]
		if rest == "" || rest[0] == '\n' || strings.HasPrefix(rest, "//") || strings.HasPrefix(rest, " SG_ ") || strings.HasPrefix(rest, " BO_ ") {
			return p.text[start:p.at]
		}
	}
}

// The digit after '@' is the byte order. SavvyCAN also gives the type by it.
const (
	orderDigits     = "0123456"
	bigEndianDigits = "023"
	floatDigits     = "2356"
	textDigit       = "4"
)

// oneOf takes the next character, which must be in the set.
func (p *parser) oneOf(set, what string) string {
	for i := range len(set) {
		if p.accept(set[i]) {
			return set[i : i+1]
		}
	}
	p.expected(what)
	return ""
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

// SIG_VALTYPE_ 256 Speed : 1;
func (p *parser) valueType() {
	line, id, name := p.line(), p.messageKey(), p.name("a signal's name")
	p.accept(':')
	isFloat := p.unsigned("0 (integer), 1 (float) or 2 (double)", 2) > 0
	if p.accept(';'); p.spoilAtFault(id) {
		return
	}
	p.onSignal(line, "SIG_VALTYPE_", id, name, func(m *Message, s *Signal) {
		if isFloat {
			p.makeFloat(m, s, line)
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
	if p.spoilAtFault(id) {
		return
	}
	p.onSignal(line, "SG_MUL_VAL_", id, name, func(m *Message, s *Signal) {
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
