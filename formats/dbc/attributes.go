package dbc

import (
	"cmp"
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
			if given := p.setting(); p.err == nil {
				p.messageAttribute(id, name, given)
			}
		}
	case "GenSigStartValue", "SystemSignalLongSymbol":
		if p.word() == "SG_" {
			id, signal := p.messageKey(), p.word()
			if given := p.setting(); p.err == nil {
				p.signalAttribute(id, signal, name, given)
			}
		}
	}
}

func (p *parser) signalAttribute(id uint32, signal, name string, given setting) {
	p.onSignal(given.line, name, id, signal, func(m *Message, s *Signal) {
		p.last = append(p.last, func() { // by then the signal's type is known, and its short name no longer needed
			if name == "GenSigStartValue" {
				var fits bool
				if s.Initial, fits = s.rawOf(given.value); !fits {
					p.warn(given.line, "%s cannot have the start value %.40q; it starts at the raw value %d", signal, given.value, s.Initial)
				}
			} else if given.value != "" && m.Signal(given.value) == nil {
				delete(m.byName, s.Name)
				s.Name, m.byName[given.value] = given.value, s
			}
		})
	})
}

func (p *parser) messageAttribute(id uint32, name string, given setting) {
	p.later = append(p.later, func() {
		if m := p.referred(id, ""); m != nil {
			p.messages[messageAttribute{key(m.ID, m.Flags), name}] = given
		} else if id != parkedID {
			p.warn(given.line, "%s names no message: there is none with the identifier %d; the line is left out", name, id)
		}
	})
}

// applyStartDefault serves signals of all lengths, so each takes as many bits as it has.
func (p *parser) applyStartDefault() {
	given := p.defaults["GenSigStartValue"].value
	if given == "" {
		return
	}
	for _, m := range p.db.Messages {
		for _, s := range m.Signals {
			s.Initial, _ = s.rawOf(given)
		}
	}
}

func (p *parser) applyAttributes() {
	p.applyStartDefault()
	for _, apply := range p.last {
		apply()
	}
	bitrate := func(name string) int { // a default is the editor's, and says nothing of this bus
		rate, _ := strconv.ParseUint(p.network[name].value, 10, 31)
		return int(rate)
	}
	p.db.Bitrate, p.db.DataBitrate = bitrate("Baudrate"), bitrate("BaudrateCANFD")
	stated := protocolNamed(cmp.Or(p.network["ProtocolType"].value, p.defaults["ProtocolType"].value))
	for _, m := range p.db.Messages {
		if long := p.of(m, "SystemMessageLongSymbol").value; long != "" {
			m.Name = long
		}
		m.Cycle, m.MinGap = p.milliseconds(m, "GenMsgCycleTime"), p.milliseconds(m, "GenMsgDelayTime")
		sendType := strings.ToLower(p.choice(m, "GenMsgSendType"))
		m.OnEvent = strings.Contains(sendType, "event") || strings.Contains(sendType, "spontan")
		format := p.choice(m, "VFrameFormat")
		if _, own := p.messages[messageAttribute{key(m.ID, m.Flags), "VFrameFormat"}]; format == "J1939PG" {
			m.Protocol = max(J1939, stated)
		} else if format == "" || !own && format == "ExtendedCAN" {
			m.Protocol = stated
		}
		m.longAsFD = !strings.HasSuffix(format, "_FD") && m.Length > frame.MaxClassicPayload && m.Length <= frame.MaxFDPayload
		if strings.HasSuffix(format, "_FD") || m.longAsFD {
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
		p.warn(s.line, "%s of %s is no time; it is left out", name, m.Name)
		return 0
	}
	return time.Duration(ms*float64(time.Millisecond) + 0.5)
}
