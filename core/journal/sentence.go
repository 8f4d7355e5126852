package journal

import "strings"

// Recorder is the kind of the event that a recorder was triggered.
const Recorder Kind = "recorder"

// Sentence returns the text after the port and the subject, as the text may name neither.
func (e *Event) Sentence() string {
	if about := strings.Trim(e.Port+"/"+e.Subject, "/"); about != "" {
		return about + ": " + e.Text
	}
	return e.Text
}
