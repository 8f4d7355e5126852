package canlog

import (
	"encoding/base64"
	"encoding/csv"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// csvLayout is what the header of a table has said. Columns are found by their names,
// so a table that went through a spreadsheet may have them in any order.
type csvLayout struct {
	separator rune
	columns   map[string]int
	savvyCAN  bool
}

// The columns that must be there. Blanks, underscores and case do not count.
var (
	savvyCANColumns  = []string{"timestamp", "id", "extended", "len", "d1"}
	pythonCANColumns = []string{"timestamp", "arbitrationid", "extended", "remote", "error", "dlc", "data"}
)

func (l *csvLayout) split(line string) (cells []string) {
	if strings.Contains(line, `"`) {
		quoted := csv.NewReader(strings.NewReader(line))
		quoted.Comma, quoted.LazyQuotes, quoted.TrimLeadingSpace = l.separator, true, l.separator != '\t'
		cells, _ = quoted.Read() // too few cells are reported
	} else {
		cells = strings.Split(line, string(l.separator))
	}
	for i := range cells {
		cells[i] = strings.TrimSpace(cells[i])
	}
	return cells
}

// isRow tells a row from a comment. A row too may begin with a comment's mark: base64 has
// the letter "/", and a spreadsheet writes its errors as #VALUE!.
func (l *csvLayout) isRow(line string) bool {
	switch {
	case line == "":
		return false
	case line[0] == '/':
		return l.columns["data"] == 0 && !l.savvyCAN && len(l.split(line)) >= len(pythonCANColumns)
	case line[0] == '#':
		first, _, more := strings.Cut(line, string(l.separator))
		return more && spreadsheetError.MatchString(first)
	}
	return true
}

var spreadsheetError = regexp.MustCompile(`^#([\p{Lu}/0]+[!?]|N/?[AV]|#+)$`)

func (l *csvLayout) missing(names []string) []string {
	return slices.DeleteFunc(slices.Clone(names), func(name string) bool { _, ok := l.columns[name]; return ok })
}

var columnName = strings.NewReplacer(" ", "", "_", "", "-", "", "\u00A0", "")

// csvHeader returns errNoFrame if the line heads a table, and notes what it says. It
// returns nil for a line that is no header.
func (r *textLog) csvHeader(line string) (err error) {
	for _, separator := range ",;\t|" {
		l := &csvLayout{separator: separator, columns: map[string]int{}}
		for i, name := range l.split(line) {
			l.columns[columnName.Replace(strings.ToLower(name))] = i
		}
		for i, names := range [][]string{savvyCANColumns, pythonCANColumns} {
			if missing := l.missing(names); len(missing) == 0 {
				r.csv, l.savvyCAN = l, i == 0
				return errNoFrame
			} else if len(missing) == 1 {
				err = fmt.Errorf("the table's header lacks the column %s", missing[0])
			}
		}
	}
	return err
}

// csvCells reads one row, and keeps its first fault.
type csvCells struct {
	*csvLayout
	cells []string
	err   error
}

func (c *csvCells) text(name string) string {
	if i, ok := c.columns[name]; ok && i < len(c.cells) {
		return strings.TrimSuffix(c.cells[i], ".0") // as pandas writes whole numbers
	}
	return ""
}

var scientific = regexp.MustCompile(`^[0-9](?:[.,]([0-9]+))?[eE]([-+][0-9]{1,2})$`)

// number takes an exponent only if no digit before the point was rounded away.
func (c *csvCells) number(name string) string {
	cell := c.text(name)
	m := scientific.FindStringSubmatch(cell)
	if m == nil {
		return cell
	}
	exponent, _ := strconv.Atoi(m[2])
	if len(m[1]) < exponent {
		c.check(fmt.Errorf("a spreadsheet has rounded the column %s to %.40s; use the file as it was recorded", name, cell))
	}
	x, _ := strconv.ParseFloat(strings.Replace(cell, ",", ".", 1), 64)
	return strconv.FormatFloat(x, 'f', -1, 64)
}

func (c *csvCells) check(err error) {
	if c.err == nil {
		c.err = err
	}
}

func (c *csvCells) flag(name string) bool {
	is, err := strconv.ParseBool(c.number(name))
	if err != nil {
		c.check(fmt.Errorf("found %.20q in the column %s, where true, false, 1 or 0 belongs", c.text(name), name))
	}
	return is
}

func (r *textLog) csvRow(line string) (entry Entry, err error) {
	row := csvCells{csvLayout: r.csv, cells: r.csv.split(line)}
	if strings.Join(row.cells, "") == "" {
		return entry, errNoFrame
	}
	if row.savvyCAN {
		r.savvyCANRow(&row, &entry)
	} else {
		r.pythonCANRow(&row, &entry)
	}
	return entry, row.err
}

// Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8
// 1700000000123456,00000123,false,Rx,0,2,11,22,00,00,00,00,00,00,
func (r *textLog) savvyCANRow(row *csvCells, entry *Entry) {
	stamp := row.number("timestamp")
	if !isDigits(stamp) {
		row.check(fmt.Errorf("found %.40q where the time belongs, in whole microseconds; a spreadsheet may have changed it", stamp))
	} else {
		row.check(r.readTime(stamp, time.Microsecond, 0))
	}
	f, err := hexFrame(row.text("id"), row.flag("extended"))
	row.check(err)
	size, err := readSize(row.number("len"))
	row.check(err)
	var cells []string
	for i := 1; i <= size; i++ {
		cell := row.text("d" + strconv.Itoa(i))
		if beyond := row.columns["d1"] + i - 1; i > 8 && cell == "" && beyond < len(row.cells) {
			cell = row.cells[beyond] // the header stops at D8
		}
		if cell == "" {
			break
		}
		cells = append(cells, cell)
	}
	data, err := readShortBytes(cells, size)
	row.check(err)
	row.check(setData(&f, size, data))
	entry.Interface, entry.Frame = row.number("bus"), f
}

// timestamp,arbitration_id,extended,remote,error,dlc,data
// 1700000000.123456,0x123,0,0,0,2,ESI=
func (r *textLog) pythonCANRow(row *csvCells, entry *Entry) {
	row.check(r.readTime(row.number("timestamp"), time.Second, 0))
	r.time = r.time.Round(time.Microsecond) // it was a float
	if row.flag("error") {
		row.check(errorFrame)
	}
	id := row.text("arbitrationid")
	if isDigits(id) {
		row.check(fmt.Errorf("the identifier %.20s could be decimal or hexadecimal; python-can writes it with 0x", id))
	}
	f, err := hexFrame(id, row.flag("extended"))
	row.check(err)
	size, err := readSize(row.number("dlc"))
	row.check(err)
	data, err := base64.StdEncoding.DecodeString(row.text("data"))
	switch {
	case row.flag("remote"):
		row.check(setRemote(&f, size))
	case err != nil:
		row.check(errors.New("the data is not in base64, as python-can writes it"))
	default:
		row.check(setData(&f, size, data))
	}
	entry.Frame = f
}
