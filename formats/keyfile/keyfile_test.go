package keyfile

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

var digits = strings.Repeat("5a", 32)

func TestCreate(t *testing.T) {
	var keys []Key
	for range 2 {
		path := filepath.Join(t.TempDir(), "link.key")
		if err := Create(path); err != nil {
			t.Fatal(err)
		}
		content, _ := os.ReadFile(path)
		parsed, err := Parse(content)
		if info, _ := os.Stat(path); err != nil || info.Mode().Perm() != 0o600 {
			t.Fatalf("mode %v, %v", info.Mode(), err)
		}
		err = Create(path)
		if after, _ := os.ReadFile(path); err == nil || !slices.Equal(after, content) {
			t.Errorf("a second Create returned %v", err)
		}
		keys = append(keys, parsed...)
	}
	if len(keys) != 2 || keys[0] == keys[1] {
		t.Error("the keys are not two different ones")
	}
}

func TestParseAsEditorsSave(t *testing.T) {
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(digits + "\r\n")
	for _, content := range []string{digits, "\uFEFF" + digits + "\r\n", utf16, "# caf\xe9\n\n  " + strings.ToUpper(digits) + " # new\n"} {
		if keys, err := Parse([]byte(content)); err != nil || len(keys) != 1 || string(keys[0][:]) != strings.Repeat("Z", 32) {
			t.Errorf("%q: %v", content, err)
		}
	}
}

func TestParseErrorsQuoteNothing(t *testing.T) {
	for content, want := range map[string]string{
		"\n" + digits[2:]:              "line 2 is not a key",
		digits + "5a":                  "line 1 is not a key",
		"-----BEGIN X-----\n" + digits: "PEM key",
		"# " + digits:                  "no key",
		strings.Repeat("0", 64):        "all zeros",
		strings.Repeat(digits+"\n", 5): "more than 4",
	} {
		if _, err := Parse([]byte(content)); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "5a") {
			t.Errorf("%q: got %v, want %q", content, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte("# old\n" + digits + "\n"))
	f.Fuzz(func(t *testing.T, content []byte) {
		if keys, err := Parse(content); (err == nil) != (len(keys) > 0) || len(keys) > MaxKeys {
			t.Errorf("%d keys and %v", len(keys), err)
		}
	})
}
