package match

import (
	"bytes"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/text/typed"
	"github.com/fieldgw/fieldgw/sdk"
)

// Read reads a table of conditions, or an array of them, for frames of a bus;
// frame.AnyBus if they may be of several. It returns nil if the key is missing.
func Read(t *sdk.Table, key string, bus frame.Bus) *Match { return readMatch(t, key, bus, false) }

func readMatch(t *sdk.Table, key string, bus frame.Bus, grouped bool) *Match {
	if !t.Has(key) {
		return nil
	}
	m := &Match{}
	for _, table := range t.Tables(key) {
		c := readCondition(table, bus, grouped)
		m.Conditions, m.usesGroups = append(m.Conditions, c), m.usesGroups || c.grouped || c.Except.UsesGroups()
	}
	if len(m.Conditions) > shortList {
		m.index = NewIndex([]*Match{m})
	}
	return m
}

// ReadBus reads the name of a bus, or returns fallback.
func ReadBus(t *sdk.Table, key string, fallback frame.Bus) frame.Bus {
	bus, err := frame.ParseBus(t.String(key, fallback.String()))
	if err != nil {
		t.Errorf(key, "%v", err)
		return fallback
	}
	return bus
}

func readCondition(t *sdk.Table, bus frame.Bus, grouped bool) *Condition {
	c := &Condition{Bus: ReadBus(t, "bus", frame.AnyBus), grouped: grouped}
	if bus == frame.AnyBus {
		bus = c.Bus
	} else if c.Bus != frame.AnyBus && c.Bus != bus {
		t.Errorf("bus", "only %v frames come this way, so %v never matches", bus, c.Bus)
	}
	limits := bus.Limits()
	if format := t.Enum("format", "", "standard", "extended"); format != "" {
		c.require(frame.Extended, format == "extended")
		if format == "standard" {
			limits.ID = frame.MaxStandardID
		}
	}
	for _, option := range []struct {
		key  string
		flag frame.Flags
	}{{"fd", frame.FD}, {"remote", frame.Remote}, {"state", frame.State}} {
		if t.Has(option.key) {
			c.require(option.flag, t.Bool(option.key, false))
		}
	}
	if c.FlagMask&^frame.State != 0 {
		if bus != frame.AnyBus && bus != frame.CAN {
			t.Errorf("", "format, fd and remote exist only on CAN, and these frames are %v", bus)
		}
		c.Bus = frame.CAN
	}
	if bus == frame.CAN {
		limits.Address = math.MaxUint8 // a J1939 or CANopen node, on a bridge with addressing
	}
	c.ID = ReadSet(t, "id", limits.ID)
	if c.grouped = c.grouped || t.Has("pgn"); c.grouped {
		c.readGroup(t, bus)
	} else {
		c.readAddresses(t, limits.Address)
	}
	c.Length = readSet(t, "length", uint32(limits.Payload), parseLength)
	c.readData(t, limits.Payload)
	c.Except = readMatch(t, "except", bus, c.grouped)
	if conflict := c.conflict(); conflict != "" && !t.Failed() {
		t.Errorf("", "no frame can match, as %s", conflict)
	}
	return c
}

func (c *Condition) readAddresses(t *sdk.Table, high uint32) {
	if c.Src = ReadSet(t, "src", high); c.Src != nil {
		c.require(frame.HasSrc, true)
	}
	if c.Dst = ReadSet(t, "dst", high); c.Dst != nil {
		c.require(frame.HasDst, true)
	}
}

// conflict says why the condition's keys cannot all hold, or returns "".
func (c *Condition) conflict() string {
	shortest, longest := c.Length.Bounds()
	needed, remote := uint32(c.DataAt+len(c.Data)), c.Flags&frame.Remote != 0
	switch classic := remote || (c.FlagMask&^c.Flags)&frame.FD != 0; {
	case remote && c.Flags&frame.FD != 0:
		return "CAN FD has no remote frames"
	case remote && len(c.Data) > 0:
		return "a remote frame has no data"
	case classic && max(shortest, needed) > frame.MaxClassicPayload:
		return "a classic CAN frame holds at most 8 bytes"
	case needed > longest:
		return fmt.Sprintf("data ends at byte %d and length allows at most %d", needed, longest)
	case c.Except.HasEmptyTable():
		return "an empty table in except stands for every frame"
	}
	return ""
}

// HasEmptyTable reports whether one of the match's conditions asks for nothing.
func (m *Match) HasEmptyTable() bool {
	return m != nil && slices.ContainsFunc(m.Conditions, func(c *Condition) bool {
		return c.Bus == frame.AnyBus && c.FlagMask == 0 && c.ID == nil && c.Length == nil && len(c.Data) == 0 && c.Except == nil &&
			c.sender == nil && c.receiver == nil
	})
}

func (c *Condition) require(flag frame.Flags, set bool) {
	if c.FlagMask |= flag; set {
		c.Flags |= flag
	}
}

func (c *Condition) readData(t *sdk.Table, longest int) {
	c.Data, c.DataMask, c.DataAt = t.Bytes("data"), t.Bytes("data_mask"), t.Int("data_at", 0, 0, longest-1)
	if !t.Has("data_mask") {
		c.DataMask = bytes.Repeat([]byte{0xFF}, len(c.Data))
	}
	switch {
	case !t.Has("data") && (t.Has("data_mask") || t.Has("data_at")):
		t.Require("data")
	case t.Failed():
	case len(c.DataMask) != len(c.Data):
		t.Errorf("data_mask", "it has %d bytes and data has %d; they must be equally long", len(c.DataMask), len(c.Data))
	case c.DataAt+len(c.Data) > longest:
		t.Errorf("data", "it ends at byte %d, and these frames hold at most %d", c.DataAt+len(c.Data), longest)
	default:
		for i := range c.Data {
			c.Data[i] &= c.DataMask[i]
		}
		return
	}
	c.Data = nil
}

// ReadSet reads identifiers or addresses up to high: one or an array of 0x123,
// "0x200-0x2FF" and "0x400/0x700". It returns nil if the key is missing.
func ReadSet(t *sdk.Table, key string, high uint32) *Set { return readSet(t, key, high, sdk.ParseID) }

type numberParser func(text string, high uint32) (uint32, error)

func readSet(t *sdk.Table, key string, high uint32, parse numberParser) *Set {
	if !t.Has(key) {
		return nil
	}
	terms := sdk.Each(t, key, func(list *sdk.Table, key string) Term {
		text, isText := list.Value(key).(string)
		if !isText {
			n := list.ID(key, 0, high)
			return Term{n, n, math.MaxUint32}
		}
		term, err := parseTerm(text, high, parse)
		if _, notDecimal := parse("1", high); err != nil && notDecimal != nil { // lengths are decimal
			err = adviseOn(text, err)
		}
		if err != nil {
			list.Errorf(key, "%v", err)
		}
		return term
	})
	if len(terms) == 0 {
		t.Errorf(key, "an empty list matches nothing; leave the key out to match everything")
	}
	return newSet(terms)
}

// adviseOn replaces an error about a part of a range or filter by how to write the whole.
func adviseOn(text string, err error) error {
	if advice := typed.Identifiers(text); advice != "" && advice != fmt.Sprintf("write %q", text) {
		return fmt.Errorf("found %.60q; %s", text, advice)
	}
	return err
}

func parseTerm(text string, high uint32, parse numberParser) (Term, error) {
	cut := strings.IndexAny(text, "-/")
	if cut < 0 {
		n, err := parse(text, high)
		return Term{n, n, math.MaxUint32}, err
	}
	first, err := parse(text[:cut], high)
	if err != nil {
		return Term{}, err
	}
	if text[cut] == '/' {
		mask, err := parse(text[cut+1:], math.MaxUint32)
		return Term{first & mask, first & mask, mask}, err
	}
	last, err := parse(text[cut+1:], high)
	if err == nil && last < first {
		return Term{}, fmt.Errorf("the range %.60q runs backwards; write the smaller number first", text)
	}
	return Term{first, last, math.MaxUint32}, err
}

// parseLength takes plain digits as decimal, as nobody counts bytes in hexadecimal.
func parseLength(text string, high uint32) (uint32, error) {
	n, err := strconv.ParseUint(strings.TrimSpace(text), 10, 32)
	if err != nil || n > uint64(high) {
		return 0, fmt.Errorf(`%.60q is not a length from 0 to %d; write 8, or a range as "1-4"`, text, high)
	}
	return uint32(n), nil
}
