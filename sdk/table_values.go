package sdk

import (
	"cmp"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/fieldgw/fieldgw/internal/schema/probe"
	"github.com/fieldgw/fieldgw/internal/text/suggest"
	"github.com/fieldgw/fieldgw/internal/text/typed"
)

func describe(value any) string {
	switch v := value.(type) {
	case string:
		return fmt.Sprintf("the text %.60q", v)
	case map[string]any:
		return "a table"
	case []any, []map[string]any:
		return "an array"
	case time.Time:
		return "a date"
	}
	return fmt.Sprint(value)
}

func (t *Table) mismatch(key string, value any, advice string) {
	t.note(key, probe.Use{Kind: probe.Mismatch})
	t.Errorf(key, "found %s; %s", describe(value), advice)
}

// get returns the value under key if convert accepts it.
func get[T any](t *Table, key string, use probe.Use, fallback T, convert func(any) (T, bool), allowed string, args ...any) T {
	if t.file.watcher != nil {
		use.Default = fallback
	}
	value := t.ask(key, use)
	if value == nil {
		return fallback
	}
	converted, ok := convert(value)
	if !ok {
		t.mismatch(key, value, cmp.Or(advise(use, value), "it must be "+fmt.Sprintf(allowed, args...)))
		return fallback
	}
	return converted
}

// advise says how to write a value that came in another tool's spelling, or returns "".
func advise(use probe.Use, value any) string {
	text, _ := value.(string)
	unquoted := func(advice string) string {
		if advice != "" {
			advice += ", without quotes"
		}
		return advice
	}
	switch n, _ := asInt(value); use.Kind {
	case probe.Bool:
		return unquoted(typed.Bool(text))
	case probe.Int, probe.Float:
		return unquoted(typed.Number(text))
	case probe.ID:
		return typed.FlaggedIdentifier(uint64(n), uint32(use.High))
	case probe.Duration:
		if _, err := time.ParseDuration(strings.ReplaceAll(text, " ", "")); err != nil { // or else it is out of range
			return typed.Duration(text)
		}
	}
	return ""
}

func as[T any](value any) (T, bool) {
	v, ok := value.(T)
	return v, ok
}

func asInt(value any) (int64, bool) {
	switch v := value.(type) {
	case int64:
		return v, true
	case int:
		return int64(v), true
	case json.Number:
		n, err := v.Int64()
		return n, err == nil
	}
	return 0, false
}

// String returns a text.
func (t *Table) String(key, fallback string) string {
	return get(t, key, probe.Use{Kind: probe.String}, fallback, as[string], "text in quotes")
}

// Strings returns an array of texts. A single text counts as an array of one.
func (t *Table) Strings(key string) []string {
	return Each(t, key, func(list *Table, key string) string { return list.String(key, "") })
}

// Enum returns one of the choices.
func (t *Table) Enum(key, fallback string, choices ...string) string {
	value := t.ask(key, probe.Use{Kind: probe.Enum, Default: fallback, Choices: choices})
	choice, ok := value.(string)
	switch {
	case value == nil:
	case !ok:
		t.mismatch(key, value, fmt.Sprintf("it must be one of %s, in quotes", strings.Join(choices, ", ")))
	case !slices.Contains(choices, choice):
		t.note(key, probe.Use{Kind: probe.Mismatch})
		t.Errorf(key, "unknown value %.60q%s", choice, suggest.Hint(choice, choices))
	default:
		return choice
	}
	return fallback
}

// Bool returns true or false.
func (t *Table) Bool(key string, fallback bool) bool {
	return get(t, key, probe.Use{Kind: probe.Bool}, fallback, as[bool], "true or false, without quotes")
}

// Int returns a whole number from low to high.
func (t *Table) Int(key string, fallback, low, high int) int {
	return get(t, key, probe.Use{Kind: probe.Int, Low: int64(low), High: int64(high)}, fallback, func(value any) (int, bool) {
		n, ok := asInt(value)
		return int(n), ok && n >= int64(low) && n <= int64(high)
	}, "a whole number from %d to %d", low, high)
}

// Float returns a finite number, whole or not.
func (t *Table) Float(key string, fallback float64) float64 {
	return get(t, key, probe.Use{Kind: probe.Float}, fallback, func(value any) (float64, bool) {
		if n, ok := asInt(value); ok {
			return float64(n), true
		}
		if number, ok := value.(json.Number); ok {
			x, err := number.Float64()
			return x, err == nil
		}
		x, ok := value.(float64)
		return x, ok && !math.IsNaN(x) && !math.IsInf(x, 0)
	}, "a number")
}

// Duration returns a time from low to high, written with a unit, as "200ms".
func (t *Table) Duration(key string, fallback, low, high time.Duration) time.Duration {
	return get(t, key, probe.Use{Kind: probe.Duration}, fallback, func(value any) (time.Duration, bool) {
		text, _ := value.(string)
		d, err := time.ParseDuration(strings.ReplaceAll(text, " ", ""))
		return d, err == nil && d >= low && d <= high
	}, `a time from %v to %v, with a unit and in quotes, as "200ms"`, low, high)
}

// ID returns an identifier or address up to high: an integer, or a text with 0x.
func (t *Table) ID(key string, fallback, high uint32) uint32 {
	use := probe.Use{Kind: probe.ID, High: int64(high)}
	if text, ok := t.ask(key, use).(string); ok {
		id, err := ParseID(text, high)
		if err != nil {
			t.Errorf(key, "%v", err)
			return fallback
		}
		return id
	}
	return get(t, key, use, fallback, func(value any) (uint32, bool) {
		n, ok := asInt(value)
		return uint32(n), ok && n >= 0 && n <= int64(high)
	}, "a whole number from 0 to 0x%X (%[1]d)", high)
}

// ParseID reads an identifier that was written as text. Digits without 0x are
// refused: most bus tools would read them as hexadecimal, most people as decimal.
func ParseID(text string, high uint32) (uint32, error) {
	text = strings.TrimSpace(text)
	digits, prefixed := strings.CutPrefix(strings.ToLower(text), "0x")
	n, err := strconv.ParseUint(digits, 16, 64)
	switch {
	case err != nil && typed.Identifier(text) != "":
		return 0, fmt.Errorf("found %.60q; %s", text, typed.Identifier(text))
	case err != nil:
		return 0, fmt.Errorf("%.60q is not an identifier, such as 0x123", text)
	case !prefixed && strings.Trim(digits, "0123456789") == "":
		return 0, fmt.Errorf("%q is ambiguous; %s", text, cmp.Or(typed.Identifier(text), "write it with 0x for hexadecimal, or without quotes for decimal"))
	case !prefixed:
		return 0, fmt.Errorf("%q lacks its prefix; write 0x%s", text, text)
	case n > uint64(high):
		return 0, fmt.Errorf("%s is out of range; %s", text, cmp.Or(typed.FlaggedIdentifier(n, high), fmt.Sprintf("the largest allowed is 0x%X", high)))
	}
	return uint32(n), nil
}

// Bytes returns bytes written as hexadecimal text ("DE AD", "DE.AD", "0xDEAD") or
// as an array of integers.
func (t *Table) Bytes(key string) []byte {
	use := probe.Use{Kind: probe.Bytes}
	if elements(t.ask(key, use)) != nil {
		return Each(t, key, func(list *Table, key string) byte { return byte(list.ID(key, 0, math.MaxUint8)) })
	}
	return get(t, key, use, nil, func(value any) ([]byte, bool) {
		text, ok := value.(string)
		var data []byte
		for group := range strings.FieldsFuncSeq(strings.ToLower(text), func(r rune) bool { return strings.ContainsRune(" \t\r\n.,:", r) }) {
			var err error
			if data, err = hex.AppendDecode(data, []byte(strings.TrimPrefix(group, "0x"))); err != nil {
				return nil, false
			}
		}
		return data, ok
	}, `pairs of hexadecimal digits in quotes, as "DE AD", or an array of bytes`)
}

// Path returns a file name, made absolute from the config's folder.
func (t *Table) Path(key, fallback string) string {
	path := t.String(key, fallback)
	if advice := typed.Path(path); advice != "" {
		t.Warnf(key, `found "%.100s"; %s`, path, advice)
	}
	if path == "" || filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(t.file.dir, path)
}

// ReadFile returns the content of the file that key names, which may be limit bytes
// long. A reload notices when it has changed. The result is nil if the key is
// missing or a problem was recorded.
func (t *Table) ReadFile(key string, limit int64) []byte {
	if t.ask(key, probe.Use{Kind: probe.String}) == nil {
		return nil
	}
	content, err := readRegular(t.Path(key, ""), limit)
	if err != nil {
		t.Errorf(key, "%v", err)
		return nil
	}
	_, _ = t.file.digest.Write(content) // a hash never fails
	return content
}

// Fingerprint changes with the content of the files that ReadFile has read so far.
func (t *Table) Fingerprint() string { return hex.EncodeToString(t.file.digest.Sum(nil)) }

func readRegular(path string, limit int64) ([]byte, error) {
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0) // a FIFO must not hang the check
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	if info, err := file.Stat(); err == nil && !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is not a regular file", path)
	}
	content, err := io.ReadAll(io.LimitReader(file, limit+1))
	if err == nil && int64(len(content)) > limit {
		return nil, fmt.Errorf("%s is larger than the limit of %d bytes", path, limit)
	}
	return content, err
}
