package wimax

import (
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/match"
)

// condition is one table of a flow's match: what a route's match knows, and further tests.
type condition struct {
	common match.Match
	tests  []test
}

// test passes a frame that has the field, with one of the values.
type test struct {
	field  func(f *frame.Frame) (value uint32, present bool)
	values *match.Set
}

var fields = []struct {
	key  string
	high uint32
	get  func(f *frame.Frame) (uint32, bool)
}{
	{"priority", frame.MaxPriority, func(f *frame.Frame) (uint32, bool) { return uint32(f.Priority), true }},
	{"dsap", sapBits, func(f *frame.Frame) (uint32, bool) { return sap(f, 0) }},
	{"ssap", sapBits, func(f *frame.Frame) (uint32, bool) { return sap(f, 1) }},
	{"function", functionBits, function},
}

func (c *condition) matches(f *frame.Frame) bool {
	for _, t := range c.tests {
		if value, present := t.field(f); !present || !t.values.Contains(value) {
			return false
		}
	}
	return c.common.Matches(f)
}

func readConditions(flow *sdk.Table) (conditions []condition) {
	common := match.Read(flow, "match", frame.AnyBus)
	for i, t := range flow.Tables("match") {
		c := condition{common: match.Match{Conditions: common.Conditions[i : i+1]}}
		for _, field := range fields {
			if values := match.ReadSet(t, field.key, field.high); values != nil {
				c.tests = append(c.tests, test{field.get, values})
			}
		}
		conditions = append(conditions, c)
	}
	return conditions
}

// The ID of a PROFIBUS event says what its data is; see the profibus driver.
const (
	profibusTelegram, profibusMessage, profibusRequest, profibusReply = 0, 1, 3, 4

	hasSAP, sapBits, functionBits = 0x80, 0x3F, 0x0F
)

// telegram returns a PROFIBUS telegram from its destination address on: DA, SA, FC, data.
func telegram(f *frame.Frame) []byte {
	const fixed, variable, eightBytes = 0x10, 0x68, 0xA2 // start delimiters
	switch whole := f.ID == profibusTelegram || f.ID == profibusRequest || f.ID == profibusReply; {
	case f.Bus != frame.PROFIBUS || f.Has(frame.State) || !whole:
	case len(f.Data) >= 6 && (f.Data[0] == fixed || f.Data[0] == eightBytes):
		return f.Data[1:]
	case len(f.Data) >= 9 && f.Data[0] == variable:
		return f.Data[4:]
	}
	return nil
}

func function(f *frame.Frame) (uint32, bool) {
	if t := telegram(f); t != nil {
		return uint32(t[2] & functionBits), true
	}
	return 0, false
}

// sap returns the destination's (0) or the source's (1) service access point.
func sap(f *frame.Frame, which int) (uint32, bool) {
	t := telegram(f)
	if t == nil {
		value := f.Aux >> (8 * which)
		return value & sapBits, f.Bus == frame.PROFIBUS && !f.Has(frame.State) && f.ID == profibusMessage && value&hasSAP != 0
	}
	at := 3
	if which == 1 && t[0]&hasSAP != 0 {
		at++
	}
	return uint32(t[at] & sapBits), t[which]&hasSAP != 0
}
