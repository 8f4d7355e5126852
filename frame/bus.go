package frame

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
)

// Bus is a kind of fieldbus.
type Bus uint16

// The built-in bus kinds. AnyBus never appears in a frame.
const (
	AnyBus Bus = iota
	// CAN events have an ID. Aux is a classic frame's raw DLC if that is 9 to 15.
	CAN
	// PROFIBUS states are DP images, with the slave's address as ID. Events are
	// telegrams and proxy messages, with station addresses as Src and Dst.
	PROFIBUS
	// WorldFIP states are variables, with their identifier as ID. Events are
	// messages, with 24-bit Src and Dst.
	WorldFIP
	// SingleLine states are the values of one slave, with its address as ID.
	SingleLine
	// Values states each carry one named value; see Frame.SetValue. ID and Src hold a
	// hash of its name, and Aux its age in milliseconds at Entered.
	Values
)

// FirstVendorBus starts the range of numbers that is left to vendors' drivers.
const FirstVendorBus Bus = 0x8000

// Limits are the largest values that frames of a bus can hold.
type Limits struct {
	ID      uint32
	Address uint32
	Payload int
}

var buses = [...]struct {
	name   string
	limits Limits
}{
	AnyBus:     {"any", Limits{1<<32 - 1, 1<<32 - 1, MaxPayload}},
	CAN:        {"can", Limits{MaxExtendedID, 0, MaxFDPayload}},
	PROFIBUS:   {"profibus", Limits{0xFFFF, 127, 512}},
	WorldFIP:   {"worldfip", Limits{0xFFFF, 0xFFFFFF, 256}},
	SingleLine: {"singleline", Limits{0xFF, 0xFF, 8}},
	Values:     {"values", Limits{1<<32 - 1, 1<<32 - 1, MaxPayload}},
}

// Limits returns the bus's limits; for a vendor's bus, those of any frame.
func (b Bus) Limits() Limits {
	if int(b) >= len(buses) {
		b = AnyBus
	}
	return buses[b].limits
}

// String returns the name of a built-in bus, or "bus" and the number.
func (b Bus) String() string {
	if int(b) < len(buses) {
		return buses[b].name
	}
	return "bus" + strconv.Itoa(int(b))
}

// ParseBus is the inverse of Bus.String.
func ParseBus(name string) (Bus, error) {
	for b := range buses {
		if buses[b].name == name {
			return Bus(b), nil
		}
	}
	if digits, ok := strings.CutPrefix(name, "bus"); ok {
		if n, err := strconv.ParseUint(digits, 10, 16); err == nil {
			return Bus(n), nil
		}
	}
	return 0, fmt.Errorf("unknown bus %q; use can, profibus, worldfip, singleline, values, or a vendor's number as in bus32768", name)
}

// MarshalText implements encoding.TextMarshaler.
func (b Bus) MarshalText() ([]byte, error) { return []byte(b.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (b *Bus) UnmarshalText(text []byte) (err error) {
	*b, err = ParseBus(string(text))
	return err
}

var (
	errNoBus        = errors.New("the frame names no bus")
	errLongPayload  = errors.New("the payload is too long for the bus")
	errLargeID      = errors.New("the identifier is too large for the bus")
	errLargeAddress = errors.New("an address is too large for the bus")
	errPriority     = errors.New("the priority is above 7")
)

// Validate reports why the frame cannot exist on its bus. It does not allocate.
func (f *Frame) Validate() error {
	switch {
	case f.Priority > MaxPriority:
		return errPriority
	case f.Bus == CAN:
		return validateCAN(f)
	case f.Bus == Values:
		return validateValue(f)
	case f.Bus == AnyBus:
		return errNoBus
	}
	switch limits := f.Bus.Limits(); {
	case len(f.Data) > limits.Payload:
		return errLongPayload
	case f.ID > limits.ID:
		return errLargeID
	case f.Src > limits.Address || f.Dst > limits.Address:
		return errLargeAddress
	}
	return nil
}
