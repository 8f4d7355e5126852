// Package dbc reads Vector's CAN database files, and packs and unpacks the signals
// that they describe.
//
// The parser is our own because that of go.einride.tech/can rejects extended
// multiplexing, and its signals end at 8 bytes.
package dbc

import (
	"fmt"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

// MaxSize is the largest file that is read, in bytes.
const MaxSize = 64 << 20

// Error is a fault at one line of a file.
type Error struct {
	File   string
	Line   int
	Reason string
}

func (e *Error) Error() string { return fmt.Sprintf("%s:%d: %s", e.File, e.Line, e.Reason) }

// File is a parsed database. It is not changed after Parse, and safe for concurrent use.
type File struct {
	// Messages are in the order of the file.
	Messages []*Message
	// Bitrate and DataBitrate are the attributes Baudrate and BaudrateCANFD, or 0.
	Bitrate, DataBitrate int
	// Warnings name the lines that were passed over, up to 100 of them.
	Warnings []*Error

	warned int
	byID   map[uint32]*Message // by the identifier with extendedBit
	byPGN  map[uint32][]*Message
	// nmea2000 is set if the file describes such a bus.
	nmea2000 bool
}

// Message is the layout of one frame.
type Message struct {
	Name string
	ID   uint32
	// Flags holds frame.Extended, frame.FD and frame.BRS.
	Flags   frame.Flags
	Length  int
	Sender  string
	Signals []*Signal
	// Cycle is GenMsgCycleTime and MinGap is GenMsgDelayTime; 0 if not given.
	Cycle, MinGap time.Duration
	// OnEvent says that GenMsgSendType lets the message be sent between its cycles.
	OnEvent bool
	// Err is set if the definition is faulty. Such a message must not be
	// used, but it does not keep the rest of the file from being used.
	Err error
	// TimingErr is set if Cycle or MinGap could not be read.
	TimingErr error
	// Protocol says how its frames are known and its values read.
	Protocol Protocol
	// FastPacket says that it is sent in the frames of an NMEA 2000 fast packet.
	FastPacket bool
	// Unpack is for a payload whose numbers no signal can describe. If set, it appends the
	// bytes that the signals do describe.
	Unpack func(to, payload []byte) []byte

	// longAsFD says that only its length made it a CAN FD message.
	longAsFD bool
	line     int
	byName   map[string]*Signal
}

// Signal returns the signal of that name, or nil.
func (m *Message) Signal(name string) *Signal { return m.byName[name] }

// Add appends a signal, unless the message has one of that name.
func (m *Message) Add(s *Signal) bool {
	if m.byName[s.Name] != nil {
		return false
	}
	if m.byName == nil {
		m.byName = map[string]*Signal{}
	}
	m.byName[s.Name] = s
	m.Signals = append(m.Signals, s)
	return true
}

const extendedBit = 1 << 31

func key(id uint32, flags frame.Flags) uint32 {
	if flags&frame.Extended != 0 {
		return id | extendedBit
	}
	return id
}

// Find returns the message that describes a CAN frame, or nil. If none has the
// frame's identifier, a J1939 message with its parameter group number will do.
func (d *File) Find(f *frame.Frame) *Message {
	if f.Bus != frame.CAN {
		return nil
	}
	if m := d.byID[key(f.ID, f.Flags)]; m != nil || !f.Has(frame.Extended) {
		return m
	}
	return d.findGroup(f.ID)
}
