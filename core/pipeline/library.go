package pipeline

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/fieldgw/fieldgw/formats/dbc"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/protocol/j1939"
	"github.com/fieldgw/fieldgw/internal/text/suggest"
)

// Library holds the messages and signals that a config knows. It does not change
// once it is read, so any goroutine may use it. A nil *Library is empty.
type Library struct {
	// Messages has those of the DBC files, then those that the config declares.
	Messages []*Message
	// Databases are the config's DBC files.
	Databases []Database
	// Devices are the CANopen nodes that have a file.
	Devices []*Device
	Timing  Timing
	// These say that the config has something to do with that protocol.
	J1939, NMEA2000, CANopen bool

	byName   map[string][]*Message
	declared map[messageKey][]*Message
	// ownSignals are those that the config declares.
	ownSignals map[*dbc.Signal]bool
	// incomplete is set when a table had errors, so a missing name is no news.
	incomplete bool
	valueIndex
	imageIndex
}

// Database is one table [dbc.NAME].
type Database struct {
	*dbc.File
	// Ports are where its messages come in; empty if the config does not say.
	Ports []string
}

// Message is a frame or a state with its signals and its timing.
type Message struct {
	*dbc.Message
	// Frame is what the message's frames have in common, but for their payload.
	Frame frame.Frame
	// Ports are where it comes in, as "port" or "port/peer"; empty if the config does not say.
	Ports []string
	// Jitter and Deadline are for the timing analysis; 0 if not given.
	Jitter, Deadline time.Duration

	fill byte
	// direction is "inputs", "outputs" or empty; see imageIndex.
	direction string
	// parties says whose J1939 messages of the group are this one.
	parties parties
	// set is there if the message stands for a port's named values, and value if it is one of them.
	set   *valueSet
	value *namedValue
}

type messageKey struct {
	bus   frame.Bus
	flags frame.Flags
	id    uint32
}

func keyOf(f *frame.Frame) messageKey {
	return messageKey{f.Bus, f.Flags & (frame.State | frame.Extended | frame.Remote), f.ID}
}

// hasAddressesOf completes the comparison that keyOf begins.
func (m *Message) hasAddressesOf(f *frame.Frame) bool {
	own := &m.Frame
	return (!own.Has(frame.HasSrc) || f.Has(frame.HasSrc) && f.Src == own.Src) &&
		(!own.Has(frame.HasDst) || f.Has(frame.HasDst) && f.Dst == own.Dst)
}

// overlaps reports whether two names, each "port" or "port/peer", have a source in common.
func overlaps(a, b string) bool {
	portA, peerA, _ := strings.Cut(a, "/")
	portB, peerB, _ := strings.Cut(b, "/")
	return portA == portB && (peerA == "" || peerB == "" || peerA == peerB)
}

func listed(ports []string, port string) bool {
	return slices.ContainsFunc(ports, func(name string) bool { return overlaps(name, port) })
}

// Describe returns the name and the signals of a frame seen on a port, or "" if the
// library does not know it. The values are finite.
func (l *Library) Describe(port string, f *frame.Frame) (message string, signals map[string]float64) {
	return l.DescribeAt(port, false, f)
}

// DescribeAt is Describe for a frame that is known to go out at the port, or to come in.
func (l *Library) DescribeAt(port string, out bool, f *frame.Frame) (message string, signals map[string]float64) {
	best := l.FindAt(port, out, f)
	if best == nil || best.FastPacket {
		return "", nil
	}
	return best.Name, goodValues(best.Decode(f.Data).Readings)
}

func goodValues(readings []dbc.Reading) map[string]float64 {
	signals := map[string]float64{}
	for _, reading := range readings {
		if value := reading.Value(); reading.Condition == dbc.Good && !math.IsNaN(value) && !math.IsInf(value, 0) {
			signals[reading.Signal.Name] = value
		}
	}
	return signals
}

// Find returns the layout of a frame seen on a port, or nil.
func (l *Library) Find(port string, f *frame.Frame) *dbc.Message {
	if l == nil || f.Flags&(frame.Remote|frame.Invalid) != 0 {
		return nil
	}
	// A message that is tied to the port wins, and one that is tied to others is the
	// last resort: the frame may have been forwarded from there.
	var best *dbc.Message
	var bestFit int
	consider := func(m *dbc.Message, ports []string) {
		fit := 1
		if listed(ports, port) {
			fit = 3
		} else if len(ports) == 0 {
			fit = 2
		}
		if m != nil && m.Err == nil && fit > bestFit {
			best, bestFit = m, fit
		}
	}
	for _, m := range l.declared[keyOf(f)] {
		if m.hasAddressesOf(f) && (len(m.Ports) == 0 || listed(m.Ports, port)) {
			consider(m.Message, m.Ports)
		}
	}
	if j1939.Is(f) {
		h := j1939.Split(f.ID)
		for _, m := range l.declared[groupKey(h.PGN)] {
			if m.parties.include(h) && (len(m.Ports) == 0 || listed(m.Ports, port)) {
				consider(m.Message, m.Ports)
			}
		}
	}
	for _, db := range l.Databases {
		consider(db.Find(f), db.Ports)
	}
	return best
}

// message returns the message of a name, which is "NAME" or "DBC.NAME". Both
// results are nil if the cause has been reported already.
func (l *Library) message(name string) (*Message, error) {
	if l == nil {
		l = &Library{}
	}
	switch found := l.byName[name]; {
	case len(found) == 1 && found[0].Err != nil:
		return nil, found[0].Err
	case len(found) == 1:
		return found[0], nil
	case len(found) > 1 && slices.Contains(l.images, found[0]):
		return nil, fmt.Errorf("%d ports have a message named %.80q; say which, as \"PORT.%.80[2]s\"", len(found), name)
	case len(found) > 1:
		return nil, fmt.Errorf("%d messages are named %.80q; for that of the table [dbc.NAME], write \"NAME.%.80[2]s\"", len(found), name)
	case l.incomplete:
		return nil, nil
	case len(l.Messages)+len(l.images)+len(l.valueSets) == 0:
		return nil, fmt.Errorf("unknown message %.80q; the config has no [dbc.NAME], [eds.NAME] or [message.NAME] table", name)
	}
	var names []string
	for _, m := range slices.Concat(l.Messages, l.images) {
		names = append(names, m.Name)
	}
	names = append(slices.Sorted(maps.Keys(l.valueSets)), names...)
	return nil, fmt.Errorf("unknown message %.80q%s", name, suggest.Hint(name, names))
}

func (m *Message) signal(name string) (*dbc.Signal, error) {
	if s := m.Signal(name); s != nil {
		return s, nil
	}
	names := make([]string, len(m.Signals))
	for i, s := range m.Signals {
		names[i] = s.Name
	}
	return nil, fmt.Errorf("unknown signal %.80q in %s%s", name, m.Name, suggest.Hint(name, names))
}
