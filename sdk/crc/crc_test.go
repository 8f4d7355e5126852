package crc

import (
	"hash/crc32"
	"testing"

	"pgregory.net/rapid"
)

var ethernet = Model{Width: 32, Polynomial: 0x04C11DB7, Init: 0xFFFFFFFF, FinalXOR: 0xFFFFFFFF, Reflected: true}

// The names and check values are those of the CRC RevEng catalogue.
func TestCheckValuesOfTheCatalogue(t *testing.T) {
	for _, c := range []struct {
		name  string
		model Model
		want  uint32
	}{
		{"CRC-5/USB", Model{Width: 5, Polynomial: 0x05, Init: 0x1F, FinalXOR: 0x1F, Reflected: true}, 0x19},
		{"CRC-8/I-432-1", Model{Width: 8, Polynomial: 0x07, FinalXOR: 0x55}, 0xA1},
		{"CRC-10/ATM", Model{Width: 10, Polynomial: 0x233}, 0x199},
		{"CRC-15/CAN", Model{Width: 15, Polynomial: 0x4599}, 0x059E},
		{"CRC-16/MODBUS", Model{Width: 16, Polynomial: 0x8005, Init: 0xFFFF, Reflected: true}, 0x4B37},
		{"CRC-16/PROFIBUS", Model{Width: 16, Polynomial: 0x1DCF, Init: 0xFFFF, FinalXOR: 0xFFFF}, 0xA819},
		{"CRC-32/BZIP2", Model{Width: 32, Polynomial: 0x04C11DB7, Init: 0xFFFFFFFF, FinalXOR: 0xFFFFFFFF}, 0xFC891918},
	} {
		if got := New(c.model).Sum([]byte("123456789")); got != c.want {
			t.Errorf("%s is %#x, want %#x", c.name, got, c.want)
		}
	}
}

func TestAgreesWithTheStandardLibrary(t *testing.T) {
	check := New(ethernet)
	rapid.Check(t, func(t *rapid.T) {
		b := rapid.SliceOf(rapid.Byte()).Draw(t, "message")
		if got, want := check.Sum(b), crc32.ChecksumIEEE(b); got != want {
			t.Fatalf("got %#x, want %#x", got, want)
		}
	})
}

func TestAByteInTwoPartsIsTheSameByte(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		width := rapid.IntRange(1, 32).Draw(t, "width")
		within := rapid.Uint32Max(1<<width - 1)
		check := New(Model{Width: width, Polynomial: within.Draw(t, "polynomial")})
		register, b, low := within.Draw(t, "register"), rapid.Byte().Draw(t, "byte"), rapid.IntRange(0, 8).Draw(t, "low")
		got := check.UpdateBits(check.UpdateBits(register, b>>low, 8-low), b, low)
		if want := check.Update(register, []byte{b}); got != want {
			t.Fatalf("got %#x, want %#x", got, want)
		}
	})
}
