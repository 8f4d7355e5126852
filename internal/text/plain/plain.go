// Package plain keeps text from a config, a file or a driver from acting on a terminal.
package plain

import (
	"strconv"
	"strings"
	"unicode"
)

// Text returns s on one line, with control characters written as escapes.
func Text(s string) string {
	var text strings.Builder
	for _, r := range s {
		if unicode.IsGraphic(r) {
			text.WriteRune(r)
		} else {
			text.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		}
	}
	return text.String()
}
