package modbus

import (
	"math"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// format is how a number lies in registers.
type format struct {
	kind  sdk.ValueType
	words int
}

var (
	formatNames = []string{"bool", "u16", "i16", "u32", "i32", "u64", "i64", "f32", "f64"}
	formats     = map[string]format{
		"bool": {sdk.BoolValue, 1}, "u16": {sdk.UintValue, 1}, "i16": {sdk.IntValue, 1}, "u32": {sdk.UintValue, 2}, "i32": {sdk.IntValue, 2},
		"u64": {sdk.UintValue, 4}, "i64": {sdk.IntValue, 4}, "f32": {sdk.FloatValue, 2}, "f64": {sdk.FloatValue, 4},
	}
	// An order names the bytes of a 32-bit number as they come on the wire, where a is the highest.
	orderNames = []string{"abcd", "cdab", "badc", "dcba", "big", "little"}
)

// The values of the key "access", which is the Modbus client's.
const (
	accessRead  = "read"
	accessWrite = "write"
	accessBoth  = "read_write"
)

// The values of the key "on_stale". A server refuses a read where a client stops writing.
const (
	staleException = "exception"
	staleStop      = "stop"
	staleZero      = "zero"
	stalePreset    = "preset"
	staleHold      = "hold"
)

// point is a named value at its addresses.
type point struct {
	span
	format
	// bit is the place in a register, or -1 if the point has its addresses to itself.
	bit           int
	order         string
	scale, offset float64
	low, high     float64

	// A good value needs only what is above, which so fills few lines of the processor's cache.
	sdk.ValueInfo
	index   int
	access  string
	onStale string
	preset  frame.Number
	// quality is the bit that says whether the value is good, on a server.
	quality *point
	// period is how often a client reads it. timeout is how long a written one stays good on a server.
	period, timeout time.Duration
}

func (p *point) scaled() bool { return p.scale != 1 || p.offset != 0 }

// mask has the bits of each register that belong to the point.
func (p *point) mask() uint16 {
	if p.bit < 0 {
		return math.MaxUint16
	}
	return 1 << p.bit
}

// reorder turns big-endian bytes into the point's order, and back.
func (p *point) reorder(b []byte) {
	lowWordFirst := p.order == "cdab" || p.order == "dcba" || p.order == "little"
	if lowWordFirst {
		slices.Reverse(b)
	}
	if p.order == "cdab" || p.order == "badc" {
		for i := 0; i < len(b); i += 2 {
			b[i], b[i+1] = b[i+1], b[i]
		}
	}
}

// decode reads the number from the words that start at the point's address.
func (p *point) decode(words []byte) frame.Number {
	if p.kind == sdk.BoolValue {
		return frame.Bool(be.Uint16(words)&p.mask() != 0)
	}
	var wide [8]byte
	own := wide[8-2*p.words:]
	copy(own, words)
	p.reorder(own)
	raw, spare := be.Uint64(wide[:]), 64-16*p.words
	n := frame.Uint(raw)
	switch {
	case p.kind == sdk.IntValue:
		n = frame.Int(int64(raw<<spare) >> spare)
	case p.kind == sdk.FloatValue && p.words == 2:
		n = frame.Float32(math.Float32frombits(uint32(raw)))
	case p.kind == sdk.FloatValue:
		n = frame.Float(math.Float64frombits(raw))
	}
	if p.scaled() {
		return frame.Decimal(float64(n.Float()*p.scale)+p.offset, p.offset)
	}
	return n
}

// encode writes the nearest number that the point can hold into the words that start at its
// address, and reports whether n lay within that range.
func (p *point) encode(words []byte, n frame.Number) (fits bool) {
	if p.kind == sdk.BoolValue {
		word := be.Uint16(words) &^ p.mask()
		if n.Bool() {
			word |= 1 << max(p.bit, 0)
		}
		be.PutUint16(words, word)
		return true
	}
	x := n.Float()
	if fits = p.low <= x && x <= p.high; !fits {
		n = frame.Float(min(max(x, p.low), p.high))
	}
	if p.scaled() {
		n = frame.Decimal((n.Float()-p.offset)/p.scale, 0)
	}
	var raw uint64
	switch x, spare := n.Float(), 64-16*p.words; {
	case p.kind == sdk.IntValue:
		limit := int64(math.MaxInt64) >> spare
		whole := min(max(n.Int(), -limit-1), limit)
		raw, fits = uint64(whole), fits && math.Round(x) == float64(whole)
	case p.kind == sdk.UintValue:
		raw = min(n.Uint(), math.MaxUint64>>spare)
		fits = fits && math.Round(x) == float64(raw)
	case p.words == 2:
		raw = uint64(math.Float32bits(float32(min(max(x, -math.MaxFloat32), math.MaxFloat32))))
		fits = fits && math.Abs(x) <= math.MaxFloat32
	default:
		raw = math.Float64bits(x)
	}
	var wide [8]byte
	be.PutUint64(wide[:], raw)
	copy(words, wide[8-2*p.words:])
	p.reorder(words[:2*p.words])
	return fits
}

// output returns what stands in the point's registers for a value, if anything may. last is the
// newest number that was not Bad, or nil.
func (p *point) output(v frame.Value, last *frame.Number) (n frame.Number, ok bool) {
	switch {
	case v.Quality != frame.Bad:
		return v.Number, true
	case p.onStale == staleZero || p.onStale == stalePreset:
		return p.preset, true
	case p.onStale == staleHold && last != nil:
		return *last, true
	}
	return n, false
}

// sortedByAddress orders points by unit, table and address.
func sortedByAddress(points []*point) []*point {
	return slices.SortedStableFunc(slices.Values(points), func(a, b *point) int { return a.place() - b.place() })
}

func (s span) place() int { return int(s.unit)<<20 | int(s.table)<<17 | s.address }
