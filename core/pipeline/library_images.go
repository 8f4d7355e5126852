package pipeline

import (
	"fmt"
	"slices"
	"strings"

	"github.com/fieldgw/fieldgw/formats/dbc"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// A PROFIBUS slave's inputs and outputs are two states with one identifier. Which of them a frame
// is shows only in the port, and in whether the frame comes from it or goes to it.

// imageIndex is the part of a Library that tells the two apart.
type imageIndex struct {
	// images are the layouts that ports give, and imageAt finds them.
	images  []*Message
	imageAt map[imagePlace]*Message
	// uses says how the steps use a message, which stands in for a direction that it lacks.
	uses map[*Message]use
}

type imagePlace struct {
	port string
	id   uint32
	out  bool
}

type use uint8

const (
	asSource use = 1 << iota
	asTarget
)

func (m *Message) readDirection(t *sdk.Table) {
	if m.direction = t.Enum("direction", "", "inputs", "outputs"); m.direction != "" && (m.Frame.Bus != frame.PROFIBUS || !m.Frame.Has(frame.State)) {
		t.Errorf("direction", "only the image of a PROFIBUS slave has a direction")
	}
}

// addLayouts enters the messages that a port describes itself, as "NAME" and "PORT.NAME".
func (l *Library) addLayouts(t *sdk.Table, setup *sdk.Setup) {
	if l.incomplete = l.incomplete || setup.Failed() && len(setup.Info.Layouts) > 0; l.imageAt == nil {
		l.imageAt = map[imagePlace]*Message{}
	}
	for _, layout := range setup.Info.Layouts {
		m := &Message{Message: &dbc.Message{Name: layout.Name, ID: layout.ID, Length: layout.Size}, direction: layout.Direction,
			Frame: frame.Frame{Bus: setup.Info.Bus, Flags: frame.State, ID: layout.ID}}
		if layout.Produced {
			m.Ports = []string{t.Name()}
		}
		for _, given := range layout.Signals {
			s := &dbc.Signal{Name: given.Name, Length: given.Bits, Scale: 1, Type: signalTypes[given.Type], BigEndian: given.Bit+given.Bits > 8}
			if s.Start = 8*given.At + given.Bit; s.BigEndian {
				s.Start = 8*given.At + (given.Bit+given.Bits-1)%8
			}
			if given.At < 0 || given.Bit < 0 || given.Bit > 7 || given.Bits < 1 || given.Bits > 64 || s.End() > layout.Size || layout.Size > frame.MaxPayload ||
				s.Type == dbc.Float && s.Length != 32 && s.Length != 64 || !m.Add(s) {
				if !setup.Failed() {
					t.Errorf("driver", "the driver describes a signal %.60q that does not fit %.60q", given.Name, layout.Name)
				}
				return
			}
		}
		l.images, l.imageAt[imagePlace{t.Name(), layout.ID, !layout.Produced}] = append(l.images, m), m
		for _, name := range []string{m.Name, t.Name() + "." + m.Name} {
			if others := l.byName[name]; len(others) == 0 || slices.Contains(l.images, others[0]) {
				l.byName[name] = append(others, m)
			}
		}
	}
}

// noteUse also refuses a message whose direction is not that of the images at the route's ends.
func (l *Library) noteUse(t *sdk.Table, key string, m *Message, how use, ends []End) {
	if l == nil || m.Frame.Bus != frame.PROFIBUS {
		return
	}
	if l.uses == nil {
		l.uses = map[*Message]use{}
	}
	l.uses[m] |= how
	var wrong *Message
	for _, end := range ends {
		switch image := l.imageAt[imagePlace{end.Name, m.Frame.ID, how == asTarget}]; {
		case image == nil || m.direction == "" || image.direction == m.direction:
			return
		default:
			wrong = image
		}
	}
	if wrong != nil {
		t.Errorf(key, "%s describes %s, but this route's frames are %s here: those of %s", m.Name, m.direction, wrong.direction, wrong.Name)
	}
}

// FindAt is Find for a frame that is known to go out at the port, or to come in.
func (l *Library) FindAt(port string, out bool, f *frame.Frame) *dbc.Message {
	if l == nil || !f.Has(frame.State) || f.Has(frame.Invalid) {
		return l.Find(port, f)
	}
	own, wanted := l.imageAt[imagePlace{port, f.ID, out}], asSource
	if own == nil && f.Bus != frame.PROFIBUS {
		return l.Find(port, f)
	} else if out {
		wanted = asTarget
	}
	var best *dbc.Message
	bestFit := -1
	for _, m := range l.declared[keyOf(f)] {
		known := own != nil && own.direction != ""
		stated, used := known && m.direction == own.direction, l.uses[m]&wanted != 0
		if !m.hasAddressesOf(f) || len(m.Ports) > 0 && !listed(m.Ports, port) || known && !stated && (m.direction != "" || l.uses[m] != 0 && !used) {
			continue
		}
		fit := 0
		for _, sign := range []bool{stated, used, m.Length == len(f.Data), len(m.Ports) > 0} { // the surest first
			if fit *= 2; sign {
				fit++
			}
		}
		if fit > bestFit {
			best, bestFit = m.Message, fit
		}
	}
	if best == nil && own != nil && len(own.Signals) > 0 {
		return own.Message
	}
	return best
}

// Layouts returns a port's layouts, with the signals that the config declares for the same states.
func (l *Library) Layouts(port string, info *sdk.PortInfo) []sdk.Layout {
	layouts := slices.Clone(info.Layouts)
	for i := range layouts {
		layout := &layouts[i]
		m := l.FindAt(port, !layout.Produced, &frame.Frame{Bus: info.Bus, Flags: frame.State, ID: layout.ID, Data: make([]byte, min(max(layout.Size, 0), frame.MaxPayload))})
		if m == nil || m.Name == layout.Name {
			continue
		}
		layout.Signals = slices.Clone(layout.Signals)
		for _, s := range m.Signals {
			signal := sdk.Signal{Name: m.Name + "." + s.Name, At: s.Start / 8, Bit: s.Start % 8, Bits: s.Length, Part: "message " + m.Name,
				Type: map[dbc.Type]string{dbc.Signed: "signed", dbc.Float: "float"}[s.Type]}
			if s.BigEndian {
				signal.Bit = ((s.Start%8-s.Length+1)%8 + 8) % 8
			} else if signal.Bit+s.Length > 8 {
				signal.Part += ", low byte first"
			}
			if s.Scale != 1 || s.Offset != 0 || s.Unit != "" {
				signal.Part += strings.TrimRight(fmt.Sprintf(", value = raw * %v + %v %s", s.Scale, s.Offset, s.Unit), " ")
			}
			layout.Signals = append(layout.Signals, signal)
		}
	}
	return layouts
}
