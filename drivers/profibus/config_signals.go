package profibus

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/dp"
	"github.com/fieldgw/fieldgw/internal/text/suggest"
	"github.com/fieldgw/fieldgw/sdk"
)

// The two directions, as keys and as sdk.Layout names them. Inputs go to the master.
const (
	inputs  = "inputs"
	outputs = "outputs"
)

// contents is what a module or a record holds. Its signals count their bytes from its own start.
type contents struct {
	sizes           dp.Sizes
	inputs, outputs []sdk.Signal
}

func (c *contents) in(direction string) ([]sdk.Signal, int) {
	if direction == inputs {
		return c.inputs, c.sizes.Inputs
	}
	return c.outputs, c.sizes.Outputs
}

type module struct {
	dp.Place
	contents
	cfg []byte
}

// recordConfig is one table [port.X.slave.NAME.record.NAME].
type recordConfig struct {
	dp.Record
	contents
	name string
	id   uint32
}

var (
	signalTypes = map[string]sdk.Signal{
		"bit": {Bits: 1}, "u8": {Bits: 8}, "u16": {Bits: 16}, "u32": {Bits: 32}, "f32": {Bits: 32, Type: "float"},
		"i8": {Bits: 8, Type: "signed"}, "i16": {Bits: 16, Type: "signed"}, "i32": {Bits: 32, Type: "signed"},
	}
	signalName = regexp.MustCompile(`^[\pL_][\pL\pN_]*$`)
)

func readContents(t *sdk.Table, limit int) (c contents) {
	c.inputs, c.sizes.Inputs = readSignals(t, inputs, limit)
	c.outputs, c.sizes.Outputs = readSignals(t, outputs, limit)
	return c
}

// readSignals reads a number of bytes, or signals such as ["speed:i16", "ready:bit"], which follow
// each other. Bits fill a byte from its lowest. The name _ leaves a gap.
func readSignals(t *sdk.Table, key string, limit int) (signals []sdk.Signal, size int) {
	switch t.Value(key).(type) {
	case []any, string:
	default:
		return nil, t.Int(key, 0, 0, limit)
	}
	list, keys := t.List(key)
	bit := 0
	for _, element := range keys {
		text := list.String(element, "_:bit")
		name, typeName, _ := strings.Cut(strings.ReplaceAll(text, " ", ""), ":")
		signal, known := signalTypes[typeName]
		if !known || !signalName.MatchString(name) {
			list.Errorf(element, `%.60q is no signal; write a name of letters, digits and _, a colon and a type, as "speed:i16"%s`,
				text, suggest.Hint(typeName, []string{"bit", "u8", "i8", "u16", "i16", "u32", "i32", "f32"}))
			continue
		}
		if signal.Bits > 1 {
			bit = (bit + 7) &^ 7
		}
		if signal.Name, signal.At, signal.Bit = name, bit/8, bit%8; name != "_" {
			signals = append(signals, signal)
		}
		bit += signal.Bits
	}
	if size = (bit + 7) / 8; size > limit {
		t.Errorf(key, "these signals take %d bytes, and there is room for %d", size, limit)
	}
	return signals, min(size, limit)
}

// readNames reads the signals of a module whose size a GSD file gives.
func (m *module) readNames(t *sdk.Table) {
	m.inputs, _ = readSignals(t, inputs, m.sizes.Inputs)
	m.outputs, _ = readSignals(t, outputs, m.sizes.Outputs)
}

// readOwnModules reads modules that no GSD file defines.
func (s *slaveConfig) readOwnModules() {
	list, keys := s.table.List("modules")
	for i, key := range keys {
		if _, named := list.Value(key).(string); named {
			list.Errorf(key, `%s; or write the module out, as { name = "drive", inputs = ["speed:i16"] }`, needsGSD)
			continue
		}
		t := list.Table(key)
		t.Require("name")
		m := &module{Place: dp.Place{Slot: 1 + i, Name: t.String("name", "")}, contents: readContents(t, dp.MaxModule)}
		if m.sizes == (dp.Sizes{}) && !t.Failed() {
			t.Errorf("", "the module has no data; give it inputs (to the master), outputs (from it) or both")
		}
		m.cfg, s.modules = m.sizes.Module(), append(s.modules, m)
	}
	s.setModules()
}

func (s *slaveConfig) setModules() {
	var cfg []byte
	for _, m := range s.modules {
		cfg = append(cfg, m.cfg...)
	}
	if s.setConfig("modules", cfg); !s.table.Failed() {
		s.refuseTwins(s.table, "modules", s.imageSignals(inputs), s.imageSignals(outputs))
	}
}

func (s *slaveConfig) refuseTwins(t *sdk.Table, key string, lists ...[]sdk.Signal) {
	for _, signals := range lists {
		seen := map[string]bool{}
		for _, signal := range signals {
			if seen[signal.Name] {
				t.Errorf(key, "two signals are named %s; give one another name", signal.Name)
			}
			seen[signal.Name] = true
		}
	}
}

func (s *slaveConfig) readRecords() {
	const most = 0xFF - firstRecord + 1
	for i, t := range s.table.Named("record") {
		t.Require("index")
		r := &recordConfig{name: t.Name(), id: uint32(firstRecord+i)<<8 | uint32(s.address), contents: readContents(t, dp.MaxRecord),
			Record: dp.Record{Slot: byte(t.Int("slot", 0, 0, 254)), Index: byte(t.Int("index", 0, 0, dp.CallIndex-1))}}
		switch s.refuseTwins(t, "", r.inputs, r.outputs); {
		case t.Failed():
		case i == most:
			t.Errorf("", "a slave can have at most %d records", most)
		case r.sizes == dp.Sizes{}:
			t.Errorf("", "the record has no data; give it inputs (which the master reads), outputs (which it writes) or both")
		case slices.ContainsFunc(s.records, func(other *recordConfig) bool { return other.Record == r.Record }):
			t.Errorf("index", "another record has slot %d and index %d too", r.Slot, r.Index)
		default:
			s.records = append(s.records, r)
		}
	}
}

// signals returns the module's signals. Where the config names none, each of its words or bytes is one.
func (m *module) signals(direction string) []sdk.Signal {
	if named, _ := m.in(direction); len(named) > 0 {
		return slices.Clone(named)
	}
	var units []sdk.Signal
	for rest, at := m.cfg, 0; len(rest) > 0; {
		var id dp.Identifier
		id, rest, _ = dp.NextIdentifier(rest) // nothing is left after a fault
		area, step := id.Inputs, 1
		if direction == outputs {
			area = id.Outputs
		}
		if area.Words {
			step = 2
		}
		for end := at + area.Size; at < end; at += step {
			units = append(units, sdk.Signal{Name: fmt.Sprintf("slot%d_%d", m.Slot, len(units)), At: at, Bits: 8 * step})
		}
	}
	if len(units) == 1 {
		units[0].Name = fmt.Sprintf("slot%d", m.Slot)
	}
	return units
}

func (m *module) part() string { return fmt.Sprintf("slot %d (%s)", m.Slot, m.Name) }

func (s *slaveConfig) imageSignals(direction string) (all []sdk.Signal) {
	offset := 0
	for _, m := range s.modules {
		for _, signal := range m.signals(direction) {
			signal.At, signal.Part = offset+signal.At, m.part()
			all = append(all, signal)
		}
		_, size := m.in(direction)
		offset += size
	}
	return all
}

// layouts describes every state of the slave.
func (s *slaveConfig) layouts() (all []sdk.Layout) {
	add := func(name string, id uint32, c *contents) {
		for _, direction := range []string{inputs, outputs} {
			if signals, size := c.in(direction); size > 0 {
				all = append(all, sdk.Layout{Name: name + "." + direction, ID: id, Size: size, Direction: direction, Signals: signals})
			}
		}
	}
	add(s.name(), uint32(s.address), &contents{s.sizes, s.imageSignals(inputs), s.imageSignals(outputs)})
	for _, r := range s.records {
		placed := contents{r.sizes, slices.Clone(r.inputs), slices.Clone(r.outputs)}
		for _, signals := range [][]sdk.Signal{placed.inputs, placed.outputs} {
			for i := range signals {
				signals[i].Part = fmt.Sprintf("record in slot %d, index %d", r.Slot, r.Index)
			}
		}
		add(s.name()+"."+r.name, r.id, &placed)
	}
	if s.diagnosis {
		all = append(all, s.diagnosisLayout())
	}
	return all
}
