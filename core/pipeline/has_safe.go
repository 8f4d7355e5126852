package pipeline

import "slices"

// HasSafeValues reports whether a step puts its target into a safe state when control is lost.
func HasSafeValues(step Step) bool {
	if t, ok := step.(*translation); ok {
		return slices.ContainsFunc(t.inputs, (*input).substitutes)
	}
	_, ok := step.(Failsafe)
	return ok
}

// LeavesLastSetPoint returns a signal of an event that a named value feeds, and that has no safe value
// although the config does not say that this is meant. It returns "" if there is none.
func LeavesLastSetPoint(steps []Step) (signal string) {
	for _, step := range steps {
		if t, ok := step.(*translation); ok && t.target != nil && !t.isState() {
			if i := slices.IndexFunc(t.inputs, func(in *input) bool { return in.stopsUnsaid }); i >= 0 {
				return t.target.Name + "." + t.inputs[i].to.Name
			}
		}
	}
	return ""
}
