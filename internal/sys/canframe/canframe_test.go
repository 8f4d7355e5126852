package canframe

import (
	"encoding/binary"
	"encoding/hex"
	"strings"
	"testing"

	"github.com/fieldgw/fieldgw/frame"
)

func layout(t testing.TB, id uint32, rest string, size int) []byte {
	raw, err := hex.AppendDecode(binary.NativeEndian.AppendUint32(nil, id), []byte(strings.ReplaceAll(rest, " ", "")))
	if err != nil {
		t.Fatal(err)
	}
	return append(raw, make([]byte, size-len(raw))...)
}

func TestLayout(t *testing.T) {
	for text, want := range map[string][]byte{ // can_id, then: len flags zero len8_dlc data
		"123#1122":                    layout(t, 0x123, "02 00 00 00 1122", 16),
		"7FF#R4":                      layout(t, 0x400007FF, "04", 16),
		"00000123#1122334455667788_E": layout(t, 0x80000123, "08 00 00 0E 1122334455667788", 16),
		"1ABCDEF0##3AABB":             layout(t, 0x9ABCDEF0, "02 03 00 00 AABB", 72),
	} {
		var f frame.Frame
		if err := Decode(want, &f); err != nil || f.String() != text {
			t.Errorf("%X gave %v, %v; want %s", want, f, err, text)
		}
		if got := Encode(new(Raw), &f); string(got) != string(want) {
			t.Errorf("%s gave %X, want %X", text, got, want)
		}
	}
}

func TestWhatIsNoTrafficIsRefused(t *testing.T) {
	for name, raw := range map[string][]byte{
		"error frame": layout(t, 0x20000040, "08", 16), "nine bytes": layout(t, 1, "09", 16), "65 bytes": layout(t, 1, "41", 72),
		"12-bit identifier": layout(t, 0x800, "", 16), "remote FD": layout(t, 0x40000001, "", 72), "short": layout(t, 1, "", 15),
	} {
		if Decode(raw, new(frame.Frame)) == nil {
			t.Errorf("%s was accepted", name)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(layout(f, 0x123, "02 00 00 00 1122", 16))
	f.Add(layout(f, 0x9ABCDEF0, "09 03 00 00 AABB", 72))
	f.Fuzz(func(t *testing.T, raw []byte) {
		var first, second frame.Frame
		if Decode(raw, &first) != nil {
			return
		}
		if err := Decode(Encode(new(Raw), &first), &second); err != nil || !strings.HasPrefix(second.String(), first.String()) {
			t.Errorf("%v came back as %v, %v", first, second, err)
		}
	})
}
