package profibus

import (
	"fmt"
	"strings"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/dp"
	"github.com/fieldgw/fieldgw/drivers/profibus/internal/fdl"
	"github.com/fieldgw/fieldgw/frame"
)

// Describe puts one telegram into words, or says how it is damaged.
func Describe(raw []byte) (string, error) {
	var t fdl.Telegram
	if err := t.ParseWhole(raw); err != nil {
		return "", err
	}
	var words strings.Builder
	line := func(label, format string, args ...any) {
		fmt.Fprintf(&words, "%-9s %s\n", label, fmt.Sprintf(format, args...))
	}
	switch t.Start {
	case fdl.SC:
		line("telegram", "SC, short acknowledgement")
		return words.String(), nil
	case fdl.SD4:
		line("telegram", "SD4, token from %d to %d", t.SA, t.DA)
		return words.String(), nil
	}
	kind := "reply"
	if t.IsRequest() {
		kind = "request"
	}
	line("telegram", "%s, %s from %s to %s", map[byte]string{fdl.SD1: "SD1", fdl.SD2: "SD2", fdl.SD3: "SD3"}[t.Start],
		kind, describeEnd(t.SA, t.SSAP), describeEnd(t.DA, t.DSAP))
	line("function", "%v", t.FC)
	if t.Segmented {
		line("extension", "segment addresses, which DP does not use")
	}
	if service, meaning := dp.Describe(&t); meaning != "" {
		line("service", "%s: %s", service, meaning)
	} else if service != "" {
		line("service", "%s", service)
	}
	if len(t.Data) > 0 {
		line("data", "% X", t.Data)
	}
	return words.String(), nil
}

// Summary puts a frame that holds a whole telegram, as a monitor delivers it, into one line. For
// any other frame it returns "".
func Summary(f *frame.Frame) string {
	var t fdl.Telegram
	if f.Bus != frame.PROFIBUS || f.Has(frame.State) || f.ID != idTelegram && f.ID != idRequest && f.ID != idReply || t.ParseWhole(f.Data) != nil {
		return ""
	}
	service, meaning := dp.Describe(&t)
	switch {
	case t.Start == fdl.SC && f.Has(frame.HasSrc|frame.HasDst):
		return fmt.Sprintf("%d to %d: short acknowledgement", f.Src, f.Dst)
	case t.Start == fdl.SC:
		return "short acknowledgement"
	case t.Start == fdl.SD4:
		service = "token"
	case service == "":
		return fmt.Sprintf("%s to %s: %v", describeEnd(t.SA, t.SSAP), describeEnd(t.DA, t.DSAP), t.FC)
	case meaning != "":
		service += ": " + meaning
	}
	return fmt.Sprintf("%d to %s: %s", t.SA, describeEnd(t.DA, 0), service)
}

func describeEnd(address byte, sap fdl.SAP) string {
	words := fmt.Sprint(address)
	if address == fdl.Broadcast {
		words = "all"
	}
	if sap != 0 {
		words += fmt.Sprintf(" (SAP %d)", sap.Number())
	}
	return words
}
