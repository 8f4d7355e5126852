package eds

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/fieldgw/fieldgw/formats/text"
	"github.com/fieldgw/fieldgw/internal/filekind"
)

// Load reads and parses a file.
func Load(path string, node int) (*File, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	raw, err := io.ReadAll(io.LimitReader(file, MaxSize+1))
	if err != nil {
		return nil, err
	}
	return Parse(path, raw, node)
}

type parser struct {
	*File
	sections map[string]*section
	order    []*section
	// moved are the objects whose default depends on the node, and whose DCF value does not.
	moved []movedValue
}

type movedValue struct {
	*Object
	// node is that for which the default gives this value.
	node int
}

// Parse reads a file in any encoding that text.Decode knows, for a node from 1 to MaxNode.
// Node 0 stands for the one that a DCF names. The name is used in errors.
func Parse(name string, raw []byte, node int) (*File, error) {
	if len(raw) > MaxSize {
		return nil, fmt.Errorf("%s is larger than the limit of %d MiB for an EDS or DCF file", name, MaxSize>>20)
	}
	p := parser{File: &File{name: name, objects: map[Address]*Object{}}, sections: map[string]*section{}}
	tooMany := fmt.Errorf("%s describes more than the limit of %d objects", name, MaxObjects)
	if !p.split(text.Decode(raw)) {
		return nil, tooMany
	}
	// CiA 306 spells the section with one m, and some tools correct that.
	stated, _ := cmp.Or(p.sections["devicecomissioning"], p.sections["devicecommissioning"]).get("nodeid").number()
	if stated > MaxNode {
		stated = 0
	}
	p.Node = cmp.Or(node, int(stated))
	for _, s := range p.order {
		if p.readSection(s); len(p.objects) > MaxObjects {
			return nil, tooMany
		}
	}
	switch {
	case len(p.objects) == 0:
		return nil, fmt.Errorf("%s: %w", name, cmp.Or(filekind.Mismatch(raw, filekind.EDS), p.whyEmpty()))
	case p.Node < 1 || p.Node > MaxNode:
		return nil, fmt.Errorf("%s does not say which node the device is; give its node number, from 1 to %d", name, MaxNode)
	}
	p.followNode(int(stated))
	p.checkLists()
	p.checkMappings()
	slices.SortStableFunc(p.Warnings, func(a, b *Error) int { return cmp.Compare(a.Line, b.Line) })
	return p.File, nil
}

func (p *parser) whyEmpty() error {
	if p.sections["device"] != nil && p.sections["file"] != nil {
		return fmt.Errorf("this is the EDS of a DeviceNet or EtherNet/IP device; ask the maker for the CANopen one")
	}
	return fmt.Errorf("it describes no object, such as [1000]; is this an EDS or DCF file?")
}

func (p *parser) warn(line int, format string, args ...any) {
	const maxWarnings = 100
	if p.warned++; p.warned <= maxWarnings {
		p.Warnings = append(p.Warnings, p.errorAt(line, format, args...))
	}
}

func (f *File) errorAt(line int, format string, args ...any) *Error {
	return &Error{f.name, line, fmt.Sprintf(format, args...)}
}

// The kinds of object that have sub-indexes.
const (
	structureType = 6
	arrayType     = 8
	recordType    = 9
)

func (p *parser) readSection(s *section) {
	index, err := strconv.ParseUint(s.name[:min(len(s.name), 4)], 16, 16)
	if len(s.name) < 4 || err != nil {
		return
	}
	digits, isSub := strings.CutPrefix(s.name[4:], "sub")
	sub, err := strconv.ParseUint(digits, 16, 8)
	objectType, _ := s.get("objecttype").number()
	switch compact, _ := s.get("compactsubobj").number(); {
	case isSub && err != nil:
		p.warn(s.line, "a sub-index is 0 to FF; the section is left out")
	case isSub:
		p.add(s, Address{uint16(index), uint8(sub)}, nameIn(s), nameIn(p.sections[s.name[:4]]), s.get("parametervalue"))
	case len(s.name) > 4:
	case compact > 0:
		p.addCompact(s, uint16(index), min(compact, 0xFE))
	case objectType != structureType && objectType != arrayType && objectType != recordType && p.sections[s.name+"sub0"] == nil:
		p.add(s, Address{Index: uint16(index)}, nameIn(s), "", s.get("parametervalue"))
	}
}

// nameIn prefers the name that a DCF's author gave.
func nameIn(s *section) string {
	return cmp.Or(s.get("denotation").words(), s.get("parametername").words())
}

// addCompact enters an array whose elements share one section.
func (p *parser) addCompact(s *section, index uint16, count uint64) {
	const unsigned8 = 5
	parent := nameIn(s)
	p.objects[Address{Index: index}] = &Object{Address: Address{Index: index}, Name: "NrOfObjects", Parent: parent,
		Type: unsigned8, Access: "ro", Value: []byte{byte(count)}, line: s.line}
	names, denotations, values := p.sections[s.name+"name"], p.sections[s.name+"denotation"], p.sections[s.name+"value"]
	for sub := uint64(1); sub <= count; sub++ {
		key := strconv.FormatUint(sub, 10)
		name := cmp.Or(denotations.get(key).words(), names.get(key).words(), parent+key)
		p.add(s, Address{index, uint8(sub)}, name, parent, values.get(key))
	}
}

func (p *parser) add(s *section, a Address, name, parent string, configured entry) {
	const longestName = 241 // CiA 306's limit, which also bounds what a compact array copies
	o := &Object{Address: a, Name: cut(name, longestName), Parent: cut(parent, longestName), Type: p.typeOf(s),
		Access: strings.ToLower(s.get("accesstype").plain()), line: s.line}
	p.objects[a] = o
	usual := s.get("defaultvalue")
	given := usual
	if configured.plain() != "" {
		given = configured
	}
	if given.plain() == "" {
		return
	}
	var err error
	if o.Value, err = p.value(o.Type, given, p.Node); err != nil {
		o.fault = p.errorAt(given.line, "the value of %v: %v", a, err)
		if o.Type.Size() > 0 {
			p.warn(given.line, "the value of %v is left out: %v", a, err)
		}
	} else if isRelative(usual) && !isRelative(given) && o.Type.Size() > 0 {
		base, _ := p.value(o.Type, usual, 0)
		const identifierBits = 0x7FF
		p.moved = append(p.moved, movedValue{o, int((numberIn(o.Value) - numberIn(base)) & identifierBits)})
	}
}

func cut(name string, length int) string {
	return strings.ToValidUTF8(name[:min(len(name), length)], "")
}

func (p *parser) typeOf(s *section) Type {
	const domainType = 2
	given := s.get("datatype")
	number, ok := given.number()
	if objectType, _ := s.get("objecttype").number(); !ok && objectType != domainType {
		p.warn(cmp.Or(given.line, s.line), "[%s] has no DataType that can be read; its value counts as bytes", strings.ToUpper(s.name))
	}
	// Some editors declare a type of their own for a range, and give the real one in its first sub-index.
	if number >= uint64(len(types)) {
		own := cmp.Or(p.sections[fmt.Sprintf("%xsub1", number)], p.sections[fmt.Sprintf("%04xsub1", number)])
		number, ok = own.get("defaultvalue").number()
	}
	if !ok || number == 0 || number >= uint64(len(types)) {
		return Bytes
	}
	return Type(number)
}

const nodeVariable = "$NODEID"

func isRelative(e entry) bool { return strings.Contains(strings.ToUpper(e.plain()), nodeVariable) }

func (p *parser) value(t Type, e entry, node int) ([]byte, error) {
	if len(e.text) > longestValue {
		return nil, fmt.Errorf("it is longer than %d characters", longestValue)
	}
	switch kind := t.info().kind; {
	case kind == kindText:
		return t.encode(e.words(), true)
	case kind != kindUnsigned && kind != kindSigned || !isRelative(e):
		return t.encode(e.plain(), true)
	}
	var sum uint64
	for term := range strings.SplitSeq(strings.ToUpper(strings.Join(strings.Fields(e.plain()), "")), "+") {
		n, _, err := parseWhole(term, true)
		if term == nodeVariable {
			n = uint64(node)
		} else if err != nil || n > 1<<32 {
			return nil, fmt.Errorf("%.40q is not a sum such as $NODEID+0x180", e.plain())
		}
		sum += n
	}
	return t.encode(fmt.Sprintf("0x%X", sum), true)
}

// followNode serves a file that was saved for another node: its identifiers are plain
// numbers, and would be that node's. Without a stated node, two such values must agree.
func (p *parser) followNode(saved int) {
	var votes [MaxNode + 1]int
	for _, m := range p.moved {
		if m.node >= 1 && m.node <= MaxNode {
			votes[m.node]++
		}
	}
	if most := slices.Max(votes[:]); saved == 0 && most >= 2 && 2*most > len(p.moved) {
		saved = slices.Index(votes[:], most)
	}
	if saved == 0 || saved == p.Node {
		return
	}
	line := 1
	for _, m := range slices.Backward(p.moved) {
		if m.node == saved {
			m.Value, line = m.Type.bytesOf(numberIn(m.Value)-uint64(saved)+uint64(p.Node)), m.line
		}
	}
	p.warn(line, "the file was saved for node %d; the %d identifiers that depend on the node are taken as those of node %d", saved, votes[saved], p.Node)
}

// checkLists finds a file that was cut short.
func (p *parser) checkLists() {
	for _, name := range []string{"mandatoryobjects", "optionalobjects", "manufacturerobjects"} {
		list := p.sections[name]
		for n := 1; list.get(strconv.Itoa(n)).line != 0; n++ {
			listed := list.get(strconv.Itoa(n))
			if index, ok := listed.number(); ok && p.sections[fmt.Sprintf("%04x", index)] == nil {
				p.warn(listed.line, "the object 0x%04X is listed, but not described; is the file complete?", index)
			}
		}
	}
}
