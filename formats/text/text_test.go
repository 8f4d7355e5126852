package text

import (
	"bytes"
	"strings"
	"testing"
	"testing/iotest"
)

var savedForms = map[string]string{
	"plain":        "a°\n\nb\n",
	"Windows":      "\uFEFFa°\r\n\r\nb\r\n\x1a",
	"Windows-1252": "a\xb0\r\r\n\r\r\nb\r\r\n",
	"old Mac":      "a°\r\rb\r",
	"UTF-16 LE":    "\xff\xfea\x00\xb0\x00\n\x00\n\x00b\x00\n\x00",
	"UTF-16 BE":    "\x00a\x00\xb0\x00\n\x00\n\x00b\x00\n",
}

func TestSavedFormsReadAlike(t *testing.T) {
	for name, saved := range savedForms {
		if got := Decode([]byte(saved)); got != savedForms["plain"] {
			t.Errorf("%s: Decode gives %q", name, got)
		}
		var lines []string
		for s := NewScanner(iotest.OneByteReader(strings.NewReader(saved)), 64); s.Scan(); {
			lines = append(lines, s.Text())
		}
		if got := strings.TrimSuffix(strings.Join(lines, "|"), "|"); got != "a°||b" {
			t.Errorf("%s: the lines are %q", name, lines)
		}
	}
}

func FuzzDecode(f *testing.F) {
	for _, saved := range savedForms {
		f.Add([]byte(saved))
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		all := Decode(raw)
		for s := NewScanner(bytes.NewReader(raw), 1<<20); s.Scan(); {
			all += s.Text()
		}
		if strings.ToValidUTF8(all, "") != all || strings.Contains(all, "\r") {
			t.Fatalf("%q", all)
		}
	})
}
