package singleline

import (
	"fmt"
	"strings"
	"time"

	"github.com/fieldgw/fieldgw/drivers/singleline/internal/wire"
)

// Describe puts a frame's six bytes into words, and shows its levels in both codings.
func Describe(raw []byte) (string, error) {
	f, err := wire.Decode(raw)
	if err != nil {
		return "", err
	}
	return describe(f), nil
}

// DescribeLevels is Describe for the line's level in each bit time, as 1 and 0. The
// coding is "uart", "raw50", or "" for the first of these in which there is a frame.
func DescribeLevels(levels, coding string) (string, error) {
	w, err := wire.ParseLevels(levels)
	if err != nil {
		return "", err
	}
	return describeWaveform(w, coding)
}

// DescribeEdges is DescribeLevels for the times at which the level changes, from low.
func DescribeEdges(edges []time.Duration, baud int, coding string) (string, error) {
	return describeWaveform(wire.Waveform{Edges: edges, Cell: time.Second / time.Duration(max(baud, 1))}, coding)
}

func describeWaveform(w wire.Waveform, wanted string) (string, error) {
	var causes []string
	for _, coding := range []wire.Coding{wire.UART, wire.Raw50} {
		if wanted != "" && wanted != string(coding) {
			continue
		}
		f, err := coding.Decode(w)
		if err == nil {
			return describe(f) + fmt.Sprintf("read as  %s\n", coding), nil
		}
		causes = append(causes, fmt.Sprintf("as %s, %v", coding, err))
	}
	return "", fmt.Errorf("no frame: %s", strings.Join(causes, "; "))
}

func describe(f wire.Frame) string {
	what := "poll from the master to"
	if f.Direction == wire.Reply {
		what = "reply to the master from"
	}
	return fmt.Sprintf(`%s slave 0x%02X
values   %s
echo     %s
bytes    % X
uart     %s
raw50    %s
`, what, f.Address, describeValues(f.Values), describeValues(f.Echo), f.Bytes(), wire.UART.Levels(f), wire.Raw50.Levels(f))
}

func describeValues(v wire.Values) string {
	return fmt.Sprintf("analog %d (0x%02[1]X), digital %08[2]b (0x%02[2]X)", v.Analog, v.Digital)
}
