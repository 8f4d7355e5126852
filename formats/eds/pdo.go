package eds

import (
	"cmp"
	"fmt"
	"strings"
	"time"
	"unicode"

	"github.com/fieldgw/fieldgw/formats/dbc"
	"github.com/fieldgw/fieldgw/frame"
)

// PDO is a process data object as a message, named "RPDO1", "TPDO1" and so on. Each
// mapped object is a signal. The message's Err says why a PDO cannot be used.
type PDO struct {
	*dbc.Message
	// Receive says that the device takes it.
	Receive bool
	// Enabled says that it has an identifier, whatever is wrong with its mapping.
	Enabled bool
	// SyncEvery is 0 unless the device sends or applies it on SYNC.
	SyncEvery int
}

const (
	receiveParameters  = 0x1400
	transmitParameters = 0x1800
	// pdosEachWay is also the distance from a PDO's parameters to its mapping.
	pdosEachWay = 0x200
	// firstDataObject follows the data types, which a mapping names to leave a gap.
	firstDataObject = 0x1000
)

// PDOs returns the receive and then the transmit PDOs, as the objects' values now describe them.
func (f *File) PDOs() (all []PDO) {
	f.eachPDO(func(parameters uint16) { all = append(all, f.pdo(parameters)) })
	return all
}

func (f *File) eachPDO(visit func(parameters uint16)) {
	for _, first := range []uint16{receiveParameters, transmitParameters} {
		for index := first; index < first+pdosEachWay; index++ {
			if f.objects[Address{index, 1}] != nil || f.objects[Address{index + pdosEachWay, 0}] != nil {
				visit(index)
			}
		}
	}
}

// Number returns an object's value as an unsigned number, if the file gives one.
func (f *File) Number(a Address) (uint64, bool) {
	o := f.Object(a)
	if o == nil || o.Value == nil || o.Type.Size() == 0 {
		return 0, false
	}
	return numberIn(o.Value), true
}

func (f *File) pdo(parameters uint16) PDO {
	const disabled, extended, lastSynchronous, eventDriven = 1 << 31, 1 << 29, 240, 254
	p, number := PDO{Message: &dbc.Message{}, Receive: parameters < transmitParameters}, int(parameters%pdosEachWay)
	usualID := 0x180 + 0x100*number + f.Node
	if p.Name = fmt.Sprint("TPDO", number+1); p.Receive {
		p.Name, usualID = fmt.Sprint("RPDO", number+1), usualID+0x80
	}
	idObject := cmp.Or(f.objects[Address{parameters, 1}], &Object{line: 1})
	id, given := f.Number(Address{parameters, 1})
	if !given && number < 4 && idObject.fault == nil {
		id, given = uint64(usualID), true
	}
	if p.ID = uint32(id & frame.MaxExtendedID); id&extended != 0 {
		p.Flags = frame.Extended
	}
	switch {
	case idObject.fault != nil:
		p.Err = idObject.fault
	case !given, id&disabled != 0, p.ID == 0:
		p.Err = f.errorAt(idObject.line, "%s is switched off in the file; switch it on by writing its identifier to %v at start-up", p.Name, Address{parameters, 1})
	case p.ID > frame.MaxStandardID && p.Flags == 0:
		p.Err = f.errorAt(idObject.line, "the identifier 0x%X of %s has more than 11 bits, and bit 29 is not set", p.ID, p.Name)
	default:
		p.Enabled, p.Err = true, f.addSignals(p.Message, parameters+pdosEachWay)
	}
	if kind, ok := f.Number(Address{parameters, 2}); ok && kind <= lastSynchronous {
		p.SyncEvery = max(int(kind), 1)
	} else if !p.Receive && kind >= eventDriven {
		inhibit, _ := f.Number(Address{parameters, 3})
		timer, _ := f.Number(Address{parameters, 5})
		p.OnEvent, p.MinGap, p.Cycle = true, time.Duration(uint16(inhibit))*100*time.Microsecond, time.Duration(uint16(timer))*time.Millisecond
	}
	return p
}

// mapped reads an entry of a mapping: index(16) sub-index(8) bits(8).
func mapped(entry uint64) (Address, int) {
	return Address{uint16(entry >> 16), uint8(entry >> 8)}, int(uint8(entry))
}

func (f *File) addSignals(m *dbc.Message, mapping uint16) error {
	const mostEntries = 64 // above are the marks of a multiplexed PDO
	head := cmp.Or(f.objects[Address{mapping, 0}], &Object{line: 1})
	count, _ := f.Number(Address{mapping, 0})
	switch {
	case head.fault != nil:
		return head.fault
	case count == 0:
		return f.errorAt(head.line, "%s maps no object in the file; write its mapping to 0x%04X at start-up, or use the device's DCF", m.Name, mapping)
	case count > mostEntries:
		return f.errorAt(head.line, "%s is a multiplexed PDO, which has no fixed signals", m.Name)
	}
	var objects []*Object
	var signals []*dbc.Signal
	start := 0
	for sub := 1; sub <= int(count); sub++ {
		at := Address{mapping, uint8(sub)}
		entry, ok := f.Number(at)
		if o := f.objects[at]; o != nil && o.fault != nil {
			return o.fault
		} else if !ok {
			return f.errorAt(head.line, "%s maps %d objects, but %v has no value", m.Name, count, at)
		}
		address, bits := mapped(entry)
		if o := f.objects[address]; o != nil && address.Index >= firstDataObject && bits > 0 {
			objects, signals = append(objects, o), append(signals, signalOf(o, start, bits))
		}
		start += bits
	}
	if m.Length = (start + 7) / 8; m.Length > frame.MaxClassicPayload {
		return f.errorAt(head.line, "%s maps %d bits, and a frame holds 64", m.Name, start)
	}
	for i, name := range signalNames(objects) {
		for signals[i].Name = name; !m.Add(signals[i]); { // one object may be mapped twice
			signals[i].Name += "_"
		}
	}
	return nil
}

func signalOf(o *Object, start, bits int) *dbc.Signal {
	s := &dbc.Signal{Start: start, Length: bits, Scale: 1}
	if info := o.Type.info(); info.kind == kindSigned {
		s.Type = dbc.Signed
	} else if info.kind == kindFloat && bits == info.bits {
		s.Type = dbc.Float
	}
	return s
}

// signalNames returns each object's name. Where two have the same, the parent's name is
// put before it, and if that does not help, the address after it.
func signalNames(objects []*Object) []string {
	names := make([]string, len(objects))
	for _, nameOf := range []func(o *Object) string{
		func(o *Object) string { return o.Name },
		(*Object).FullName,
		func(o *Object) string { return fmt.Sprintf("%s_%04X_%d", o.Name, o.Index, o.Sub) },
	} {
		uses := map[string]int{"": 2}
		for _, name := range names {
			uses[name]++
		}
		for i, o := range objects {
			if uses[names[i]] > 1 {
				names[i] = identifier(nameOf(o))
			}
		}
	}
	return names
}

// identifier joins a name's words with underscores.
func identifier(name string) string {
	return strings.Join(strings.FieldsFunc(name, func(r rune) bool { return !unicode.In(r, unicode.Letter, unicode.Digit, unicode.Mark) }), "_")
}

func (p *parser) checkMappings() {
	p.eachPDO(func(parameters uint16) {
		count, _ := p.Number(Address{parameters + pdosEachWay, 0})
		for sub := uint64(1); sub <= min(count, 64); sub++ {
			at := Address{parameters + pdosEachWay, uint8(sub)}
			entry, _ := p.Number(at)
			if address, _ := mapped(entry); address.Index >= firstDataObject && p.objects[address] == nil {
				p.warn(p.objects[at].line, "%v maps the object %v, which the file does not describe; it has no signal", at, address)
			}
		}
	})
}
