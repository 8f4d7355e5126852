package dp

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"strings"
)

// CallIndex is the record through which identification and maintenance data (I&M) are reached:
// the master writes which it wants, and then reads them.
const CallIndex = 255

// IdentityCall returns what is written to ask for I&M0. The data that are read begin with it too.
func IdentityCall() []byte { return []byte{0x08, 0x00, 0xFD, 0xE8} }

// IdentitySize is the length of those data.
const IdentitySize = 4 + 64

// Identity is the record I&M0, a device's type plate.
type Identity struct {
	Header           [10]byte // the maker's own
	Manufacturer     uint16
	Order            [20]byte
	Serial           [16]byte
	HardwareRevision uint16
	SoftwareRevision [4]byte // a letter and three numbers
	RevisionCounter  uint16
	Profile          uint16
	ProfileType      uint16
	Version          [2]byte
	Supported        uint16
}

// ParseIdentity decodes what was read after IdentityCall.
func ParseIdentity(data []byte) (id Identity, err error) {
	body, ok := bytes.CutPrefix(data, IdentityCall())
	if _, err := binary.Decode(body, binary.BigEndian, &id); !ok || err != nil {
		return id, fmt.Errorf("its answer is no I&M0 record: % X", data)
	}
	return id, nil
}

// Bytes is the inverse of ParseIdentity.
func (id *Identity) Bytes() []byte {
	data, _ := binary.Append(IdentityCall(), binary.BigEndian, id) // its size is fixed
	return data
}

// Pad fills a text field, with blanks behind the text.
func Pad(field []byte, text string) { copy(field, text+strings.Repeat(" ", len(field))) }

// Unpad returns the text of a field, which is in Latin-1.
func Unpad(field []byte) string {
	var text []rune
	for _, b := range bytes.Trim(field, " \x00") {
		text = append(text, rune(b))
	}
	return string(text)
}
