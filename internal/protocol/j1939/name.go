package j1939

import (
	"encoding/binary"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

// Name is the NAME of J1939-81, which stays with a device whatever address it has.
// Of two that claim one address, the lower wins.
type Name uint64

// NameField is a part of a NAME.
type NameField struct {
	Key       string
	Low, Bits int
}

// NameFields lists the parts, but for the highest bit, which says that the device can
// move to another address.
var NameFields = []NameField{
	{"identity", 0, 21}, {"manufacturer", 21, 11}, {"ecu_instance", 32, 3}, {"function_instance", 35, 5},
	{"function", 40, 8}, {"vehicle_system", 49, 7}, {"vehicle_system_instance", 56, 4}, {"industry_group", 60, 3},
}

// ArbitraryAddress is a NAME's highest bit.
const ArbitraryAddress Name = 1 << 63

// Mask has the field's bits.
func (f NameField) Mask() Name { return (1<<f.Bits - 1) << f.Low }

func (n Name) String() string { return fmt.Sprintf("0x%016X", uint64(n)) }

// Words lists the fields that are not 0.
func (n Name) Words() string {
	var parts []string
	for _, f := range NameFields {
		if value := n & f.Mask() >> f.Low; value != 0 {
			parts = append(parts, fmt.Sprintf("%s %d", strings.ReplaceAll(f.Key, "_", " "), uint64(value)))
		}
	}
	return strings.Join(parts, ", ")
}

// ParseName reads 16 hexadecimal digits, with or without 0x, highest first.
func ParseName(text string) (Name, error) {
	digits, prefixed := strings.CutPrefix(strings.ToLower(strings.TrimSpace(text)), "0x")
	n, err := strconv.ParseUint(digits, 16, 64)
	if err != nil || !prefixed && len(digits) != 16 {
		return 0, fmt.Errorf(`%.40q is not a NAME; write its 16 hexadecimal digits as "fieldgw table" shows them, as "0x80001D0000200001"`, text)
	}
	return Name(n), nil
}

// ClaimOf returns the address that a frame claims, which is Null for "cannot claim".
func ClaimOf(f *frame.Frame) (address uint8, name Name, ok bool) {
	if f.ID>>8&(MaxPGN&^0xFF) != AddressClaim || len(f.Data) != 8 || !Is(f) {
		return 0, 0, false
	}
	return uint8(f.ID), Name(binary.LittleEndian.Uint64(f.Data)), true
}

const (
	// contestTime is how long the owner of an address has to defend it.
	contestTime = 250 * time.Millisecond
	// askEvery spaces the requests for one address's NAME.
	askEvery = 5 * time.Second
)

// Names knows which NAME has which address on one segment. The zero value is ready.
type Names struct {
	owners [Null]struct {
		name           Name
		known          bool
		claimed, askAt frame.Time
	}
	out outgoing
}

// Hear takes any frame.
func (n *Names) Hear(f *frame.Frame, now frame.Time) {
	address, name, ok := ClaimOf(f)
	if !ok {
		return
	}
	for i := range n.owners {
		if owner := &n.owners[i]; owner.name == name {
			owner.known = false
		}
	}
	if address >= Null {
		return
	}
	// A higher NAME loses against one that has just claimed. Later, the owner may be
	// gone; if it is not, it claims again.
	if owner := &n.owners[address]; !owner.known || name < owner.name || now.Sub(owner.claimed) > contestTime {
		owner.name, owner.known, owner.claimed = name, true, now
	}
}

// Of returns the NAME that has an address. n may be nil.
func (n *Names) Of(address uint8) (Name, bool) {
	if n == nil || address >= Null {
		return 0, false
	}
	return n.owners[address].name, n.owners[address].known
}

// Ask returns a request for the claim of an address, or nil if one went out lately.
// A device claims when it starts, which may have been long before.
func (n *Names) Ask(from, address uint8, now frame.Time) *frame.Frame {
	if address >= Null || now < n.owners[address].askAt {
		return nil
	}
	n.owners[address].askAt = now.Add(askEvery)
	return n.out.request(from, address, AddressClaim)
}
