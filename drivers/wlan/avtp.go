package wlan

import "github.com/fieldgw/fieldgw/frame"

// On a clear link, CAN frames travel as IEEE 1722, which other tools can read. All is
// big-endian:
//
//	NTSCF    0 subtype 82   1 stream ID valid(1 bit) 0(4 bits) size(11 bits)   3 sequence   4 stream ID(8)
//	ACF-CAN  0 type 1(7 bits) words(9 bits)   2 padding(2 bits) flags(6 bits)   3 bus
//	         4 time stamp(8)   12 identifier(4)   16 data, padded to a word
//
// The link message follows the size that NTSCF states, where a listener expects padding.
const (
	ntscfSize, ntscfSubtype = 12, 0x82
	streamIDValid           = 0x8000
	maxAnnex                = 0x07FF

	acfCAN, acfCANSize = 0x01, 16
	timeStampValid     = 0x20
)

// acfFlags pairs the bits of an ACF-CAN message with a frame's flags.
var acfFlags = [...]struct {
	bit  byte
	flag frame.Flags
}{{0x10, frame.Remote}, {0x08, frame.Extended}, {0x04, frame.BRS}, {0x02, frame.FD}, {0x01, frame.ESI}}

func padding(size int) int { return -size & 3 }

// canAnnex is the link.Annex that holds a datagram's ACF-CAN messages.
type canAnnex struct {
	messages []byte
	read     int
	space    []byte // for writing; while reading, messages points into the datagram
}

func (a *canAnnex) clear() { a.messages, a.read = a.space[:0], 0 }

func (a *canAnnex) Bytes() []byte { return a.messages }

func (a *canAnnex) Size(f *frame.Frame) int {
	size := acfCANSize + len(f.Data) + padding(len(f.Data))
	if f.Bus != frame.CAN || len(a.messages)+size > maxAnnex {
		return 0
	}
	return size
}

func (a *canAnnex) Put(f *frame.Frame) {
	flags := byte(padding(len(f.Data))<<6 | timeStampValid)
	for _, pair := range acfFlags {
		if f.Flags&pair.flag != 0 {
			flags |= pair.bit
		}
	}
	var zeros [3]byte
	b := append(be.AppendUint16(a.messages, acfCAN<<9|uint16(a.Size(f)/4)), flags, 0)
	b = be.AppendUint32(be.AppendUint64(b, uint64(f.Entered)), f.ID)
	a.messages = append(append(b, f.Data...), zeros[:flags>>6]...)
}

func (a *canAnnex) Get(f *frame.Frame) bool {
	b := a.messages[a.read:]
	if len(b) < acfCANSize || be.Uint16(b)>>9 != acfCAN {
		return false
	}
	size := int(be.Uint16(b)&0x1FF) * 4
	end := size - int(b[2]>>6)
	if size > len(b) || end < acfCANSize {
		return false
	}
	f.ID, f.Data = be.Uint32(b[12:])&frame.MaxExtendedID, b[acfCANSize:end]
	a.read += size
	return true
}

func (a *canAnnex) appendNTSCF(b []byte, from mac, stream uint16, sequence uint8) []byte {
	b = append(be.AppendUint16(append(b, ntscfSubtype), streamIDValid|uint16(len(a.messages))), sequence)
	return append(be.AppendUint16(append(b, from[:]...), stream), a.messages...)
}

// readNTSCF fills the annex, and returns the link message or the name of the drop.
func (a *canAnnex) readNTSCF(b []byte) (message []byte, drop string) {
	if len(b) > 0 && b[0] != ntscfSubtype {
		return nil, dropForeign
	} else if len(b) < ntscfSize {
		return nil, dropMalformed
	}
	switch end := ntscfSize + int(be.Uint16(b[1:])&maxAnnex); {
	case end > len(b):
		return nil, dropMalformed
	case end == len(b):
		return nil, dropForeign // IEEE 1722 alone proves neither who sent a frame nor how old it is
	default:
		a.messages, a.read = b[ntscfSize:end], 0
		return b[end:], ""
	}
}
