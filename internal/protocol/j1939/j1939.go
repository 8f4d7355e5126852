// Package j1939 is SAE J1939, and what NMEA 2000 adds to it: parameter groups, their
// transport in several frames, address claims and fault codes. It takes frames and
// the time, and does no I/O.
package j1939

import (
	"fmt"

	"github.com/fieldgw/fieldgw/frame"
)

// The addresses that no node has.
const (
	Null   = 0xFE // a node without an address; in DBC files, any node
	Global = 0xFF
)

// MaxPGN is the largest parameter group number.
const MaxPGN = 0x3FFFF

// The groups that the protocol itself uses.
const (
	ExtendedData      = 0xC700
	ExtendedControl   = 0xC800
	Request2          = 0xC900
	Acknowledgement   = 0xE800
	Request           = 0xEA00
	TransportData     = 0xEB00
	TransportControl  = 0xEC00
	AddressClaim      = 0xEE00
	ActiveFaults      = 0xFECA // DM1
	PreviousFaults    = 0xFECB // DM2
	DefaultPriority   = 6
	transportPriority = 7
)

// Header is a 29-bit identifier: priority(3) page(2) format(8) specific(8) source(8).
// Below format 240 (PDU1), "specific" is the destination, and not part of the group.
type Header struct {
	PGN                uint32
	Priority, Src, Dst uint8
}

// Addressed reports whether a group's frames name a destination.
func Addressed(pgn uint32) bool { return pgn>>8&0xFF < 240 }

// Split takes an identifier apart.
func Split(id uint32) Header {
	h := Header{PGN: id >> 8 & MaxPGN, Priority: uint8(id >> 26 & 7), Src: uint8(id), Dst: Global}
	if Addressed(h.PGN) {
		h.PGN, h.Dst = h.PGN&^0xFF, uint8(h.PGN)
	}
	return h
}

// ID puts an identifier together.
func (h Header) ID() uint32 {
	id := uint32(h.Priority)<<26 | h.PGN<<8 | uint32(h.Src)
	if Addressed(h.PGN) {
		id |= uint32(h.Dst) << 8
	}
	return id
}

// CheckPGN says why a number that a person gave is no group, and which one they may mean.
func CheckPGN(pgn uint32) error {
	switch {
	case pgn > MaxPGN:
		return fmt.Errorf("0x%X is too large for a parameter group; if it is a whole identifier, its group is %d", pgn, Split(pgn).PGN)
	case Addressed(pgn) && uint8(pgn) != 0:
		return fmt.Errorf("the low byte of %d (0x%[1]X) is a destination address; write pgn = %d and dst = 0x%02X", pgn, pgn&^0xFF, uint8(pgn))
	}
	return nil
}

// Is reports whether f can be a J1939 frame.
func Is(f *frame.Frame) bool {
	return f.Bus == frame.CAN && f.Flags&(frame.Extended|frame.Remote) == frame.Extended
}

// IsTransport reports whether a group's frames only carry other groups.
func IsTransport(pgn uint32) bool {
	return pgn == TransportControl || pgn == TransportData || pgn == ExtendedControl || pgn == ExtendedData
}

// ServesProtocol quickly rules out most identifiers as claims, requests and transport frames.
func ServesProtocol(id uint32) bool {
	return id>>16&0x3FF-ExtendedData>>8 <= (AddressClaim-ExtendedData)>>8
}

// IsPart reports whether f belongs to a session or a fast packet, and so must keep its place among the others.
func IsPart(f *frame.Frame, nmea2000Bus bool) bool {
	if !ServesProtocol(f.ID) && f.ID>>24&3 != 1 {
		return false
	}
	pgn := Split(f.ID).PGN
	return Is(f) && (IsTransport(pgn) || IsFastPacket(pgn, nmea2000Bus))
}

// IsProprietary reports whether each maker defines the group in its own way.
func IsProprietary(pgn uint32) bool { return pgn&0xFF00 == 0xEF00 || pgn&0xFF00 == 0xFF00 }

// Role is what a frame does for a message.
type Role uint8

// The roles.
const (
	Plain    Role = iota // it is the message, or a part of a fast packet
	Announce             // BAM or RTS
	Packet               // seven bytes of a session
	Offset               // an extended session's DPO
	Flow                 // CTS, or the acknowledgement of a session's end
	Abort                // from either side
	Query                // a request for the group
	Answer               // an acknowledgement, mostly that the group cannot be had
	Stray                // a transport frame whose group is not known
)

// The first byte of a transport control frame.
const (
	requestToSend         = 16
	clearToSend           = 17
	endOfMessage          = 19
	extendedRequestToSend = 20
	extendedClearToSend   = 21
	packetOffset          = 22
	extendedEndOfMessage  = 23
	broadcastAnnounce     = 32
	abortSession          = 255
)

// Topic says which message a frame is part of, or is about. Sender and Receiver are
// those of that message, so for flow control and requests they are the frame's, reversed.
type Topic struct {
	PGN              uint32
	Role             Role
	Sender, Receiver uint8
}

func readPGN(data []byte) uint32 {
	pgn := (uint32(data[0]) | uint32(data[1])<<8 | uint32(data[2])<<16) & MaxPGN
	if Addressed(pgn) {
		pgn &^= 0xFF
	}
	return pgn
}

// TopicOf returns what a frame tells by itself. A session's packets name no group, and
// are Stray here; Sessions knows them.
func TopicOf(f *frame.Frame) Topic {
	h := Split(f.ID)
	t := Topic{PGN: h.PGN, Sender: h.Src, Receiver: h.Dst}
	if h.PGN > TransportControl {
		return t
	}
	switch h.PGN {
	case Request, Request2:
		if len(f.Data) >= 3 {
			return Topic{readPGN(f.Data), Query, h.Dst, h.Src}
		}
	case Acknowledgement:
		if len(f.Data) >= 8 {
			t.PGN, t.Role = readPGN(f.Data[5:]), Answer
		}
	case TransportData, ExtendedData:
		t.Role = Stray
	case TransportControl, ExtendedControl:
		if t.Role = controlRole(h.PGN, f.Data); t.Role != Stray {
			t.PGN = readPGN(f.Data[5:])
		}
		if t.Role == Flow {
			t.Sender, t.Receiver = h.Dst, h.Src
		}
	}
	return t
}

func controlRole(pgn uint32, data []byte) Role {
	if len(data) != 8 {
		return Stray
	}
	switch command, extended := data[0], pgn == ExtendedControl; {
	case command == abortSession:
		return Abort
	case extended && command == extendedRequestToSend:
		return Announce
	case extended && command == packetOffset:
		return Offset
	case extended && (command == extendedClearToSend || command == extendedEndOfMessage),
		!extended && (command == clearToSend || command == endOfMessage):
		return Flow
	case !extended && (command == requestToSend || command == broadcastAnnounce):
		if size := announcedSize(data); size > 0 && int(data[3]) >= packetsFor(size) {
			return Announce
		}
	}
	return Stray
}

// announcedSize returns the length that a BAM or an RTS of either kind states.
func announcedSize(data []byte) int {
	if data[0] == extendedRequestToSend {
		return int(data[1]) | int(data[2])<<8 | int(data[3])<<16 | int(data[4]&0x7F)<<24
	}
	return int(data[1]) | int(data[2])<<8
}

const packetBytes = 7

func packetsFor(size int) int { return (size + packetBytes - 1) / packetBytes }

// IsClaim reports whether a frame claims an address, or asks who has which.
func (t Topic) IsClaim() bool { return t.PGN == AddressClaim && (t.Role == Plain || t.Role == Query) }

// Send takes a frame that is valid during the call.
type Send func(f *frame.Frame)

// outgoing is room for one frame, so that sending allocates nothing.
type outgoing struct {
	frame frame.Frame
	data  [8]byte
}

// build returns a frame of eight bytes, where those that data lacks are FF.
func (o *outgoing) build(h Header, data ...byte) *frame.Frame {
	o.data = [8]byte{0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF}
	copy(o.data[:], data)
	o.frame = frame.Frame{Bus: frame.CAN, Flags: frame.Extended, Order: frame.FIFO, ID: h.ID(), Data: o.data[:]}
	return &o.frame
}

// about returns a frame that ends in a group's number, as all control frames do.
func (o *outgoing) about(h Header, pgn uint32, head [5]byte) *frame.Frame {
	return o.build(h, head[0], head[1], head[2], head[3], head[4], byte(pgn), byte(pgn>>8), byte(pgn>>16))
}

func (o *outgoing) request(src, dst uint8, pgn uint32) *frame.Frame {
	f := o.build(Header{Request, DefaultPriority, src, dst}, byte(pgn), byte(pgn>>8), byte(pgn>>16))
	f.Data = f.Data[:3]
	return f
}
