package wire

import "errors"

// AnswerWindow is the bit times after an identifier frame in which a listener takes a frame
// for its answer. A turnaround is 70 at most. If the listener has missed a further
// identifier frame, the answer to that cannot begin before 84.
const AnswerWindow = 80

// Damage returns the counter for an error of Decode, or "" for nil.
func Damage(err error) string {
	switch {
	case err == nil:
		return ""
	case errors.Is(err, ErrFCS):
		return "bad_fcs"
	case errors.Is(err, ErrControl):
		return "bad_control"
	}
	return "bad_length"
}
