// Package canlog reads logs of frames as field tools save them: candump's log and screen
// formats, Vector's ASC and BLF, PEAK's TRC, CRTD, the CSV of SavvyCAN and of python-can,
// pcap and pcapng, and any of them gzipped. It tells them apart by their content. A log
// is streamed, so it may have any length.
//
// A line that cannot be read costs only itself. Reader.Notes says what was left out.
package canlog

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/filekind"
)

// UntimedGap is put between frames whose lines have no time.
const UntimedGap = time.Millisecond

// latest is the last time that a log may have.
const latest = time.Second << 32

// Entry is one frame of a log.
type Entry struct {
	// Line is the number of the packet or object in a binary log.
	Line int
	// Time counts from 1970, or from the start of the recording, as the log has it.
	Time time.Duration
	// Interface is a name or a channel's number, and empty if the log has none.
	Interface string
	Frame     frame.Frame
}

// String returns the entry as a line of `candump -L`, which canplayer reads.
func (e Entry) String() string {
	return fmt.Sprintf("(%010d.%06d) %s %s", e.Time/time.Second, e.Time%time.Second/time.Microsecond, e.Interface, e.Frame.String())
}

// Reader reads one log.
type Reader struct {
	// Deltas says that each time counts from the line before, as with `candump -td`.
	// Such a log looks like one of `candump -tz`.
	Deltas bool
	// ErrorFrames counts the controller's reports that were passed over, and Untimed
	// the frames without a time.
	ErrorFrames, Untimed int

	name   string
	input  io.Reader
	format format
	line   int   // of the record being read
	other  error // what the start of the file looks like, if not a log
	end    error // what Next returns from now on
	*tally
}

// format reads the records of one kind of log. For a record that gives no frame it returns
// errNoFrame, an omission or its fault. It ends with io.EOF or a fatal error.
type format interface {
	next() (Entry, error)
}

// fatal is an error after which nothing can be read.
type fatal struct{ error }

// errNoFrame is for a header or a comment.
var errNoFrame = errors.New("no frame")

// NewReader reads a log. A text may be in any encoding that text.Decode knows. The name is
// used in errors.
func NewReader(name string, r io.Reader) *Reader {
	return &Reader{name: name, input: r, tally: &tally{lastTimes: map[string]time.Duration{}}}
}

// Next returns the next frame, or io.EOF. A log without any frame is an error.
func (r *Reader) Next() (Entry, error) {
	if r.format == nil && r.end == nil {
		if err := r.open(); err != nil {
			r.end = fmt.Errorf("%s: %w", r.name, err)
		}
	}
	for r.end == nil {
		entry, err := r.format.next()
		if err == nil {
			err = check(&entry)
		}
		if err == nil {
			entry.Line = r.line
			r.noteFrame(&entry)
			return entry, nil
		}
		r.end = r.passOver(err)
	}
	return Entry{}, r.end
}

func check(entry *Entry) error {
	if entry.Time < 0 || entry.Time > latest {
		return errors.New("the time is before 1970 or after 2106")
	}
	return entry.Frame.Validate()
}

func (r *Reader) open() error {
	const bufferSize = 64 << 10
	input := bufio.NewReaderSize(r.input, bufferSize)
	head, err := peek(input)
	if bytes.HasPrefix(head, []byte("\x1F\x8B")) {
		unpacked, bad := gzip.NewReader(input)
		if bad != nil {
			return errors.New("this gzip archive is damaged")
		}
		input = bufio.NewReaderSize(unpacked, bufferSize)
		head, err = peek(input)
	}
	if len(head) == 0 && !errors.Is(err, io.EOF) {
		return err
	}
	switch {
	case bytes.HasPrefix(head, []byte(blfMagic)) && filekind.Binary(head):
		r.format, err = openBLF(r, input)
	case isPcapng(head):
		r.format, err = &pcapng{Reader: r, input: input}, nil
	case pcapOrder(head) != nil:
		r.format, err = openPcap(r, input)
	default:
		r.other = filekind.Mismatch(head, filekind.Log)
		r.format, err = newTextLog(r, input), nil
	}
	return err
}

// peek returns what can be had of a stream's start without waiting for much of it.
func peek(input *bufio.Reader) ([]byte, error) {
	const longestMagic = 12
	head, err := input.Peek(longestMagic)
	if err == nil {
		head, err = input.Peek(input.Buffered())
	}
	return head, err
}

// fill reads a part of a binary record.
func fill(input io.Reader, part []byte, first bool) error {
	_, err := io.ReadFull(input, part)
	switch {
	case err == nil, errors.Is(err, io.EOF) && first:
		return err
	case errors.Is(err, io.EOF):
		return fatal{io.ErrUnexpectedEOF}
	}
	return fatal{err}
}
