package modbus

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

var placeKeys = []sdk.Option{
	{Name: "name", Type: "string", Help: "a value of the port, in place of the other keys"},
	{Name: "input", Type: "integer", Help: "the address of an input register, from 0"},
	{Name: "holding", Type: "integer", Help: "the address of a holding register, from 0"},
	{Name: "coil", Type: "integer", Help: "the address of a coil, from 0"},
	{Name: "discrete", Type: "integer", Help: "the address of a discrete input, from 0"},
	{Name: "register", Type: "integer", Help: "the number as manuals write it: 40001 is holding 0"},
	{Name: "unit_id", Type: "integer", Help: "the unit number, if it is not the port's"},
	{Name: "type", Type: "string", Default: "u16", Help: "u16, i16, u32, i32, u64, i64, f32 or f64"},
	{Name: "order", Type: "string", Help: "abcd, cdab, badc or dcba, if it is not the port's"},
}

// Operations implements sdk.Asker.
func (c *client) Operations() []sdk.Operation {
	return []sdk.Operation{
		{Name: "read", Help: "read registers or bits of a device", Serve: c.askRead,
			Keys: append(slices.Clone(placeKeys), sdk.Option{Name: "count", Type: "integer", Default: "1", Help: "how many values, one after the other"})},
		{Name: "write", Help: "write holding registers or coils of a device, in one request", Serve: c.askWrite,
			Keys: append(slices.Clone(placeKeys), sdk.Option{Name: "value", Type: "string", Required: true, Help: "a number, or several with commas between them"})},
	}
}

// question is a request of `fieldgw ask`.
type question struct {
	*sdk.Question
	layout *point
	where  span
	pdu    []byte
}

// askedLayout reads the keys as those of a value in the config, or rejects the question.
func (c *client) askedLayout(q *sdk.Question) *point {
	keys := map[string]any{}
	for _, key := range placeKeys[1:] {
		if q.Has(key.Name) && key.Type == "integer" && key.Name != "register" {
			keys[key.Name] = q.Int(key.Name, 0, 0, 1<<20)
		} else if q.Has(key.Name) {
			keys[key.Name] = q.String(key.Name, "")
		}
	}
	if q.Has("name") {
		layout := c.plan.named[q.String("name", "")]
		if layout == nil {
			q.Rejectf("the port has no value named %.80q; `fieldgw values` lists them", q.String("name", ""))
		} else if len(keys) > 0 {
			q.Rejectf("name says where the value lies and what it is; leave the other keys out")
		}
		return layout
	}
	t, options := sdk.NewTable(keys, ""), *c.plan
	layout := options.readLayout(t)
	if problems := t.Finish(); len(problems) > 0 {
		q.Rejectf("%v", problems[0])
	}
	return layout
}

func (c *client) askRead(q *sdk.Question) {
	layout := c.askedLayout(q)
	if q.Done() {
		return
	}
	where := layout.span
	where.count *= q.Int("count", 1, 1, min(where.table.maxRead(), addresses-where.address)/where.count)
	c.asked = append(c.asked, &question{q, layout, where, appendRead(nil, where)})
}

func (c *client) askWrite(q *sdk.Question) {
	layout := c.askedLayout(q)
	if q.Done() {
		return
	}
	var words []byte
	for text := range strings.SplitSeq(q.String("value", ""), ",") {
		n, err := parseAsked(strings.TrimSpace(text))
		own := make([]byte, 2*layout.count)
		if err != nil {
			q.Rejectf("%v", err)
		} else if !n.Finite() || !layout.encode(own, n) || layout.kind != sdk.FloatValue && !layout.scaled() && layout.decode(own).Float() != n.Float() {
			q.Rejectf("%v does not fit; name another type, as type=i16 or type=f32", n)
		}
		words = append(words, own...)
	}
	where := layout.span
	switch where.count = len(words) / 2; {
	case !where.table.writable():
		q.Rejectf("Modbus cannot write the table %v; use holding or coil", where.table)
	case layout.bit >= 0:
		q.Rejectf("%s is one bit of a register; write the whole register, with holding=%d", layout.Name, layout.address)
	case q.Has("name") && (layout.access == accessRead || where.count > layout.count):
		q.Rejectf(`%s takes one number, and none if it has access = "read"`, layout.Name)
	case where.count > where.table.maxWrite() || where.end() > addresses:
		q.Rejectf("one request cannot write %v", where)
	default:
		c.asked = append(c.asked, &question{q, layout, where, appendWrite(nil, where, words, c.plan.writeFunctions != "multiple")})
	}
}

func parseAsked(text string) (frame.Number, error) {
	if digits, isHex := strings.CutPrefix(strings.ToLower(text), "0x"); isHex {
		if n, err := strconv.ParseUint(digits, 16, 64); err == nil {
			return frame.Uint(n), nil
		}
	}
	return frame.ParseNumber(text)
}

func (c *client) nextQuestion(now frame.Time) (job, frame.Time) {
	c.asked = slices.DeleteFunc(c.asked, func(q *question) bool { return q.Done() || now > q.Deadline })
	if len(c.asked) == 0 {
		return nil, frame.Never
	}
	q := c.asked[0]
	if s := c.byID[q.where.unit]; s != nil && now < min(s.restUntil, s.missedAt.Add(c.plan.timeout)) {
		return nil, min(s.restUntil, s.missedAt.Add(c.plan.timeout))
	}
	c.asked = c.asked[1:]
	return q, now
}

func (c *client) failQuestions(cause error) {
	for _, q := range c.asked {
		q.Fail(cause)
	}
	c.asked = nil
}

func (q *question) request(pdu []byte, _ frame.Time) (span, []byte) {
	return q.where, append(pdu, q.pdu...)
}

func (q *question) finish(words []byte, err error, _ frame.Time) {
	if _, refused := errors.AsType[exception](err); refused {
		q.Fail(fmt.Errorf("unit %d answers with %w", q.where.unit, err))
		return
	} else if err != nil {
		q.Fail(fmt.Errorf("unit %d: %w", q.where.unit, err))
		return
	} else if len(words) == 0 {
		q.Answer(sdk.Field{Name: "written", Value: q.where.String()})
		return
	}
	var values, registers []any
	for at := 0; at < len(words); at += 2 {
		if registers = append(registers, fmt.Sprintf("0x%04X", be.Uint16(words[at:]))); at%(2*q.layout.count) == 0 {
			values = append(values, q.layout.decode(words[at:]))
		}
	}
	fields := []sdk.Field{{Name: "value", Value: values}}
	if len(values) == 1 {
		fields[0].Value = values[0]
	}
	if q.layout.Unit != "" {
		fields = append(fields, sdk.Field{Name: "unit", Value: q.layout.Unit})
	}
	if !q.where.table.bits() {
		fields = append(fields, sdk.Field{Name: "registers", Value: registers})
	}
	q.Answer(fields...)
}
