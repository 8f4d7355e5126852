package pipeline

import (
	"math"
	"strings"

	"github.com/fieldgw/fieldgw/formats/dbc"
	"github.com/fieldgw/fieldgw/sdk"
)

// validity tells an input's values from the numbers that stand for none, in its source
// and in its target.
type validity struct {
	// judged is set if any source number may be no value.
	judged bool
	// coded says that the source keeps numbers for "not available" and "error".
	coded               bool
	validLow, validHigh float64

	// unavailable is the target's "not available". Above highest and up to there, its
	// numbers are no values. Both are 0 for a target that keeps none.
	highest, unavailable uint64
	// passesUnavailable says that a source without a value makes the target say so too.
	passesUnavailable bool
}

func (in *input) judge(m *Message, raw uint64) *Stop {
	if in.coded && m.Condition(in.from, raw) != dbc.Good {
		return notAvailable
	}
	if value := in.from.Value(raw); value < in.validLow || value > in.validHigh {
		return notValid
	}
	return nil
}

// keepValid keeps a large value from being read as "error" or "not available".
func (v *validity) keepValid(raw uint64) uint64 {
	if raw > v.highest && raw <= v.unavailable {
		return v.highest
	}
	return raw
}

// readValidity is called once the input's signals and its on_timeout are known.
func (r *translationReader) readValidity(options *sdk.Table, m *Message, in *input) {
	in.validLow, in.validHigh = math.Inf(-1), math.Inf(1)
	in.coded = options.Bool("not_available", true) && m != nil && m.isGroup()
	if bounds := sdk.Each(options, "valid", func(list *sdk.Table, key string) float64 { return list.Float(key, 0) }); options.Has("valid") {
		switch {
		case len(bounds) != 2 || bounds[0] > bounds[1]:
			options.Errorf("valid", "write the lowest and the highest good value of the source, as valid = [-40, 120]")
		case in.from != nil:
			slack := math.Abs(in.from.Scale) * 1e-6 // a decimal bound is not exactly a multiple of a binary scale
			in.validLow, in.validHigh = bounds[0]-slack, bounds[1]+slack
		case m != nil:
			options.Errorf("valid", `a range is for one signal; name it, as alive = "MESSAGE.SIGNAL"`)
		}
	}
	in.judged = in.coded || options.Has("valid")
	r.readTargetCodes(options, in)
}

func (r *translationReader) readTargetCodes(options *sdk.Table, in *input) {
	target, to := r.target, in.to
	if !target.isGroup() || to.Length == 1 {
		if in.onTimeout == quietUnavailable {
			options.Errorf("", `%s has no "not available", which only J1939 signals of two bits or more have; choose another on_timeout`, to.Name)
		}
		return
	}
	in.highest, in.unavailable = target.Highest(to), target.NotAvailable(to)
	if !options.Bool("not_available", true) {
		in.highest = in.unavailable
	}
	// The standard's own files let a state of two bits range from 0 to 3, and 3 still says "not available".
	hasCode := to.Length == 2 || target.Condition(to, in.unavailable) == dbc.NotAvailable
	stated := r.timeoutStated || options.Has("on_timeout") || options.Has("preset")
	in.passesUnavailable = hasCode && !stated && !in.alive
}

// messageIfAny returns the one message of that name, or nil.
func (l *Library) messageIfAny(name string) *Message {
	m, _ := l.message(name)
	return m
}

// namesSignal reports whether a text is "MESSAGE.something" for a known message.
func (l *Library) namesSignal(reference string) bool {
	dot := strings.LastIndexByte(reference, '.')
	return dot > 0 && l.messageIfAny(reference[:dot]) != nil
}
