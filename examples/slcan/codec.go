package main

import (
	"bytes"
	"encoding/hex"
	"errors"
	"slices"
	"strconv"

	"github.com/fieldgw/fieldgw/frame"
)

// A frame is one line: a letter, the identifier in 3 or 8 hexadecimal digits, the DLC
// in one, the data, and from some adapters a time stamp in four. t1232AABB is 123#AABB.
const (
	letters   = "tTrRdDbB"
	digits    = "0123456789ABCDEF"
	stampSize = 4
	maxLine   = 1 + 8 + 1 + 2*frame.MaxFDPayload + stampSize
)

// kinds are in the order of letters.
var kinds = []frame.Flags{
	0, frame.Extended,
	frame.Remote, frame.Remote | frame.Extended,
	frame.FD, frame.FD | frame.Extended,
	frame.FD | frame.BRS, frame.FD | frame.BRS | frame.Extended,
}

// lengths are in the order of the DLCs.
var lengths = []int{0, 1, 2, 3, 4, 5, 6, 7, 8, 12, 16, 20, 24, 32, 48, 64}

var (
	errNoFrame   = errors.New("the line is not about a frame")
	errMalformed = errors.New("malformed frame line")
)

func idDigits(f *frame.Frame) int {
	if f.Has(frame.Extended) {
		return 8
	}
	return 3
}

// appendLine appends a valid CAN frame, with the end of its line.
func appendLine(b []byte, f *frame.Frame) []byte {
	b = append(b, letters[slices.Index(kinds, f.Flags&(frame.Extended|frame.Remote|frame.FD|frame.BRS))])
	for i := idDigits(f) - 1; i >= 0; i-- {
		b = append(b, digits[f.ID>>(4*i)&0xF])
	}
	length := frame.FDLength(len(f.Data))
	b = append(b, digits[slices.Index(lengths, length)])
	if !f.Has(frame.Remote) {
		for _, value := range f.Data {
			b = append(b, digits[value>>4], digits[value&0xF])
		}
		for range length - len(f.Data) {
			b = append(b, "00"...)
		}
	}
	return append(b, '\r')
}

// parseLine reads a line without its end, and reuses f's buffer.
func parseLine(line []byte, f *frame.Frame) (err error) {
	if len(line) == 0 || !bytes.ContainsAny(line[:1], letters) {
		return errNoFrame
	}
	*f = frame.Frame{Bus: frame.CAN, Flags: kinds[bytes.IndexByte([]byte(letters), line[0])], Data: f.Data[:0]}
	dataAt := 1 + idDigits(f) + 1
	if len(line) < dataAt {
		return errMalformed
	}
	head, err := strconv.ParseUint(string(line[1:dataAt]), 16, 36)
	if err != nil {
		return errMalformed
	}
	f.ID = uint32(head >> 4)
	length, rest := lengths[head&0xF], line[dataAt:]
	if f.Has(frame.Remote) {
		f.Data = append(f.Data, make([]byte, length)...)
	} else if len(rest) >= 2*length {
		f.Data, err = hex.AppendDecode(f.Data, rest[:2*length])
		rest = rest[2*length:]
	}
	if err != nil || len(f.Data) != length || (len(rest) != 0 && len(rest) != stampSize) || f.Validate() != nil {
		return errMalformed
	}
	return nil
}
