package candump

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

// The bits of the flags field in an ASC file's CANFD line.
const (
	ascRemote = 0x10
	ascFD     = 0x1000
)

// ascHeader reports whether the line frames an ASC log, and notes what it says.
func (r *Reader) ascHeader(fields []string) bool {
	if len(fields) < 2 {
		return false
	}
	switch first, second := strings.ToLower(fields[0]), strings.ToLower(fields[1]); {
	case first == "base" && (second == "hex" || second == "dec"):
		r.decimal, r.Deltas = second == "dec", slices.Contains(fields, "relative")
	case first == "date" && !strings.Contains(second, "#"), second == "triggerblock",
		first == "internal" && second == "events", first == "no" && second == "internal":
	default:
		return false
	}
	return true
}

func (r *Reader) base() int {
	if r.decimal {
		return 10
	}
	return 16
}

// ascEvent reads what follows the time. Events other than CAN frames are many, and skipped.
func (r *Reader) ascEvent(at time.Duration, fields []string) (entry Entry, err error) {
	if err := r.setTime(at); err != nil {
		return entry, err
	}
	direction := func(word string) bool { return strings.EqualFold(word, "Rx") || strings.EqualFold(word, "Tx") }
	switch {
	case len(fields) < 2:
		err = errNoFrame
	case slices.Contains(fields[:min(len(fields), 4)], "ErrorFrame"):
		err = errErrorFrame
	case len(fields) > 2 && fields[0] == "CANFD" && direction(fields[2]):
		entry.Interface = fields[1]
		entry.Frame, err = r.ascFD(fields[3:])
	case len(fields) > 2 && strings.Trim(fields[0], "0123456789") == "" && direction(fields[2]):
		entry.Interface = fields[0]
		entry.Frame, err = r.ascClassic(fields[1], fields[3:])
	case slices.ContainsFunc(fields[:min(len(fields), 3)], func(word string) bool { return strings.Contains(word, "#") || word[0] == '[' }):
		err = errors.New("a candump line has its time in parentheses, as in (1700000000.123456)")
	default:
		err = errNoFrame
	}
	if err == nil {
		err = entry.Frame.Validate()
	}
	return entry, err
}

var errCutShort = errors.New("the line ends within the frame")

func (r *Reader) ascIdentifier(word string) (frame.Frame, error) {
	digits, extended := strings.CutSuffix(strings.ToLower(word), "x")
	id, err := strconv.ParseUint(digits, r.base(), 29)
	if err != nil {
		return frame.Frame{}, fmt.Errorf("%.40q is not an identifier; export the log with numbers, not symbolic names", word)
	}
	f := frame.Frame{Bus: frame.CAN, ID: uint32(id)}
	if extended {
		f.Flags = frame.Extended
	}
	return f, nil
}

// classicLength reads a DLC, and keeps one above 8 in the frame.
func (r *Reader) classicLength(f *frame.Frame, word string) (int, error) {
	dlc, err := strconv.ParseUint(word, 16, 4)
	if len(word) > 1 {
		dlc, err = strconv.ParseUint(word, 10, 4)
	}
	if err != nil {
		return 0, fmt.Errorf("%.20q is not a DLC", word)
	}
	if dlc > frame.MaxClassicPayload {
		f.Aux = uint32(dlc)
	}
	return int(min(dlc, frame.MaxClassicPayload)), nil
}

// 0.000044 1 18FEF100x Rx | d 2 11 22 Length = 228000
func (r *Reader) ascClassic(id string, fields []string) (frame.Frame, error) {
	f, err := r.ascIdentifier(id)
	if err != nil {
		return f, err
	}
	if len(fields) > 0 && strings.EqualFold(fields[0], "r") {
		if f.Flags |= frame.Remote; len(fields) > 1 {
			length, _ := r.classicLength(&f, fields[1]) // older files give none
			f.Data = make([]byte, length)
		}
		return f, nil
	}
	if len(fields) < 2 {
		return f, errCutShort
	}
	length, err := r.classicLength(&f, fields[1])
	if err == nil {
		f.Data, err = readBytes(fields[2:], length, r.base())
	}
	return f, err
}

// 0.2 CANFD 1 Rx | 123 Name BRS ESI DLC LENGTH DATA... DURATION BITS FLAGS
func (r *Reader) ascFD(fields []string) (frame.Frame, error) {
	if len(fields) > 1 && fields[1] != "0" && fields[1] != "1" {
		fields = slices.Delete(fields, 1, 2) // the symbolic name
	}
	if len(fields) < 5 {
		return frame.Frame{}, errCutShort
	}
	f, err := r.ascIdentifier(fields[0])
	if err != nil {
		return f, err
	}
	length, err := strconv.ParseUint(fields[4], 10, 7)
	if err != nil {
		return f, fmt.Errorf("%.20q is not a length", fields[4])
	}
	if f.Data, err = readBytes(fields[5:], int(length), r.base()); err != nil {
		return f, err
	}
	flags := uint64(ascFD)
	if rest := fields[5+length:]; len(rest) > 2 {
		if flags, err = strconv.ParseUint(rest[2], 16, 32); err != nil {
			return f, fmt.Errorf("found %.20q where the flags belong", rest[2])
		}
	}
	if flags&ascFD == 0 { // a classic frame on an FD channel
		requested, err := r.classicLength(&f, fields[3])
		if flags&ascRemote != 0 {
			f.Flags, f.Data = f.Flags|frame.Remote, make([]byte, requested)
		}
		return f, err
	}
	if f.Flags |= frame.FD; fields[1] == "1" {
		f.Flags |= frame.BRS
	}
	if fields[2] == "1" {
		f.Flags |= frame.ESI
	}
	return f, nil
}
