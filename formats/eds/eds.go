// Package eds reads the files that describe a CANopen device (CiA 306): an EDS from its
// maker, or a DCF, which adds one node's settings.
package eds

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/fieldgw/fieldgw/internal/text/suggest"
)

const (
	// MaxSize is the largest file that is read, in bytes.
	MaxSize = 16 << 20
	// MaxObjects is the most that a file may describe, with each sub-index counted.
	MaxObjects = 100_000
	// MaxNode is the highest node number.
	MaxNode = 127
)

// Error is a fault at one line of a file.
type Error struct {
	File   string
	Line   int
	Reason string
}

func (e *Error) Error() string { return fmt.Sprintf("%s:%d: %s", e.File, e.Line, e.Reason) }

// Address is an object's place in a device's dictionary.
type Address struct {
	Index uint16
	Sub   uint8
}

// String returns "0x1017", or "0x1400:2" for a sub-index other than 0.
func (a Address) String() string {
	if a.Sub == 0 {
		return fmt.Sprintf("0x%04X", a.Index)
	}
	return fmt.Sprintf("0x%04X:%d", a.Index, a.Sub)
}

func (a Address) compare(b Address) int {
	return cmp.Or(cmp.Compare(a.Index, b.Index), cmp.Compare(a.Sub, b.Sub))
}

// Object is one value of the dictionary.
type Object struct {
	Address
	// Parent is the name of the array or record that it belongs to, or "".
	Name, Parent string
	Type         Type
	// Access is "ro", "wo", "rw", "rwr", "rww" or "const".
	Access string
	// Value is the DCF's value or else the default, as it is sent. It is nil if the file gives none.
	Value []byte

	line int
	// fault says why the file's value could not be read.
	fault error
}

// FullName returns the name, after that of the parent if there is one.
func (o *Object) FullName() string {
	if o.Parent == "" {
		return o.Name
	}
	return o.Parent + "." + o.Name
}

// File is one node's dictionary.
type File struct {
	Node int
	// Warnings name what was passed over or changed, up to 100 of them.
	Warnings []*Error

	name    string
	warned  int
	objects map[Address]*Object
}

// Warning gives the warnings on one line, or returns "".
func (f *File) Warning() string {
	switch f.warned {
	case 0:
		return ""
	case 1:
		return f.Warnings[0].Error()
	}
	return fmt.Sprintf("%v (and %d more warnings about this file)", f.Warnings[0], f.warned-1)
}

// Object returns the object at an address, or nil. f may be nil.
func (f *File) Object(a Address) *Object {
	if f == nil {
		return nil
	}
	return f.objects[a]
}

// Objects returns all objects, sorted by address.
func (f *File) Objects() []*Object {
	return slices.SortedFunc(maps.Values(f.objects), func(a, b *Object) int { return a.compare(b.Address) })
}

// Set gives an object another value, as a write to the device does.
func (f *File) Set(a Address, value []byte) {
	if o := f.objects[a]; o != nil {
		o.Value, o.fault = value, nil
	}
}

// Find reads "0x1017", "0x1400:2" or "1400sub2", or else finds the object of that name.
// f may be nil.
func (f *File) Find(text string) (Address, error) {
	text = strings.TrimSpace(text)
	if a, ok := parseAddress(text); ok {
		return a, nil
	}
	var found []Address
	var names []string
	if f != nil {
		for _, o := range f.Objects() {
			if names = append(names, o.FullName()); sameName(o.Name, text) || sameName(o.FullName(), text) {
				found = append(found, o.Address)
			}
		}
	}
	switch len(found) {
	case 0:
		hint := cmp.Or(suggest.Hint(text, names), `; write its index and any sub-index, as "0x1017" or "0x1400:2"`)
		return Address{}, fmt.Errorf("unknown object %.60q%s", text, hint)
	case 1:
		return found[0], nil
	}
	return Address{}, fmt.Errorf("%d objects are named %.60q, among them %v and %v; give the index", len(found), text, found[0], found[1])
}

func sameName(a, b string) bool { return strings.EqualFold(identifier(a), identifier(b)) }

// parseAddress takes the index as hexadecimal, as all of CANopen does. A sub-index is
// decimal after a colon, unless it has 0x or h; after "sub" it is as in a file.
func parseAddress(text string) (Address, bool) {
	text = strings.ToLower(text)
	index, sub, base := text, "0", 10
	if before, after, ok := strings.Cut(text, "sub"); ok {
		index, sub, base = before, after, 16
	} else if at := strings.IndexAny(text, ":."); at >= 0 {
		index, sub = text[:at], text[at+1:]
	}
	bare := func(number string) string {
		return strings.TrimSuffix(strings.TrimPrefix(strings.TrimSpace(number), "0x"), "h")
	}
	if bare(sub) != strings.TrimSpace(sub) {
		base = 16
	}
	i, indexErr := strconv.ParseUint(bare(index), 16, 16)
	s, subErr := strconv.ParseUint(bare(sub), base, 8)
	return Address{uint16(i), uint8(s)}, indexErr == nil && subErr == nil && (len(bare(index)) == 4 || strings.HasPrefix(index, "0x"))
}
