package profidrive

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
)

func TestValuesComeBackAsTheyWereWritten(t *testing.T) {
	for text, want := range map[string]string{
		"i8 -128": "[-128]", "i16 -2,3": "[-2 3]", "i32 -70000": "[-70000]", "u8 1,2,255": "[1 2 255]", "u16 0xFFFF": "[65535]", "u32 4294967295": "[4294967295]",
		"f32 0.1": "[0.1]", "text abc": "[abc]", "word -1": "[65535]", "dword 010": "[10]",
		"u8 256": "no value", "u16 -1": "no value", "i16 1.5": "no value", "f32 NaN": "no value", "text ": "room for 1 to 228",
	} {
		name, value, _ := strings.Cut(text, " ")
		format, _ := FormatNamed(name)
		request, err := Address{}.Change(1, format, value)
		if err != nil {
			if !strings.Contains(err.Error(), want) {
				t.Errorf("%s: %v", text, err)
			}
			continue
		}
		r, err := Parse(Address{}.Read(1), append([]byte{1, read, 0, 1}, request[10:]...))
		if got := fmt.Sprint(r.Values); got != want || err != nil || len(request)%2 != 0 {
			t.Errorf("%s: % X gives %s, %v", text, request, got, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte{1, 1, 1, 1, 0x42, 1, 0, 3})
	f.Add([]byte{1, 1, 1, 1, 8, 1, 0x7F, 0xC0, 0, 0})
	f.Fuzz(func(t *testing.T, response []byte) {
		r, _ := Parse(Address{}.Read(1), response)
		if _, err := json.Marshal(r.Values); err != nil {
			t.Error(err)
		}
	})
}
