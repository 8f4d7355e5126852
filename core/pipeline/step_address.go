package pipeline

import (
	"fmt"
	"math"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// field is one of the numbers that say what a frame is and where it goes.
type field uint8

const (
	fieldID field = iota
	fieldSrc
	fieldDst
)

var fieldNames = []string{fieldID: "id", fieldSrc: "src", fieldDst: "dst"}

// in returns the field of f, and whether f has it.
func (k field) in(f *frame.Frame) (*uint32, bool) {
	switch k {
	case fieldSrc:
		return &f.Src, f.Has(frame.HasSrc)
	case fieldDst:
		return &f.Dst, f.Has(frame.HasDst)
	}
	return &f.ID, true
}

// put sets the field if the frame can hold the value.
func (k field) put(f *frame.Frame, value int64) *Stop {
	switch {
	case k == fieldID && (value < 0 || value > int64(idLimit(f))):
		return idOutOfRange
	case k == fieldID:
		f.ID = uint32(value)
	case f.Bus == frame.CAN:
		return wrongBus
	case value < 0 || value > int64(f.Bus.Limits().Address):
		return addressOutOfRange
	case k == fieldSrc:
		f.Src, f.Flags = uint32(value), f.Flags|frame.HasSrc
	default:
		f.Dst, f.Flags = uint32(value), f.Flags|frame.HasDst
	}
	return nil
}

// limit returns the field's largest value, and reports an address on CAN.
func (k field) limit(t *sdk.Table, r *reading) uint32 {
	if k == fieldID {
		return r.limits().ID
	}
	if r.limits().Address == 0 {
		t.Errorf(fieldNames[k], "CAN frames have no addresses; change their identifier instead")
		return math.MaxUint32
	}
	return r.limits().Address
}

func idLimit(f *frame.Frame) uint32 {
	if f.Bus == frame.CAN && !f.Has(frame.Extended) {
		return frame.MaxStandardID
	}
	return f.Bus.Limits().ID
}

func checkID(f *frame.Frame) *Stop { return fieldID.put(f, int64(f.ID)) }

// assignID gives a CAN frame the extended format if the identifier needs it.
func assignID(f *frame.Frame, id uint32) {
	if f.ID = id; f.Bus == frame.CAN && id > frame.MaxStandardID {
		f.Flags |= frame.Extended
	}
}

// format is the key "format": "", "standard" or "extended".
type format string

func readFormat(t *sdk.Table) format { return format(t.Enum("format", "", "standard", "extended")) }

func (w format) apply(f *frame.Frame) {
	if w != "" && f.Bus == frame.CAN {
		f.Flags = withFlag(f.Flags, frame.Extended, w == "extended")
	}
}

// readFormat also applies the format to the shapes.
func (r *reading) readFormat(t *sdk.Table) format {
	w := readFormat(t)
	if w != "" {
		r.needCAN(t, "format")
		r.change(func(s *shape) { s.setFlag(frame.Extended, w == "extended") })
	}
	return w
}

func (w format) limit(high uint32) uint32 {
	if w == "standard" {
		return min(high, frame.MaxStandardID)
	}
	return high
}

type setID struct {
	id     uint32
	format format
}

func readSetID(t *sdk.Table, r *reading) Step {
	t.Require("id")
	w := r.readFormat(t)
	step := setID{t.ID("id", 0, w.limit(r.limits().ID)), w}
	r.change(func(s *shape) {
		if s.setID(step.id); step.id > frame.MaxStandardID {
			s.known &^= frame.Extended
		}
	})
	return step
}

func (s setID) Apply(f *frame.Frame, _ *Context) *Stop {
	s.format.apply(f)
	assignID(f, s.id)
	return checkID(f)
}

// fieldValue is an operand for one field.
type fieldValue struct {
	field field
	value int64
}

type setAddress []fieldValue

func readSetAddress(t *sdk.Table, r *reading) Step {
	requireAny(t, "src", "dst")
	var step setAddress
	for _, k := range []field{fieldSrc, fieldDst} {
		if key := fieldNames[k]; t.Has(key) {
			step = append(step, fieldValue{k, int64(t.ID(key, 0, k.limit(t, r)))})
		}
	}
	return step
}

func (s setAddress) Apply(f *frame.Frame, _ *Context) *Stop {
	for _, v := range s {
		if stop := v.field.put(f, v.value); stop != nil {
			return stop
		}
	}
	return nil
}

type setPriority uint8

func readSetPriority(t *sdk.Table, _ *reading) Step {
	t.Require("priority")
	return setPriority(t.Int("priority", 0, 0, frame.MaxPriority))
}

func (p setPriority) Apply(f *frame.Frame, _ *Context) *Stop {
	f.Priority = uint8(p)
	return nil
}

type offset struct {
	by     []fieldValue
	format format
}

func readOffset(t *sdk.Table, r *reading) Step {
	requireAny(t, fieldNames...)
	step := &offset{format: r.readFormat(t)}
	for k, key := range fieldNames {
		if !t.Has(key) {
			continue
		}
		high := min(field(k).limit(t, r), math.MaxInt32)
		by := fieldValue{field: field(k)}
		if _, isText := t.Value(key).(string); isText {
			by.value = int64(t.ID(key, 0, high))
		} else {
			by.value = int64(t.Int(key, 0, -int(high), int(high))) // TOML has no negative hexadecimal numbers
		}
		if step.by = append(step.by, by); by.field == fieldID {
			r.check(t, key, func(s *shape) string { return s.shift(by.value, step.format) })
		}
	}
	return step
}

func (s *shape) shift(by int64, w format) string {
	low, high, limit := int64(s.lowID)+by, int64(s.highID)+by, s.idLimit()
	if s.bus == frame.CAN && w == "" && s.highID <= frame.MaxStandardID && !s.is(frame.Extended) {
		limit = frame.MaxStandardID // a match of such identifiers is all but always meant for standard frames
	}
	if high < 0 || low > int64(limit) {
		return fmt.Sprintf("it moves the identifier 0x%X out of the range 0 to 0x%X", s.lowID, limit)
	}
	s.lowID, s.highID = clampID(low), min(clampID(high), s.idLimit())
	return ""
}

func (o *offset) Apply(f *frame.Frame, _ *Context) *Stop {
	o.format.apply(f)
	for _, by := range o.by {
		if value, has := by.field.in(f); has {
			if stop := by.field.put(f, int64(*value)+by.value); stop != nil {
				return stop
			}
		}
	}
	return checkID(f)
}

type mapping struct {
	tables   [3]map[uint32]uint32 // by field; nil leaves it alone
	format   format
	unmapped *Stop
}

var unmappedChoices = map[string]*Stop{"drop": Drop("unmapped"), "filter": Filter("not_in_map"), "pass": nil}

func readMap(t *sdk.Table, r *reading) Step {
	requireAny(t, fieldNames...)
	step := &mapping{format: readFormat(t), unmapped: unmappedChoices[t.Enum("unmapped", "drop", "drop", "filter", "pass")]}
	for k, key := range fieldNames {
		if t.Has(key) {
			high, highResult := field(k).limit(t, r), uint32(math.MaxUint32)
			if field(k) == fieldID {
				highResult = step.format.limit(high)
			}
			step.tables[k] = readPairs(t, key, high, min(high, highResult))
		}
	}
	if step.format != "" {
		r.needCAN(t, "format")
	}
	r.change(func(s *shape) {
		s.known &^= frame.Extended
		if to, ok := step.tables[fieldID][s.lowID]; ok && s.lowID == s.highID {
			s.setID(to)
		} else if step.tables[fieldID] != nil {
			s.forgetID()
		}
	})
	return step
}

func readPairs(t *sdk.Table, key string, highFrom, highTo uint32) map[uint32]uint32 {
	table := map[uint32]uint32{}
	list, keys := t.List(key)
	for _, key := range keys {
		pair, two := list.List(key)
		if len(two) != 2 {
			list.Errorf(key, "write each entry as a pair of the old and the new number, as in [[0x100, 0x200], [0x101, 0x280]]")
			break
		}
		from, to := pair.ID(two[0], 0, highFrom), pair.ID(two[1], 0, highTo)
		if _, twice := table[from]; twice && !pair.Failed() {
			list.Errorf(key, "0x%X is mapped twice", from)
		}
		table[from] = to
	}
	return table
}

func (m *mapping) Apply(f *frame.Frame, _ *Context) *Stop {
	for k, table := range m.tables {
		value, has := field(k).in(f)
		if table == nil || !has {
			continue
		}
		to, mapped := table[*value]
		if !mapped && m.unmapped != nil {
			return m.unmapped
		} else if !mapped {
			continue
		}
		if field(k) == fieldID {
			m.format.apply(f)
			assignID(f, to)
		}
		if stop := field(k).put(f, int64(to)); stop != nil {
			return stop
		}
	}
	return nil
}
