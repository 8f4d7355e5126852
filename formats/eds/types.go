package eds

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/fieldgw/fieldgw/internal/text/suggest"
)

// Type is a data type, by its number in CiA 301.
type Type uint16

// Bytes is the type of an object of which nothing is known (DOMAIN).
const Bytes Type = 0x0F

type kind uint8

const (
	kindBytes kind = iota
	kindUnsigned
	kindSigned
	kindFloat
	kindText
)

type typeInfo struct {
	name string
	kind kind
	bits int
}

var types = [...]typeInfo{
	0x01: {"bool", kindUnsigned, 1}, 0x02: {"i8", kindSigned, 8}, 0x03: {"i16", kindSigned, 16}, 0x04: {"i32", kindSigned, 32},
	0x05: {"u8", kindUnsigned, 8}, 0x06: {"u16", kindUnsigned, 16}, 0x07: {"u32", kindUnsigned, 32}, 0x08: {"f32", kindFloat, 32},
	0x09: {"text", kindText, 0}, 0x0F: {"bytes", kindBytes, 0}, 0x10: {"i24", kindSigned, 24}, 0x11: {"f64", kindFloat, 64},
	0x12: {"i40", kindSigned, 40}, 0x13: {"i48", kindSigned, 48}, 0x14: {"i56", kindSigned, 56}, 0x15: {"i64", kindSigned, 64},
	0x16: {"u24", kindUnsigned, 24}, 0x18: {"u40", kindUnsigned, 40}, 0x19: {"u48", kindUnsigned, 48}, 0x1A: {"u56", kindUnsigned, 56},
	0x1B: {"u64", kindUnsigned, 64},
}

func (t Type) info() typeInfo {
	if int(t) < len(types) && types[t].name != "" {
		return types[t]
	}
	return types[Bytes]
}

// String returns a name such as "u16", "i32", "f32", "text" or "bytes".
func (t Type) String() string { return t.info().name }

// ParseType reads a name that String gives.
func ParseType(name string) (Type, error) {
	var names []string
	for t, info := range types {
		if info.name == "" {
			continue
		}
		if names = append(names, info.name); info.name == name {
			return Type(t), nil
		}
	}
	return Bytes, fmt.Errorf("unknown type %.40q%s", name, suggest.Hint(name, names))
}

// Size returns how many bytes a value has, or 0 if that varies.
func (t Type) Size() int { return (t.info().bits + 7) / 8 }

// Encode returns the bytes of a value as a person writes it: a number in decimal or with
// 0x, a text, or bytes in hexadecimal.
func (t Type) Encode(text string) ([]byte, error) { return t.encode(text, false) }

func (t Type) encode(text string, octal bool) ([]byte, error) {
	info := t.info()
	switch info.kind {
	case kindText:
		return append([]byte{}, text...), nil
	case kindBytes:
		data, err := hex.DecodeString(strings.TrimPrefix(strings.ToLower(strings.Join(strings.Fields(text), "")), "0x"))
		if err != nil {
			return nil, fmt.Errorf("%.40q is not bytes in hexadecimal, as 01A2FF", text)
		}
		return data, nil
	case kindFloat:
		return t.encodeFloat(strings.TrimSpace(text))
	}
	digits, negative := strings.CutPrefix(strings.TrimSpace(text), "-")
	n, isHex, err := parseWhole(digits, octal)
	highest := uint64(math.MaxUint64) >> (64 - info.bits)
	low, high := uint64(0), highest // low is a magnitude
	if info.kind == kindSigned {
		low, high = highest>>1+1, highest>>1
	}
	limit := high
	if negative {
		limit = low
	} else if isHex { // hexadecimal gives the bits
		limit = highest
	}
	if err != nil || n > limit {
		return nil, fmt.Errorf("%.40q is not a whole number from %d to %d (%v)", text, -int64(low), high, t)
	}
	if negative {
		n = -n
	}
	return t.bytesOf(n), nil
}

func (t Type) bytesOf(n uint64) []byte { return binary.LittleEndian.AppendUint64(nil, n)[:t.Size()] }

// parseWhole reads a leading 0 as octal only if asked, as CiA 306 has it in files.
func parseWhole(text string, octal bool) (n uint64, isHex bool, err error) {
	text = strings.ToLower(strings.TrimPrefix(text, "+"))
	digits, isHex := strings.CutPrefix(text, "0x")
	switch {
	case isHex:
		n, err = strconv.ParseUint(digits, 16, 64)
	case text == "true":
		n = 1
	case text == "false":
	case octal && strings.HasPrefix(text, "0") && !strings.ContainsAny(text, "89"):
		n, err = strconv.ParseUint(text, 8, 64)
	default:
		n, err = strconv.ParseUint(text, 10, 64)
	}
	return n, isHex, err
}

func (t Type) encodeFloat(text string) ([]byte, error) {
	bits := t.info().bits
	if n, isHex, err := parseWhole(text, false); isHex && err == nil && (bits == 64 || n <= math.MaxUint32) {
		return t.bytesOf(n), nil
	}
	x, err := strconv.ParseFloat(text, bits)
	switch {
	case errors.Is(err, strconv.ErrRange):
		return nil, fmt.Errorf("%.40q is too large for %v", text, t)
	case err != nil:
		return nil, fmt.Errorf("%.40q is not a number; write it with a decimal point, as 1.5", text)
	case bits == 32:
		return t.bytesOf(uint64(math.Float32bits(float32(x)))), nil
	}
	return t.bytesOf(math.Float64bits(x)), nil
}

func numberIn(data []byte) uint64 {
	var eight [8]byte
	copy(eight[:], data)
	return binary.LittleEndian.Uint64(eight[:])
}

// Format is the reverse of Encode. Bytes that do not fit the type are given in hexadecimal.
// isNumber says that the text is a finite number.
func (t Type) Format(data []byte) (text string, isNumber bool) {
	info, n := t.info(), numberIn(data)
	switch {
	case info.kind == kindText && utf8.Valid(data):
		return strings.TrimRight(string(data), "\x00"), false
	case len(data) != t.Size() || len(data) == 0:
		return fmt.Sprintf("%X", data), false
	case info.kind == kindSigned:
		return strconv.FormatInt(int64(n<<(64-info.bits))>>(64-info.bits), 10), true
	case info.kind == kindUnsigned:
		return strconv.FormatUint(n, 10), true
	}
	x := math.Float64frombits(n)
	if info.bits == 32 {
		x = float64(math.Float32frombits(uint32(n)))
	}
	return strconv.FormatFloat(x, 'g', -1, info.bits), !math.IsNaN(x) && !math.IsInf(x, 0)
}
