package pipeline

import (
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/fieldgw/fieldgw/formats/dbc"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/text/suggest"
	"github.com/fieldgw/fieldgw/sdk"
)

// LibraryTables are the top-level tables that ReadLibrary reads.
func LibraryTables() []string { return []string{"dbc", "eds", "message", "analysis"} }

// ReadLibrary reads its tables from the root of a config.
func ReadLibrary(root *sdk.Table) *Library {
	l := &Library{byName: map[string][]*Message{}, declared: map[messageKey][]*Message{}, ownSignals: map[*dbc.Signal]bool{}}
	l.valueIndex = newValueIndex()
	ports, _ := root.Value("port").(map[string]any)
	l.Timing = readTiming(root.Table("analysis"), ports)
	l.addFaultMessages()
	for _, t := range root.Named("dbc") {
		l.readDatabase(t, readPorts(t, ports))
		l.incomplete = l.incomplete || t.Failed()
	}
	for _, t := range root.Named("eds") {
		l.readDevice(t, ports)
		l.incomplete = l.incomplete || t.Failed()
	}
	l.timeSynchronousPDOs()
	// Messages that borrow a layout come last, so that they can borrow any other.
	tables := root.Named("message")
	for _, borrowing := range []bool{false, true} {
		for _, t := range tables {
			if t.Has("like") != borrowing {
				continue
			}
			if t.Value("bus") == frame.Values.String() {
				l.readValueSet(t, readPorts(t, ports))
			} else if m := l.readMessage(t, readPorts(t, ports)); t.Failed() {
				l.incomplete = true
			} else {
				l.Messages, l.byName[m.Name] = append(l.Messages, m), []*Message{m} // it hides a DBC's message of that name
				l.declared[m.key()] = append(l.declared[m.key()], m)
				l.noteProtocol(m)
			}
		}
	}
	return l
}

func readPorts(t *sdk.Table, ports map[string]any) []string {
	return sdk.Each(t, "ports", func(list *sdk.Table, key string) string {
		name := list.String(key, "")
		if port, _, _ := strings.Cut(name, "/"); list.Value(key) == name {
			checkPort(list, key, port, ports)
		}
		return name
	})
}

func checkPort(t *sdk.Table, key, port string, ports map[string]any) {
	if ports[port] == nil {
		t.Errorf(key, "unknown port %.80q%s", port, suggest.Hint(port, slices.Sorted(maps.Keys(ports))))
	}
}

func (l *Library) readDatabase(t *sdk.Table, ports []string) {
	jitter := t.Duration("jitter", 0, 0, longestInterval)
	protocol, senders := readProtocol(t), readParties(t, anyParties)
	t.Require("file")
	raw := t.ReadFile("file", dbc.MaxSize)
	if raw == nil {
		return
	}
	db, err := dbc.Parse(t.String("file", ""), raw)
	if err != nil {
		t.Errorf("file", "%v", err)
		return
	}
	db.SetProtocol(protocol)
	l.Databases = append(l.Databases, Database{db, ports})
	if warning := db.Warning(); warning != "" {
		t.Warnf("file", "%s", warning)
	}
	var broken []error
	for _, layout := range db.Messages {
		m := &Message{Message: layout, Frame: frame.Frame{Bus: frame.CAN, ID: layout.ID, Flags: layout.Flags}, Ports: ports, Jitter: jitter}
		if m.isGroup() {
			m.parties, m.fill = partiesIn(db, layout).with(senders), 0xFF
		}
		l.Messages = append(l.Messages, m)
		l.noteProtocol(m)
		for _, name := range []string{m.Name, t.Name() + "." + m.Name} {
			l.byName[name] = append(l.byName[name], m)
		}
		if m.Err != nil {
			broken = append(broken, m.Err)
		}
	}
	if senders != anyParties && !slices.ContainsFunc(db.Messages, func(m *dbc.Message) bool { return m.Protocol != dbc.Plain }) {
		t.Errorf("", `src, dst and name choose among J1939 devices, and the file has no J1939 message; add protocol = "j1939"`)
	}
	if len(broken) > 0 {
		t.Warnf("file", "%d of its messages cannot be used; the first: %v", len(broken), broken[0])
	}
}

func (l *Library) readMessage(t *sdk.Table, ports []string) *Message {
	m := &Message{Message: &dbc.Message{Name: t.Name()}, Ports: ports, fill: readByte(t, "fill")}
	model := l.readName(t, "like")
	if !m.readGroupIdentity(t, model) {
		m.readIdentity(t)
	}
	if m.readDirection(t); !t.Has("like") {
		t.Require("length")
	} else if model != nil {
		m.Unpack = model.Unpack
		m.Length = model.Length
		for _, s := range model.Signals {
			m.Add(s)
		}
	} else {
		t.IgnoreRest()
		return m
	}
	m.Length = t.Int("length", m.Length, 0, max(m.Frame.Bus.Limits().Payload, m.longestGroup()))
	if m.Length > max(payloadLimit(&m.Frame), m.longestGroup()) {
		t.Errorf("", "%d bytes are too long for this frame, which holds %d (on CAN, fd = true makes it 64)", m.Length, payloadLimit(&m.Frame))
	}
	m.Cycle, m.Deadline = readInterval(t, "cycle", 0), readInterval(t, "deadline", 0)
	m.Jitter = t.Duration("jitter", 0, 0, longestInterval)
	order, sound := t.Enum("order", m.usualOrder(), "little", "big"), !t.Failed()
	for _, s := range m.Signals {
		if sound && m.Unpack == nil && s.End() > m.Length {
			t.Errorf("length", "the signal %s needs %d bytes", s.Name, s.End())
		}
	}
	for _, table := range t.Named("signal") {
		s := readSignal(table, order)
		if sound && !table.Failed() && s.End() > m.Length {
			table.Errorf("", "the signal needs %d bytes, and the message's length is %d", s.End(), m.Length)
		}
		if m.isGroup() && !table.Has("initial") && s.Length > 1 {
			s.Initial = m.NotAvailable(s)
		}
		if l.ownSignals[s] = true; !m.Add(s) {
			table.Errorf("", `the message named by "like" has a signal of this name`)
		}
	}
	return m
}

func (m *Message) readIdentity(t *sdk.Table) {
	f := &m.Frame
	var w format
	*f, w = readKind(t, frame.CAN)
	if f.Bus == frame.CAN || f.Has(frame.State) {
		t.Require("id")
	}
	limits := f.Bus.Limits()
	assignID(f, t.ID("id", 0, w.limit(limits.ID)))
	for _, k := range []field{fieldSrc, fieldDst} {
		if key := fieldNames[k]; t.Has(key) && f.Bus != frame.CAN {
			k.put(f, int64(t.ID(key, 0, limits.Address)))
		}
	}
	f.Priority = uint8(t.Int("priority", 0, 0, frame.MaxPriority))
}

// readName returns the message that a key names, or nil.
func (l *Library) readName(t *sdk.Table, key string) *Message {
	name := t.String(key, "")
	if _, isText := t.Value(key).(string); !isText {
		return nil
	}
	m, err := l.message(name)
	if err != nil {
		t.Errorf(key, "%v", err)
	}
	return m
}

var signalTypes = map[string]dbc.Type{"unsigned": dbc.Unsigned, "signed": dbc.Signed, "float": dbc.Float}

func readSignal(t *sdk.Table, order string) *dbc.Signal {
	t.Require("bits")
	s := &dbc.Signal{
		Name: t.Name(), Length: t.Int("bits", 8, 1, 64), Unit: t.String("unit", ""),
		Type:  signalTypes[t.Enum("type", "unsigned", "unsigned", "signed", "float")],
		Scale: t.Float("scale", 1), Offset: t.Float("offset", 0),
	}
	if strings.Contains(s.Name, ".") {
		t.Errorf("", "a signal's name cannot hold a dot, which parts it from its message's")
	}
	if s.Type == dbc.Float && s.Length != 32 && s.Length != 64 && !t.Failed() {
		t.Errorf("bits", "a float has 32 or 64 bits, not %d", s.Length)
	}
	if s.Scale == 0 {
		t.Errorf("scale", "a scale of 0 would make all values equal")
	}
	s.Min, s.Max = readRange(t, math.Inf(-1), math.Inf(1))
	if t.Has("at") == t.Has("start") {
		t.Errorf("", `give either "at", the signal's first byte, or "start", its start bit as in a DBC file`)
	}
	if t.Has("start") {
		s.Start = t.Int("start", 0, 0, 8*frame.MaxPayload-1)
		s.BigEndian = readOrder(t, order, s.Length > 1)
	} else {
		placeSignal(t, s, readIndex(t, "at"), t.Int("bit", 0, 0, 7), order)
	}
	if t.Has("initial") && !t.Failed() {
		s.Initial = readValue(t, "initial", s)
	}
	return s
}

func readRange(t *sdk.Table, low, high float64) (float64, float64) {
	low, high = t.Float("min", low), t.Float("max", high)
	if low >= high {
		t.Errorf("", "min (%v) must be below max (%v)", low, high)
	}
	return low, high
}

// readValue returns the bits that stand for the number under key.
func readValue(t *sdk.Table, key string, s *dbc.Signal) uint64 {
	value := t.Float(key, 0)
	raw, saturated := s.Encode(value)
	if saturated {
		t.Errorf(key, "%s cannot hold %v; the nearest value is %v", s.Name, value, s.Value(raw))
	}
	return raw
}

// readOrder returns whether a number is big-endian. Buses differ, so there is no default.
func readOrder(t *sdk.Table, fallback string, matters bool) bool {
	order := t.Enum("order", fallback, "little", "big")
	if order == "" && matters && !t.Failed() {
		t.Errorf("", `say which byte comes first: order = "big" (Motorola, PROFIBUS, WorldFIP) or "little" (Intel, J1939, CANopen)`)
	}
	return order == "big"
}

// placeSignal puts s in the bytes from at on, shifted left by bit.
func placeSignal(t *sdk.Table, s *dbc.Signal, at, bit int, order string) {
	if s.BigEndian = readOrder(t, order, bit+s.Length > 8); s.BigEndian {
		bit = (bit + s.Length - 1) % 8
	}
	s.Start = 8*at + bit
}
