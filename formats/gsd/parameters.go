package gsd

import (
	"fmt"
	"slices"
)

// maxParameters is what Set_Prm has room for.
const maxParameters = 237

// Block is the user parameters of the device or of one module.
type Block struct {
	// Constant is the bytes before any field is set. It is long enough for all fields.
	Constant []byte
	Fields   []Field
	// Err is the mistake in the file for which the block, or its module, cannot be used.
	Err error
}

// Field is a parameter at its place in a Block.
type Field struct {
	Offset int
	*Parameter
}

// Parameter is a setting that the user may change.
type Parameter struct {
	Name string
	// It takes Bits bits, from FirstBit up, of a big-endian number of Size bytes.
	Size, FirstBit, Bits int
	Default, Min, Max    int64
	// Allowed, if not empty, lists the values between Min and Max that may be used.
	Allowed []int64
	Choices []Choice
}

// Choice is a value that has a name.
type Choice struct {
	Value int64
	Text  string
}

// Defaults returns the block with every field at its default.
func (b *Block) Defaults() []byte {
	data := slices.Clone(b.Constant)
	for _, f := range b.Fields {
		f.store(data, f.Default)
	}
	return data
}

// slotParameter is the name of a parameter that an engineering tool fills in by itself.
const slotParameter = "[slotnumber]"

// DefaultsAt is Defaults for a module in a slot. Some modules want their slot's number among
// their parameters.
func (b *Block) DefaultsAt(slot int) []byte {
	data := b.Defaults()
	for _, f := range b.Fields {
		if fold(f.Name) == slotParameter {
			f.store(data, int64(slot))
		}
	}
	return data
}

// Field finds a parameter by name. Letter case and the number of blanks do not
// matter. Where several have one name, "name#2" is the second.
func (b *Block) Field(name string) (Field, error) {
	i, err := find("parameter", name, len(b.Fields), func(i int) string { return b.Fields[i].Name })
	if err != nil {
		return Field{}, err
	}
	return b.Fields[i], nil
}

// Choose returns the value that has this text.
func (p *Parameter) Choose(text string) (int64, error) {
	if len(p.Choices) == 0 {
		return 0, fmt.Errorf("%q takes a number from %d to %d, without quotes", p.Name, p.Min, p.Max)
	}
	i, err := find("choice", text, len(p.Choices), func(i int) string { return p.Choices[i].Text })
	if err != nil {
		return 0, err
	}
	return p.Choices[i].Value, nil
}

// Set changes the field in data, which came from its block's Defaults.
func (f Field) Set(data []byte, value int64) error {
	switch {
	case len(f.Allowed) > 0 && !slices.Contains(f.Allowed, value):
		return fmt.Errorf("%q cannot be %d; it must be one of %v", f.Name, value, f.Allowed)
	case value < f.Min || value > f.Max:
		return fmt.Errorf("%q cannot be %d; it must be from %d to %d", f.Name, value, f.Min, f.Max)
	}
	f.store(data, value)
	return nil
}

func (f Field) store(data []byte, value int64) {
	mask, bits := (uint64(1)<<f.Bits-1)<<f.FirstBit, uint64(value)<<f.FirstBit
	for at := f.Offset + f.Size - 1; at >= f.Offset; at, mask, bits = at-1, mask>>8, bits>>8 {
		data[at] = data[at]&^byte(mask) | byte(bits&mask)
	}
}

func (b *Block) grow(size int) {
	if missing := size - len(b.Constant); missing > 0 {
		b.Constant = append(b.Constant, make([]byte, missing)...)
	}
}
