package dbc

import "math"

// Type says how a signal's bits stand for a number.
type Type uint8

// The types of signals. A Float is IEEE 754, of 32 or 64 bits.
const (
	Unsigned Type = iota
	Signed
	Float
)

// Range is an inclusive range of a multiplexer's raw values.
type Range struct{ Low, High uint64 }

// Signal is a number within a payload. Bit n is the one of weight 1<<(n%8) in byte n/8.
type Signal struct {
	Name string
	// Start is the least significant bit, or the most significant if BigEndian.
	Start, Length int
	BigEndian     bool
	Type          Type
	// The value is the raw number times Scale, plus Offset.
	Scale, Offset float64
	// Min and Max are the stated range of values, if Min < Max.
	Min, Max float64
	Unit     string
	// Initial is GenSigStartValue, as raw bits.
	Initial uint64
	// Labels names raw values.
	Labels map[uint64]string
	// A multiplexed signal is present only while its Multiplexer is, and has a raw
	// value in one of the ranges When.
	Multiplexer *Signal
	When        []Range

	line        int
	multiplexes bool
}

// End returns how many bytes a payload needs to hold the signal.
func (s *Signal) End() int {
	first := s.Start
	if s.BigEndian {
		first ^= 7
	}
	return (first + s.Length + 7) / 8
}

// Mask has a one for each bit of a raw value.
func (s *Signal) Mask() uint64 { return math.MaxUint64 >> (64 - s.Length) }

// Present reports whether data is long enough for the signal, and its multiplexers select it.
func (s *Signal) Present(data []byte) bool { return s.End() <= len(data) && s.Selected(data) }

// Selected reports whether the signal's multiplexers, if any, are in data and select it.
func (s *Signal) Selected(data []byte) bool {
	by := s.Multiplexer
	return by == nil || by.Present(data) && s.selectedBy(by.Raw(data))
}

func (s *Signal) selectedBy(raw uint64) bool {
	for _, r := range s.When {
		if r.Low <= raw && raw <= r.High {
			return true
		}
	}
	return false
}

// lowest returns where the least significant bit is, and which way the more
// significant bytes lie.
func (s *Signal) lowest() (index, shift, direction int) {
	if !s.BigEndian {
		return s.Start / 8, s.Start % 8, 1
	}
	last := (s.Start ^ 7) + s.Length - 1
	return last / 8, 7 - last%8, -1
}

// Raw returns the signal's bits. data must have End bytes.
func (s *Signal) Raw(data []byte) uint64 {
	index, shift, direction := s.lowest()
	raw := uint64(data[index] >> shift)
	for done := 8 - shift; done < s.Length; done += 8 {
		index += direction
		raw |= uint64(data[index]) << done
	}
	return raw & s.Mask()
}

// Put sets the signal's bits and leaves all others. data must have End bytes.
func (s *Signal) Put(data []byte, raw uint64) {
	index, shift, direction := s.lowest()
	for mask := s.Mask(); mask != 0; index += direction {
		here := byte(mask << shift)
		data[index] = data[index]&^here | byte(raw<<shift)&here
		mask, raw, shift = mask>>(8-shift), raw>>(8-shift), 0
	}
}

// Int returns raw as a two's complement number of the signal's length.
func (s *Signal) Int(raw uint64) int64 { return int64(raw<<(64-s.Length)) >> (64 - s.Length) }

// Value returns the value that raw stands for.
func (s *Signal) Value(raw uint64) float64 {
	var number float64
	switch {
	case s.Type == Unsigned:
		number = float64(raw)
	case s.Type == Signed:
		number = float64(s.Int(raw))
	case s.Length == 32:
		number = float64(math.Float32frombits(uint32(raw)))
	default:
		number = math.Float64frombits(raw)
	}
	return float64(number*s.Scale) + s.Offset // the conversion forbids a fused multiply-add, so all CPUs agree
}

// Encode returns the bits nearest to value, and whether the value lay beyond what
// they can hold. An integer signal has no bits for NaN, and gives 0 and true.
func (s *Signal) Encode(value float64) (raw uint64, saturated bool) {
	return s.encodeNumber((value - s.Offset) / s.Scale)
}

func (s *Signal) encodeNumber(number float64) (raw uint64, saturated bool) {
	if s.Type == Float {
		if s.Length == 64 {
			return math.Float64bits(number), false
		}
		if math.Abs(number) > math.MaxFloat32 && !math.IsInf(number, 0) {
			number, saturated = math.Copysign(math.MaxFloat32, number), true
		}
		return uint64(math.Float32bits(float32(number))), saturated
	}
	number = math.Round(number)
	low, beyond, lowest, highest := 0.0, math.Ldexp(1, s.Length), uint64(0), s.Mask()
	if s.Type == Signed {
		low, beyond, lowest, highest = -beyond/2, beyond/2, highest>>1+1, highest>>1
	}
	switch {
	case math.IsNaN(number):
		return 0, true
	case number < low:
		return lowest, true
	case number >= beyond:
		return highest, true
	case number < 0:
		return uint64(int64(number)) & s.Mask(), false
	}
	return uint64(number), false
}
