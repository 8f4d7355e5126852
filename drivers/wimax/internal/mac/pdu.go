// Package mac encodes and decodes IEEE 802.16 MAC PDUs, and cuts SDUs into them and
// joins them again. It does no I/O.
//
// A burst is PDUs back to back, perhaps filled up with FF. Fields are big-endian:
//
//	generic header:    HT=0 EC type(6) | ESF CI EKS(2) 0 length(11) | CID(16) | HCS
//	bandwidth request: HT=1 EC=0 type(3) bytes(19)                  | CID(16) | HCS
//
// A generic header is followed by grant management (2, optional), the payload with a
// fragmentation subheader (1) or packing subheaders (2 each), and the CRC (4, optional).
package mac

import (
	"encoding/binary"
	"errors"

	"github.com/fieldgw/fieldgw/sdk/crc"
)

// Sizes in bytes.
const (
	HeaderSize          = 6
	CRCSize             = 4
	GrantManagementSize = 2
	FragmentationSize   = 1
	PackingSize         = 2
	MaxPDU              = 1<<11 - 1
	MaxRequest          = 1<<19 - 1
)

// PaddingCID marks a PDU that only fills a burst.
const PaddingCID = 0xFFFE

const (
	// In byte 0:
	bitRequestHeader   = 0x80
	bitEncrypted       = 0x40
	typeUnsupported    = 0x38 // mesh, ARQ feedback, extended subheaders
	typeFragmentation  = 0x04
	typePacking        = 0x02
	typeGrant          = 0x01 // fast feedback on the downlink
	requestAggregate   = 0x08
	requestUnsupported = 0x30
	// In byte 1:
	bitExtended = 0x80
	bitCRC      = 0x40

	bitSlip, bitPollMe = 0x80, 0x40
	filler             = 0xFF
)

var be = binary.BigEndian

// Part says which part of an SDU a piece is: the fragmentation control field.
type Part uint8

// The parts, with their values on the air.
const (
	Whole Part = iota
	Last
	First
	Middle
)

// Piece is an SDU or a fragment of one.
type Piece struct {
	Part Part
	// Sequence counts modulo 8. A PDU that holds one whole SDU has none.
	Sequence uint8
	Data     []byte
}

// PDU is a generic PDU or a bandwidth request.
type PDU struct {
	CID uint16

	// Request makes it a request for Bytes: all that waits if Aggregate, else that many more.
	Request, Aggregate bool
	Bytes              int

	NoCRC bool
	// GrantManagement adds the subheader of a UGS uplink, which holds Slip and PollMe.
	GrantManagement, Slip, PollMe bool
	// Pieces are packed if there are several.
	Pieces []Piece
}

var (
	headerCheck = crc.New(crc.Model{Width: 8, Polynomial: 0x07})
	pduCheck    = crc.New(crc.Model{Width: 32, Polynomial: 0x04C11DB7, Init: 0xFFFFFFFF, FinalXOR: 0xFFFFFFFF})
)

// HCS returns the header check sequence: CRC-8 with polynomial 07.
func HCS(header []byte) byte { return byte(headerCheck.Sum(header)) }

// CRC returns the OFDMA form of the PDU's check, CRC-32/BZIP2.
func CRC(covered []byte) uint32 { return pduCheck.Sum(covered) }

// Overhead returns the bytes of a generic PDU around one whole SDU.
func (p *PDU) Overhead() int {
	return HeaderSize + int(flag(p.GrantManagement, GrantManagementSize)+flag(!p.NoCRC, CRCSize))
}

// Length returns how many bytes Append appends.
func (p *PDU) Length() int {
	if p.Request {
		return HeaderSize
	}
	n := p.Overhead()
	for _, piece := range p.Pieces {
		if n += len(piece.Data); len(p.Pieces) > 1 {
			n += PackingSize
		} else if piece.Part != Whole {
			n += FragmentationSize
		}
	}
	return n
}

func flag(set bool, bit byte) byte {
	if set {
		return bit
	}
	return 0
}

// Append appends the PDU, which must not be longer than MaxPDU.
func (p *PDU) Append(b []byte) []byte {
	start := len(b)
	if p.Request {
		n := min(p.Bytes, MaxRequest)
		b = be.AppendUint16(append(b, bitRequestHeader|flag(p.Aggregate, requestAggregate)|byte(n>>16), byte(n>>8), byte(n)), p.CID)
		return append(b, HCS(b[start:]))
	}
	b = append(be.AppendUint16(append(b, 0, 0, 0), p.CID), 0)
	if p.GrantManagement {
		b[start] |= typeGrant
		b = append(b, flag(p.Slip, bitSlip)|flag(p.PollMe, bitPollMe), 0)
	}
	for _, piece := range p.Pieces {
		control := byte(piece.Part)<<6 | piece.Sequence&7<<3
		if size := PackingSize + len(piece.Data); len(p.Pieces) > 1 {
			b[start] |= typePacking
			b = append(b, control|byte(size>>8), byte(size))
		} else if piece.Part != Whole {
			b[start] |= typeFragmentation
			b = append(b, control)
		}
		b = append(b, piece.Data...)
	}
	header, length := b[start:], p.Length()
	header[1], header[2] = flag(!p.NoCRC, bitCRC)|byte(length>>8), byte(length)
	if header[5] = HCS(header[:5]); p.NoCRC {
		return b
	}
	return be.AppendUint32(b, CRC(b[start:]))
}

// The errors of Decode.
var (
	ErrHCS         = errors.New("bad HCS")
	ErrLength      = errors.New("bad length")
	ErrCRC         = errors.New("bad CRC")
	ErrSubheader   = errors.New("the subheaders do not fit the payload or each other")
	ErrUnsupported = errors.New("encryption, mesh, ARQ, fast feedback, extended subheaders and signalling headers are not supported")
)

// More reports whether the rest of a burst holds another PDU.
func More(burst []byte) bool { return len(burst) > 0 && burst[0] != filler }

// Decode reads the first PDU of a burst, and returns the rest. After an error that
// leaves the PDU's end unknown, nothing is left. Pieces point into the burst.
func (p *PDU) Decode(burst []byte, uplink bool) (rest []byte, err error) {
	if len(burst) < HeaderSize {
		return nil, ErrLength
	}
	if HCS(burst[:5]) != burst[5] {
		return nil, ErrHCS
	}
	kind := burst[0]
	*p = PDU{CID: be.Uint16(burst[3:]), Pieces: p.Pieces[:0]}
	if kind&bitRequestHeader != 0 {
		if kind&(bitEncrypted|requestUnsupported) != 0 || !uplink {
			return burst[HeaderSize:], ErrUnsupported
		}
		p.Request, p.Aggregate, p.Bytes = true, kind&requestAggregate != 0, int(be.Uint32(burst)>>8&MaxRequest)
		return burst[HeaderSize:], nil
	}
	length := int(be.Uint16(burst[1:]) & MaxPDU)
	end := length
	if p.NoCRC = burst[1]&bitCRC == 0; !p.NoCRC {
		end -= CRCSize
	}
	switch {
	case end < HeaderSize || length > len(burst):
		return nil, ErrLength
	case !p.NoCRC && CRC(burst[:end]) != be.Uint32(burst[end:]):
		err = ErrCRC
	case kind&(bitEncrypted|typeUnsupported) != 0 || burst[1]&bitExtended != 0 || kind&typeGrant != 0 && !uplink:
		err = ErrUnsupported
	case !p.decodePayload(kind, burst[HeaderSize:end]):
		err = ErrSubheader
	}
	return burst[length:], err
}

func (p *PDU) decodePayload(kind byte, payload []byte) bool {
	if p.GrantManagement = kind&typeGrant != 0; p.GrantManagement {
		if len(payload) < GrantManagementSize {
			return false
		}
		p.Slip, p.PollMe, payload = payload[0]&bitSlip != 0, payload[0]&bitPollMe != 0, payload[GrantManagementSize:]
	}
	add := func(control byte, data []byte) {
		p.Pieces = append(p.Pieces, Piece{Part(control >> 6), control >> 3 & 7, data})
	}
	switch kind & (typePacking | typeFragmentation) {
	case 0:
		if len(payload) > 0 {
			add(0, payload)
		}
		return true
	case typeFragmentation:
		if len(payload) > FragmentationSize {
			add(payload[0], payload[FragmentationSize:])
			return true
		}
	case typePacking:
		for len(payload) > PackingSize {
			size := int(be.Uint16(payload) & MaxPDU)
			if size <= PackingSize || size > len(payload) {
				return false
			}
			add(payload[0], payload[PackingSize:size])
			payload = payload[size:]
		}
		return len(payload) == 0
	}
	return false
}
