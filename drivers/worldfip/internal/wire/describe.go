package wire

import (
	"errors"
	"fmt"
	"strings"
)

// Describe returns one frame in words, or says how it is damaged.
func Describe(raw []byte) (string, error) {
	var f Frame
	switch err := f.Decode(raw); {
	case errors.Is(err, ErrFCS):
		end := len(raw) - 2
		return "", fmt.Errorf("%w: the frame has %X, its content gives %04X", err, raw[end:], FCS(raw[:end]))
	case errors.Is(err, ErrControl):
		return "", fmt.Errorf("%w %02X", err, raw[0])
	case errors.Is(err, ErrLength):
		return "", fmt.Errorf("%w: %v with %d bytes", err, f.Control, len(f.Data))
	case err != nil:
		return "", err
	}
	details, err := f.details()
	if err != nil {
		return "", fmt.Errorf("%v: %w", f.Control, err)
	}
	text := strings.Join(append([]string{f.Control.String()}, details...), ", ") + ", FCS good"
	if !codes[f.Control].checked {
		text += " (the meaning of this control code is unverified)"
	}
	return text, nil
}

func (f *Frame) details() (details []string, err error) {
	switch f.Control.Kind() {
	case Identifier:
		details = []string{fmt.Sprintf("identifier 0x%04X", f.ID)}
	case Variable:
		return f.variableDetails()
	case RequestList:
		list := "identifiers"
		for i := range f.Requests() {
			list += fmt.Sprintf(" 0x%04X", f.Requested(i))
		}
		details = []string{list}
	case Message:
		details = []string{"from " + describeAddress(f.Src) + " to " + describeAddress(f.Dst), describeData(f.Data)}
	}
	if f.Odd {
		details = append(details, "odd")
	} else if f.Control == RPMsgAck || f.Control.Kind() == Acknowledgement {
		details = append(details, "even")
	}
	return details, nil
}

func (f *Frame) variableDetails() ([]string, error) {
	pduType, content, err := ParseVariable(f.Data)
	if err != nil {
		return nil, err
	}
	names := map[byte]string{Application: "application", Presence: "presence", Identification: "identification"}
	details := []string{names[pduType] + " variable", describeData(content)}
	if pduType == Application && len(content) > 0 {
		statuses := map[byte]string{
			0: "never written or stale", Significant: "not refreshed",
			Refreshed: "refreshed but not significant", Refreshed | Significant: "refreshed and significant",
		}
		if status, ok := statuses[content[len(content)-1]]; ok {
			details = append(details, "if the last byte is a status: "+status)
		}
	}
	if priority, ok := f.Control.Request(); ok {
		details = append(details, [...]string{"urgent", "normal"}[priority]+" request waiting")
	}
	if f.Control.AnnouncesMessage() {
		details = append(details, "message waiting")
	}
	return details, nil
}

func describeAddress(a uint32) string { return fmt.Sprintf("0x%06X (station %d)", a, Station(a)) }

func describeData(data []byte) string {
	if len(data) == 0 {
		return "no data"
	}
	return fmt.Sprintf("data % X", data)
}
