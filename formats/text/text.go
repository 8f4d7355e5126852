// Package text turns a file as an editor saved it into UTF-8 with plain line feeds.
package text

import (
	"bytes"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
)

var lineEnds = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n")

// Decode reads UTF-8 and UTF-16, with or without a byte-order mark. A byte that is
// not valid UTF-8 is read as Windows-1252, which includes Latin-1. Line numbers
// stay as an editor shows them.
func Decode(raw []byte) string {
	if order, ok := utf16Order(raw); ok {
		if decoded, err := unicode.UTF16(order, unicode.IgnoreBOM).NewDecoder().Bytes(raw); err == nil {
			raw = decoded
		}
	}
	raw = clean(raw)
	if bytes.IndexByte(raw, '\r') < 0 {
		return string(raw)
	}
	return lineEnds.Replace(string(raw))
}

func clean(raw []byte) []byte {
	raw = bytes.TrimLeft(raw, "\uFEFF")
	raw = bytes.TrimSuffix(raw, []byte{0x1A}) // DOS's end-of-file mark
	if !utf8.Valid(raw) {
		raw = fromWindows1252(raw)
	}
	return raw
}

// utf16Order goes by the mark, or by the zero half of the first character.
func utf16Order(raw []byte) (unicode.Endianness, bool) {
	switch {
	case len(raw) < 2:
	case raw[0] == 0xFF && raw[1] == 0xFE, raw[0] != 0 && raw[1] == 0:
		return unicode.LittleEndian, true
	case raw[0] == 0xFE && raw[1] == 0xFF, raw[0] == 0 && raw[1] != 0:
		return unicode.BigEndian, true
	}
	return unicode.LittleEndian, false
}

func fromWindows1252(raw []byte) []byte {
	decoded := make([]byte, 0, len(raw)+len(raw)/8)
	for len(raw) > 0 {
		r, size := utf8.DecodeRune(raw)
		if r == utf8.RuneError && size == 1 {
			r = charmap.Windows1252.DecodeByte(raw[0])
		}
		decoded, raw = utf8.AppendRune(decoded, r), raw[size:]
	}
	return decoded
}
