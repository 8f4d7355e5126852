package main

import (
	"io"
	"strings"
	"testing"
)

func TestProgressGivesWayToResults(t *testing.T) {
	var screen strings.Builder
	p := &readProgress{input: strings.NewReader(strings.Repeat("x", 100)), size: 100, terminal: &screen, output: &screen}
	_, _ = p.Read(make([]byte, 25))
	_, _ = io.WriteString(p, "result\n")
	_, _ = io.ReadAll(p)
	if want := eraseLine + "reading the log: 0.0 MB, 25 %" + eraseLine + "result\n"; screen.String() != want {
		t.Errorf("%q", screen.String())
	}
}
