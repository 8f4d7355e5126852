package dbc

import (
	"strconv"
	"strings"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

// attributes gathers the few BA_ values that matter. All others are skipped.
type attributes struct {
	choices  map[string][]string // of the ENUM attributes
	defaults map[string]setting
	network  map[string]setting
	messages map[messageAttribute]setting
	last     []func()
}

type messageAttribute struct {
	id   uint32
	name string
}

type setting struct {
	value string
	line  int
}

func newAttributes() attributes {
	return attributes{
		choices: map[string][]string{}, defaults: map[string]setting{},
		network: map[string]setting{}, messages: map[messageAttribute]setting{},
	}
}

// BA_DEF_ BO_ "VFrameFormat" ENUM "StandardCAN","ExtendedCAN";
func (p *parser) attributeDefinition() {
	defer p.skipStatement()
	p.word() // the kind of object, if any
	name, ok := p.quoted()
	if !ok || p.atStatement() || p.word() != "ENUM" {
		return
	}
	var choices []string
	for more := true; more; more = p.accept(',') {
		choice, _ := p.quoted()
		choices = append(choices, choice)
	}
	p.choices[name] = choices
}

// setting reads a value. A text that goes on beyond its first quote is left to skipStatement.
func (p *parser) setting() setting {
	before, line := p.at, p.line()
	if value, ok := p.quoted(); ok {
		if !p.endsText(false) {
			p.at = before
		}
		return setting{value, line}
	}
	if p.atStatement() {
		return setting{line: line}
	}
	return setting{p.word(), line}
}

// BA_DEF_DEF_ "GenMsgCycleTime" 100;
func (p *parser) attributeDefault() {
	if name, ok := p.quoted(); ok {
		p.defaults[name] = p.setting()
	}
	p.skipStatement()
}

// BA_ "GenMsgCycleTime" BO_ 256 100;
func (p *parser) attribute() {
	defer p.skipStatement()
	switch name, _ := p.quoted(); name {
	case "Baudrate", "BaudrateCANFD", "ProtocolType":
		p.network[name] = p.setting()
	case "GenMsgCycleTime", "GenMsgDelayTime", "GenMsgSendType", "VFrameFormat", "CANFD_BRS", "SystemMessageLongSymbol":
		if p.word() == "BO_" {
			id := p.messageKey()
			p.messages[messageAttribute{id, name}] = p.setting()
		}
	case "GenSigStartValue", "SystemSignalLongSymbol":
		if p.word() == "SG_" {
			id, signal := p.messageKey(), p.word()
			p.signalAttribute(id, signal, name, p.setting().value)
		}
	}
}

func (p *parser) signalAttribute(id uint32, signal, name, value string) {
	p.onSignal(id, signal, func(m *Message, s *Signal) {
		p.last = append(p.last, func() { // by then the signal's type is known, and its short name no longer needed
			if name == "GenSigStartValue" {
				s.setInitial(value)
			} else if value != "" && m.Signal(value) == nil {
				delete(m.byName, s.Name)
				s.Name, m.byName[value] = value, s
			}
		})
	})
}

func (s *Signal) setInitial(value string) {
	if s.Length == 0 {
		return
	}
	if raw, err := strconv.ParseUint(value, 10, 64); err == nil && s.Type != Float {
		s.Initial = raw & s.Mask()
	} else if number, ok := finite(value); ok {
		s.Initial, _ = s.encodeNumber(number)
	}
}

func (p *parser) applyAttributes() {
	for _, apply := range p.last {
		apply()
	}
	bitrate := func(name string) int { // a default is the editor's, and says nothing of this bus
		rate, _ := strconv.ParseUint(p.network[name].value, 10, 31)
		return int(rate)
	}
	p.db.Bitrate, p.db.DataBitrate = bitrate("Baudrate"), bitrate("BaudrateCANFD")
	for _, m := range p.db.Messages {
		if long := p.of(m, "SystemMessageLongSymbol").value; long != "" {
			m.Name = long
		}
		m.Cycle, m.MinGap = p.milliseconds(m, "GenMsgCycleTime"), p.milliseconds(m, "GenMsgDelayTime")
		sendType := strings.ToLower(p.choice(m, "GenMsgSendType"))
		m.OnEvent = strings.Contains(sendType, "event") || strings.Contains(sendType, "spontan")
		format := p.choice(m, "VFrameFormat")
		j1939 := format == "J1939PG" || format == "" && p.network["ProtocolType"].value == "J1939"
		if j1939 && m.Flags&frame.Extended != 0 && p.db.byPGN[pgn(m.ID)] == nil {
			p.db.byPGN[pgn(m.ID)] = m
		}
		if strings.HasSuffix(format, "_FD") || !j1939 && m.Length > frame.MaxClassicPayload && m.Length <= frame.MaxFDPayload {
			m.Flags |= frame.FD
			if p.choice(m, "CANFD_BRS") != "0" {
				m.Flags |= frame.BRS
			}
		}
	}
}

func (p *parser) of(m *Message, name string) setting {
	if s, ok := p.messages[messageAttribute{key(m.ID, m.Flags), name}]; ok {
		return s
	}
	return p.defaults[name]
}

// choice returns the name of an ENUM's value, which files give by name or by position.
func (p *parser) choice(m *Message, name string) string {
	s, own := p.messages[messageAttribute{key(m.ID, m.Flags), name}]
	if !own {
		s = p.defaults[name]
	}
	choices := p.choices[name]
	if choices == nil && name == "VFrameFormat" {
		choices = []string{3: "J1939PG", 14: "StandardCAN_FD", 15: "ExtendedCAN_FD"} // as CANdb++ numbers them
	}
	if n, err := strconv.Atoi(s.value); err == nil && n >= 0 && n < len(choices) && (own || name != "CANFD_BRS") {
		return choices[n]
	}
	return s.value
}

func (p *parser) milliseconds(m *Message, name string) time.Duration {
	const longest = 24 * 3600 * 1000
	s := p.of(m, name)
	ms, ok := finite(s.value)
	if s.value != "" && (!ok || ms < 0 || ms > longest) {
		m.TimingErr = p.errorAt(s.line, "%s of %s is %.40q; it must be 0 to %d milliseconds", name, m.Name, s.value, longest)
		return 0
	}
	return time.Duration(ms*float64(time.Millisecond) + 0.5)
}
