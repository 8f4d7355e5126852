// Package profidrive is the parameter channel of the PROFIdrive profile: the master writes a
// request into a DP-V1 record, and reads the response from it. It does no I/O.
//
//	request   0 reference  1 read or change  2 drive object  3 one parameter
//	          4 attribute  5 elements  6, 7 number  8, 9 subindex  [10 format  11 count  12... values]
//	response  0 reference  1 the same, with bit 7 for failure  2 drive object  3 one parameter
//	          [4 format  5 count  6... values]
package profidrive

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
)

// Index is the record's index.
const Index = 47

const (
	read, change = 1, 2
	failed       = 0x80
	valueItself  = 0x10
	header       = 4
	errorFormat  = 0x44
)

// Format is the data type of a parameter's values.
type Format struct {
	Name string
	code byte
	size int
	kind byte // i, u or f for numbers, s for text
}

var formats = []Format{
	{"bool", 1, 1, 'u'}, {"i8", 2, 1, 'i'}, {"i16", 3, 2, 'i'}, {"i32", 4, 4, 'i'}, {"u8", 5, 1, 'u'}, {"u16", 6, 2, 'u'},
	{"u32", 7, 4, 'u'}, {"f32", 8, 4, 'f'}, {"text", 9, 1, 's'}, {"octets", 10, 1, 'u'},
	{"byte", 0x41, 1, 'u'}, {"word", 0x42, 2, 'u'}, {"dword", 0x43, 4, 'u'},
}

// FormatNames returns the names that FormatNamed takes.
func FormatNames() (names []string) {
	for _, f := range formats {
		names = append(names, f.Name)
	}
	return names
}

// FormatNamed returns the format of a name.
func FormatNamed(name string) (Format, bool) {
	for _, f := range formats {
		if f.Name == name {
			return f, true
		}
	}
	return Format{}, false
}

// Address names some elements of a parameter. Elements is 0 for one that is no array.
type Address struct {
	Object, Elements byte
	Number, Subindex uint16
}

// Read returns the request for the values.
func (a Address) Read(reference byte) []byte {
	request := []byte{reference, read, a.Object, 1, valueItself, a.Elements}
	return binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(request, a.Number), a.Subindex)
}

// Change returns the request that sets the values: a text, or numbers parted by commas.
func (a Address) Change(reference byte, f Format, text string) ([]byte, error) {
	values := []byte(text)
	if f.kind != 's' {
		values = nil
		for word := range strings.SplitSeq(text, ",") {
			bits, err := f.encode(strings.TrimSpace(word))
			if err != nil {
				return nil, fmt.Errorf("%.40q is no value of the type %s", word, f.Name)
			}
			values = append(values, binary.BigEndian.AppendUint32(nil, bits)[4-f.size:]...)
		}
	}
	const room = 228
	count := len(values) / f.size
	if len(values) > room || count == 0 {
		return nil, fmt.Errorf("the values take %d bytes, and a request has room for 1 to %d", len(values), room)
	}
	if a.Elements > 0 || count > 1 {
		a.Elements = byte(count)
	}
	request := append(append(a.Read(reference), f.code, byte(count)), values...)
	request[1] = change
	return append(request, make([]byte, len(values)%2)...), nil
}

func (f Format) encode(word string) (uint32, error) {
	base := 10
	digits, hex := strings.CutPrefix(strings.ToLower(word), "0x")
	if hex {
		base = 16
	}
	switch untyped := f.code > 0x40; {
	case f.kind == 'f':
		x, err := strconv.ParseFloat(word, 32)
		if math.IsNaN(x) || math.IsInf(x, 0) {
			err = strconv.ErrRange
		}
		return math.Float32bits(float32(x)), err
	case f.kind == 'i' && !hex, untyped && strings.HasPrefix(word, "-"):
		n, err := strconv.ParseInt(digits, base, 8*f.size)
		return uint32(n), err
	}
	n, err := strconv.ParseUint(digits, base, 8*f.size)
	return uint32(n), err
}

// Response is what a drive says of a parameter. After a change it is empty.
type Response struct {
	// Format has a name, but no more, if its code is not known here. Values is then empty.
	Format Format
	Values []any
	Raw    []byte
}

// Known reports whether values of the format can be decoded and encoded.
func (f Format) Known() bool { return f.size > 0 }

// ErrUnrelated is the response to another request.
var ErrUnrelated = errors.New("the drive's response belongs to another request")

// Parse decodes the response to a request.
func Parse(request, response []byte) (r Response, err error) {
	switch {
	case len(response) < header || response[0] != request[0] || response[1]&^failed != request[1]:
		return r, ErrUnrelated
	case response[1] == change:
		return r, nil
	case len(response) < header+2:
		return r, fmt.Errorf("the drive's response % X is cut short", response)
	}
	code, count, data := response[header], int(response[header+1]), response[header+2:]
	if code == errorFormat && len(data) >= 2 {
		return r, refusal(binary.BigEndian.Uint16(data))
	} else if response[1]&failed != 0 {
		return r, fmt.Errorf("the drive refuses, with the response % X", response)
	}
	r.Format, r.Raw = Format{Name: fmt.Sprintf("format 0x%02X", code)}, data
	for _, f := range formats {
		if f.code == code {
			r.Format = f
		}
	}
	if len(data) < count*r.Format.size {
		return r, fmt.Errorf("the drive's response % X is cut short", response)
	} else if r.Format.Known() {
		r.Raw = data[:count*r.Format.size]
		r.Values = r.Format.decode(r.Raw)
	}
	return r, nil
}

func (f Format) decode(data []byte) (values []any) {
	if f.kind == 's' {
		return []any{strings.ToValidUTF8(strings.TrimRight(string(data), " \x00"), "?")}
	}
	for ; len(data) > 0; data = data[f.size:] {
		var word [4]byte
		copy(word[:], data[:f.size])
		bits, spare := binary.BigEndian.Uint32(word[:]), 32-8*f.size
		switch x := math.Float32frombits(bits); {
		case f.kind == 'i':
			values = append(values, int32(bits)>>spare)
		case f.kind == 'u':
			values = append(values, bits>>spare)
		case math.IsNaN(float64(x)) || math.IsInf(float64(x), 0): // JSON has no such numbers
			values = append(values, fmt.Sprint(x))
		default:
			values = append(values, x)
		}
	}
	return values
}

var refusals = map[uint16]string{
	0x00: "it has no such parameter", 0x01: "the parameter cannot be changed", 0x02: "the value is outside the parameter's limits",
	0x03: "the parameter has no such subindex", 0x04: "the parameter is no array", 0x05: "the value is of the wrong type",
	0x06: "the parameter can only be reset", 0x0B: "this master has no right to change parameters",
	0x11: "its present operating state does not allow it", 0x14: "the value is not allowed", 0x15: "the response would be too long",
	0x16: "the parameter's address is not allowed", 0x17: "the format is not allowed", 0x18: "the number of values does not fit",
	0x19: "it has no such drive object",
}

func refusal(number uint16) error {
	if words, known := refusals[number]; known {
		return fmt.Errorf("the drive refuses: %s (PROFIdrive error 0x%02X)", words, number)
	}
	return fmt.Errorf("the drive refuses with the PROFIdrive error 0x%02X, which its manual explains", number)
}
