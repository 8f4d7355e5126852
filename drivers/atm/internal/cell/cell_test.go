package cell

import (
	"bytes"
	"fmt"
	"testing"
)

func TestHECOfTheCatalogueString(t *testing.T) {
	if got := HEC([]byte("123456789")); got != 0xA1 {
		t.Errorf("got %02X, want A1", got)
	}
}

func TestHeaders(t *testing.T) {
	for _, c := range []struct {
		format Format
		header Header
		kind   Kind
		wire   string
	}{
		{UNI, Header{CLP: true}, Idle, "00 00 00 01 52"},
		{UNI, Header{Circuit: Circuit{1, 100}}, User, "00 10 06 40 4E"},
		{UNI, Header{Circuit: Circuit{1, 100}, PT: LastCell}, User, "00 10 06 42 40"},
		{NNI, Header{Circuit: Circuit{0xABC, 0x1234}, PT: LastCell, CLP: true}, User, "AB C1 23 43 99"},
		{UNI, Header{Circuit: Circuit{0xBC, 0x1234}, GFC: 0xA, PT: LastCell, CLP: true}, User, "AB C1 23 43 99"},
	} {
		wire := c.header.Append(nil)
		if got := fmt.Sprintf("% X", wire); got != c.wire {
			t.Errorf("%+v is %s, want %s", c.header, got, c.wire)
		}
		if got, err := c.format.Parse(wire); err != nil || got != c.header || got.Kind() != c.kind {
			t.Errorf("%s reads as %+v, kind %d, %v", c.wire, got, got.Kind(), err)
		}
	}
}

func TestOnlyUserDataIsOfKindUser(t *testing.T) {
	for pt, want := range []Kind{User, User, User, User, OAM, OAM, Management, Management} {
		if got := (Header{Circuit: Circuit{1, 100}, PT: uint8(pt)}).Kind(); got != want {
			t.Errorf("PT %d is of kind %d, want %d", pt, got, want)
		}
	}
	if got := (Header{Circuit: Circuit{1, 4}}).Kind(); got != OAM {
		t.Errorf("an F4 cell is of kind %d", got)
	}
}

func TestEveryOneOrTwoFlippedBitsAreNoticed(t *testing.T) {
	for i := range 8 * HeaderSize {
		for j := i; j < 8*HeaderSize; j++ {
			wire := Header{Circuit: Circuit{1, 100}}.Append(nil)
			if wire[i/8] ^= 1 << (i % 8); j != i {
				wire[j/8] ^= 1 << (j % 8)
			}
			if _, err := UNI.Parse(wire); err == nil {
				t.Fatalf("bits %d and %d went unnoticed", i, j)
			}
		}
	}
}

func FuzzHeader(f *testing.F) {
	f.Add([]byte{0xAB, 0xC1, 0x23, 0x43, 0x99}, true)
	f.Fuzz(func(t *testing.T, wire []byte, nni bool) {
		if len(wire) < HeaderSize {
			return
		}
		format := map[bool]Format{true: NNI}[nni]
		if h, err := format.Parse(wire); err == nil && !bytes.Equal(h.Append(nil), wire[:HeaderSize]) {
			t.Errorf("% X does not survive as %+v", wire, h)
		}
	})
}
