package j1939

import (
	"fmt"
	"iter"
	"strings"
)

// Fault is one diagnostic trouble code of J1939-73.
type Fault struct {
	// SPN is the parameter, and FMI says what is wrong with it.
	SPN         uint32 `json:"spn"`
	FMI         uint8  `json:"fmi"`
	Occurrences uint8  `json:"occurrences"`
}

// Faults yields the codes in a DM1 or DM2. After two bytes of lamps, each has four:
// the SPN's low 16 bits; its high 3 bits and the FMI; a conversion bit and a count.
func Faults(data []byte) iter.Seq[Fault] {
	return func(yield func(Fault) bool) {
		const none, padding = 0, 1<<19 - 1
		for at := 2; at+4 <= len(data); at += 4 {
			code := data[at : at+4]
			f := Fault{uint32(code[0]) | uint32(code[1])<<8 | uint32(code[2]>>5)<<16, code[2] & 0x1F, code[3] & 0x7F}
			if f.SPN != none && f.SPN != padding && !yield(f) {
				return
			}
		}
	}
}

var failureModes = [32]string{
	"above normal, most severe", "below normal, most severe", "erratic or incorrect", "voltage high, or shorted to a high source",
	"voltage low, or shorted to a low source", "current low, or open circuit", "current high, or grounded circuit",
	"mechanical system not responding", "abnormal frequency or pulse width", "abnormal update rate", "abnormal rate of change",
	"cause not known", "bad device or component", "out of calibration", "special instructions", "above normal, least severe",
	"above normal, moderately severe", "below normal, least severe", "below normal, moderately severe",
	"received network data in error", "drifted high", "drifted low", 31: "condition exists",
}

func (f Fault) String() string {
	text := fmt.Sprintf("SPN %d FMI %d", f.SPN, f.FMI)
	if mode := failureModes[f.FMI&31]; mode != "" {
		text += " (" + mode + ")"
	}
	if f.Occurrences != 0x7F {
		text += fmt.Sprintf(", count %d", f.Occurrences)
	}
	return text
}

func faultWords(data []byte) string {
	var parts []string
	for i, lamp := range []string{"protect", "amber warning", "red stop", "malfunction"} {
		if len(data) > 0 && data[0]>>(2*i)&3 == 1 {
			parts = append(parts, lamp+" lamp on")
		}
	}
	lamps := len(parts)
	for f := range Faults(data) {
		parts = append(parts, f.String())
	}
	if len(parts) == lamps {
		parts = append(parts, "none")
	}
	return strings.Join(parts, "; ")
}
