package text

import (
	"bufio"
	"bytes"
	"io"

	"golang.org/x/text/encoding/unicode"
)

// NewScanner reads a stream line by line, for files too long to hold. Its lines
// are those of Decode. It fails with bufio.ErrTooLong at a line above maxLine bytes.
func NewScanner(r io.Reader, maxLine int) *bufio.Scanner {
	buffered := bufio.NewReader(r)
	head, _ := buffered.Peek(2) // an error comes again with the first read
	r = buffered
	if order, ok := utf16Order(head); ok {
		r = unicode.UTF16(order, unicode.IgnoreBOM).NewDecoder().Reader(buffered)
	}
	scanner := bufio.NewScanner(r)
	scanner.Buffer(nil, maxLine)
	scanner.Split(splitLine)
	return scanner
}

func splitLine(data []byte, atEOF bool) (advance int, line []byte, err error) {
	end := bytes.IndexAny(data, "\r\n")
	rest := data[max(end, 0):]
	switch {
	case len(data) == 0:
		return 0, nil, nil
	case !atEOF && (end < 0 || string(rest) == "\r" || string(rest) == "\r\r"):
		return 0, nil, nil // more may belong to this line's end
	case end < 0:
		end, advance = len(data), len(data)
	case bytes.HasPrefix(rest, []byte("\r\r\n")):
		advance = end + 3
	case bytes.HasPrefix(rest, []byte("\r\n")):
		advance = end + 2
	default:
		advance = end + 1
	}
	if line = clean(data[:end]); line == nil { // nil would mean no line
		line = []byte{}
	}
	return advance, line, nil
}
