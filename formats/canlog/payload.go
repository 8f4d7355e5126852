package canlog

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/fieldgw/fieldgw/frame"
)

// fdLengths are the lengths that the DLCs of CAN FD stand for.
var fdLengths = [16]int{0, 1, 2, 3, 4, 5, 6, 7, 8, 12, 16, 20, 24, 32, 48, 64}

// canFrame takes an identifier above 11 bits for an extended one, as many tools do not mark it.
func canFrame(id uint32, extended bool) frame.Frame {
	f := frame.Frame{Bus: frame.CAN, ID: id}
	if extended || id > frame.MaxStandardID {
		f.Flags = frame.Extended
	}
	return f
}

func hexFrame(word string, extended bool) (frame.Frame, error) {
	id, err := strconv.ParseUint(strings.TrimPrefix(strings.ToLower(word), "0x"), 16, 29)
	if err != nil {
		return frame.Frame{}, fmt.Errorf("%.40q is not a hexadecimal identifier of up to 29 bits", word)
	}
	return canFrame(uint32(id), extended), nil
}

func fdFlags(brs, esi bool) frame.Flags {
	flags := frame.FD
	if brs {
		flags |= frame.BRS
	}
	if esi {
		flags |= frame.ESI
	}
	return flags
}

// setData gives f all the bytes that a record has, if they agree with the size that it
// announces. Tools give that as a length or as a DLC, and not all of them mark CAN FD.
func setData(f *frame.Frame, size int, data []byte) error {
	isDLC := size < len(fdLengths)
	switch {
	case len(data) == size, isDLC && len(data) == fdLengths[size]:
	case isDLC && size > len(data) && len(data) == frame.MaxClassicPayload && !f.Has(frame.FD):
		f.Aux = uint32(size)
	default:
		return fmt.Errorf("the line announces %d bytes and has %d", size, len(data))
	}
	if len(data) > frame.MaxClassicPayload {
		f.Flags |= frame.FD
	}
	f.Data = append(data, make([]byte, frame.FDLength(len(data))-len(data))...)
	return nil
}

// setRemote makes f a remote frame that asks for so many bytes.
func setRemote(f *frame.Frame, dlc int) error {
	f.Flags |= frame.Remote
	return setData(f, dlc, make([]byte, min(dlc, frame.MaxClassicPayload)))
}

func readSize(word string) (int, error) {
	size, err := strconv.ParseUint(word, 10, 11)
	if err != nil {
		return 0, fmt.Errorf("%.20q is not a length", word)
	}
	return int(size), nil
}

// leadingBytes reads fields for as long as they are bytes. A hexadecimal byte has two
// digits, so that a line which was cut within one does not pass.
func leadingBytes(fields []string, base int) (data []byte, rest []string) {
	for i, field := range fields {
		n, err := strconv.ParseUint(field, base, 8)
		if err != nil || base == 16 && len(field) != 2 {
			return data, fields[i:]
		}
		data = append(data, byte(n))
	}
	return data, nil
}

// readBytes reads the first count fields.
func readBytes(fields []string, count, base int) ([]byte, error) {
	if len(fields) < count {
		return nil, fmt.Errorf("the line announces %d bytes and has %d", count, len(fields))
	}
	data, rest := leadingBytes(fields[:count], base)
	if len(rest) > 0 {
		return nil, fmt.Errorf("found %.20q where byte %d of %d belongs", rest[0], len(data)+1, count)
	}
	return data, nil
}

// readShortBytes is readBytes for formats that may leave out a leading zero.
func readShortBytes(fields []string, count int) ([]byte, error) {
	for i, field := range fields {
		if len(field) == 1 {
			fields[i] = "0" + field
		}
	}
	return readBytes(fields, count, 16)
}
