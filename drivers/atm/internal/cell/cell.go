// Package cell reads and writes the header of an ATM cell.
//
//	UNI  GFC 4 | VPI 8 | VCI 16 | PT 3 | CLP 1 | HEC 8
//	NNI          VPI 12 | VCI 16 | PT 3 | CLP 1 | HEC 8
package cell

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/fieldgw/fieldgw/sdk/crc"
)

// Sizes in bytes.
const (
	HeaderSize  = 5
	PayloadSize = 48
	Size        = HeaderSize + PayloadSize
)

// FirstUserVCI ends the VCIs that are reserved for signalling and management.
const FirstUserVCI = 32

// Format is the layout of a header. Nothing in a cell tells which one it has.
type Format uint8

// The formats.
const (
	UNI Format = iota // between a node and a switch
	NNI               // between switches
)

// MaxVPI returns the largest VPI that the format holds.
func (f Format) MaxVPI() uint16 {
	if f == NNI {
		return 0xFFF
	}
	return 0xFF
}

// Circuit names a virtual channel on one line.
type Circuit struct{ VPI, VCI uint16 }

// String returns "VPI.VCI", as Linux writes it.
func (c Circuit) String() string { return fmt.Sprintf("%d.%d", c.VPI, c.VCI) }

// The bits of a user cell's payload type.
const (
	LastCell   = 1 // ends an AAL5 message
	Congestion = 2 // set by a switch on the way
)

// Header is a cell's header without its check byte.
type Header struct {
	Circuit
	GFC uint8 // UNI only
	PT  uint8
	CLP bool
}

// Kind says what a cell is for.
type Kind uint8

// The kinds of cells.
const (
	User       Kind = iota
	Idle            // fills the line; also an unassigned cell
	OAM             // F4 (on VCI 3 and 4) or F5 (PT 4 and 5)
	Management      // resource management (PT 6), or the reserved PT 7
)

// Kind returns what the cell is for. Only User cells belong to a message.
func (h Header) Kind() Kind {
	switch {
	case h.Circuit == Circuit{}:
		return Idle
	case h.PT >= 6:
		return Management
	case h.PT >= 4 || h.VCI == 3 || h.VCI == 4:
		return OAM
	}
	return User
}

// Word returns the first four bytes of the header as a number.
func (h Header) Word() uint32 {
	word := uint32(h.GFC)<<28 | uint32(h.VPI)<<20 | uint32(h.VCI)<<4 | uint32(h.PT&7)<<1
	if h.CLP {
		word |= 1
	}
	return word
}

// FromWord is the inverse of Header.Word.
func (f Format) FromWord(word uint32) Header {
	h := Header{Circuit: Circuit{VPI: uint16(word>>20) & f.MaxVPI(), VCI: uint16(word >> 4)}, PT: uint8(word>>1) & 7, CLP: word&1 != 0}
	if f == UNI {
		h.GFC = uint8(word >> 28)
	}
	return h
}

// Append appends the header and its check byte.
func (h Header) Append(b []byte) []byte {
	b = binary.BigEndian.AppendUint32(b, h.Word())
	return append(b, HEC(b[len(b)-4:]))
}

// ErrHEC is returned for a header that fails its check.
var ErrHEC = errors.New("the header check (HEC) is wrong")

// Parse reads the header at the start of b, which holds at least HeaderSize bytes.
// It corrects nothing: a wrong correction would put the cell on another circuit.
func (f Format) Parse(b []byte) (Header, error) {
	if HEC(b[:4]) != b[4] {
		return Header{}, ErrHEC
	}
	return f.FromWord(binary.BigEndian.Uint32(b)), nil
}

var hec = crc.New(crc.Model{Width: 8, Polynomial: 0x07, FinalXOR: 0x55})

// HEC returns CRC-8/I-432-1 of b.
func HEC(b []byte) byte { return byte(hec.Sum(b)) }
