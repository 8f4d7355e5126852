package pipeline

import (
	"encoding/binary"
	"math"
	"slices"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// stagedValue is a named value that waits for the others that belong with it.
type stagedValue struct {
	frame.Value
	deadline frame.Time
	from     int
	waits    bool
	number   [8]byte
	frame    frame.Frame
}

// feedValue takes a named value once the last of its set has come, so that a write of several
// registers never leaves half done, not even with a cycle.
func (t *translation) feedValue(f *frame.Frame, c *Context) *Stop {
	if f.Validate() != nil { // an earlier step has made it
		return notASource
	}
	v, stop := f.Value(), notASource
	for _, s := range t.sources[keyOf(f)] {
		if s.value == nil || s.Frame.Src != f.Src || !s.takes(f, c.Source) {
			continue
		}
		if c.Trial {
			s.staged.Value, s.staged.deadline = v, f.Deadline
			return t.takeValue(s, c.Now)
		}
		if !s.staged.waits {
			t.staged = append(t.staged, s)
		}
		s.staged.Value, s.staged.deadline, s.staged.from, s.staged.waits, stop = v, f.Deadline, c.Source, true, merged
	}
	if v.More || c.Trial {
		return stop
	}
	stop, repeat := notASource, true
	t.staged = slices.DeleteFunc(t.staged, func(s *source) bool {
		if s.staged.from != c.Source {
			return false
		}
		if result := t.takeValue(s, c.Now); stop != nil {
			stop = result
		}
		s.staged.waits, repeat = false, repeat && s.staged.Repeat
		return true
	})
	if stop == nil && repeat && !t.isState() && t.send == sendOnArrival && !t.changed() {
		return unchanged // a command that was given once is sent once
	}
	return stop
}

// takeValue gives take the frame that the value's one signal describes.
func (t *translation) takeValue(s *source, now frame.Time) *Stop {
	v := &s.staged
	bits := math.Float64bits(v.Number.Float())
	switch s.value.Type {
	case sdk.IntValue:
		bits = uint64(v.Number.Int())
	case sdk.UintValue:
		bits = v.Number.Uint()
	}
	binary.LittleEndian.PutUint64(v.number[:], bits)
	f := &v.frame
	f.Flags, f.Entered, f.Deadline, f.Data = frame.State, v.Time, v.deadline, v.number[:]
	if v.Quality == frame.Bad || !slices.ContainsFunc(s.inputs, func(in *input) bool { return in.lifetime(f, now) >= now }) {
		f.Flags |= frame.Invalid
	}
	return t.take(s, f, now)
}
