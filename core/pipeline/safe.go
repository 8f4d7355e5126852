package pipeline

import (
	"slices"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// Failsafe is an Emitter whose target has a safe state for when control is lost.
type Failsafe interface {
	Emitter
	// Safe fills f, as Emit does, with the nth frame that puts the target into its safe
	// state, or returns false if there is none. It changes nothing in the step.
	Safe(n int, f *frame.Frame) bool
	// Lose lets the values from one source time out now. source is a position in Route.From.
	Lose(source int, now frame.Time)
	// Resend has safe values that are in force emitted again, for a port that has come back.
	Resend()
	// Substituted reports whether the frame last emitted brings safe values for the first time.
	Substituted() bool
	// Quiet returns the messages that have timed out, and the name of the target.
	Quiet() (sources []string, target string)
}

func (in *input) substitutes() bool { return in.onTimeout != quietStop && in.onTimeout != quietHold }

// Safe leaves the signals that have no safe value as they are, if that is still good. A
// state that would stop has no safe frame, as the port marks it invalid.
func (t *translation) Safe(n int, f *frame.Frame) bool {
	if n > 0 || !slices.ContainsFunc(t.inputs, (*input).substitutes) {
		return false
	}
	t.address(f)
	f.Data = append(f.Data[:0], t.image...)
	for _, in := range t.inputs {
		switch {
		case in.substitutes():
			in.to.Put(f.Data, in.substitute)
		case !in.hasValue, in.onTimeout == quietStop && (in.condition != fresh || t.isState()):
			return false
		}
	}
	return true
}

func (t *translation) Lose(source int, now frame.Time) {
	t.advance(now)
	for _, list := range t.sources {
		for _, s := range list {
			for _, in := range s.inputs {
				if s.from[source] {
					in.goodUntil = min(in.goodUntil, now-1)
				}
			}
		}
	}
	t.review(now)
}

func (t *translation) Resend() {
	if slices.ContainsFunc(t.inputs, func(in *input) bool { return in.condition == quiet && in.substitutes() }) {
		t.pending, t.live = true, t.live && t.blocked
	}
}

func (t *translation) Substituted() bool { return t.substituted }

func (t *translation) Quiet() (sources []string, target string) {
	if !slices.ContainsFunc(t.inputs, (*input).isQuiet) {
		return nil, t.target.Name
	}
	for _, list := range t.sources {
		for _, s := range list {
			if slices.ContainsFunc(s.inputs, (*input).isQuiet) {
				sources = append(sources, s.Name)
			}
		}
	}
	slices.Sort(sources)
	return slices.Compact(sources), t.target.Name
}

func (in *input) isQuiet() bool { return in.condition == quiet }

// warnOfBlockedSafeValues finds a safe value that no time-out can ever send, because another
// signal of the same message has stopped the target by then.
func (r *translationReader) warnOfBlockedSafeValues(entries *sdk.Table) {
	for _, in := range r.inputs {
		options, _ := entries.Value(in.to.Name).(map[string]any)
		if options["alive"] != nil || (in.onTimeout != quietZero && in.onTimeout != quietPreset) || r.isState() {
			continue
		}
		stops := func(other *input) bool { return other.onTimeout == quietStop && other.timeout == in.timeout }
		for _, list := range r.sources {
			for _, s := range list {
				if i := slices.IndexFunc(s.inputs, stops); i >= 0 && slices.Contains(s.inputs, in) {
					entries.Warnf(in.to.Name, `its safe value is not sent when %s times out, because %s then stops the whole message; give that on_timeout = "hold" or a safe value too`,
						s.Name, s.inputs[i].to.Name)
				}
			}
		}
	}
}
