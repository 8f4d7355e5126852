package canlog

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/fieldgw/fieldgw/formats/text"
)

const maxLine = 64 << 10

// textLog reads all text formats. A line's shape tells its format, unless a header has.
type textLog struct {
	*Reader
	input *guardedInput
	lines *bufio.Scanner
	time  time.Duration

	inError bool   // `candump -e` explains an error frame on the lines after it
	device  string // old candump names its interface once
	asc     ascState
	trc     trcState
	csv     *csvLayout
}

func newTextLog(r *Reader, input io.Reader) *textLog {
	guarded := &guardedInput{Reader: input}
	return &textLog{Reader: r, input: guarded, lines: text.NewScanner(guarded, maxLine)}
}

// guardedInput marks the line in which its stream fails, as half a line may look like a whole one.
type guardedInput struct {
	io.Reader
	err error
}

const cutMark = "\x00"

func (g *guardedInput) Read(p []byte) (int, error) {
	if g.err != nil {
		return copy(p, cutMark), io.EOF
	}
	n, err := g.Reader.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		g.err, err = err, nil
	}
	return n, err
}

func (r *textLog) next() (Entry, error) {
	r.line++
	more := r.lines.Scan()
	switch line := r.lines.Text(); {
	case errors.Is(r.lines.Err(), bufio.ErrTooLong):
		return Entry{}, fatal{fmt.Errorf("the line is longer than the limit of %d KiB; is this a text log?", maxLine>>10)}
	case r.input.err != nil && (!more || strings.HasSuffix(line, cutMark)):
		return Entry{}, fatal{r.input.err}
	case !more:
		return Entry{}, io.EOF
	default:
		entry, err := r.parse(line)
		entry.Time = r.time
		return entry, err
	}
}

var (
	colour = regexp.MustCompile("\x1b\\[[0-9;]*m")
	// chatter is what a terminal shows around the frames: the command, its notices, a prompt.
	chatter   = regexp.MustCompile(`^(Enabling Logfile|Disabled standard output|sep=.$)|(^|[\s$#/])candump(\s|$)|[$#]$`)
	dropCount = regexp.MustCompile(`^DROPCOUNT: dropped (\d{1,9})`)

	errUnknownLine = errors.New("no line of a log that fieldgw reads (candump, ASC, TRC, CRTD, or the CSV of SavvyCAN or python-can with its header)")
	errCutShort    = errors.New("the line ends within the frame")
)

func (r *textLog) parse(line string) (Entry, error) {
	if r.inError && strings.HasPrefix(line, "\t") && !strings.ContainsAny(line, "#[") {
		return Entry{}, errNoFrame
	}
	if strings.Contains(line, "\x1b") {
		line = colour.ReplaceAllString(line, "")
	}
	line = strings.TrimSpace(strings.TrimPrefix(strings.TrimLeft(line, "\x00"), "^C"))
	if strings.ContainsFunc(line, func(c rune) bool { return c < ' ' && !unicode.IsSpace(c) }) {
		return Entry{}, errors.New("the line holds binary data")
	}
	entry, err := r.parseByShape(line)
	r.inError = errors.Is(err, errorFrame)
	if err == nil || r.inError || errors.Is(err, errNoFrame) {
		return entry, err
	}
	if count := dropCount.FindStringSubmatch(line); count != nil {
		n, _ := strconv.ParseUint(count[1], 10, 32)
		r.missed += n
		return entry, errNoFrame
	}
	switch header := r.csvHeader(line); {
	case header != nil:
		err = header
	case line[0] != '(' && chatter.MatchString(line):
		err = errNoFrame
	case errors.Is(err, errUnknownLine):
		err = fmt.Errorf("%.60q is %w", line, err)
	}
	return entry, err
}

func (r *textLog) parseByShape(line string) (Entry, error) {
	fields := strings.Fields(line)
	switch {
	case r.csv != nil && r.csv.isRow(line):
		return r.csvRow(line)
	case line == "" || line[0] == '#' || line[0] == '/':
		return Entry{}, errNoFrame
	case line[0] == ';':
		r.trc.readHeader(line)
		return Entry{}, errNoFrame
	case r.ascHeader(fields), r.oldCandumpHeader(fields):
		return Entry{}, errNoFrame
	case r.trc.columns != "":
		return r.trcRow(fields)
	case len(fields) > 3 && strings.HasSuffix(fields[0], ")") && isDigits(strings.TrimSuffix(fields[0], ")")):
		return r.oldTRCRow(fields[1:])
	}
	at, timed := decimal(fields[0], time.Second)
	switch {
	case len(fields) > 1 && (timed || isDigits(fields[0])) && !r.asc.seen && crtdKind.MatchString(fields[1]):
		return r.crtdRecord(fields)
	case timed && !isDigits(fields[0]):
		return r.ascEvent(at, fields[1:])
	}
	return r.candumpLine(line)
}

func isDigits(word string) bool { return word != "" && strings.Trim(word, "0123456789") == "" }

// decimal reads a number of units exactly, which a float would not.
func decimal(word string, unit time.Duration) (time.Duration, bool) {
	whole, fraction, _ := strings.Cut(strings.Replace(word, ",", ".", 1), ".")
	if !isDigits(whole) || fraction != "" && !isDigits(fraction) {
		return 0, false
	}
	n, err := strconv.ParseInt(whole, 10, 64)
	billionths, _ := strconv.Atoi((fraction + "000000000")[:9])
	return time.Duration(n)*unit + time.Duration(billionths)*unit/time.Second, err == nil && n <= int64(latest/unit)
}

// readTime sets the time from a number of units after start.
func (r *textLog) readTime(word string, unit, start time.Duration) error {
	at, ok := decimal(word, unit)
	if !ok {
		return fmt.Errorf("found %.40q where the time belongs, in units of %v and before the year 2106", word, unit)
	}
	if r.Deltas {
		start = 0
	}
	return r.setTime(start + at)
}

func (r *textLog) setTime(at time.Duration) error {
	if r.Deltas {
		at += r.time
	}
	if at > latest && r.Deltas {
		return fatal{errors.New("the times add up to more than 136 years; they are not deltas")}
	}
	r.time = at
	return nil
}
