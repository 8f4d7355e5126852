package frame

import (
	"encoding/hex"
	"errors"
	"fmt"
	"strconv"
	"strings"
)

var flagWords = []struct {
	flag Flags
	word string
}{{State, "state"}, {Invalid, "invalid"}, {Confirmed, "confirmed"}}

// String returns the text form. CAN frames are written as can-utils writes them
// (123#DEADBEEF, 1ABCDEF0#R4, 123##1AABB). Other buses are written as
// BUS:FIELDS#DATA, for example worldfip:id=0x601,state#1234, and a named value as
// values:Engine.Speed=1200,unit=rpm. None has blanks.
func (f Frame) String() string {
	if f.Bus == CAN {
		return formatCAN(&f)
	}
	if f.Bus == Values && validateValue(&f) == nil {
		return formatValue(&f)
	}
	var fields []string
	if f.ID != 0 || f.Has(State) {
		fields = append(fields, fmt.Sprintf("id=0x%X", f.ID))
	}
	if f.Has(HasSrc) {
		fields = append(fields, fmt.Sprintf("src=0x%X", f.Src))
	}
	if f.Has(HasDst) {
		fields = append(fields, fmt.Sprintf("dst=0x%X", f.Dst))
	}
	if f.Aux != 0 {
		fields = append(fields, fmt.Sprintf("aux=0x%X", f.Aux))
	}
	if f.Priority != 0 {
		fields = append(fields, fmt.Sprintf("priority=%d", f.Priority))
	}
	for _, w := range flagWords {
		if f.Has(w.flag) {
			fields = append(fields, w.word)
		}
	}
	return fmt.Sprintf("%s:%s#%X", f.Bus, strings.Join(fields, ","), f.Data)
}

// Parse reads the text form. Letter case is free in hexadecimal digits, dots may
// separate data bytes, and CAN FD data is padded to the next possible length.
func Parse(text string) (Frame, error) {
	var f Frame
	head, body, ok := strings.Cut(text, "#")
	var err error
	if bus, fields, named := strings.Cut(head, ":"); named && !ok && bus == Values.String() {
		err = parseValue(&f, fields)
	} else if !ok {
		err = errors.New("no '#'; write a frame as 123#DEADBEEF or BUS:id=0x1#DEADBEEF")
	} else if named {
		err = parseGeneral(&f, bus, fields, body)
	} else {
		err = parseCAN(&f, head, body)
	}
	if err == nil {
		err = f.Validate()
	}
	if err != nil {
		return Frame{}, fmt.Errorf("frame %.160q: %w", text, err)
	}
	return f, nil
}

func parseGeneral(f *Frame, bus, fields, body string) (err error) {
	if f.Bus, err = ParseBus(bus); err != nil {
		return err
	}
	if f.Bus == CAN {
		return errors.New("write a CAN frame as cansend does: 123#DEADBEEF")
	}
	for field := range strings.SplitSeq(fields, ",") {
		if err := parseField(f, field); err != nil {
			return err
		}
	}
	f.Data, err = parseData(body)
	return err
}

func parseField(f *Frame, field string) error {
	if field == "" {
		return nil
	}
	for _, w := range flagWords {
		if field == w.word {
			f.Flags |= w.flag
			return nil
		}
	}
	name, digits, _ := strings.Cut(field, "=")
	base := 10
	if rest, ok := strings.CutPrefix(strings.ToLower(digits), "0x"); ok {
		digits, base = rest, 16
	}
	wide, err := strconv.ParseUint(digits, base, 32)
	switch value := uint32(wide); name {
	case "id":
		f.ID = value
	case "src":
		f.Src, f.Flags = value, f.Flags|HasSrc
	case "dst":
		f.Dst, f.Flags = value, f.Flags|HasDst
	case "aux":
		f.Aux = value
	case "priority":
		f.Priority = uint8(min(value, 255))
	default:
		return fmt.Errorf("unknown field %.40q; use id=, src=, dst=, aux=, priority=, state, invalid or confirmed", name)
	}
	if err != nil {
		return fmt.Errorf("%s needs a 32-bit number, decimal or with 0x", name)
	}
	return nil
}

func parseData(text string) ([]byte, error) {
	var data []byte
	for group := range strings.SplitSeq(text, ".") {
		var err error
		if data, err = hex.AppendDecode(data, []byte(group)); err != nil {
			return nil, errors.New("the data must be pairs of hexadecimal digits")
		}
	}
	return data, nil
}
