package config

import (
	"testing"

	"github.com/BurntSushi/toml"
)

// The limits and the lines depend on the outline getting through all that the decoder accepts.
func FuzzOutlineFollowsTheDecoder(f *testing.F) {
	f.Add("[a.'b']\nc = [1, { d = \"\\\"\" }, [2.5e3]] # e\n[[f]]\ng = '''\n'''\n\"h\".i = 1979-05-27 07:32:00")
	f.Add("a = 10ms\nb = { c = 0,5, d = 16#FF }\ne = \"C:\\x\"\nf = 1,5 kbit/s")
	f.Fuzz(func(t *testing.T, source string) {
		o := readOutline(source, false)
		if o.pastLimit != nil {
			return
		}
		if _, err := toml.Decode(source, &map[string]any{}); err != nil && len(explainRefusal(source, err)) == 0 {
			t.Fatal("no explanation")
		} else if _, problems := ParseDocument("x", []byte(source)); err == nil && problems == nil && o.stopped && isPlain(source) {
			t.Fatal(o.faults)
		}
	})
}

// isPlain leaves out what text.Decode would have changed.
func isPlain(source string) bool {
	for _, c := range []byte(source) {
		if c >= 0x7F || c < ' ' && c != '\n' && c != '\t' {
			return false
		}
	}
	return true
}
