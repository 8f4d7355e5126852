package main

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestKeygen(t *testing.T) {
	path := filepath.Join(t.TempDir(), "radio.key")
	for _, c := range []struct {
		args   []string
		status int
		says   string
	}{{[]string{path}, 0, path}, {[]string{path}, 1, "exists"}, {[]string{path + "/x"}, 1, "not a directory"}, {nil, 2, "--help"}} {
		var out bytes.Buffer
		status := execute(t.Context(), append([]string{"keygen"}, c.args...), &out, &out)
		key, _ := os.ReadFile(path)
		if status != c.status || !strings.Contains(out.String(), c.says) || len(key) != 65 || bytes.Contains(out.Bytes(), key[:16]) {
			t.Errorf("%v: status %d, output %q, a file of %d bytes", c.args, status, &out, len(key))
		}
	}
}
