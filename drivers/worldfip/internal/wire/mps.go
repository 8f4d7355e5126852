package wire

import "errors"

// An MPS variable, the body of an RP_DAT:
//
//	PDU type (1) | length of the rest (1) | value | production status (1, optional)
//
// Nothing in it says whether the status is there.
const (
	mpsHeader = 2
	// MaxValue is the longest value, including its status byte if it has one.
	MaxValue = MaxVariableBody - mpsHeader
)

// The PDU types.
const (
	Application    = 0x40
	Presence       = 0x50
	Identification = 0x52
)

// The bits of the production status.
const (
	Refreshed   = 0x01
	Significant = 0x04
)

// PresenceID returns the identifier on which a station says that it is there.
func PresenceID(station uint8) uint16 { return 0x1400 | uint16(station) }

// PresenceValue is what a nanoFIP station answers to its PresenceID.
const PresenceValue = "\x80\x03\x00\xF0\x00"

// The errors of ParseVariable.
var (
	ErrPDUType   = errors.New("unknown MPS PDU type")
	ErrPDULength = errors.New("the MPS length byte does not match the frame")
)

// AppendVariable appends the header for size bytes of value and status.
func AppendVariable(b []byte, pduType byte, size int) []byte { return append(b, pduType, byte(size)) }

// ParseVariable returns the PDU type and what follows the header.
func ParseVariable(body []byte) (pduType byte, content []byte, err error) {
	if len(body) < mpsHeader || int(body[1]) != len(body)-mpsHeader {
		return 0, nil, ErrPDULength
	}
	if pduType = body[0]; pduType != Application && pduType != Presence && pduType != Identification {
		return 0, nil, ErrPDUType
	}
	return pduType, body[mpsHeader:], nil
}
