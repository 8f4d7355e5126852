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
