// Package typed recognises values that people copy from other tools or write by habit, and
// says how a config writes the same thing. Where a text has two readings it gives both, so
// that advice never changes a meaning. Each function returns "" if it has nothing to say.
package typed

import (
	"fmt"
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"time"
	"unicode"
)

const (
	extendedBit, remoteBit = 1 << 31, 1 << 30
	maxStandard, maxID     = 0x7FF, 0x1FFFFFFF
)

var (
	markedHex = regexp.MustCompile(`^(?i)(?:0x([0-9a-f]+)[xh]?|(?:\$|&h|(?:d?w#|b#)?16#)([0-9a-f_]+)|([0-9a-f]+)[hx])$`)
	plainHex  = regexp.MustCompile(`^[0-9A-Fa-f]{1,8}$`)
	filter    = regexp.MustCompile(`^(?i)(?:[\w.-]*[g-z][\w.-]*,)?(0x)?([0-9a-f]{1,8})([:~])(?:0x)?([0-9a-f]{1,8})$`)
	span      = regexp.MustCompile(`^(?i)(0x)?([0-9a-f]{1,8}) *(-|\.\.|–|/) *(0x)?([0-9a-f]{1,8})$`)
)

func isDecimal(text string) bool { return text != "" && strings.Trim(text, "0123456789") == "" }

// Identifier advises on one identifier or address.
func Identifier(text string) string {
	if m := markedHex.FindStringSubmatch(text); m != nil {
		digits := strings.ReplaceAll(m[1]+m[2]+m[3], "_", "")
		if n, err := strconv.ParseUint(digits, 16, 32); err == nil && n <= maxStandard && strings.HasSuffix(strings.ToLower(text), "x") {
			return fmt.Sprintf(`write 0x%s, and add format = "extended" for the x`, digits)
		}
		return "write 0x" + digits
	}
	switch number := strings.TrimLeft(text, "0"); {
	case !plainHex.MatchString(text):
		return ""
	case !isDecimal(text):
		return "write 0x" + text
	case len(number) <= 1:
		return "write " + text[len(text)-1:]
	default:
		return fmt.Sprintf("write 0x%s if it is hexadecimal, or %s if it is decimal", text, number)
	}
}

// FlaggedIdentifier advises on a number that is too large for an identifier of at most high.
func FlaggedIdentifier(n uint64, high uint32) string {
	id := n &^ extendedBit
	switch {
	case n>>31 != 1 || id > maxID || high < maxID:
		return ""
	case id <= maxStandard:
		return fmt.Sprintf(`bit 31 is a DBC file's mark for 29 bits; write 0x%08X, and add format = "extended"`, id)
	}
	return fmt.Sprintf("bit 31 is a DBC file's mark for 29 bits; write 0x%08X", id)
}

// Identifiers advises on a range, an identifier with a mask, or one of candump's filters.
func Identifiers(text string) string {
	if m := filter.FindStringSubmatch(text); m != nil {
		return candumpFilter(m[2], m[3], m[4])
	}
	m := span.FindStringSubmatch(text)
	if m == nil {
		return ""
	}
	sign := "-"
	if m[3] == "/" {
		sign = "/"
	}
	advice := fmt.Sprintf(`write "0x%s%s0x%s"`, m[2], sign, m[5])
	if m[1]+m[4] == "" && isDecimal(m[2]+m[5]) {
		first, _ := strconv.Atoi(m[2])
		second, _ := strconv.Atoi(m[5])
		advice += fmt.Sprintf(` if the numbers are hexadecimal, or "0x%X%s0x%X" if they are decimal`, first, sign, second)
	}
	return advice
}

// candumpFilter follows candump: the top bits of the mask select the format and remote frames,
// and an identifier of eight digits is extended.
func candumpFilter(idDigits, sign, maskDigits string) string {
	id, _ := strconv.ParseUint(idDigits, 16, 32)
	mask, _ := strconv.ParseUint(maskDigits, 16, 32)
	if len(idDigits) == 8 {
		id |= extendedBit
	}
	keys := fmt.Sprintf(`id = "0x%X/0x%X"`, id&maxID, mask&maxID)
	if mask&extendedBit != 0 {
		keys += fmt.Sprintf(", format = %q", [2]string{"standard", "extended"}[id>>31])
	}
	if mask&remoteBit != 0 {
		keys += fmt.Sprintf(", remote = %v", id&remoteBit != 0)
	}
	if sign == "~" {
		keys = "except = { " + keys + " }"
	}
	return "this is a filter of candump; as a match, write { " + keys + " }"
}

var (
	quantity  = regexp.MustCompile(`^([0-9]*[.,]?[0-9]+) *([\pL/]+)$`)
	grouped   = regexp.MustCompile(`^[1-9][0-9]{0,2}([,.][0-9]{3})+$`)
	timeUnits = map[string]string{
		"ns": "ns", "us": "us", "µs": "us", "μs": "us", "usec": "us", "microsecond": "us", "ms": "ms", "msec": "ms", "millisecond": "ms",
		"s": "s", "sec": "s", "second": "s", "m": "m", "min": "m", "minute": "m", "h": "h", "hr": "h", "hour": "h",
	}
	rateUnit = regexp.MustCompile(`^([kKM]?)(?i:|b|bit|bits|bps|bit/s|bits/s|b/s|baud|bd)$`)
)

// amount splits "1,5 sec". A number such as 1,500 has two readings, and is not taken.
func amount(text string) (number, unit string) {
	m := quantity.FindStringSubmatch(text)
	if m == nil || grouped.MatchString(m[1]) && strings.Contains(m[1], ",") {
		return "", ""
	}
	return strings.Replace(m[1], ",", ".", 1), m[2]
}

// Duration advises on a time.
func Duration(text string) string {
	lower := strings.ToLower(text)
	for _, prefix := range []string{"t#", "time#", "s5t#"} { // as a PLC program has it
		lower = strings.TrimPrefix(lower, prefix)
	}
	if number, unit := amount(lower); unit != "" {
		if timeUnits[unit] == "" {
			unit = strings.TrimSuffix(unit, "s")
		}
		lower = number + timeUnits[unit]
	}
	if _, err := time.ParseDuration(lower); err != nil || lower == "0" {
		return ""
	}
	return fmt.Sprintf("write %q", lower)
}

// Number advises on a number with a decimal comma, groups of digits, or a unit of bit rates.
func Number(text string) string {
	sign, text := text[:len(text)-len(strings.TrimPrefix(text, "-"))], strings.TrimPrefix(text, "-")
	digits := strings.Map(func(r rune) rune {
		if strings.ContainsRune(",.'", r) || unicode.IsSpace(r) {
			return -1
		}
		return r
	}, text)
	whole, fraction, _ := strings.Cut(strings.Replace(text, ",", ".", 1), ".")
	point := sign + "0"[:1-min(len(whole), 1)] + whole + "." + fraction + "0"[:1-min(len(fraction), 1)]
	number, unit := amount(text)
	switch rate := rateUnit.FindStringSubmatch(unit); {
	case unit != "" && rate != nil:
		n, _ := new(big.Rat).SetString(number)
		if n.Mul(n, big.NewRat(map[string]int64{"": 1, "k": 1e3, "K": 1e3, "M": 1e6}[rate[1]], 1)); n.IsInt() {
			return "write " + sign + n.RatString()
		}
	case isDecimal(text) && text[0] != '0':
		return "write " + sign + text
	case !isDecimal(digits) || isDecimal(text):
	case grouped.MatchString(text) && isDecimal(fraction):
		return fmt.Sprintf("write %s%s if it is a whole number, or %s if it is a fraction", sign, digits, point)
	case grouped.MatchString(strings.NewReplacer(" ", ",", "'", ",").Replace(text)):
		return "write " + sign + digits
	case isDecimal(whole + fraction):
		return "write " + point
	}
	return ""
}

// Bool advises on yes and no.
func Bool(text string) string {
	switch strings.ToLower(text) {
	case "true", "yes", "on":
		return "write true"
	case "false", "no", "off":
		return "write false"
	}
	return ""
}

var (
	drivePath  = regexp.MustCompile(`^([A-Za-z]:[^:]|\\)`)
	serialName = regexp.MustCompile(`^(?i)(\\\\\.\\)?COM[0-9]+:?$`)
)

// Path advises on a file name from Windows.
func Path(text string) string {
	switch {
	case serialName.MatchString(text):
		return "that is the name of a serial port on Windows; Linux has names such as /dev/ttyUSB0, and `fieldgw init --list` shows those of this box"
	case drivePath.MatchString(text):
		return "that is a path on a Windows PC; copy the file into the config's folder, and write its name alone"
	case strings.ContainsFunc(text, func(r rune) bool { return r == '\\' || r < ' ' }):
		return `write / and not \ between folders`
	}
	return ""
}
