package frame

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
)

// The bits of the digit after "##", as in Linux's canfd_frame.flags.
const (
	digitBRS = 1
	digitESI = 2
)

const errorFrameBit = 0x20000000

func formatCAN(f *Frame) string {
	idDigits := 3
	if f.Has(Extended) {
		idDigits = 8
	}
	text := fmt.Appendf(nil, "%0*X#", idDigits, f.ID)
	switch {
	case f.Has(FD):
		digit := 0
		if f.Has(BRS) {
			digit |= digitBRS
		}
		if f.Has(ESI) {
			digit |= digitESI
		}
		text = fmt.Appendf(text, "#%X%X", digit, f.Data)
	case f.Has(Remote) && len(f.Data) == 0:
		text = append(text, 'R')
	case f.Has(Remote):
		text = fmt.Appendf(text, "R%d", len(f.Data))
	default:
		text = fmt.Appendf(text, "%X", f.Data)
	}
	if f.Aux != 0 {
		text = fmt.Appendf(text, "_%X", f.Aux)
	}
	return string(text)
}

func parseCAN(f *Frame, head, body string) error {
	id, err := strconv.ParseUint(head, 16, 32)
	if err != nil || (len(head) != 3 && len(head) != 8) {
		return errors.New("the identifier must be 3 hexadecimal digits (11 bits) or 8 (29 bits)")
	}
	if id>>29 == errorFrameBit>>29 {
		return errors.New("an error frame is a controller's report, not bus traffic")
	}
	f.Bus, f.ID = CAN, uint32(id)
	if len(head) == 8 {
		f.Flags |= Extended
	}
	if rest, ok := strings.CutPrefix(body, "#"); ok {
		return parseFD(f, rest)
	}
	body, rawDLC, hasRawDLC := strings.Cut(body, "_")
	if hasRawDLC {
		dlc, err := strconv.ParseUint(rawDLC, 16, 4)
		if err != nil || dlc == 0 {
			return errRawDLC
		}
		f.Aux = uint32(dlc)
	}
	if strings.HasPrefix(body, "R") || strings.HasPrefix(body, "r") {
		length, err := strconv.ParseUint("0"+body[1:], 10, 8)
		if err != nil || length > MaxClassicPayload {
			return errors.New("a remote frame requests 0 to 8 bytes")
		}
		f.Flags, f.Data = f.Flags|Remote, make([]byte, length)
		return nil
	}
	f.Data, err = parseData(body)
	return err
}

func parseFD(f *Frame, body string) error {
	digit, err := strconv.ParseUint(body[:min(1, len(body))], 16, 4)
	if err != nil {
		return errors.New("one hexadecimal digit of flags must follow ##")
	}
	f.Flags |= FD
	if digit&digitBRS != 0 {
		f.Flags |= BRS
	}
	if digit&digitESI != 0 {
		f.Flags |= ESI
	}
	f.Data, err = parseData(body[1:])
	f.Data = append(f.Data, make([]byte, FDLength(len(f.Data))-len(f.Data))...)
	return err
}
