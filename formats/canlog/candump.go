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

// interface = can0, family = 29, type = 3, proto = 1
func (r *textLog) oldCandumpHeader(fields []string) bool {
	if len(fields) < 4 || fields[0] != "interface" || fields[1] != "=" {
		return false
	}
	r.device = strings.TrimSuffix(fields[2], ",")
	return true
}

// (1700000000.123456) can0 123#1122 R
// (000.000100)  can0  RX - -  123   [2]  11 22   '."'
// <0x123> [2] 11 22
func (r *textLog) candumpLine(line string) (entry Entry, err error) {
	stamp, rest, timed := "", line, line[0] == '('
	if timed {
		stamp, rest, _ = strings.Cut(line[1:], ")")
	}
	fields := strings.Fields(rest)
	if entry.Interface = r.device; len(fields) > 0 && !strings.ContainsAny(fields[0], "#<") {
		entry.Interface, fields = fields[0], fields[1:]
	}
	logged := len(fields) > 0 && strings.Contains(fields[0], "#")
	if logged {
		entry.Frame, err = loggedFrame(fields)
	} else {
		entry.Frame, err = screenFrame(fields)
	}
	switch {
	case timed: // also of a bad frame, as deltas add up
		if err := r.stamp(strings.TrimSpace(stamp), entry.Interface, logged); err != nil {
			return entry, err
		}
	case err == nil || errors.Is(err, errorFrame):
		r.time += UntimedGap
		r.Untimed++
	}
	return entry, err
}

const longestDelta, convincingFrames = 24 * time.Hour, 50

func (r *textLog) stamp(stamp, device string, logged bool) error {
	at, ok := decimal(stamp, time.Second)
	if !ok {
		date, err := time.Parse(time.DateTime, stamp) // the log does not say in which zone
		if err != nil || date.Year() < 1970 || date.Year() > 2100 {
			return fmt.Errorf("%.40q is not a time in seconds, nor a date as candump -tA writes it", stamp)
		}
		at = time.Duration(date.UnixNano())
	}
	if !logged && !r.Deltas && at < longestDelta {
		// A clock may step back a little, once the log has shown that its times rise.
		if last, seen := r.lastTimes[device]; at < r.time/2 || at < last && r.frames < convincingFrames {
			return fatal{errors.New("the time runs backwards; a log of candump -td must be read as deltas (replay --deltas)")}
		} else if seen && at == last {
			r.sameTime++
		}
	}
	return r.setTime(at)
}

func isErrorFrame(id string) bool { return len(id) == 8 && (id[0] == '2' || id[0] == '3') }

func loggedFrame(fields []string) (frame.Frame, error) {
	switch id, rest, _ := strings.Cut(fields[0], "#"); {
	case isErrorFrame(id):
		return frame.Frame{}, errorFrame
	case !strings.Contains(id, ":") && strings.Count(rest, ":") == 2 && strings.Contains(rest, "#"): // 00242#81:00:00000000#1122
		return frame.Frame{}, xlFrame
	case len(fields) > 1 && fields[1] != "R" && fields[1] != "T" && !strings.ContainsAny(fields[1][:1], "#/;"):
		return frame.Frame{}, fmt.Errorf("found %.40q after the frame, where only R, T or a comment may stand", fields[1])
	}
	return frame.Parse(fields[0])
}

func screenFrame(fields []string) (frame.Frame, error) {
	asFD := frame.FD
	if len(fields) > 3 && (fields[0] == "RX" || fields[0] == "TX") {
		asFD, fields = fdFlags(fields[1] == "B", fields[2] == "E"), fields[3:]
	}
	if len(fields) < 2 || len(fields[1]) < 3 || !strings.ContainsAny(fields[1][:1], "[{") {
		return frame.Frame{}, errUnknownLine
	}
	id, size, data := strings.TrimPrefix(strings.Trim(fields[0], "<>"), "0x"), strings.Trim(fields[1], "[]{}"), fields[2:]
	switch {
	case isErrorFrame(id):
		return frame.Frame{}, errorFrame
	case len(size) == len("2048"):
		return frame.Frame{}, xlFrame
	}
	f, err := hexFrame(id, len(id) > len("7FF"))
	if err != nil {
		return f, err
	}
	announced, err := strconv.ParseUint(size, 10, 7)
	length := announced
	switch {
	case fields[1][0] == '{': // candump -8 shows the raw DLC
		announced, err = strconv.ParseUint(size, 16, 4)
		length = min(announced, frame.MaxClassicPayload)
	case len(size) == 2: // only FD frames have two digits
		f.Flags |= asFD
	}
	if err != nil {
		return f, fmt.Errorf("%.20q is not a length", fields[1])
	}
	if slices.Contains(data, "remote") && !strings.ContainsAny(strings.Join(data, ""), "'`#") {
		err = setRemote(&f, int(announced))
		return f, err
	}
	payload, err := screenBytes(data, int(length))
	if err == nil {
		err = setData(&f, int(announced), payload)
	}
	return f, err
}

func screenBytes(fields []string, length int) ([]byte, error) {
	if length > 1 && len(fields) > 0 && strings.Contains(fields[0], "`") { // candump -S shows the last byte first
		swapped := strings.Split(fields[0], "`")
		slices.Reverse(swapped)
		fields = append(swapped, fields[1:]...)
	}
	base := 16
	if len(fields) > 0 && len(fields[0]) == 8 { // candump -i
		base = 2
	}
	payload, err := readBytes(fields, length, base)
	if err == nil && len(fields) > length && !strings.ContainsAny(fields[length][:1], "'`#/;") {
		err = fmt.Errorf("found %.20q after the %d bytes that the line announces", fields[length], length)
	}
	return payload, err
}
