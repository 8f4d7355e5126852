package dp

import (
	"fmt"
	"strings"
)

// Guide is what is known of a slave beyond its diagnosis. A nil Guide knows nothing.
type Guide struct {
	// V1 says that device-related blocks have the form of DP-V1.
	V1 bool
	// Modules has the module of each identifier of the configuration.
	Modules []*Place
	Texts   Texts
}

// Place is a module in its slot, which is numbered as the device counts.
type Place struct {
	Slot          int
	Name          string
	ChannelErrors map[int]string
}

// Texts explains what only a device's maker can. Blocks are given without their first byte.
type Texts interface {
	DeviceTexts(block []byte) []string
	TypedTexts(block []byte) []string
	// ChannelText returns the meaning of a channel's error type, or "".
	ChannelText(errorType int) string
}

// Finding is one thing that a diagnosis says.
type Finding struct {
	// Module and Channel are nil and -1 where they do not apply, or are not known.
	Module  *Place
	Channel int
	Text    string
}

func (f Finding) String() string {
	var where []string
	if m := f.Module; m != nil && m.Name != "" {
		where = append(where, fmt.Sprintf("slot %d (%s)", m.Slot, m.Name))
	} else if m != nil {
		where = append(where, fmt.Sprintf("slot %d", m.Slot))
	}
	if f.Channel >= 0 {
		where = append(where, fmt.Sprintf("channel %d", f.Channel))
	}
	if len(where) == 0 {
		return f.Text
	}
	return strings.Join(where, " ") + ": " + f.Text
}

// Words explains the status and every block.
func (d Diagnosis) Words(g *Guide) string {
	words := []string{d.Status.String()}
	for _, finding := range d.Findings(g) {
		words = append(words, finding.String())
	}
	return strings.Join(words, "; ")
}

// Findings explains every block.
func (d Diagnosis) Findings(g *Guide) (findings []Finding) {
	if g == nil {
		g = &Guide{}
	}
	for kind, block := range d.blocks() {
		switch {
		case kind == deviceBlock && g.V1 && len(block) >= v1Header:
			findings = append(findings, g.typed(block)...)
		case kind == deviceBlock:
			findings = append(findings, Finding{nil, -1, "device reports " + g.explain(Texts.DeviceTexts, block[1:], block[1:])})
		case kind == modulesBlock:
			findings = append(findings, g.faultyModules(block[1:])...)
		case kind == channelBlock:
			findings = append(findings, g.channel(block))
		default:
			findings = append(findings, Finding{nil, -1, fmt.Sprintf("further bytes % X", block)})
		}
	}
	return findings
}

// Finding explains the alarm.
func (a Alarm) Finding(g *Guide) Finding { return g.typed(a)[0] }

// explain returns the maker's texts for a block, or else its data.
func (g *Guide) explain(texts func(Texts, []byte) []string, block, data []byte) string {
	if g.Texts != nil {
		if known := texts(g.Texts, block); len(known) > 0 {
			for i := range known {
				known[i] = strings.TrimSpace(known[i])
			}
			return fmt.Sprintf("%q", known)
		}
	}
	return fmt.Sprintf("% X", data)
}

func (g *Guide) slot(number int) *Place {
	for _, m := range g.Modules {
		if m.Slot == number {
			return m
		}
	}
	if number == 0 { // the device as a whole
		return nil
	}
	return &Place{Slot: number}
}

func (g *Guide) typed(block []byte) (findings []Finding) {
	kind, data := block[1], block[v1Header:]
	if kind == moduleStatus {
		for i := range 4 * len(data) { // from slot 1
			if state := data[i/4] >> (i % 4 * 2) & 3; state != 0 {
				findings = append(findings, Finding{g.slot(i + 1), -1, [...]string{1: "the module has an error", "the module is of the wrong type", "the module is missing"}[state]})
			}
		}
		return findings
	}
	text := "device reports"
	if kind&statusBlock == 0 {
		text = alarmName(kind) + [...]string{"", ", a fault appears", ", the fault is gone", ", a fault is gone and others remain"}[block[3]&3]
	} else if kind != StatusMessage {
		text = fmt.Sprintf("status of type %d", kind&^statusBlock)
	}
	return []Finding{{g.slot(int(block[2])), -1, strings.TrimSpace(text + " " + g.explain(Texts.TypedTexts, block[1:], data))}}
}

func (g *Guide) faultyModules(bits []byte) (findings []Finding) {
	var unknown []int
	for i := range 8 * len(bits) {
		switch {
		case bits[i/8]>>(i%8)&1 == 0:
		case i >= len(g.Modules):
			unknown = append(unknown, i)
		case len(findings) == 0 || findings[len(findings)-1].Module != g.Modules[i]:
			findings = append(findings, Finding{g.Modules[i], -1, "the module has a diagnosis"})
		}
	}
	if len(unknown) > 0 {
		findings = append(findings, Finding{nil, -1, fmt.Sprintf("modules with a diagnosis, counted from 0: %v", unknown)})
	}
	return findings
}

func (g *Guide) channel(block []byte) Finding {
	standard := [...]string{1: "short circuit", "undervoltage", "overvoltage", "overload", "overtemperature",
		"line break", "upper limit exceeded", "lower limit exceeded", "error"}
	identifier, errorType := int(block[0]&0x3F), int(block[2]&0x1F)
	f := Finding{Channel: int(block[1] & 0x3F), Text: fmt.Sprintf("error type %d", errorType)}
	if identifier < len(g.Modules) {
		f.Module = g.Modules[identifier]
	}
	switch {
	case f.Module != nil && f.Module.ChannelErrors[errorType] != "":
		f.Text = fmt.Sprintf("%q", strings.TrimSpace(f.Module.ChannelErrors[errorType]))
	case g.Texts != nil && g.Texts.ChannelText(errorType) != "":
		f.Text = fmt.Sprintf("%q", strings.TrimSpace(g.Texts.ChannelText(errorType)))
	case errorType > 0 && errorType < len(standard):
		f.Text = standard[errorType]
	}
	if f.Module == nil {
		return Finding{nil, -1, fmt.Sprintf("module %d channel %d: %s", identifier, f.Channel, f.Text)}
	}
	return f
}
