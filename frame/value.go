package frame

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net/url"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"
)

// Quality says how far a named value can be trusted.
type Quality uint8

// The qualities.
const (
	Bad        Quality = iota // there is no value; ignore the number
	Good                      // its source vouches for it
	Held                      // the last good value of a source that has gone quiet
	Substitute                // the zero or preset that stands in for a quiet source
)

var qualityNames = []string{Bad: "bad", Good: "good", Held: "held", Substitute: "substitute"}

// String returns "bad", "good", "held" or "substitute".
func (q Quality) String() string {
	if int(q) >= len(qualityNames) {
		q = Bad
	}
	return qualityNames[q]
}

// MaxValueText is the longest message, name or unit of a value, in bytes.
const MaxValueText = 255

// ValueName says what a value is. Its full name is Message, a dot, and Name.
type ValueName struct {
	// Message is the message that the value was taken from, or the port that it belongs to.
	Message string
	Name    string
	Unit    string
}

// String returns the full name.
func (n ValueName) String() string { return n.Message + "." + n.Name }

// Value is the content of a frame of the bus Values.
type Value struct {
	Number  Number
	Quality Quality
	// Time is when the source gave or last confirmed the value.
	Time Time
	// More says that the next frame from the same source belongs with this one. A step
	// acts on such values together.
	More bool
	// Repeat marks a frame that only keeps an earlier one from expiring.
	Repeat bool
}

// The payload of a value. The number is little-endian, and the texts are UTF-8.
//
//	0 kind  1 quality  2 marks  3 length of message  4 of name  5 of unit  6 zero(2)
//	8 number(8)  16 message '.' name unit
const (
	atKind, atQuality, atMarks                  = 0, 1, 2
	atMessageLength, atNameLength, atUnitLength = 3, 4, 5
	atNumber, atValueText                       = 8, 16

	markMore, markRepeat = 1, 2
)

// SetValue makes f the state that carries a value, reusing f.Data. Entered must be set,
// unless v.Time is 0, which stands for Entered. A text above MaxValueText is cut.
func (f *Frame) SetValue(name *ValueName, v Value) {
	cut := func(text string) string { return text[:min(len(text), MaxValueText)] }
	message, own, unit := cut(name.Message), cut(name.Name), cut(name.Unit)
	header := [atValueText]byte{atKind: byte(v.Number.kind), atQuality: byte(v.Quality),
		atMessageLength: byte(len(message)), atNameLength: byte(len(own)), atUnitLength: byte(len(unit))}
	if v.More {
		header[atMarks] |= markMore
	}
	if v.Repeat {
		header[atMarks] |= markRepeat
	}
	binary.LittleEndian.PutUint64(header[atNumber:], v.Number.bits)
	f.Data = append(append(append(append(append(f.Data[:0], header[:]...), message...), '.'), own...), unit...)

	hash := uint64(14695981039346656037) // FNV-1a; 32 bits would collide in one large plant of a hundred
	for _, b := range f.ValueKey() {
		hash = (hash ^ uint64(b)) * 1099511628211
	}
	f.Bus, f.Flags, f.ID, f.Src, f.Dst, f.Aux = Values, State, uint32(hash), uint32(hash>>32), 0, 0
	if v.Quality == Bad {
		f.Flags |= Invalid
	}
	if v.Time != 0 && v.Time < f.Entered {
		f.Aux = uint32(min((f.Entered.Sub(v.Time)+time.Millisecond-1)/time.Millisecond, math.MaxUint32))
	}
}

// Value reads a valid frame of the bus Values. The flag Invalid makes any value Bad but a Substitute.
func (f *Frame) Value() Value {
	v := Value{
		Number:  Number{numberKind(f.Data[atKind]), binary.LittleEndian.Uint64(f.Data[atNumber:])},
		Quality: Quality(f.Data[atQuality]),
		Time:    f.Entered.Add(-time.Duration(f.Aux) * time.Millisecond),
		More:    f.Data[atMarks]&markMore != 0,
		Repeat:  f.Data[atMarks]&markRepeat != 0,
	}
	switch v.Number.kind { // a driver in another language need not know which form == relies on
	case kindFloat:
		v.Number = Float(v.Number.Float())
	case kindUint:
		v.Number = Uint(v.Number.bits)
	case kindBool:
		v.Number = Bool(v.Number.Bool())
	}
	if v.Quality > Substitute || !v.Number.Finite() || f.Has(Invalid) && v.Quality != Substitute {
		v.Quality = Bad
	}
	return v
}

// ValueKey returns the full name in a valid frame of the bus Values. It points into Data.
func (f *Frame) ValueKey() []byte {
	return f.Data[atValueText : atValueText+int(f.Data[atMessageLength])+1+int(f.Data[atNameLength])]
}

// ValueUnit returns the unit in a valid frame of the bus Values. It points into Data.
func (f *Frame) ValueUnit() []byte {
	return f.Data[atValueText+len(f.ValueKey()):][:f.Data[atUnitLength]]
}

// ValueName returns a copy of the texts in a valid frame of the bus Values.
func (f *Frame) ValueName() ValueName {
	key, dot := string(f.ValueKey()), int(f.Data[atMessageLength])
	return ValueName{Message: key[:dot], Name: key[dot+1:], Unit: string(f.ValueUnit())}
}

var errNoValue = errors.New("the payload is not a named value")

// validateValue lets bytes follow the unit, as a later version may add some.
func validateValue(f *Frame) error {
	d := f.Data
	if !f.Has(State) || len(d) <= atValueText || len(d) > MaxPayload || numberKind(d[atKind]) > kindBool {
		return errNoValue
	}
	dot := atValueText + int(d[atMessageLength])
	if dot+1+int(d[atNameLength])+int(d[atUnitLength]) > len(d) || d[dot] != '.' {
		return errNoValue
	}
	return nil
}

// formatValue writes values:MESSAGE.NAME=NUMBER,FIELDS.
func formatValue(f *Frame) string {
	name, v := f.ValueName(), f.Value()
	text := "values:" + escapeValueText(name.Message, "") + "." + escapeValueText(name.Name, ".") + "=" + v.Number.String()
	if name.Unit != "" {
		text += ",unit=" + escapeValueText(name.Unit, "")
	}
	if v.Quality != Good {
		text += ",quality=" + v.Quality.String()
	}
	if v.More {
		text += ",more"
	}
	if v.Repeat {
		text += ",repeat"
	}
	return text
}

func escapeValueText(text, also string) string {
	var escaped []byte
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		if r == utf8.RuneError || !unicode.IsPrint(r) || strings.ContainsRune(" %=,#"+also, r) {
			for _, b := range []byte(text[:size]) {
				escaped = fmt.Appendf(escaped, "%%%02X", b)
			}
		} else {
			escaped = append(escaped, text[:size]...)
		}
		text = text[size:]
	}
	return string(escaped)
}

func parseValue(f *Frame, text string) (err error) {
	fields := strings.Split(text, ",")
	key, number, _ := strings.Cut(fields[0], "=")
	dot := strings.LastIndexByte(key, '.')
	if dot < 0 || number == "" {
		return errors.New("write a named value as values:MESSAGE.NAME=NUMBER")
	}
	name, v := ValueName{Message: key[:dot], Name: key[dot+1:]}, Value{Quality: Good}
	if v.Number, err = ParseNumber(number); err != nil {
		return err
	}
	for _, field := range fields[1:] {
		switch word, rest, _ := strings.Cut(field, "="); {
		case word == "unit":
			name.Unit = rest
		case word == "quality" && slices.Contains(qualityNames, rest):
			v.Quality = Quality(slices.Index(qualityNames, rest))
		case field == "more":
			v.More = true
		case field == "repeat":
			v.Repeat = true
		default:
			return fmt.Errorf("unknown field %.40q; use unit=, more, repeat, or quality= with good, bad, held or substitute", field)
		}
	}
	for _, part := range []*string{&name.Message, &name.Name, &name.Unit} {
		if *part, err = url.PathUnescape(*part); err != nil {
			return errors.New("two hexadecimal digits must follow a '%'; write the sign itself as %25")
		} else if len(*part) > MaxValueText {
			return fmt.Errorf("a message, name or unit may have %d bytes", MaxValueText)
		}
	}
	if !v.Number.Finite() {
		v.Quality = Bad
	}
	f.SetValue(&name, v)
	return nil
}
