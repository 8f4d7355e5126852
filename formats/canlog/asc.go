package canlog

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

// The bits of the flags of a frame from an FD channel, in ASC and in BLF.
const (
	vectorRemote = 0x10
	vectorFD     = 0x1000
)

// ascState is what the header of an ASC log has said.
type ascState struct{ seen, decimal bool }

// ascHeader reports whether the line frames an ASC log, and notes what it says.
func (r *textLog) ascHeader(fields []string) bool {
	if len(fields) < 2 {
		return false
	}
	switch first, second := strings.ToLower(fields[0]), strings.ToLower(fields[1]); {
	case first == "base" && (second == "hex" || second == "dec"):
		r.asc.decimal, r.Deltas = second == "dec", slices.Contains(fields, "relative")
	case first == "date" && !strings.Contains(second, "#"), second == "triggerblock",
		first == "internal" && second == "events", first == "no" && second == "internal":
	default:
		return false
	}
	r.asc.seen = true
	return true
}

func (r *textLog) base() int {
	if r.asc.decimal {
		return 10
	}
	return 16
}

// ascEvent reads what follows the time. Events other than CAN frames are many, and only counted.
func (r *textLog) ascEvent(at time.Duration, fields []string) (entry Entry, err error) {
	if err := r.setTime(at); err != nil {
		return entry, err
	}
	direction := func(word string) bool { return strings.EqualFold(word, "Rx") || strings.EqualFold(word, "Tx") }
	switch {
	case len(fields) == 0:
		err = errCutShort
	case strings.EqualFold(strings.Join(fields[:min(len(fields), 3)], " "), "Start of measurement"):
		err = errNoFrame
	case fields[0] == "CANXL":
		err = xlFrame
	case slices.Contains(fields[:min(len(fields), 4)], "ErrorFrame"):
		err = errorFrame
	case len(fields) > 2 && fields[0] == "CANFD" && direction(fields[2]):
		entry.Interface = fields[1]
		entry.Frame, err = r.ascFD(fields[3:])
	case len(fields) > 2 && strings.Trim(fields[0], "0123456789") == "" && direction(fields[2]):
		entry.Interface = fields[0]
		entry.Frame, err = r.ascClassic(fields[1], fields[3:])
	case slices.ContainsFunc(fields[:min(len(fields), 3)], func(word string) bool { return strings.Contains(word, "#") || word[0] == '[' }):
		err = errors.New("a candump line has its time in parentheses, as in (1700000000.123456)")
	case r.asc.seen:
		err = otherEvent
	default:
		err = errUnknownLine
	}
	return entry, err
}

func (r *textLog) ascIdentifier(word string) (frame.Frame, error) {
	digits, extended := strings.CutSuffix(strings.ToLower(word), "x")
	id, err := strconv.ParseUint(digits, r.base(), 29)
	if err != nil {
		return frame.Frame{}, fmt.Errorf("%.40q is not an identifier; export the log with numbers, not symbolic names", word)
	}
	return canFrame(uint32(id), extended), nil
}

// ascDLC reads one hexadecimal digit, or a decimal number.
func ascDLC(word string) (int, error) {
	if dlc, err := strconv.ParseUint(word, 16, 4); err == nil {
		return int(dlc), nil
	}
	return readSize(word)
}

// 0.000044 1 18FEF100x Rx | d 2 11 22 Length = 228000
func (r *textLog) ascClassic(id string, fields []string) (frame.Frame, error) {
	f, err := r.ascIdentifier(id)
	if err != nil {
		return f, err
	}
	if len(fields) > 0 && strings.EqualFold(fields[0], "r") {
		dlc := 0
		if len(fields) > 1 {
			dlc, _ = ascDLC(fields[1]) // older files give none
		}
		err = setRemote(&f, dlc)
		return f, err
	}
	if len(fields) < 2 {
		return f, errCutShort
	}
	size, err := ascDLC(fields[1])
	if err == nil {
		data, _ := leadingBytes(fields[2:], r.base())
		if length, _ := strconv.ParseUint(fields[1], r.base(), 8); int(length) == len(data) && length > 0 { // some tools give it as they give bytes
			size = len(data)
		}
		err = setData(&f, size, data)
	}
	return f, err
}

// 0.2 CANFD 1 Rx | 123 Name BRS ESI DLC LENGTH DATA... DURATION BITS FLAGS
func (r *textLog) ascFD(fields []string) (frame.Frame, error) {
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
	flags := uint64(vectorFD)
	if rest := fields[5+length:]; len(rest) > 2 {
		if flags, err = strconv.ParseUint(rest[2], 16, 32); err != nil {
			return f, fmt.Errorf("found %.20q where the flags belong", rest[2])
		}
	}
	dlc, err := ascDLC(fields[3])
	switch {
	case flags&vectorFD != 0 || length > frame.MaxClassicPayload:
		f.Flags |= fdFlags(fields[1] == "1", fields[2] == "1")
		err = setData(&f, len(f.Data), f.Data)
	case err != nil:
	case flags&vectorRemote != 0:
		err = setRemote(&f, dlc)
	default: // a classic frame on an FD channel
		err = setData(&f, dlc, f.Data)
	}
	return f, err
}
