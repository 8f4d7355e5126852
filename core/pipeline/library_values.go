package pipeline

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/fieldgw/fieldgw/formats/dbc"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/text/suggest"
	"github.com/fieldgw/fieldgw/sdk"
)

// valueIndex is a Library's named values.
type valueIndex struct {
	valueSets map[string]*valueSet
	values    map[string]*namedValue // by full name
	truths    map[*dbc.Signal]bool   // the signals of those that are true or false
}

func newValueIndex() valueIndex {
	return valueIndex{map[string]*valueSet{}, map[string]*namedValue{}, map[*dbc.Signal]bool{}}
}

// valueSet is the named values of a port, or of a [message] that describes another gateway's.
type valueSet struct {
	name   string
	local  bool
	open   bool // it also takes values that it does not declare
	faulty bool // its table had errors, so a missing name is no news
	values map[string]*namedValue
}

// namedValue is a source like any message: one number, which its frames are converted to.
type namedValue struct {
	sdk.ValueInfo
	set     *valueSet
	message *Message
}

// AddPort enters a port's named values as a message of the port's name, and its layouts. It must be called
// before any step is read. Problems are reported on the port's table.
func (l *Library) AddPort(t *sdk.Table, setup *sdk.Setup) {
	info := &setup.Info
	if l.addLayouts(t, setup); info.Bus != frame.Values {
		return
	}
	if other := l.byName[t.Name()]; len(other) == 1 && slices.Contains(l.declared[other[0].key()], other[0]) || l.valueSets[t.Name()] != nil {
		t.Errorf("", "this port stands for a message of its name, and there is also a [message.%s]; rename one of them", t.Name())
	}
	set := &valueSet{name: t.Name(), local: true, open: info.AnyValue, faulty: setup.Failed()}
	if len(info.Values) > sdk.MaxValues {
		t.Errorf("", "the port has %d values; the limit is %d", len(info.Values), sdk.MaxValues)
		return
	}
	for _, declared := range info.Values {
		if err := l.addValue(set, declared, []string{set.name}); err != nil && !set.faulty {
			t.Errorf("driver", "%v", err)
		}
	}
	l.addValueSet(set)
}

// readValueSet reads a [message.NAME] with bus = "values".
func (l *Library) readValueSet(t *sdk.Table, ports []string) {
	set := &valueSet{name: t.Name()}
	signals := t.Table("signal")
	for _, name := range signals.Keys() { // not Named, as a value's name may be any text
		table := signals.Table(name)
		kind := table.Enum("type", "float", "bool", "signed", "unsigned", "float")
		types := map[string]sdk.ValueType{"bool": sdk.BoolValue, "signed": sdk.IntValue, "unsigned": sdk.UintValue, "float": sdk.FloatValue}
		if err := l.addValue(set, sdk.ValueInfo{Name: name, Type: types[kind], Unit: table.String("unit", ""), Direction: sdk.InOut}, ports); err != nil {
			table.Errorf("", "%v", err)
		}
	}
	set.open, set.faulty = len(set.values) == 0, t.Failed()
	l.addValueSet(set)
}

func (l *Library) addValueSet(set *valueSet) {
	l.valueSets[set.name] = set
	l.byName[set.name] = []*Message{{Message: &dbc.Message{Name: set.name}, Frame: frame.Frame{Bus: frame.Values, Flags: frame.State}, set: set}}
}

func (l *Library) addValue(set *valueSet, info sdk.ValueInfo, ports []string) error {
	switch {
	case info.Name == "" || len(info.Name) > frame.MaxValueText || len(info.Unit) > frame.MaxValueText:
		return fmt.Errorf("the name and the unit of the value %.80q must have at most %d bytes, and the name at least one", info.Name, frame.MaxValueText)
	case set.values[info.Name] != nil:
		return fmt.Errorf("two values are named %.80q", info.Name)
	case !slices.Contains([]sdk.Direction{sdk.In, sdk.Out, sdk.InOut, sdk.Either}, info.Direction):
		return fmt.Errorf("the driver gives the value %.80q the direction %.20q; it must be in, out, both or either", info.Name, info.Direction)
	}
	name := frame.ValueName{Message: set.name, Name: info.Name}
	v := &namedValue{ValueInfo: info, set: set}
	v.message = &Message{Message: &dbc.Message{Name: name.String(), Length: 8}, Ports: ports, value: v}
	v.message.Frame.SetValue(&name, frame.Value{Quality: frame.Good})
	number := &dbc.Signal{Name: info.Name, Length: 64, Type: dbc.Float, Scale: 1, Unit: info.Unit}
	switch info.Type {
	case sdk.BoolValue:
		l.truths[number] = true
	case sdk.IntValue:
		number.Type = dbc.Signed
	case sdk.UintValue:
		number.Type = dbc.Unsigned
	}
	v.message.Add(number)
	if set.values == nil {
		set.values = map[string]*namedValue{}
	}
	set.values[info.Name], l.values[name.String()] = v, v
	return nil
}

// valueNamed looks up "PORT.NAME". isValue is false if the name is not that of a port with
// values, and v is nil without an error if the cause has been reported already.
func (l *Library) valueNamed(reference string) (v *namedValue, isValue bool, err error) {
	if l == nil {
		return nil, false, nil
	}
	if v = l.values[reference]; v != nil && v.Direction == sdk.Out {
		return nil, true, fmt.Errorf("%s goes out by port %s and never comes in, so it cannot be a source", reference, v.set.name)
	} else if v != nil {
		return v, true, nil
	}
	for _, set := range l.valueSets {
		if reference == set.name {
			return nil, true, fmt.Errorf(`each value of %s has its own time; name one, as in "%[1]s.NAME"`, set.name)
		}
		// A DBC table may have the port's name too, and is then followed by a message and a signal.
		name, ok := strings.CutPrefix(reference, set.name+".")
		if ok && l.byName[reference] == nil && (!strings.Contains(name, ".") || !l.namesSignal(reference)) {
			return nil, true, set.unknown(name, sdk.Out)
		}
	}
	return nil, false, nil
}

func (l *Library) isValue(reference string) bool {
	_, isValue, _ := l.valueNamed(reference)
	return isValue
}

// unknown suggests a name among those that do not only go the wrong way.
func (s *valueSet) unknown(name string, wrong sdk.Direction) error {
	if s.faulty {
		return nil
	}
	names := slices.DeleteFunc(slices.Sorted(maps.Keys(s.values)), func(name string) bool { return s.values[name].Direction == wrong })
	return fmt.Errorf("unknown value %.80q in %s%s", name, s.name, cmp.Or(suggest.Hint(name, names), "; declare it there"))
}

// takes reports whether a value has a place at the port.
func (s *valueSet) takes(name frame.ValueName) bool {
	v := s.values[name.String()]
	if own := s.values[name.Name]; own != nil && name.Message == s.name {
		v = own
	}
	return s.open || s.faulty || v != nil && v.Direction != sdk.In
}

// SignalNames returns the named values, and then the signals of all messages.
func (l *Library) SignalNames() []frame.ValueName {
	names := l.namedValues()
	for _, m := range slices.Concat(l.Messages, l.images) {
		for _, s := range m.Signals {
			names = append(names, frame.ValueName{Message: m.Name, Name: s.Name, Unit: s.Unit})
		}
	}
	return names
}

// namedValues returns the values that ports and [message] tables declare, sorted by name.
func (l *Library) namedValues() (names []frame.ValueName) {
	for _, key := range slices.Sorted(maps.Keys(l.values)) {
		v := l.values[key]
		names = append(names, frame.ValueName{Message: v.set.name, Name: v.Name, Unit: v.Unit})
	}
	return names
}
