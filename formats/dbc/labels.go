package dbc

import (
	"math"
	"strconv"
	"strings"
)

type label struct{ value, text string }

// VAL_TABLE_ Gears 0 "neutral" 1 "first";
func (p *parser) labelTable() {
	name := p.word()
	p.tables[name] = p.labelList()
}

// VAL_ 256 Gear 0 "neutral" 1 "first";
// VAL_ 256 Gear Gears;
func (p *parser) labels() {
	line := p.line()
	id, ok := messageKey(p.word())
	if !ok { // those of an environment variable
		p.skipStatement()
		return
	}
	name, before := p.word(), p.at
	var list []label
	table := p.word()
	if table == "" || !p.accept(';') {
		p.at, table = before, ""
		list = p.labelList()
	}
	p.onSignal(line, "VAL_", id, name, func(_ *Message, s *Signal) {
		if table != "" {
			if list, ok = p.tables[table]; !ok {
				p.warn(line, "there is no VAL_TABLE_ %.80q, so %s has no labels", table, name)
			}
		}
		if s.Labels == nil {
			s.Labels = make(map[uint64]string, len(list))
		}
		for _, l := range list {
			if raw, ok := s.rawOf(l.value); ok {
				s.Labels[raw] = l.text
			} else {
				p.warn(line, "%s cannot have the value %.40s; its label is left out", name, l.value)
			}
		}
	})
}

func (p *parser) labelList() (list []label) {
	for !p.atStatement() && !p.accept(';') {
		p.accept(',')
		before, value := p.at, p.word()
		text, ok := p.labelText()
		if !ok || value == "" {
			p.at = before
			p.warn(p.line(), `a label is a number and a text in quotes, as 0 "off"; the rest of the list is left out`)
			p.skipStatement()
			break
		}
		list = append(list, label{value, text})
	}
	return list
}

// labelText reads a text that may span lines and hold bare quotes. It ends at a quote
// that the next label or the end of the list follows.
func (p *parser) labelText() (string, bool) {
	const longest = 16 << 10
	if !p.accept('"') {
		return "", false
	}
	rest := p.text[p.at:min(p.at+longest, len(p.text))]
	for end := range len(rest) {
		if rest[end] != '"' && rest[end] != '\n' {
			continue
		}
		next := scanner{text: rest[end+1:]}
		if rest[end] == '\n' {
			if next.atStatement() {
				break
			}
			continue
		}
		if next.accept(';') || next.atStatement() || next.atLabel() {
			p.at += end + 1
			return strings.ReplaceAll(rest[:end], `\"`, `"`), true
		}
	}
	return "", false
}

func (s *scanner) atLabel() bool {
	s.accept(',')
	word := s.word()
	return word != "" && strings.ContainsAny(word[:1], "+-0123456789") && s.accept('"')
}

// rawOf returns the bits for a number in a label or a start value, and whether the signal
// can hold it. Tools write a negative number with its sign, as its bit pattern, or as the
// bit pattern of 32 bits.
func (s *Signal) rawOf(word string) (uint64, bool) {
	base := 10
	if digits, ok := strings.CutPrefix(strings.ToLower(word), "0x"); ok {
		word, base = digits, 16
	}
	if s.Length == 0 {
		return 0, false
	}
	if n, err := strconv.ParseUint(word, base, 64); err == nil && s.Type != Float {
		raw := n & s.Mask()
		return raw, raw == n || n <= math.MaxUint32 && s.Int(raw) == int64(int32(n))
	}
	if n, err := strconv.ParseInt(word, base, 64); err == nil && s.Type != Float {
		raw := uint64(n) & s.Mask()
		return raw, s.Int(raw) == n
	}
	number, ok := finite(word)
	if !ok {
		return 0, false
	}
	raw, saturated := s.encodeNumber(number)
	return raw, !saturated && (s.Type == Float || number == math.Round(number))
}
