package dbc

import (
	"math"
	"slices"
	"strings"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/protocol/j1939"
)

// Protocol is what a message follows above CAN.
type Protocol uint8

// The protocols. A message of J1939 or NMEA2000 is known by its parameter group, and
// keeps the top of each signal's range for "error" and "not available".
const (
	Plain Protocol = iota
	J1939
	NMEA2000
)

func protocolNamed(name string) Protocol {
	switch name = strings.ToUpper(strings.ReplaceAll(name, " ", "")); {
	case strings.HasPrefix(name, "NMEA"):
		return NMEA2000
	case strings.HasPrefix(name, "J1939"), name == "ISO11783", name == "ISOBUS":
		return J1939
	}
	return Plain
}

// SetProtocol makes all messages with 29-bit identifiers follow a protocol, for a file
// that does not say so itself. Call it before the file is used.
func (d *File) SetProtocol(p Protocol) {
	for _, m := range d.Messages {
		m.Protocol = max(m.Protocol, p)
	}
	d.indexGroups()
}

// frameSignal is how the CANboat project's DBC file marks a fast packet. That file gives
// the layout of the frames, and not that of the message.
const frameSignal = "fastPacketSequenceCounter"

func (d *File) indexGroups() {
	clear(d.byPGN)
	d.nmea2000 = d.nmea2000 || slices.ContainsFunc(d.Messages, func(m *Message) bool {
		return m.Protocol == NMEA2000 || m.Signal(frameSignal) != nil
	})
	for _, m := range d.Messages {
		if m.Flags&frame.Extended == 0 {
			m.Protocol = Plain
		}
		if m.Protocol == Plain {
			continue
		}
		if m.longAsFD {
			m.Flags &^= frame.FD | frame.BRS
		}
		pgn := j1939.Split(m.ID).PGN
		d.byPGN[pgn] = append(d.byPGN[pgn], m)
		if m.Signal(frameSignal) != nil {
			m.FastPacket, m.Length, m.Signals, m.byName = true, 0, nil, nil
		}
		m.SetGroup(d.nmea2000)
	}
}

// SetGroup makes the message the parameter group that its identifier names. That decides
// its Protocol and FastPacket, but for proprietary groups, which go by the kind of bus.
func (m *Message) SetGroup(nmea2000Bus bool) {
	pgn := j1939.Split(m.ID).PGN
	if m.Protocol = J1939; j1939.IsNMEA2000(pgn) || nmea2000Bus && j1939.IsProprietary(pgn) {
		m.Protocol = NMEA2000
	}
	// Some files describe each frame of a fast packet, with its first byte as multiplexer.
	describesFrames := m.Length <= frame.MaxClassicPayload && slices.ContainsFunc(m.Signals, func(s *Signal) bool { return s.multiplexes && s.End() == 1 })
	m.FastPacket = m.FastPacket || j1939.IsFastPacket(pgn, nmea2000Bus) && !describesFrames && m.Length <= j1939.MaxFastPacket
}

// IsNMEA2000 reports whether the file describes an NMEA 2000 bus.
func (d *File) IsNMEA2000() bool { return d.nmea2000 }

// Group returns the file's J1939 messages of one parameter group.
func (d *File) Group(pgn uint32) []*Message { return d.byPGN[pgn] }

// findGroup prefers the message from the frame's own source, and then one from the
// placeholder address. One from another source will do only if it is the group's only one.
func (d *File) findGroup(id uint32) (best *Message) {
	h, bestFit := j1939.Split(id), 0
	group := d.byPGN[h.PGN]
	if len(group) == 1 {
		return group[0]
	}
	for _, m := range group {
		own := j1939.Split(m.ID)
		if fit := addressFit(own.Src, h.Src) * (1 + addressFit(own.Dst, h.Dst)); fit > bestFit {
			best, bestFit = m, fit
		}
	}
	return best
}

func addressFit(stated, found uint8) int {
	switch {
	case stated == found:
		return 2
	case stated >= j1939.Null:
		return 1
	}
	return 0
}

// Condition says whether a signal's bits stand for a value.
type Condition uint8

// The conditions.
const (
	Good Condition = iota
	NotAvailable
	// Faulty is the sender's word that it cannot tell the value, as with a broken sensor.
	Faulty
	Reserved
)

func (c Condition) String() string {
	return [...]string{"good", "not available", "error", "reserved"}[c&3]
}

// NotAvailable returns the bits with which J1939 or NMEA 2000 says that a signal has no value.
func (m *Message) NotAvailable(s *Signal) uint64 {
	if s.Type == Signed && m.Protocol == NMEA2000 {
		return s.Mask() >> 1
	}
	return s.Mask()
}

// codes returns how many of a signal's highest numbers are no values, and how many of
// those share one meaning. J1939 goes by the highest byte, where there are whole bytes.
func (m *Message) codes(s *Signal) (count, each uint64) {
	switch {
	case m.Protocol == Plain, s.Length < 2, s.Type == Float, s.Type == Signed && m.Protocol == J1939, s.multiplexes:
		return 0, 1
	case m.Protocol == J1939 && s.Length%8 == 0:
		each = 1 << (s.Length - 8)
		return 5 * each, each
	case m.Protocol == NMEA2000 && s.Length < 4:
		return 1, 1
	case m.Protocol == NMEA2000 && s.Length >= 8:
		return 3, 1
	}
	return 2, 1
}

// Condition says what raw is. A number within the range that the file states for the
// signal is always a value.
func (m *Message) Condition(s *Signal, raw uint64) Condition {
	if m.Protocol == Plain {
		return Good
	}
	if s.Type == Float && math.IsNaN(s.Value(raw)) {
		return NotAvailable
	}
	count, each := m.codes(s)
	below := m.NotAvailable(s) - raw // a negative number is above, and wraps to a large distance
	if below >= count || s.inRange(raw) {
		return Good
	}
	return min(NotAvailable+Condition(below/each), Reserved)
}

func (s *Signal) inRange(raw uint64) bool {
	value, slack := s.Value(raw), math.Abs(s.Scale)/2
	return s.Min < s.Max && !math.IsInf(s.Max, 0) && value >= s.Min-slack && value <= s.Max+slack
}

// Highest returns the bits of the largest number that Condition calls Good.
func (m *Message) Highest(s *Signal) uint64 {
	count, _ := m.codes(s)
	highest := m.NotAvailable(s) - count
	if stated, _ := s.Encode(s.Max); count > 0 && stated > highest && stated <= m.NotAvailable(s) && s.inRange(stated) {
		return stated
	}
	return highest
}
