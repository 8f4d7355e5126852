package frame

import "errors"

// The limits of CAN (ISO 11898-1).
const (
	MaxStandardID     = 0x7FF
	MaxExtendedID     = 0x1FFFFFFF
	MaxClassicPayload = 8
	MaxFDPayload      = 64
)

// FDLength rounds n up to a length that a CAN FD frame can have. Lengths above
// MaxFDPayload are returned as they are.
func FDLength(n int) int {
	switch {
	case n <= 8 || n > MaxFDPayload:
		return n
	case n <= 24:
		return (n + 3) &^ 3
	default:
		return (n + 15) &^ 15
	}
}

var (
	errStandardID = errors.New("an 11-bit identifier is at most 7FF")
	errExtendedID = errors.New("a 29-bit identifier is at most 1FFFFFFF")
	errClassicLen = errors.New("a classic CAN frame holds at most 8 bytes")
	errFDLen      = errors.New("a CAN FD frame holds at most 64 bytes")
	errFDRemote   = errors.New("CAN FD has no remote frames")
	errFDFlags    = errors.New("BRS and ESI exist only in CAN FD frames")
	errRawDLC     = errors.New("a raw DLC is 9 to F, on a classic frame of 8 bytes")
)

func validateCAN(f *Frame) error {
	fd := f.Has(FD)
	switch {
	case f.ID > MaxStandardID && !f.Has(Extended):
		return errStandardID
	case f.ID > MaxExtendedID:
		return errExtendedID
	case fd && len(f.Data) > MaxFDPayload:
		return errFDLen
	case fd && f.Has(Remote):
		return errFDRemote
	case !fd && len(f.Data) > MaxClassicPayload:
		return errClassicLen
	case !fd && f.Flags&(BRS|ESI) != 0:
		return errFDFlags
	case f.Aux != 0 && (fd || len(f.Data) != MaxClassicPayload || f.Aux < 9 || f.Aux > 15):
		return errRawDLC
	}
	return nil
}

// arbitrationBits lays out the identifier, SRR, IDE and RTR as they are sent,
// because raw identifiers of the two formats do not compare.
func arbitrationBits(f *Frame) uint32 {
	var rtr uint32
	if f.Has(Remote) {
		rtr = 1
	}
	if f.Has(Extended) {
		return f.ID>>18<<21 | 3<<19 | f.ID&0x3FFFF<<1 | rtr
	}
	return f.ID<<21 | rtr<<20
}
