package canlog

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

// trcState is what the header of a PEAK trace has said.
type trcState struct {
	start time.Duration
	// columns has a letter for each column. Versions 1.0 to 1.3 do not list theirs.
	columns string
}

func (s *trcState) readHeader(line string) {
	key, value, _ := strings.Cut(strings.ReplaceAll(line, " ", ""), "=")
	switch key {
	case ";$FILEVERSION":
		*s = trcState{columns: map[string]string{"2.0": "NOTIdlD", "2.1": "NOTBIdRLD"}[value]}
	case ";$COLUMNS":
		s.columns = strings.ReplaceAll(value, ",", "")
	case ";$STARTTIME":
		const daysTo1970, day = 25569, 24 * time.Hour // it counts from 30 December 1899
		days, _ := strconv.ParseFloat(strings.Replace(value, ",", ".", 1), 64)
		if days -= daysTo1970; days > 0 && days < float64(latest/day) {
			s.start = time.Duration(math.Round(days*float64(day/time.Microsecond))) * time.Microsecond
		}
	}
}

// oldTRCRow reads what follows the number in versions 1.0, 1.1, 1.2 and 1.3:
//
//	17535      0100    2 11 22
//	17535.4    Rx 0100 2 11 22
//	17535.400 1 Rx 0100 2 11 22
//	17535.400 1 Rx 0100 - 2 11 22
func (r *textLog) oldTRCRow(fields []string) (Entry, error) {
	isKind := func(word string) bool { return slices.Contains([]string{"Rx", "Tx", "Warng", "Error"}, word) }
	columns := "OILD"
	switch {
	case isKind(fields[1]):
		columns = "OTILD"
	case isKind(fields[2]) && len(fields) > 5 && (fields[4] == "-" || isReserved(fields[4:])):
		columns = "OBTIRLD"
	case isKind(fields[2]):
		columns = "OBTILD"
	}
	return r.trcRecord(columns, fields)
}

// isReserved recognises the destination address that a J1939 trace has before the length.
func isReserved(fields []string) bool {
	size, err := readSize(fields[1])
	return len(fields[0]) == 2 && err == nil && size == len(fields)-2
}

func (r *textLog) trcRow(fields []string) (Entry, error) { return r.trcRecord(r.trc.columns, fields) }

var trcKinds = map[string]frame.Flags{
	"": 0, "Rx": 0, "Tx": 0, "DT": 0, "RR": frame.Remote,
	"FD": frame.FD, "FB": frame.FD | frame.BRS, "FE": frame.FD | frame.ESI, "BI": frame.FD | frame.BRS | frame.ESI,
}

func (r *textLog) trcRecord(columns string, fields []string) (entry Entry, err error) {
	var cell [128]string
	for _, column := range []byte(columns) {
		if column == 'D' || len(fields) == 0 {
			break
		}
		if onlyXL := strings.IndexByte("VSArs", column) >= 0; !onlyXL || fields[0] == "-" {
			cell[column&0x7F], fields = fields[0], fields[1:]
		}
	}
	if err := r.readTime(cell['O'], time.Millisecond, r.trc.start); err != nil {
		return entry, err
	}
	flags, isFrame := trcKinds[cell['T']]
	switch kind := cell['T']; {
	case kind == "ER" || kind == "Error":
		return entry, errorFrame
	case kind == "XL":
		return entry, xlFrame
	case slices.Contains([]string{"ST", "EC", "EV", "PE", "OF", "EN", "Warng"}, kind), cell['I'] == "FFFFFFFF":
		return entry, otherEvent
	case !isFrame:
		return entry, fmt.Errorf("%.20q is no type of a TRC line", kind)
	}
	entry.Interface = cell['B']
	if entry.Frame, err = hexFrame(cell['I'], len(cell['I']) > len("07FF")); err != nil {
		return entry, err
	}
	entry.Frame.Flags |= flags
	size, err := readSize(cell['L'] + cell['l'])
	switch {
	case err != nil:
	case flags == frame.Remote || slices.Equal(fields, []string{"RTR"}):
		err = setRemote(&entry.Frame, size)
	case slices.Contains(fields, "ERROR"):
		err = errorFrame
	case flags == 0 && len(fields) > frame.MaxClassicPayload && cell['R'] != "" && cell['R'] != "-":
		err = otherEvent // a J1939 message that the tool has put together from frames
	default:
		var data []byte
		if data, err = readBytes(fields, len(fields), 16); err == nil {
			err = setData(&entry.Frame, size, data)
		}
	}
	return entry, err
}
