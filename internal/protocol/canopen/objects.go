package canopen

import (
	"cmp"
	"fmt"

	"github.com/fieldgw/fieldgw/formats/eds"
)

const (
	u8   eds.Type = 0x05
	u16  eds.Type = 0x06
	u32  eds.Type = 0x07
	text eds.Type = 0x09
)

type standard struct {
	name string
	kind eds.Type
}

// The objects that the gateway itself looks at.
var (
	syncID        = eds.Address{Index: 0x1005}
	emergencyID   = eds.Address{Index: 0x1014}
	HeartbeatTime = eds.Address{Index: 0x1017}
)

var standardObjects = map[eds.Address]standard{
	deviceType: {"Device type", u32}, {Index: 0x1001}: {"Error register", u8}, syncID: {"COB-ID SYNC", u32},
	{Index: 0x1006}: {"Communication cycle period", u32}, {Index: 0x1008}: {"Device name", text},
	{Index: 0x1009}: {"Hardware version", text}, {Index: 0x100A}: {"Software version", text}, {Index: 0x100C}: {"Guard time", u16},
	{Index: 0x100D}: {"Life time factor", u8}, {Index: 0x1010, Sub: 1}: {"Store all parameters", u32},
	{Index: 0x1011, Sub: 1}: {"Restore all default parameters", u32}, emergencyID: {"COB-ID EMCY", u32},
	{Index: 0x1016, Sub: 1}: {"Consumer heartbeat time", u32}, HeartbeatTime: {"Producer heartbeat time", u16},
	{Index: 0x1018, Sub: 1}: {"Vendor-ID", u32}, {Index: 0x1018, Sub: 2}: {"Product code", u32},
	{Index: 0x1018, Sub: 3}: {"Revision number", u32}, {Index: 0x1018, Sub: 4}: {"Serial number", u32},
}

// Lookup returns what a node's file says of an object, or else what CiA 301 says of it,
// or nil. The file may be nil.
func Lookup(file *eds.File, a eds.Address) *eds.Object {
	return cmp.Or(file.Object(a), standardObject(a))
}

// ValueFor returns the bytes to write to an object. A type that is named overrides all
// that is known of the object.
func ValueFor(file *eds.File, a eds.Address, typeName, value string) ([]byte, error) {
	o := Lookup(file, a)
	switch {
	case typeName != "":
		t, err := eds.ParseType(typeName)
		if err != nil {
			return nil, err
		}
		o = &eds.Object{Type: t}
	case o == nil:
		return nil, fmt.Errorf("no file says how many bytes %v has; give its type, such as u8, u16, i32, f32 or text", a)
	case o.Access == "ro" || o.Access == "const":
		return nil, fmt.Errorf("the file says that %v (%s) can only be read; if the file is wrong, give the type, %v", a, o.FullName(), o.Type)
	}
	data, err := o.Type.Encode(value)
	if err == nil && len(data) > MaxValue {
		err = fmt.Errorf("it is longer than the limit of %d bytes", MaxValue)
	}
	if err != nil {
		return nil, fmt.Errorf("the value for %v: %w", a, err)
	}
	return data, nil
}

func standardObject(a eds.Address) *eds.Object {
	if s, ok := standardObjects[a]; ok {
		return &eds.Object{Address: a, Name: s.name, Type: s.kind}
	}
	return nil
}

// TypeOf returns an object's type. For an unknown one it guesses from the length of its value.
func TypeOf(o *eds.Object, value []byte) eds.Type {
	if o != nil {
		return o.Type
	}
	if guess, ok := map[int]eds.Type{1: u8, 2: u16, 4: u32}[len(value)]; ok {
		return guess
	}
	return eds.Bytes
}

// Trim cuts a value of four bytes to its type's size, as a node need not say how many of them it uses.
func Trim(t eds.Type, value []byte) []byte {
	if size := t.Size(); size > 0 && size < len(value) && len(value) == expeditedBytes {
		return value[:size]
	}
	return value
}
