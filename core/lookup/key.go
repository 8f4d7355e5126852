package lookup

import (
	"fmt"

	"github.com/fieldgw/fieldgw/frame"
)

// Key is a station's address, or the identifier that a CAN node produces.
type Key uint64

const (
	addressKey Key = iota << 32
	standardKey
	extendedKey
	kindBits = 3 << 32
	busShift = 48
)

// Address returns the key of a station.
func Address(bus frame.Bus, address uint32) Key {
	return Key(bus)<<busShift | addressKey | Key(address)
}

// Identifier returns the key of a CAN identifier.
func Identifier(id uint32, extended bool) Key {
	if extended {
		return Key(frame.CAN)<<busShift | extendedKey | Key(id)
	}
	return Key(frame.CAN)<<busShift | standardKey | Key(id)
}

// Bus returns the bus that the key is on.
func (k Key) Bus() frame.Bus { return frame.Bus(k >> busShift) }

// Value returns the address or identifier.
func (k Key) Value() uint32 { return uint32(k) }

// Kind returns "address", "id" or "extended_id".
func (k Key) Kind() string { return [...]string{"address", "id", "extended_id", ""}[k&kindBits>>32] }

// String returns the key in words.
func (k Key) String() string { return fmt.Sprintf("%v %s 0x%X", k.Bus(), k.Kind(), k.Value()) }
