package frame

import (
	"fmt"
	"math"
	"strconv"
)

// Number is what a named value holds: a truth value, a whole number of up to 64 bits,
// or a 64-bit float. Equal numbers compare equal with ==. The zero value is 0.
type Number struct {
	kind numberKind
	bits uint64
}

type numberKind uint8

const (
	kindInt  numberKind = iota
	kindUint            // only above the largest int64
	kindFloat
	kindBool
)

// Int returns a whole number.
func Int(n int64) Number { return Number{kindInt, uint64(n)} }

// Uint returns a whole number.
func Uint(n uint64) Number {
	if n <= math.MaxInt64 {
		return Number{kindInt, n}
	}
	return Number{kindUint, n}
}

// Bool returns a truth value, which counts as 0 or 1.
func Bool(b bool) Number {
	if b {
		return Number{kindBool, 1}
	}
	return Number{kindBool, 0}
}

// Float returns any number.
func Float(x float64) Number {
	if x == math.Trunc(x) && math.Abs(x) < 1<<53 {
		return Int(int64(x))
	}
	return Number{kindFloat, math.Float64bits(x)}
}

// Float32 returns the shortest decimal number that x stands for: 0.1, and not 0.10000000149.
func Float32(x float32) Number {
	if math.Abs(float64(x)) >= 1<<24 {
		return Float(float64(x))
	}
	var digits [24]byte
	wide, _ := strconv.ParseFloat(string(strconv.AppendFloat(digits[:0], float64(x), 'g', -1, 32)), 64)
	return Float(wide)
}

// Decimal returns x, which was computed as raw × scale + offset, without the error that
// binary arithmetic adds to decimal fractions: 0.3, and not 0.30000000000000004.
func Decimal(x, offset float64) Number {
	const digits, exactPowers = 14, 22
	if largest := max(math.Abs(x), math.Abs(offset)); x != math.Trunc(x) && largest < 1e13 && largest > 0 {
		if decimals := digits - 1 - magnitude(largest); decimals <= exactPowers {
			power := math.Pow10(decimals)
			x = math.Round(x*power) / power
		}
	}
	return Float(x)
}

// magnitude returns the power of ten of x's first digit. It spares each value a logarithm.
func magnitude(x float64) int {
	_, bits := math.Frexp(x)
	power := int(math.Floor(float64(bits) * (math.Ln2 / math.Ln10)))
	if x < math.Pow10(power) {
		return power - 1
	}
	return power
}

// Float returns the nearest float64.
func (n Number) Float() float64 {
	switch n.kind {
	case kindFloat:
		return math.Float64frombits(n.bits)
	case kindUint:
		return float64(n.bits)
	}
	return float64(int64(n.bits))
}

// Int returns the nearest int64, halves away from zero. NaN gives 0.
func (n Number) Int() int64 {
	switch x := math.Round(n.Float()); {
	case n.kind == kindInt || n.kind == kindBool:
		return int64(n.bits)
	case x >= 1<<63:
		return math.MaxInt64
	case x < -1<<63:
		return math.MinInt64
	case math.IsNaN(x):
		return 0
	default:
		return int64(x)
	}
}

// Uint returns the nearest uint64, halves away from zero. NaN gives 0.
func (n Number) Uint() uint64 {
	switch x := n.Float(); {
	case n.kind == kindUint:
		return n.bits
	case n.kind == kindFloat && x >= 1<<64:
		return math.MaxUint64
	case n.kind == kindFloat && x >= 1<<63:
		return uint64(x)
	}
	return uint64(max(n.Int(), 0))
}

// Bool reports whether the number is other than 0.
func (n Number) Bool() bool { return n.bits != 0 }

// Finite reports whether the number is neither NaN nor infinite.
func (n Number) Finite() bool {
	const exponent = 0x7FF << 52
	return n.kind != kindFloat || n.bits&exponent != exponent
}

// AppendText appends the number in decimal, or true or false. For a finite number that is also JSON.
func (n Number) AppendText(b []byte) ([]byte, error) {
	switch x := n.Float(); {
	case n.kind == kindBool:
		return strconv.AppendBool(b, n.Bool()), nil
	case n.kind == kindInt:
		return strconv.AppendInt(b, int64(n.bits), 10), nil
	case n.kind == kindUint:
		return strconv.AppendUint(b, n.bits, 10), nil
	case math.Abs(x) < 1e-6 || math.Abs(x) >= 1<<53:
		return strconv.AppendFloat(b, x, 'e', -1, 64), nil
	default:
		return strconv.AppendFloat(b, x, 'f', -1, 64), nil
	}
}

// String returns what AppendText appends.
func (n Number) String() string {
	text, _ := n.AppendText(nil)
	return string(text)
}

// ParseNumber is the inverse of Number.String.
func ParseNumber(text string) (Number, error) {
	if text == "true" || text == "false" {
		return Bool(text == "true"), nil
	}
	if n, err := strconv.ParseInt(text, 10, 64); err == nil {
		return Int(n), nil
	}
	if n, err := strconv.ParseUint(text, 10, 64); err == nil {
		return Uint(n), nil
	}
	x, err := strconv.ParseFloat(text, 64)
	if err != nil {
		return Number{}, fmt.Errorf("%.40q is not a number; write it as 12, -0.5, true or false", text)
	}
	return Float(x), nil
}

// MarshalJSON gives null for NaN and infinity, which JSON does not have.
func (n Number) MarshalJSON() ([]byte, error) {
	if !n.Finite() {
		return []byte("null"), nil
	}
	return n.AppendText(nil)
}

// UnmarshalJSON takes a number, true or false.
func (n *Number) UnmarshalJSON(text []byte) (err error) {
	*n, err = ParseNumber(string(text))
	return err
}
