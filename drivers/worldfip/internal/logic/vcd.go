package logic

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"
)

// dump reads a value change dump: declarations from $WORD to $end, and then times (#120),
// levels (1!) and the values of wider variables (b1010 !).
type dump struct {
	words *bufio.Scanner
	line  int
	// masks has the channels of each identifier code.
	masks map[string]uint64
	// levels holds at now so far, and reported is what the last Change had.
	levels, reported uint64
	now              int64
}

const changesPerRead = 8192

var timescale = regexp.MustCompile(`^([0-9.]+)([munpf]?)s$`)

func openDump(in io.Reader, wanted string) (*Reader, error) {
	d := &dump{words: bufio.NewScanner(in), line: 1, masks: map[string]uint64{}}
	d.words.Buffer(make([]byte, blockSize), 1<<20)
	d.words.Split(d.split)
	r := &Reader{read: d.read}
	var scopes, codes []string
	for defined := false; !defined; {
		if !d.words.Scan() {
			return nil, cmp.Or(d.words.Err(), errors.New("the VCD file ends before $enddefinitions"))
		}
		keyword := d.words.Text()
		if keyword[0] != '$' {
			continue
		}
		switch fields := d.untilEnd(); {
		case keyword == "$timescale":
			parts := timescale.FindStringSubmatch(strings.ToLower(strings.Join(fields, "")))
			if parts != nil {
				number, _ := strconv.ParseFloat(parts[1], 64) // 0 is refused
				r.Rate = map[string]float64{"": 1, "m": 1e3, "u": 1e6, "n": 1e9, "p": 1e12, "f": 1e15}[parts[2]] / number
			}
			if r.Rate == 0 || r.Rate > 1e15 {
				return nil, d.errorf("the timescale %.40q is not a time such as 1 ns", strings.Join(fields, " "))
			}
		case keyword == "$scope" && len(fields) > 0:
			scopes = append(scopes, fields[len(fields)-1])
		case keyword == "$upscope" && len(scopes) > 0:
			scopes = scopes[:len(scopes)-1]
		case keyword == "$var" && len(fields) >= 4 && fields[1] == "1": // type, width, code, name
			name := strings.Join(fields[3:], " ")
			if len(scopes) > 1 {
				name = scopes[len(scopes)-1] + "." + name
			}
			r.Channels, codes = append(r.Channels, Channel{name, len(codes)}), append(codes, fields[2])
		default:
			defined = keyword == "$enddefinitions"
		}
	}
	var err error
	r.Channels, err = choose(r.Channels, wanted)
	for i := range r.Channels {
		d.masks[codes[r.Channels[i].Bit]] |= 1 << i
		r.Channels[i].Bit = i
	}
	return r, err
}

// split is bufio.ScanWords, and counts the lines before each word.
func (d *dump) split(data []byte, atEOF bool) (int, []byte, error) {
	start := 0
	for start < len(data) && data[start] <= ' ' {
		start++
	}
	end := start
	for end < len(data) && data[end] > ' ' {
		end++
	}
	d.line += bytes.Count(data[:start], []byte("\n"))
	if end == start || end == len(data) && !atEOF {
		return start, nil, nil
	}
	return end, data[start:end], nil
}

// untilEnd returns the first words of a declaration, and skips the rest.
func (d *dump) untilEnd() (fields []string) {
	for d.words.Scan() && d.words.Text() != "$end" {
		if len(fields) < 16 {
			fields = append(fields, d.words.Text())
		}
	}
	return fields
}

func (d *dump) errorf(format string, args ...any) error {
	return fmt.Errorf("line %d: %s", d.line, fmt.Sprintf(format, args...))
}

func (d *dump) read(changes []Change, mask uint64) ([]Change, int64, error) {
	for len(changes) < changesPerRead {
		if !d.words.Scan() {
			return d.settle(changes, mask), d.now, cmp.Or(d.words.Err(), io.EOF)
		}
		switch word := d.words.Bytes(); word[0] {
		case '#':
			changes = d.settle(changes, mask)
			at, err := strconv.ParseInt(string(word[1:]), 10, 63)
			if err != nil || at < d.now {
				return changes, d.now, d.errorf("%.40q is not a time from #%d on; the file is damaged or cut off", word, d.now)
			}
			d.now = at
		case '$':
			if string(word) == "$comment" {
				d.untilEnd()
			}
		case 'b', 'B', 'r', 'R', 's', 'S':
			if level := word[len(word)-1]; d.words.Scan() {
				d.set(d.words.Bytes(), level)
			}
		default:
			if !strings.ContainsRune("01xXzZuUwWlLhH-", rune(word[0])) {
				return changes, d.now, d.errorf("%.40q is neither a time nor a value", word)
			}
			d.set(word[1:], word[0])
		}
	}
	return changes, d.now, nil
}

// set takes a level that is not known, or not driven, for low.
func (d *dump) set(code []byte, level byte) {
	mask := d.masks[string(code)]
	if d.levels &^= mask; level == '1' || level == 'H' || level == 'h' {
		d.levels |= mask
	}
}

func (d *dump) settle(changes []Change, mask uint64) []Change {
	if (d.levels^d.reported)&mask != 0 {
		changes = append(changes, Change{d.now, d.levels})
	}
	d.reported = d.levels
	return changes
}
