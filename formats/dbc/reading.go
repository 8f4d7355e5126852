package dbc

import (
	"encoding/json"
	"fmt"
	"math"
	"strconv"

	"github.com/fieldgw/fieldgw/frame"
)

// Reading is one signal as found in one payload.
type Reading struct {
	Signal *Signal
	Raw    uint64
	// Condition says whether Raw stands for a value at all.
	Condition Condition
}

// Number returns the value in decimal. Unscaled integers are exact to all 64 bits.
func (r Reading) Number() string {
	s := r.Signal
	unscaled := s.Scale == 1 && s.Offset == 0
	switch {
	case unscaled && s.Type == Unsigned:
		return strconv.FormatUint(r.Raw, 10)
	case unscaled && s.Type == Signed:
		return strconv.FormatInt(s.Int(r.Raw), 10)
	case s.Type == Float:
		return strconv.FormatFloat(r.Value(), 'g', -1, 64)
	}
	return strconv.FormatFloat(r.Value(), 'f', -1, 64)
}

// Value returns the value as it should be shown. Scales are decimal fractions, and
// rounding to 15 digits of the larger term hides their binary error, also where the
// offset cancels most of the product.
func (r Reading) Value() float64 {
	s := r.Signal
	value := s.Value(r.Raw)
	if largest := max(math.Abs(value), math.Abs(s.Offset)); s.Type != Float && largest > 0 && largest < 1e15 {
		decimals := 14 - int(math.Floor(math.Log10(largest)))
		value, _ = strconv.ParseFloat(strconv.FormatFloat(value, 'f', decimals, 64), 64)
	}
	if value == 0 {
		return 0 // never -0
	}
	return value
}

// String returns the value with its unit and label, as in "0 km/h (standstill)".
func (r Reading) String() string {
	if r.Condition != Good {
		return r.Condition.String()
	}
	text := r.Number()
	if r.Signal.Unit != "" {
		text += " " + r.Signal.Unit
	}
	if label, ok := r.Signal.Labels[r.Raw]; ok {
		text += " (" + label + ")"
	}
	return text
}

// Decoded is one payload in words.
type Decoded struct {
	Message  string
	Readings []Reading
}

// Decode returns the signals that are present in data, in the order of their definition.
func (m *Message) Decode(data []byte) Decoded {
	d := Decoded{Message: m.Name}
	if m.Unpack != nil {
		data = m.Unpack(nil, data)
	}
	for _, s := range m.Signals {
		if s.Present(data) {
			raw := s.Raw(data)
			d.Readings = append(d.Readings, Reading{s, raw, m.Condition(s, raw)})
		}
	}
	return d
}

// MarshalJSON gives {"message": NAME, "signals": {NAME: number}}. JSON has no NaN
// or infinity, so they become null, as does all that is no value.
func (d Decoded) MarshalJSON() ([]byte, error) {
	signals := make(map[string]json.RawMessage, len(d.Readings))
	for _, r := range d.Readings {
		number := r.Number()
		if value := r.Signal.Value(r.Raw); r.Condition != Good || math.IsNaN(value) || math.IsInf(value, 0) {
			number = "null"
		}
		signals[r.Signal.Name] = json.RawMessage(number)
	}
	return json.Marshal(map[string]any{"message": d.Message, "signals": signals})
}

// Decode finds a frame's message and reads it. For a frame that is too short it
// returns the signals that are there, and an error.
func (d *File) Decode(f *frame.Frame) (Decoded, error) {
	m := d.Find(f)
	switch {
	case m == nil:
		return Decoded{}, fmt.Errorf("the DBC file has no message with the identifier of %s", f)
	case m.Err != nil:
		return Decoded{}, m.Err
	case f.Has(frame.Remote):
		return m.Decode(nil), nil
	case len(f.Data) < m.Length:
		return m.Decode(f.Data), fmt.Errorf("the frame has %d bytes, but the message %q has %d", len(f.Data), m.Name, m.Length)
	}
	return m.Decode(f.Data), nil
}
