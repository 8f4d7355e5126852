package modbus

import (
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/fieldgw/fieldgw/formats/text"
	"github.com/fieldgw/fieldgw/sdk"
)

const (
	maxListSize = 16 << 20
	// maxListErrors is how many faulty rows are reported.
	maxListErrors = 20
	// maxTitleRows is how many rows may stand above the header.
	maxTitleRows = 50
)

// words maps each of the spellings in a list to its first.
func words(lists ...string) map[string]string {
	meaning := map[string]string{}
	for _, list := range lists {
		all := strings.Fields(list)
		for _, word := range all {
			meaning[plainWord(word)] = all[0]
		}
	}
	return meaning
}

// plainWord keeps a word's letters and digits, in lower case.
func plainWord(word string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, word)
}

// What vendors' lists call the columns, and what they write in them.
var (
	columnWords = words("name tag tagname signal variable parameter", "address addr adresse modbusaddress registeraddress startaddress",
		"register registernumber reg", "table area registertype function functioncode fc", "input", "holding", "coil", "discrete",
		"type datatype format", "bit", "order byteorder wordorder", "scale factor multiplier scaling scalefactor resolution", "offset", "unit units",
		"unit_id slave slaveid slaveaddress", "access rw readwrite", "min minimum", "max maximum", "period", "timeout", "on_stale", "preset", "quality")
	cellWords = map[string]map[string]string{
		"table": words("coil coils 0x 1 01 fc1 fc01", "discrete discreteinput discreteinputs di 1x 2 02 fc2 fc02",
			"holding holdingregister holdingregisters hr 4x 3 03 fc3 fc03", "input inputregister inputregisters ir 3x 4 04 fc4 fc04"),
		"type": words("bool boolean bit", "u16 uint16 uint word ushort", "i16 int16 s16 int short", "u32 uint32 udint dword", "i32 int32 s32 dint",
			"u64 uint64 ulint", "i64 int64 s64 lint", "f32 float32 float real", "f64 float64 double lreal"),
		"access":   words("read r ro readonly", "write w wo writeonly", "read_write rw"),
		"order":    words(orderNames...),
		"on_stale": words(staleException, staleStop, staleZero, stalePreset, staleHold),
	}
	textColumns    = []string{"unit", "period", "timeout", "register", "table", "type", "access", "order", "on_stale"}
	placeColumns   = []string{"address", "register", "input", "holding", "coil", "discrete"}
	groupedDigits  = regexp.MustCompile(`^-?[1-9][0-9]{0,2}([.,])[0-9]{3}$`)
	wholeWithPoint = regexp.MustCompile(`^(-?[0-9]+)[.,]00?$`)
)

// registerList is a CSV file whose header has been found.
type registerList struct {
	*csv.Reader
	columns []string // "" for one that is not used
}

// openList finds the separator and the header, which is the first row with a name and an address.
func openList(raw []byte) (*registerList, error) {
	if bytes.HasPrefix(raw, []byte("PK\x03\x04")) || bytes.HasPrefix(raw, []byte("\xD0\xCF\x11\xE0")) {
		return nil, errors.New("this is a workbook; save its sheet as CSV")
	}
	content := text.Decode(raw)
	if strings.ContainsRune(content, 0) {
		return nil, errors.New("this is a binary file; save the list as CSV")
	}
	for _, separator := range ",;\t|" {
		l := &registerList{Reader: csv.NewReader(strings.NewReader(content))}
		l.Comma, l.FieldsPerRecord, l.TrimLeadingSpace = separator, -1, separator != '\t'
		for range maxTitleRows {
			row, err := l.Read()
			if errors.Is(err, io.EOF) {
				break
			}
			l.columns = nil
			for _, cell := range row {
				title, _, _ := strings.Cut(cell, "(") // as in "Address (hex)"
				l.columns = append(l.columns, columnWords[plainWord(title)])
			}
			if slices.Contains(l.columns, "name") && slices.ContainsFunc(l.columns, func(c string) bool { return slices.Contains(placeColumns, c) }) {
				return l, l.checkHeader(row)
			}
		}
	}
	return nil, errors.New(`no row names the columns; the list needs "name", and "register" (as 40001) or "table" and "address" (from 0)`)
}

func (l *registerList) checkHeader(row []string) error {
	for i, column := range l.columns {
		if first := slices.Index(l.columns, column); column != "" && first < i {
			return fmt.Errorf("the columns %.40q and %.40q both give the %s; rename the one that is not to be used", row[first], row[i], column)
		}
		if slices.Contains(placeColumns, column) && strings.Contains(strings.ToLower(row[i]), "hex") {
			l.columns[i] = column + " in hex"
		}
	}
	return nil
}

// keys turns a row into the keys of a value. A row without any address is a heading, and gives nil.
func (l *registerList) keys(row []string, plainAddresses bool) (name string, keys map[string]any, err error) {
	keys = map[string]any{}
	for i, cell := range row {
		if cell = strings.TrimSpace(cell); cell == "" || cell == "-" {
			continue
		} else if i >= len(l.columns) {
			return "", nil, fmt.Errorf("the row has more cells than the header; put a cell that holds %q in quotes", l.Comma)
		}
		column, hex := strings.CutSuffix(l.columns[i], " in hex")
		if column != "" && column != "name" && column != "unit" {
			cell = wholeWithPoint.ReplaceAllString(strings.ReplaceAll(cell, "\u2212", "-"), "$1")
			// A file with semicolons has decimal commas, and any other has decimal points.
			if parts := groupedDigits.FindStringSubmatch(cell); parts != nil && (parts[1] == ".") == (l.Comma == ';') {
				return "", nil, fmt.Errorf("%s: %q may have a thousands separator or a decimal sign; write it without the first, or with a fourth decimal", column, cell)
			}
		}
		if hex && !strings.HasPrefix(strings.ToLower(cell), "0x") {
			cell = "0x" + strings.TrimRight(cell, "hH")
		}
		switch known := cellWords[column][plainWord(cell)]; {
		case column == "":
		case column == "name":
			name = cell
		case column == "quality":
			keys[column] = map[string]any{"register": cell}
		case known != "":
			keys[column] = known
		case column == "address" || slices.Contains(textColumns, column):
			keys[column] = cell
		default:
			keys[column] = number(cell)
		}
	}
	if len(keys) == 0 {
		return "", nil, nil
	}
	return name, keys, resolvePlace(keys, plainAddresses)
}

// hasAddress reports whether a cell that gives the place starts with a digit.
func (l *registerList) hasAddress(row []string) bool {
	for i, cell := range row[:min(len(row), len(l.columns))] {
		if slices.Contains(placeColumns, strings.TrimSuffix(l.columns[i], " in hex")) && strings.IndexFunc(strings.TrimSpace(cell), unicode.IsDigit) == 0 {
			return true
		}
	}
	return false
}

// number returns the cell as TOML would give it, or as text if it is no number.
func number(cell string) any {
	lower := strings.ToLower(cell)
	if digits, isHex := strings.CutPrefix(lower, "0x"); isHex {
		if n, err := strconv.ParseInt(digits, 16, 64); err == nil {
			return n
		}
	} else if n, err := strconv.ParseInt(cell, 10, 64); err == nil {
		return n
	}
	if lower == "true" || lower == "false" {
		return lower == "true"
	}
	if x, err := strconv.ParseFloat(strings.Replace(cell, ",", ".", 1), 64); err == nil {
		return x
	}
	return cell
}

// resolvePlace replaces the columns table and address with the keys that a config has.
func resolvePlace(keys map[string]any, plainAddresses bool) error {
	name, hasTable := keys["table"].(string)
	address, hasAddress := keys["address"].(string)
	register, hasRegister := keys["register"].(string)
	delete(keys, "table")
	delete(keys, "address")
	if hasTable && !slices.Contains(tableNames[1:], name) {
		return fmt.Errorf("unknown table %.40q; write input, holding, coil or discrete", name)
	}
	byRegister, at, registerOK := parseManual(register)
	byAddress, _, addressOK := parseManual(address)
	switch {
	case hasRegister && registerOK && hasTable && byRegister.String() != name:
		return fmt.Errorf("the register %s is in the table %v, and the row says %s", register, byRegister, name)
	case hasRegister && registerOK && hasAddress && address != register && number(address) != int64(at):
		return fmt.Errorf("the register %s has the address %d, and the row says %.40s", register, at, address)
	case hasRegister && (registerOK || !hasAddress), !hasAddress:
	case addressOK && !plainAddresses && (!hasTable || byAddress.String() == name && byAddress != coils):
		keys["register"] = address
	case hasTable:
		delete(keys, "register")
		keys[name] = number(address)
	default:
		return fmt.Errorf(`the address %.40s does not say which table it is in; add a column "table" with input, holding, coil or discrete`, address)
	}
	return nil
}

// readList adds the values of the file that the key register_list names.
func (p *plan) readList(t *sdk.Table) {
	const key = "register_list"
	raw, file := t.ReadFile(key, maxListSize), t.String(key, "")
	if raw == nil {
		return
	}
	list, err := openList(raw)
	if err != nil {
		t.Errorf(key, "%s: %v", file, err)
		return
	}
	first, faults := len(p.points), 0
	var commented []int // lines that would be values without their #
	for faults < maxListErrors && len(p.points) <= sdk.MaxValues {
		row, err := list.Read()
		if errors.Is(err, io.EOF) {
			break
		} else if parse, ok := errors.AsType[*csv.ParseError](err); ok {
			t.Errorf(key, "%s:%d: a quote is out of place or never closed; write a quote within a cell twice, and put the cell in quotes", file, parse.StartLine)
			return
		}
		line, _ := list.FieldPos(0)
		if cell, isComment := strings.CutPrefix(strings.TrimSpace(row[0]), "#"); isComment {
			if list.hasAddress(append([]string{cell}, row[1:]...)) {
				commented = append(commented, line)
			}
			continue
		}
		for _, problem := range p.addRow(list, row) {
			t.Errorf(key, "%s:%d: %v", file, line, problem)
			faults++
		}
	}
	if len(commented) > 0 {
		t.Warnf(key, "%s:%d: the row starts with #, so it is ignored, although it has an address (%d such rows in all). If it is a value, remove the #; if not, delete the row",
			file, commented[0], len(commented))
	}
	added := p.points[first:]
	if len(added) == 0 && faults == 0 {
		t.Errorf(key, "%s has no row below its header", file)
	} else if len(added) > 1 && faults == 0 && !slices.ContainsFunc(added, func(pt *point) bool { return pt.offset != float64(pt.address) }) &&
		slices.ContainsFunc(added, (*point).scaled) && slices.Contains(list.columns, "offset") {
		t.Errorf(key, `%s: the column "offset" repeats the addresses, and would be added to each value; rename it`, file)
	}
}

func (p *plan) addRow(list *registerList, row []string) []sdk.Problem {
	name, keys, err := list.keys(row, p.plainAddresses)
	if err != nil {
		return []sdk.Problem{{Message: err.Error()}}
	} else if keys == nil {
		return nil
	}
	t := sdk.NewTable(keys, "")
	p.addPoint(t, name)
	return t.Finish()
}
