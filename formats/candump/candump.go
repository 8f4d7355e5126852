// Package candump reads logs of frames as people save them: candump's log and screen
// formats, and Vector's ASC. A log is streamed, so it may have any length.
package candump

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/fieldgw/fieldgw/formats/text"
	"github.com/fieldgw/fieldgw/frame"
)

const maxLine = 64 << 10

// UntimedGap is put between frames whose lines have no time.
const UntimedGap = time.Millisecond

// Entry is one frame of a log.
type Entry struct {
	Line int
	// Time counts from 1970, or from the start of the recording, as the log has it.
	Time time.Duration
	// Interface is a channel's number in an ASC log, and empty if the line has none.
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

	name    string
	lines   *bufio.Scanner
	line    int
	time    time.Duration
	decimal bool // ASC: "base dec"
	inError bool // `candump -e` explains an error frame on the lines after it
}

// NewReader reads a log in any encoding that text.Decode knows. The name is used in errors.
func NewReader(name string, r io.Reader) *Reader {
	return &Reader{name: name, lines: text.NewScanner(r, maxLine)}
}

// These end a line that is in order but gives no entry.
var (
	errNoFrame    = errors.New("no frame")
	errErrorFrame = errors.New("error frame")
)

// Next returns the next frame, or io.EOF. Any other error names its line.
func (r *Reader) Next() (Entry, error) {
	for r.lines.Scan() {
		r.line++
		entry, err := r.parse(r.lines.Text())
		switch {
		case err == nil:
			entry.Line, entry.Time = r.line, r.time
			return entry, nil
		case errors.Is(err, errErrorFrame):
			r.ErrorFrames++
			r.inError = true
		case !errors.Is(err, errNoFrame):
			return Entry{}, fmt.Errorf("%s:%d: %w", r.name, r.line, err)
		}
	}
	if err := r.lines.Err(); errors.Is(err, bufio.ErrTooLong) {
		return Entry{}, fmt.Errorf("%s:%d: the line is longer than the limit of %d KiB; is this a text log?", r.name, r.line+1, maxLine>>10)
	} else if err != nil {
		return Entry{}, err
	}
	return Entry{}, io.EOF
}

var (
	colour = regexp.MustCompile("\x1b\\[[0-9;]*m")
	// chatter is what a terminal shows around the frames: the command, its notices, a prompt.
	chatter = regexp.MustCompile(`^(DROPCOUNT:|Enabling Logfile|Disabled standard output)|(^|[\s$#/])candump(\s|$)|[$#]$`)
)

func (r *Reader) parse(line string) (Entry, error) {
	if r.inError && strings.HasPrefix(line, "\t") && !strings.ContainsAny(line, "#[") {
		return Entry{}, errNoFrame
	}
	r.inError = false
	if strings.Contains(line, "\x1b") {
		line = colour.ReplaceAllString(line, "")
	}
	line = strings.TrimSpace(strings.TrimPrefix(line, "^C"))
	fields := strings.Fields(line)
	if line == "" || strings.ContainsAny(line[:1], "#/;") || r.ascHeader(fields) {
		return Entry{}, errNoFrame
	}
	if at, ok := seconds(fields[0]); ok && strings.ContainsAny(fields[0], ".,") {
		return r.ascEvent(at, fields[1:])
	}
	entry, err := r.candumpLine(line)
	if err != nil && line[0] != '(' && chatter.MatchString(line) {
		err = errNoFrame
	}
	return entry, err
}

// seconds reads a decimal fraction exactly, which a float would not.
func seconds(word string) (time.Duration, bool) {
	whole, fraction, _ := strings.Cut(strings.Replace(word, ",", ".", 1), ".")
	s, err := strconv.ParseUint(whole, 10, 32)
	if err != nil || strings.Trim(fraction, "0123456789") != "" {
		return 0, false
	}
	ns, _ := strconv.Atoi((fraction + "000000000")[:9])
	return time.Duration(s)*time.Second + time.Duration(ns), true
}

func (r *Reader) setTime(at time.Duration) error {
	const latest = time.Second << 32
	if r.Deltas {
		at += r.time
	}
	if at > latest {
		return errors.New("the times add up to more than 136 years; they are not deltas")
	}
	r.time = at
	return nil
}

// (1700000000.123456) can0 123#1122 R
// (000.000100)  can0  RX - -  123   [2]  11 22   '."'
func (r *Reader) candumpLine(line string) (entry Entry, err error) {
	stamp, rest, timed := "", line, line[0] == '('
	if timed {
		stamp, rest, _ = strings.Cut(line[1:], ")")
	}
	fields := strings.Fields(rest)
	if len(fields) > 0 && !strings.Contains(fields[0], "#") {
		entry.Interface, fields = fields[0], fields[1:]
	}
	logged := len(fields) > 0 && strings.Contains(fields[0], "#")
	if logged {
		entry.Frame, err = loggedFrame(fields)
	} else {
		entry.Frame, err = screenFrame(fields)
	}
	if errors.Is(err, errUnknownLine) {
		return entry, fmt.Errorf("%.60q is %w", line, err)
	} else if err != nil && !errors.Is(err, errErrorFrame) {
		return entry, err
	}
	if !timed {
		r.time += UntimedGap
		r.Untimed++
	} else if err := r.stamp(strings.TrimSpace(stamp), logged); err != nil {
		return entry, err
	}
	return entry, err
}

func (r *Reader) stamp(stamp string, logged bool) error {
	at, ok := seconds(stamp)
	if !ok {
		date, err := time.Parse(time.DateTime, stamp) // the log does not say in which zone
		if err != nil || date.Year() < 1970 || date.Year() > 2100 {
			return fmt.Errorf("%.40q is not a time in seconds, nor a date as candump -tA writes it", stamp)
		}
		at = time.Duration(date.UnixNano())
	}
	if !logged && !r.Deltas && at < r.time/2 {
		return errors.New("the time runs backwards; a log of candump -td must be read as deltas (replay --deltas)")
	}
	return r.setTime(at)
}

var errUnknownLine = errors.New("no line of a candump log, of candump's screen or of a Vector ASC file; start a comment with #")

func isErrorFrame(id string) bool { return len(id) == 8 && (id[0] == '2' || id[0] == '3') }

func loggedFrame(fields []string) (frame.Frame, error) {
	if id, _, _ := strings.Cut(fields[0], "#"); isErrorFrame(id) {
		return frame.Frame{}, errErrorFrame
	}
	if len(fields) > 1 && fields[1] != "R" && fields[1] != "T" && !strings.ContainsAny(fields[1][:1], "#/;") {
		return frame.Frame{}, fmt.Errorf("found %.40q after the frame, where only R, T or a comment may stand", fields[1])
	}
	return frame.Parse(fields[0])
}

func screenFrame(fields []string) (frame.Frame, error) {
	flags := 0
	if len(fields) > 3 && (fields[0] == "RX" || fields[0] == "TX") {
		flags, fields = fdFlags(fields[1] == "B", fields[2] == "E"), fields[3:]
	}
	if len(fields) < 2 || len(fields[1]) < 3 || !strings.ContainsAny(fields[1][:1], "[{") {
		return frame.Frame{}, errUnknownLine
	}
	id, size, data := fields[0], strings.Trim(fields[1], "[]{}"), fields[2:]
	if isErrorFrame(id) {
		return frame.Frame{}, errErrorFrame
	}
	length, err := strconv.ParseUint(size, 10, 7)
	head, tail := id+"#", ""
	switch {
	case fields[1][0] == '{': // candump -8 shows the raw DLC
		if length, err = strconv.ParseUint(size, 16, 4); length > frame.MaxClassicPayload {
			length, tail = frame.MaxClassicPayload, "_"+size
		}
	case len(size) == 2: // only FD frames have two digits
		head += "#" + strconv.Itoa(flags)
	}
	if err != nil {
		return frame.Frame{}, fmt.Errorf("%.20q is not a length", fields[1])
	}
	if len(data) > 0 && data[0] == "remote" {
		return frame.Parse(fmt.Sprintf("%sR%d%s", head, length, tail))
	}
	base := 16
	if len(data) > 0 && len(data[0]) == 8 { // candump -i
		base = 2
	}
	payload, err := readBytes(data, int(length), base)
	if err != nil {
		return frame.Frame{}, err
	}
	if rest := data[length:]; len(rest) > 0 && !strings.ContainsAny(rest[0][:1], "'#/;") {
		return frame.Frame{}, fmt.Errorf("found %.20q after the %d bytes that the line announces", rest[0], length)
	}
	return frame.Parse(fmt.Sprintf("%s%X%s", head, payload, tail))
}

// fdFlags returns the digit that follows "##".
func fdFlags(brs, esi bool) (digit int) {
	if brs {
		digit |= 1
	}
	if esi {
		digit |= 2
	}
	return digit
}

func readBytes(fields []string, count, base int) ([]byte, error) {
	if len(fields) < count {
		return nil, fmt.Errorf("the line announces %d bytes and has %d", count, len(fields))
	}
	data := make([]byte, count)
	for i := range data {
		n, err := strconv.ParseUint(fields[i], base, 8)
		if err != nil || base == 16 && len(fields[i]) != 2 {
			return nil, fmt.Errorf("found %.20q where byte %d of %d belongs", fields[i], i+1, count)
		}
		data[i] = byte(n)
	}
	return data, nil
}
