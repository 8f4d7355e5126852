// Package pcapng encodes frames and notes as pcapng blocks, with one interface for each
// port. It appends to the caller's buffer and allocates nothing for a frame, which the
// writer of gopacket does. The layout is that of draft-ietf-opsawg-pcapng.
package pcapng

import (
	"encoding/binary"
	"strings"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/sys/canframe"
)

// A block is: type(4) length(4) body, padded to 4 bytes, options, length(4).
const (
	blockSection   = 0x0A0D0D0A
	blockInterface = 1
	blockPacket    = 6
	byteOrderMagic = 0x1A2B3C4D
)

// An option is: code(2) length(2) value, padded to 4 bytes.
const (
	optionComment     = 1
	optionApplication = 4 // of a section
	optionName        = 2 // of an interface
	optionDescription = 3
	optionResolution  = 9
	optionFlags       = 2 // of a packet
	optionDropCount   = 4

	inbound, outbound = 1, 2
	longestOption     = 4096
)

// A CAN port has SocketCAN's own link type. The others have Wireshark's exported PDUs, in which
// each packet names its dissector, as a link carries frames of any bus.
const (
	linkSocketCAN   = 227
	linkExportedPDU = 252
	tagDissector    = 12
	// These fill the columns of the packet list.
	tagProtocol, tagInfo = 33, 36
)

// Wireshark knows a CAN FD frame by a bit in its flags, which Linux calls CANFD_FDF.
const atFDFlags, fdFrameBit = 5, 0x04

// journal is the interface of the notes. No port can have this name.
const journal = "(journal)"

var le = binary.LittleEndian

// Interface is a port, as a file describes it.
type Interface struct {
	Port, Driver string
	CAN          bool
}

// IsJournal reports whether it is the interface of the notes.
func (i Interface) IsJournal() bool { return i.Port == journal }

// Packet is a frame at a port.
type Packet struct {
	Frame      *frame.Frame
	UnixNano   int64
	Port, Peer string
	Out        bool
	// Fate and Reason say why the frame went no further, if it did not.
	Fate, Reason string
	// Missed is how many frames before this one are not in the file, and Comment may say so.
	Missed  uint64
	Comment string
}

// Encoder numbers the interfaces. The zero value is ready for use.
type Encoder struct {
	// Interfaces only grows. A file must describe each before the first packet that uses it.
	Interfaces []Interface

	can, other map[string]int
	raw        canframe.Raw
}

// Declare adds a port's interface, unless it is there, and returns its number.
func (e *Encoder) Declare(i Interface) int {
	if e.can == nil {
		e.can, e.other = map[string]int{}, map[string]int{}
	}
	numbers := e.other
	if i.CAN {
		numbers = e.can
	}
	number, known := numbers[i.Port]
	if !known {
		number = len(e.Interfaces)
		numbers[i.Port], e.Interfaces = number, append(e.Interfaces, i)
	}
	return number
}

// AppendSection appends the block that a file begins with.
func AppendSection(b []byte, application, comment string) []byte {
	const version, unknownLength = 1, 1<<64 - 1
	start := len(b)
	b = le.AppendUint32(begin(b, blockSection), byteOrderMagic)
	b = le.AppendUint64(le.AppendUint32(b, version), unknownLength)
	if comment != "" {
		b = appendOption(b, optionComment, comment)
	}
	return end(appendOption(b, optionApplication, application), start)
}

// AppendInterfaces appends their descriptions.
func AppendInterfaces(b []byte, interfaces []Interface) []byte {
	const nanoseconds, noSnapLength = "\x09", 0
	for _, i := range interfaces {
		start, link := len(b), uint32(linkExportedPDU)
		if i.CAN {
			link = linkSocketCAN
		}
		b = le.AppendUint32(le.AppendUint32(begin(b, blockInterface), link), noSnapLength)
		b = appendOption(appendOption(b, optionName, i.Port), optionDescription, i.Port)
		if i.Driver != "" {
			b = appendOption(b, optionComment, i.Driver)
		}
		b = end(appendOption(b, optionResolution, nanoseconds), start)
	}
	return b
}

// AppendPacket appends a frame. One of a bus that Wireshark does not know is written in its text form.
func (e *Encoder) AppendPacket(b []byte, p *Packet) []byte {
	start, f := len(b), p.Frame
	isCAN := f.Bus == frame.CAN && f.Validate() == nil
	number, native := e.can[p.Port]
	if native = native && isCAN; !native {
		number = e.Declare(Interface{Port: p.Port})
	}
	b = beginPacket(b, number, p.UnixNano)
	if isCAN {
		b = e.appendCAN(b, f, native)
	} else {
		b = append(appendDissector(b, "data-text-lines"), f.String()...)
	}
	b = endData(b, start)
	direction := uint32(inbound)
	if p.Out {
		direction = outbound
	}
	b = le.AppendUint32(le.AppendUint32(b, optionFlags|4<<16), direction)
	if p.Peer != "" {
		b = appendOption(b, optionComment, "peer ", p.Peer)
	}
	if p.Reason != "" {
		b = appendOption(b, optionComment, p.Fate, ": ", p.Reason)
	}
	if p.Comment != "" {
		b = appendOption(b, optionComment, p.Comment)
	}
	return end(appendMissed(b, p.Missed), start)
}

func (e *Encoder) appendCAN(b []byte, f *frame.Frame, native bool) []byte {
	packet, dissector := canframe.Encode(&e.raw, f), "can-hostendian"
	if f.Has(frame.FD) {
		packet[atFDFlags], dissector = packet[atFDFlags]|fdFrameBit, "canfd"
	}
	if native {
		binary.BigEndian.PutUint32(packet, canframe.IDWord(f))
	} else {
		b = appendDissector(b, dissector)
	}
	return append(b, packet...)
}

// DeclareJournal adds the interface of the notes, and returns its number.
func (e *Encoder) DeclareJournal() int { return e.Declare(Interface{Port: journal}) }

// AppendNote appends a packet that has a text as its comment and as its content. It has no
// direction. missed is how many frames before it are not in the file.
func AppendNote(b []byte, journal int, unixNano int64, text string, missed uint64) []byte {
	start := len(b)
	text = strings.ToValidUTF8(text[:min(len(text), longestOption)], "?")
	b = appendTag(appendTag(beginPacket(b, journal, unixNano), tagProtocol, "fieldgw"), tagInfo, text)
	b = append(appendDissector(b, "data-text-lines"), text...)
	return end(appendMissed(appendOption(endData(b, start), optionComment, text), missed), start)
}

func appendMissed(b []byte, missed uint64) []byte {
	if missed == 0 {
		return b
	}
	return le.AppendUint64(le.AppendUint32(b, optionDropCount|8<<16), missed)
}

// A packet's body is: interface(4) time(8, high half first) captured length(4) length(4) data.
const atCaptured, atLength, atData = 20, 24, 28

func beginPacket(b []byte, number int, unixNano int64) []byte {
	b = le.AppendUint32(begin(b, blockPacket), uint32(number))
	return le.AppendUint64(le.AppendUint32(le.AppendUint32(b, uint32(unixNano>>32)), uint32(unixNano)), 0)
}

func endData(b []byte, start int) []byte {
	length := len(b) - start - atData
	le.PutUint32(b[start+atCaptured:], uint32(length))
	le.PutUint32(b[start+atLength:], uint32(length))
	return pad(b, length)
}

func appendDissector(b []byte, name string) []byte {
	return append(appendTag(b, tagDissector, name), 0, 0, 0, 0) // zeros end the tags
}

func appendTag(b []byte, tag byte, text string) []byte {
	b = binary.BigEndian.AppendUint16(append(b, 0, tag), uint16(len(text)+3)&^3)
	return pad(append(b, text...), len(text))
}

func appendOption(b []byte, code uint16, parts ...string) []byte {
	start := len(b)
	b = le.AppendUint32(b, uint32(code))
	for _, part := range parts {
		b = append(b, part...)
	}
	length := min(len(b)-start-4, longestOption)
	le.PutUint16(b[start+2:], uint16(length))
	return pad(b[:start+4+length], length)
}

func pad(b []byte, length int) []byte { return append(b, "\x00\x00\x00"[:-length&3]...) }

func begin(b []byte, kind uint32) []byte { return le.AppendUint64(b, uint64(kind)) }

// end closes the options and the block.
func end(b []byte, start int) []byte {
	length := uint32(len(b) - start + 8)
	le.PutUint32(b[start+4:], length)
	return le.AppendUint32(le.AppendUint32(b, 0), length)
}
