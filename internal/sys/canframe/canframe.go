// Package canframe is the layout in which Linux, and a medium of kind medium.CAN,
// hold a CAN frame.
package canframe

import (
	"encoding/binary"
	"errors"

	"github.com/fieldgw/fieldgw/frame"
)

// Linux's can_frame and canfd_frame, in the host's byte order (linux/can.h).
//
//	0 can_id(4)  4 len(1)  5 FD flags(1)  6 zero(1)  7 len8_dlc(1)  8 data(8 or 64)
const (
	ClassicSize = DataAt + frame.MaxClassicPayload
	FDSize      = DataAt + frame.MaxFDPayload
	DataAt      = 8

	atLength, atFlags, atRawDLC = 4, 5, 7
)

// The flags in can_id.
const (
	extendedBit = 1 << 31
	RemoteBit   = 1 << 30
	ErrorBit    = 1 << 29
)

// The flags of a CAN FD frame.
const (
	brsBit = 1
	esiBit = 2
)

// ErrMalformed is returned for bytes that are no data or remote frame.
var ErrMalformed = errors.New("malformed CAN frame")

// Raw has room for a frame of either layout.
type Raw [FDSize]byte

// IDWord returns can_id: the identifier with its flags.
func IDWord(f *frame.Frame) uint32 {
	word := f.ID
	if f.Has(frame.Extended) {
		word |= extendedBit
	}
	if f.Has(frame.Remote) {
		word |= RemoteBit
	}
	return word
}

// FDFlags returns the flags byte of a CAN FD frame.
func FDFlags(f *frame.Frame) (flags byte) {
	if f.Has(frame.BRS) {
		flags |= brsBit
	}
	if f.Has(frame.ESI) {
		flags |= esiBit
	}
	return flags
}

// Reset makes f a classic frame with that can_id and no data. An error frame's
// identifier is left too large to pass Validate.
func Reset(f *frame.Frame, idWord uint32) {
	*f = frame.Frame{Bus: frame.CAN, ID: idWord &^ (extendedBit | RemoteBit)}
	if idWord&extendedBit != 0 {
		f.Flags |= frame.Extended
	}
	if idWord&RemoteBit != 0 {
		f.Flags |= frame.Remote
	}
}

// SetFD makes f a CAN FD frame with that flags byte.
func SetFD(f *frame.Frame, flags byte) {
	f.Flags |= frame.FD
	if flags&brsBit != 0 {
		f.Flags |= frame.BRS
	}
	if flags&esiBit != 0 {
		f.Flags |= frame.ESI
	}
}

// Encode lays out a valid frame in raw, and returns the part that it fills. CAN FD
// data is padded with zeros to a length that the bus has.
func Encode(raw *Raw, f *frame.Frame) []byte {
	*raw = Raw{}
	binary.NativeEndian.PutUint32(raw[:], IDWord(f))
	raw[atLength] = byte(frame.FDLength(len(f.Data)))
	if !f.Has(frame.Remote) {
		copy(raw[DataAt:], f.Data)
	}
	if f.Has(frame.FD) {
		raw[atFlags] = FDFlags(f)
		return raw[:]
	}
	raw[atRawDLC] = byte(f.Aux)
	return raw[:ClassicSize]
}

// Decode reads one frame. f.Data points into raw, which may be changed.
func Decode(raw []byte, f *frame.Frame) error {
	if (len(raw) != ClassicSize && len(raw) != FDSize) || DataAt+int(raw[atLength]) > len(raw) {
		return ErrMalformed
	}
	Reset(f, binary.NativeEndian.Uint32(raw))
	f.Data = raw[DataAt : DataAt+int(raw[atLength])]
	if dlc := raw[atRawDLC]; len(raw) == FDSize {
		SetFD(f, raw[atFlags])
	} else if len(f.Data) == frame.MaxClassicPayload && dlc > 8 && dlc <= 15 {
		f.Aux = uint32(dlc)
	}
	if f.Has(frame.Remote) {
		clear(f.Data)
	}
	if f.Validate() != nil {
		return ErrMalformed
	}
	return nil
}

// ErrorClass returns the class bits of an error frame, and whether raw is one.
func ErrorClass(raw []byte) (uint32, bool) {
	if len(raw) != ClassicSize {
		return 0, false
	}
	word := binary.NativeEndian.Uint32(raw)
	return word & frame.MaxExtendedID, word&ErrorBit != 0
}
