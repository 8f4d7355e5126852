package canlog

import (
	"compress/flate"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"
)

// omission is a record that is in order, but is no frame that a gateway would get.
type omission int

const (
	errorFrame omission = iota
	xlFrame
	otherEvent
	otherPacket
	sentFrame
	omissions
)

var omissionNames = [omissions][2]string{
	errorFrame:  {"error frame", "error frames"},
	xlFrame:     {"CAN XL frame", "CAN XL frames"},
	otherEvent:  {"event that is no CAN frame", "events that are no CAN frames"},
	otherPacket: {"packet of another protocol than CAN", "packets of other protocols than CAN"},
	sentFrame:   {"frame that the recording gateway sent", "frames that the recording gateway sent"},
}

func (o omission) Error() string { return omissionNames[o][0] }

const (
	faultsShown = 3
	// maxLeadingFaults is how many lines may be unreadable before the first frame.
	maxLeadingFaults = 1000
	maxInterfaces    = 256
)

// tally is what a Reader has seen so far.
type tally struct {
	frames  int
	omitted [omissions]int
	missed  uint64 // by the recorder, as its file says

	faults      int
	firstFaults []error
	cut         error

	lastTimes           map[string]time.Duration // by interface
	backwards, sameTime int
}

func (r *Reader) noteFrame(entry *Entry) {
	r.frames++
	last, seen := r.lastTimes[entry.Interface]
	if seen && entry.Time < last {
		r.backwards++
	}
	if seen || len(r.lastTimes) < maxInterfaces {
		r.lastTimes[entry.Interface] = entry.Time
	}
}

func (r *Reader) located(err error) error { return fmt.Errorf("%s:%d: %w", r.name, r.line, err) }

// passOver counts a record that gave no frame. It returns an error if the log ends there.
func (r *Reader) passOver(err error) error {
	left, omitted := errors.AsType[omission](err)
	end, isFatal := errors.AsType[fatal](err)
	switch {
	case errors.Is(err, errNoFrame):
	case omitted:
		if r.omitted[left]++; left == errorFrame {
			r.ErrorFrames++
		}
	case isFatal && errors.Is(end.error, io.ErrUnexpectedEOF):
		r.cut = r.located(errors.New("the file is cut off here; all before it was read"))
		return r.finish()
	case isFatal && isDamagedArchive(end.error):
		return fmt.Errorf("%s: this gzip archive is damaged, so the frames read from it may be wrong", r.name)
	case isFatal && r.frames == 0 && r.other != nil:
		return r.finish()
	case isFatal:
		return r.located(end.error)
	case errors.Is(err, io.EOF):
		return r.finish()
	default:
		if r.faults++; r.faults <= faultsShown {
			r.firstFaults = append(r.firstFaults, r.located(err))
		}
		if r.frames == 0 && r.faults == maxLeadingFaults {
			return r.finish()
		}
	}
	return nil
}

func isDamagedArchive(err error) bool {
	_, corrupt := errors.AsType[flate.CorruptInputError](err)
	return corrupt || errors.Is(err, gzip.ErrChecksum) || errors.Is(err, gzip.ErrHeader)
}

// finish returns io.EOF, or why the log gave no frame.
func (r *Reader) finish() error {
	switch notes := r.Notes(); {
	case r.frames > 0:
		return io.EOF
	case r.other != nil:
		return fmt.Errorf("%s: %w", r.name, r.other)
	case r.faults > 0:
		return fmt.Errorf("%w; no frame could be read", r.firstFaults[0])
	case len(notes) > 0:
		return fmt.Errorf("%s holds no frame (%s)", r.name, strings.Join(notes, "; "))
	}
	return fmt.Errorf("%s holds no frame", r.name)
}

// Notes says in sentences what has been left out or assumed so far. Show them to the user.
func (r *Reader) Notes() (notes []string) {
	add := func(when bool, format string, args ...any) {
		if when {
			notes = append(notes, fmt.Sprintf(format, args...))
		}
	}
	for left, n := range r.omitted {
		add(n > 0, "left out: %d %s", n, omissionNames[left][min(max(n-1, 0), 1)])
	}
	for _, fault := range r.firstFaults {
		add(true, "left out: %v", fault)
	}
	add(r.faults > faultsShown, "left out: %d lines in all that could not be read", r.faults)
	add(r.cut != nil, "%v", r.cut)
	add(r.missed > 0, "frames that the recording says it missed: %d", r.missed)
	add(r.Untimed > 0, "frames without a time were taken to be %v apart", UntimedGap)
	const advice = "if each time counts from the line before, use --deltas"
	add(r.backwards > 0, "the time runs backwards at %d of the frames; %s", r.backwards, advice)
	add(r.backwards == 0 && r.sameTime > 1 && 2*r.sameTime >= r.frames, "%d frames have the time of the frame before; %s", r.sameTime, advice)
	return notes
}
