package pipeline

import (
	"encoding/binary"
	"fmt"
	"math"
	"strings"

	"github.com/fieldgw/fieldgw/formats/dbc"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/protocol/j1939"
	"github.com/fieldgw/fieldgw/sdk"
)

func (m *Message) isGroup() bool { return m.Protocol != dbc.Plain }

// groupKey is that of a J1939 message, which no single identifier stands for.
func groupKey(pgn uint32) messageKey { return messageKey{frame.CAN, frame.HasSrc, pgn} }

func (m *Message) key() messageKey {
	if m.isGroup() {
		return groupKey(j1939.Split(m.Frame.ID).PGN)
	}
	return keyOf(&m.Frame)
}

// longestGroup returns how many bytes the message's frames can carry together, or 0 if it is one frame.
func (m *Message) longestGroup() int {
	switch {
	case !m.isGroup() || m.Frame.Has(frame.FD):
		return 0
	case m.FastPacket:
		return j1939.MaxFastPacket
	}
	return j1939.MaxLength
}

func (m *Message) usualOrder() string {
	if m.isGroup() {
		return "little"
	}
	return ""
}

func (l *Library) noteProtocol(m *Message) {
	l.J1939, l.NMEA2000 = l.J1939 || m.isGroup(), l.NMEA2000 || m.Protocol == dbc.NMEA2000 && j1939.IsProprietary(m.key().id)
}

func readProtocol(t *sdk.Table) dbc.Protocol {
	return map[string]dbc.Protocol{"j1939": dbc.J1939, "nmea2000": dbc.NMEA2000}[t.Enum("protocol", "", "j1939", "nmea2000")]
}

// parties selects J1939 messages by who sends and who receives them.
type parties struct {
	src, dst       address
	name, nameMask j1939.Name
	// others has a bit for each source that has a message of its own in the DBC file.
	others [4]uint64
}

// address is a node's address, or one of the two below.
type address int16

const (
	unstated   address = -1
	anyAddress address = -2
)

var anyParties = parties{src: unstated, dst: unstated}

// include leaves the NAME to its caller. A message to all reaches every destination.
func (p *parties) include(h j1939.Header) bool {
	return (p.src < 0 || uint8(p.src) == h.Src) && (p.dst < 0 || uint8(p.dst) == h.Dst || h.Dst == j1939.Global) &&
		p.others[h.Src/64]>>(h.Src%64)&1 == 0
}

// with returns p changed by what q states.
func (p parties) with(q parties) parties {
	if q.src != unstated || q.nameMask != 0 {
		p = parties{src: q.src, dst: p.dst, name: q.name, nameMask: q.nameMask}
	}
	if q.dst != unstated {
		p.dst = q.dst
	}
	return p
}

// partiesOf reads an identifier, in which FE and FF stand for any node.
func partiesOf(id uint32) parties {
	p, h := anyParties, j1939.Split(id)
	if h.Src < j1939.Null {
		p.src = address(h.Src)
	}
	if h.Dst < j1939.Null {
		p.dst = address(h.Dst)
	}
	return p
}

func partiesIn(db *dbc.File, m *dbc.Message) parties {
	p, group := partiesOf(m.ID), db.Group(j1939.Split(m.ID).PGN)
	if p.src != unstated {
		return p
	}
	if len(group) == 1 { // beside a placeholder source, files leave the destination at 0
		p.dst = unstated
	}
	for _, other := range group {
		if its := partiesOf(other.ID); its.src != unstated && (its.dst == unstated || its.dst == p.dst) {
			p.others[its.src/64] |= 1 << (its.src % 64)
		}
	}
	return p
}

// readParties reads the keys src, dst and name.
func readParties(t *sdk.Table, fallback parties) parties {
	p := parties{src: readAddress(t, "src", j1939.Null-1), dst: readAddress(t, "dst", j1939.Global)}
	if p.name, p.nameMask = readName(t, "name"); t.Has("name") && t.Has("src") {
		t.Errorf("name", "give src or name, not both; a NAME finds its device at whatever address it has")
	}
	return fallback.with(p)
}

func readAddress(t *sdk.Table, key string, high uint32) address {
	switch t.Value(key) {
	case nil:
		return unstated
	case "any":
		return anyAddress
	}
	return address(t.ID(key, 0, high))
}

// ReadDeviceName reads a J1939 NAME, as hexadecimal text or as a table of some of its
// fields. The mask has the bits that were given.
func ReadDeviceName(t *sdk.Table, key string) (name, mask uint64) {
	n, m := readName(t, key)
	return uint64(n), uint64(m)
}

func readName(t *sdk.Table, key string) (name, mask j1939.Name) {
	switch value := t.Value(key).(type) {
	case nil:
	case map[string]any:
		fields := t.Table(key)
		for _, field := range j1939.NameFields {
			if fields.Has(field.Key) {
				name |= j1939.Name(fields.Int(field.Key, 0, 0, 1<<field.Bits-1)) << field.Low
				mask |= field.Mask()
			}
		}
		if len(value) == 0 {
			t.Errorf(key, "the table is empty; give fields of the NAME, as { function = 0, function_instance = 1 }")
		}
	case int64:
		return j1939.Name(value), math.MaxUint64
	default:
		name, err := j1939.ParseName(t.String(key, "0x0"))
		if err != nil {
			t.Errorf(key, "%v", err)
		}
		return name, math.MaxUint64
	}
	return name, mask
}

// readGroupIdentity reads who a J1939 message is, and returns false if this is none.
func (m *Message) readGroupIdentity(t *sdk.Table, model *Message) bool {
	protocol := readProtocol(t)
	h := j1939.Header{Priority: j1939.DefaultPriority, Src: j1939.Null, Dst: j1939.Global}
	if model != nil && model.isGroup() && staysGroup(t) {
		protocol, h = max(protocol, model.Protocol), j1939.Split(model.Frame.ID)
		m.FastPacket = model.FastPacket && !t.Has("id") && !t.Has("pgn")
	} else if protocol == dbc.Plain && !t.Has("pgn") {
		return false
	} else if !t.Has("id") {
		t.Require("pgn")
	}
	if t.Has("id") {
		if h = j1939.Split(t.ID("id", 0, frame.MaxExtendedID)); t.Has("pgn") {
			t.Errorf("pgn", "the identifier holds the group; give id or pgn, not both")
		}
	} else if h.PGN = t.ID("pgn", h.PGN, frame.MaxExtendedID); j1939.CheckPGN(h.PGN) != nil {
		t.Errorf("pgn", "%v", j1939.CheckPGN(h.PGN))
		h.PGN = 0
	}
	h.Priority = uint8(t.Int("j1939_priority", int(h.Priority), 0, 7))
	m.parties = readParties(t, partiesOf(h.ID()))
	m.ID, m.Flags = m.parties.stamp(h).ID(), frame.Extended
	if t.Enum("bus", "", "can"); t.Bool("fd", false) {
		m.Flags = withFlag(m.Flags|frame.FD, frame.BRS, t.Bool("brs", true))
	}
	t.Enum("format", "", "extended")
	t.Has("brs")
	m.Frame = frame.Frame{Bus: frame.CAN, ID: m.ID, Flags: m.Flags, Priority: uint8(t.Int("priority", 0, 0, frame.MaxPriority))}
	if m.SetGroup(protocol == dbc.NMEA2000); !t.Has("fill") {
		m.fill = 0xFF
	}
	return true
}

// staysGroup reports whether a message that borrows a J1939 layout is one itself.
func staysGroup(t *sdk.Table) bool {
	bus, _ := t.Value("bus").(string)
	id := uint32(frame.MaxExtendedID)
	if t.Has("id") {
		id = sdk.NewTable(map[string]any{"id": t.Value("id")}, "").ID("id", 0, frame.MaxExtendedID)
	}
	return (bus == "" || bus == "can") && id > frame.MaxStandardID
}

// stamp puts the addresses that are stated into a header.
func (p *parties) stamp(h j1939.Header) j1939.Header {
	if p.src >= 0 {
		h.Src = uint8(p.src)
	}
	if p.dst >= 0 {
		h.Dst = uint8(p.dst)
	}
	return h
}

// listedFaults is how many fault codes of a DM1 or DM2 have signals.
const listedFaults = 10

// addFaultMessages enters j1939.DM1 and j1939.DM2. No DBC file can describe them, as the
// number of codes varies and each SPN is in two parts.
func (l *Library) addFaultMessages() {
	for name, pgn := range map[string]uint32{"j1939.DM1": j1939.ActiveFaults, "j1939.DM2": j1939.PreviousFaults} {
		id := j1939.Header{PGN: pgn, Priority: j1939.DefaultPriority, Src: j1939.Null}.ID()
		m := &Message{Message: &dbc.Message{Name: name, ID: id, Flags: frame.Extended, Length: 8, Protocol: dbc.J1939, Unpack: unpackFaults},
			Frame: frame.Frame{Bus: frame.CAN, ID: id, Flags: frame.Extended}, parties: anyParties}
		next := 0
		add := func(name string, bits int, highest float64) {
			m.Add(&dbc.Signal{Name: name, Start: next, Length: bits, Scale: 1, Max: highest})
			next += bits
		}
		for lamp := range strings.FieldsSeq("ProtectLamp AmberWarningLamp RedStopLamp MalfunctionLamp") {
			add(lamp, 2, 1)
		}
		add("Count", 16, math.MaxUint16)
		for n := 1; n <= listedFaults; n++ {
			add(fmt.Sprint("SPN", n), 32, 1<<19-1)
			add(fmt.Sprint("FMI", n), 8, 31)
			add(fmt.Sprint("Occurrences", n), 8, 127)
		}
		l.byName[name] = []*Message{m}
	}
}

func unpackFaults(to, payload []byte) []byte {
	if len(payload) < 6 {
		return to
	}
	to = append(to, payload[0], 0, 0)
	count := 0
	for f := range j1939.Faults(payload) {
		if count++; count <= listedFaults {
			to = append(binary.LittleEndian.AppendUint32(to, f.SPN), f.FMI, f.Occurrences)
		}
	}
	binary.LittleEndian.PutUint16(to[1:], uint16(count))
	for ; count < listedFaults; count++ {
		to = append(to, 0, 0, 0, 0, 0, 0)
	}
	return to
}
