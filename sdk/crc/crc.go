// Package crc computes the cyclic redundancy checks of up to 32 bits that fieldbuses use.
// hash/crc32 has only reflected checks of 32 bits, and is quicker for those.
package crc

import "math/bits"

// Model holds the parameters by which the CRC RevEng catalogue lists a check.
type Model struct {
	// Width is the number of bits, from 1 to 32.
	Width int
	// Polynomial is written with the highest power on the left, and without x^Width.
	Polynomial, Init, FinalXOR uint32
	// Reflected is for a check that takes each byte's lowest bit first, and is sent so.
	Reflected bool
}

// Check computes one Model. It is safe for concurrent use.
type Check struct {
	model Model
	shift int // the register runs in the top bits of a word
	table [256]uint32
}

// New prepares a check. It panics if the width is out of range.
func New(model Model) *Check {
	if model.Width < 1 || model.Width > 32 {
		panic("crc: the width must be from 1 to 32 bits")
	}
	c := &Check{model: model, shift: 32 - model.Width}
	polynomial := model.Polynomial << c.shift
	for i := range c.table {
		register := uint32(i) << 24
		for range 8 {
			register = register<<1 ^ register>>31*polynomial
		}
		c.table[i] = register
	}
	return c
}

// Sum returns the check of b.
func (c *Check) Sum(b []byte) uint32 { return c.Finish(c.Update(c.model.Init, b)) }

// Update returns the register after b. A message in parts starts with the model's Init,
// and ends with Finish.
func (c *Check) Update(register uint32, b []byte) uint32 {
	register <<= c.shift & 31
	if c.model.Reflected {
		for _, x := range b {
			register = register<<8 ^ c.table[byte(register>>24)^bits.Reverse8(x)]
		}
	} else {
		for _, x := range b {
			register = register<<8 ^ c.table[byte(register>>24)^x]
		}
	}
	return register >> (c.shift & 31)
}

// UpdateBits returns the register after the low count bits of value, the highest first.
// count is at most 8.
func (c *Check) UpdateBits(register uint32, value byte, count int) uint32 {
	register <<= c.shift & 31
	index := (byte(register>>24) ^ value<<(8-count)) >> (8 - count)
	return (register<<count ^ c.table[index]) >> (c.shift & 31)
}

// Finish turns a register into the check.
func (c *Check) Finish(register uint32) uint32 {
	if c.model.Reflected {
		register = bits.Reverse32(register) >> c.shift
	}
	return register ^ c.model.FinalXOR
}
