package main

import (
	"errors"
	"strings"
	"testing"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

func TestLines(t *testing.T) {
	for line, text := range map[string]string{
		"t1232AABB": "123#AABB", "T1ABCDEF00": "1ABCDEF0#", "r7FF4": "7FF#R4", "R000000018": "00000001#R8",
		"d1231AA": "123##0AA", "B000001239" + strings.Repeat("5A", 12): "00000123##1" + strings.Repeat("5A", 12),
	} {
		f := sdktest.Frame(t, text)
		if got := appendLine(nil, &f); string(got) != line+"\r" {
			t.Errorf("%s gave %q, want %s", text, got, line)
		}
		for _, stamp := range []string{"", "EA5F"} {
			if err := parseLine([]byte(line+stamp), &f); err != nil || f.String() != text {
				t.Errorf("%s gave %v, %v; want %s", line+stamp, f, err, text)
			}
		}
	}
}

func TestDamagedLines(t *testing.T) {
	for _, line := range []string{"t", "t123", "t1232AA", "t1234AABB", "t1231AABB", "t12G0", "t8000", "t1231ZZ", "r1239", "T200000000"} {
		if err := parseLine([]byte(line), new(frame.Frame)); !errors.Is(err, errMalformed) {
			t.Errorf("%s gave %v", line, err)
		}
	}
}

func FuzzParseLine(f *testing.F) {
	f.Add([]byte("t1232AABB"))
	f.Fuzz(func(t *testing.T, line []byte) {
		var parsed frame.Frame
		if parseLine(line, &parsed) != nil {
			return
		}
		if again := strings.TrimSuffix(string(appendLine(nil, &parsed)), "\r"); !strings.EqualFold(string(line[:len(again)]), again) {
			t.Errorf("%q came back as %q", line, again)
		}
	})
}
