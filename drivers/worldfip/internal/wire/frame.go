// Package wire encodes and decodes WorldFIP frames (EN 50170 volume 3, IEC 61158
// type 7), and knows how long they last. It does no I/O.
//
// A frame is control (1) | body | FCS (2), high byte first. The preamble and the
// delimiters are not byte values, and count for timing only.
package wire

import (
	"encoding/binary"
	"errors"

	"github.com/fieldgw/fieldgw/sdk/crc"
)

// Limits of a frame's parts, in bytes, and of a request list, in identifiers.
const (
	MaxVariableBody = 128
	MaxMessage      = 256
	MaxRequests     = 64
	MaxFrame        = overhead + addressesSize + MaxMessage

	overhead      = 3 // control and FCS
	idSize        = 2
	addressSize   = 3
	addressesSize = 2 * addressSize
)

// Control is a frame's first byte.
type Control byte

// The control codes. Those that the table below does not mark as checked have not
// been compared with the standard or with a real bus.
const (
	IDDat        Control = 0x03
	IDMsg        Control = 0x05
	IDRq1        Control = 0x29
	IDRq2        Control = 0x09
	RPDat        Control = 0x02
	RPDatMsg     Control = 0x06
	RPDatRq1     Control = 0x2A
	RPDatRq2     Control = 0x0A
	RPDatRq1Msg  Control = 0x2E
	RPDatRq2Msg  Control = 0x0E
	RPRq1        Control = 0x28
	RPRq2        Control = 0x08
	RPMsgNoAck   Control = 0x04
	RPMsgAck     Control = 0x14
	RPAckAccept  Control = 0x30
	RPAckRefuse  Control = 0x10
	RPFin        Control = 0x40
	bitMessage   Control = 0x04
	bitRequest   Control = 0x08
	bitUrgent    Control = 0x20
	bitOdd       Control = 0x80
	distinctBits Control = 0x3F // all that nanoFIP compares
)

// Kind groups the control codes by the shape of their body.
type Kind uint8

// The kinds of frames.
const (
	Identifier Kind = iota + 1
	Variable
	RequestList
	Message
	Acknowledgement
	End
)

var codes = [RPFin + 1]struct {
	name    string
	kind    Kind
	checked bool
}{
	IDDat:       {"ID_DAT", Identifier, true},
	IDMsg:       {"ID_MSG", Identifier, true},
	IDRq1:       {"ID_RQ1", Identifier, false},
	IDRq2:       {"ID_RQ2", Identifier, false},
	RPDat:       {"RP_DAT", Variable, true},
	RPDatMsg:    {"RP_DAT_MSG", Variable, true},
	RPDatRq1:    {"RP_DAT_RQ1", Variable, true},
	RPDatRq2:    {"RP_DAT_RQ2", Variable, true},
	RPDatRq1Msg: {"RP_DAT_RQ1_MSG", Variable, true},
	RPDatRq2Msg: {"RP_DAT_RQ2_MSG", Variable, true},
	RPRq1:       {"RP_RQ1", RequestList, false},
	RPRq2:       {"RP_RQ2", RequestList, false},
	RPMsgNoAck:  {"RP_MSG_NOACK", Message, false},
	RPMsgAck:    {"RP_MSG_ACK", Message, false},
	RPAckAccept: {"RP_ACK positive", Acknowledgement, false},
	RPAckRefuse: {"RP_ACK negative", Acknowledgement, false},
	RPFin:       {"RP_FIN", End, false},
}

// Kind returns the group of one of the constants.
func (c Control) Kind() Kind { return codes[c].kind }

// String returns the standard's name for one of the constants.
func (c Control) String() string { return codes[c].name }

// Priority is that of a request for aperiodic variables.
type Priority int

// The priorities, in the order in which they are served.
const (
	Urgent Priority = iota
	Normal
	Priorities
)

// Poll returns the code that asks a station for its request list.
func (p Priority) Poll() Control { return [...]Control{IDRq1, IDRq2}[p] }

// List returns the code of a request list.
func (p Priority) List() Control { return [...]Control{RPRq1, RPRq2}[p] }

// WithRequest returns the RP_DAT code that also announces a request list.
func (c Control) WithRequest(p Priority) Control { return c | p.List() }

// WithMessage returns the RP_DAT code that also announces a message.
func (c Control) WithMessage() Control { return c | bitMessage }

// AnnouncesMessage reports whether the sender of an RP_DAT has a message waiting.
func (c Control) AnnouncesMessage() bool { return c&bitMessage != 0 }

// Request returns the priority of an ID_RQ, of an RP_RQ, or of the list that an
// RP_DAT announces; false if the code has to do with no request.
func (c Control) Request() (Priority, bool) {
	if c&bitUrgent != 0 {
		return Urgent, c&bitRequest != 0
	}
	return Normal, c&bitRequest != 0
}

// Frame is a decoded frame.
type Frame struct {
	Control Control
	// Odd is the message number of an RP_MSG_ACK or an RP_ACK.
	Odd bool
	// ID belongs to identifier frames; Dst and Src to messages.
	ID       uint16
	Dst, Src uint32
	// Data is an MPS variable with its header, a list of identifiers, or a message.
	Data []byte
}

// Station returns the station number in a message address, which consists of LSAP,
// station and segment.
func Station(address uint32) uint8 { return uint8(address >> 8) }

// Address returns a station's message address, with LSAP and segment 0.
func Address(station uint8) uint32 { return uint32(station) << 8 }

// Requested returns the i-th identifier of a request list; Requests says how many there are.
func (f *Frame) Requested(i int) uint16 { return binary.BigEndian.Uint16(f.Data[idSize*i:]) }

// Requests returns the length of a request list.
func (f *Frame) Requests() int { return len(f.Data) / idSize }

// Append appends the frame with its FCS.
func (f *Frame) Append(b []byte) []byte {
	start, control := len(b), f.Control
	if f.Odd {
		control |= bitOdd
	}
	b = append(b, byte(control))
	switch f.Control.Kind() {
	case Identifier:
		b = binary.BigEndian.AppendUint16(b, f.ID)
	case Message:
		b = append(b, byte(f.Dst>>16), byte(f.Dst>>8), byte(f.Dst), byte(f.Src>>16), byte(f.Src>>8), byte(f.Src))
	}
	b = append(b, f.Data...)
	return binary.BigEndian.AppendUint16(b, FCS(b[start:]))
}

// The errors of Decode.
var (
	ErrShort   = errors.New("a frame has at least 3 bytes: control and FCS")
	ErrFCS     = errors.New("bad FCS")
	ErrControl = errors.New("unknown control code")
	ErrLength  = errors.New("the body's length does not fit the control code")
)

// Decode reads one whole frame. Data then points into raw.
func (f *Frame) Decode(raw []byte) error {
	if len(raw) < overhead {
		return ErrShort
	}
	covered := raw[:len(raw)-2]
	if FCS(covered) != binary.BigEndian.Uint16(raw[len(covered):]) {
		return ErrFCS
	}
	sent, body := Control(raw[0]), covered[1:]
	*f = Frame{Control: sent & distinctBits, Data: body}
	if f.Control == 0 {
		f.Control = sent & RPFin
	}
	kind := f.Control.Kind()
	if kind == 0 {
		return ErrControl
	}
	if !fits(kind, len(body)) {
		return ErrLength
	}
	f.Odd = sent&bitOdd != 0 && (f.Control == RPMsgAck || kind == Acknowledgement)
	switch kind {
	case Identifier:
		f.ID, f.Data = binary.BigEndian.Uint16(body), nil
	case Message:
		f.Dst, f.Src, f.Data = address(body), address(body[addressSize:]), body[addressesSize:]
	}
	return nil
}

func fits(kind Kind, body int) bool {
	switch kind {
	case Identifier:
		return body == idSize
	case Variable:
		return body <= MaxVariableBody
	case RequestList:
		return body > 0 && body <= idSize*MaxRequests && body%idSize == 0
	case Message:
		return body >= addressesSize && body <= addressesSize+MaxMessage
	}
	return body == 0
}

func address(b []byte) uint32 { return uint32(b[0])<<16 | uint32(b[1])<<8 | uint32(b[2]) }

var fcs = crc.New(crc.Model{Width: 16, Polynomial: 0x1DCF, Init: 0xFFFF, FinalXOR: 0xFFFF})

// FCS returns the CRC-16/IEC-61158-2 of a frame's control and body.
func FCS(b []byte) uint16 { return uint16(fcs.Sum(b)) }
