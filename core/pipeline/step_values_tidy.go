package pipeline

import (
	"math"

	"github.com/fieldgw/fieldgw/formats/dbc"
	"github.com/fieldgw/fieldgw/frame"
)

// tidier turns the bits of an input's target into the number that people expect to read.
type tidier struct {
	form   numberForm
	truth  bool
	offset float64 // for a decimal
}

type numberForm uint8

const (
	decimal numberForm = iota
	signed
	unsigned
	double
	single
)

func newTidier(in *input, truth bool) tidier {
	t, plain := tidier{truth: truth}, in.scale == 1 && in.offset == 0
	switch from := in.from; {
	case in.to.Type == dbc.Signed:
		t.form = signed
	case in.to.Type == dbc.Unsigned:
		t.form = unsigned
	case truth || in.alive || from == nil || plain && from.Scale == 1 && from.Offset == 0 && (from.Type != dbc.Float || from.Length == 64):
		t.form = double
	case from.Type == dbc.Float && from.Length == 32:
		t.form = single
	default:
		t.offset = max(math.Abs(from.Offset*in.scale), math.Abs(in.offset))
	}
	return t
}

func (t *tidier) tidy(raw uint64) (n frame.Number) {
	switch x := math.Float64frombits(raw); t.form {
	case decimal:
		n = frame.Decimal(x, t.offset)
	case signed:
		n = frame.Int(int64(raw))
	case unsigned:
		n = frame.Uint(raw)
	case double:
		n = frame.Float(x)
	case single:
		n = frame.Float32(float32(x))
	}
	if t.truth {
		return frame.Bool(n.Bool())
	}
	return n
}
