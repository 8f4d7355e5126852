package canlog

import (
	"regexp"
	"strings"
	"time"
)

// crtdKind is the bus, if there are several, and then a frame's direction and format or a comment's kind.
var crtdKind = regexp.MustCompile(`^[0-9]?([RT](11|29)|C[A-Z]{2})$`)

// 1700000000.010000 1R29 18FEF100 33 44
func (r *textLog) crtdRecord(fields []string) (entry Entry, err error) {
	unit := time.Second
	if isDigits(fields[0]) {
		unit = time.Microsecond
	}
	if err := r.readTime(fields[0], unit, 0); err != nil {
		return entry, err
	}
	kind := strings.TrimLeft(fields[1], "0123456789")
	switch entry.Interface = strings.TrimSuffix(fields[1], kind); {
	case kind == "CXX":
		return entry, errNoFrame
	case kind == "CER":
		return entry, errorFrame
	case kind[0] == 'C':
		return entry, otherEvent
	case len(fields) < 3:
		return entry, errCutShort
	}
	if entry.Frame, err = hexFrame(fields[2], kind[1:] == "29"); err != nil {
		return entry, err
	}
	data, err := readShortBytes(fields[3:], len(fields[3:]))
	if err == nil {
		err = setData(&entry.Frame, len(data), data)
	}
	return entry, err
}
