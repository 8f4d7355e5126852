package wire

import (
	"bytes"
	"encoding/hex"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/testkit/need"
)

// The levels were worked out from the codings' definitions, apart from this package.
var vectors = []struct{ name, bytes, uart, raw50 string }{
	{"first poll", "474D00008001", "1000111010 1010011010 1111111110 1111111110 1111111100 1011111110", "1 11100010 10110010 00000000 00000000 00000001 10000000 0"},
	{"its reply", "475380013CA5", "1000111010 1001101010 1111111100 1011111110 1110000110 1010110100", "1 11100010 11001010 00000001 10000000 00111100 10100101 0"},
	{"next poll", "474D3CA58101", "1000111010 1010011010 1110000110 1010110100 1011111100 1011111110", "1 11100010 10110010 00111100 10100101 10000001 10000000 0"},
	{"zeros", "474D00000000", "1000111010 1010011010 1111111110 1111111110 1111111110 1111111110", "1 11100010 10110010 00000000 00000000 00000000 00000000 0"},
	{"ones", "4753FFFFFFFF", "1000111010 1001101010 1000000000 1000000000 1000000000 1000000000", "1 11100010 11001010 11111111 11111111 11111111 11111111 0"},
	{"header in the payload", "054D474D4753", "1010111110 1010011010 1000111010 1010011010 1000111010 1001101010", "1 10100000 10110010 11100010 10110010 11100010 11001010 0"},
}

func unhex(text string) []byte {
	b, _ := hex.DecodeString(text)
	return b
}

func vector(i int) Frame { return frameOf([Size]byte(unhex(vectors[i].bytes))) }

func waveform(t *testing.T, levels string) Waveform {
	t.Helper()
	w, err := ParseLevels(levels)
	if err != nil {
		t.Fatal(err)
	}
	return w
}

func TestVectors(t *testing.T) {
	for i, v := range vectors {
		for coding, levels := range map[Coding]string{UART: v.uart, Raw50: v.raw50} {
			if got := coding.Levels(vector(i)); got != levels {
				t.Errorf("%s in %s: %s, want %s", v.name, coding, got, levels)
			}
			if got, err := coding.Decode(waveform(t, "000"+levels)); got != vector(i) || err != nil {
				t.Errorf("%s from %s: %v, %v", v.name, coding, got, err)
			}
		}
	}
}

func TestMeasuredEdgesAfterAGlitch(t *testing.T) {
	w := Waveform{Cell: time.Second / 2400}
	for _, micros := range []time.Duration{-900, -850, 0, 1667, 2917, 3333, 3750, 4167, 4583, 5417, 6250, 6667, 16667, 17500} {
		w.Edges = append(w.Edges, micros*time.Microsecond)
	}
	if got, err := Raw50.Decode(w); got != vector(0) || err != nil {
		t.Errorf("%v, %v", got, err)
	}
}

func TestClockTolerance(t *testing.T) {
	for _, c := range []struct {
		coding   Coding
		permille time.Duration
		readable bool
	}{{UART, 50, true}, {UART, 60, false}, {Raw50, 9, true}, {Raw50, 12, false}} {
		readable := true
		for i := range vectors {
			for _, sign := range []time.Duration{-1, 1} {
				w := waveform(t, c.coding.Levels(vector(i)))
				w.Cell += sign * w.Cell * c.permille / 1000
				got, _ := c.coding.Decode(w)
				readable = readable && got == vector(i)
			}
		}
		if readable != c.readable {
			t.Errorf("%s with clocks %d permille apart: readable is %v", c.coding, c.permille, readable)
		}
	}
}

func TestHighStopBitVoidsTheFrame(t *testing.T) {
	for _, coding := range []Coding{UART, Raw50} {
		levels := coding.Levels(vector(0))
		if _, err := coding.Decode(waveform(t, levels[:len(levels)-1]+"10")); err == nil || !strings.Contains(err.Error(), "stop bit after byte 6") {
			t.Errorf("%s: %v", coding, err)
		}
	}
}

func TestParser(t *testing.T) {
	for _, c := range []struct {
		name             string
		runs             []string // 20 ms of silence apart
		want             int
		stray, truncated uint64
	}{
		{name: "noise first", runs: []string{"FF47" + vectors[0].bytes}, want: 0, stray: 2},
		{name: "a partial frame", runs: []string{"474D00", vectors[1].bytes}, want: 1, truncated: 1},
		{name: "a header in the payload", runs: []string{vectors[5].bytes}, want: 5},
	} {
		p := Parser{Gap: 20 * time.Millisecond, Character: 4 * time.Millisecond}
		var got []Frame
		var now frame.Time
		for _, run := range c.runs {
			now = now.Add(p.Gap)
			for _, b := range unhex(run) {
				now = now.Add(p.Character)
				p.Arrived(1, now)
				if f, ok := p.Add(b); ok {
					got = append(got, f)
				}
			}
		}
		if len(got) != 1 || got[0] != vector(c.want) || p.Stray != c.stray || p.Truncated != c.truncated {
			t.Errorf("%s: %v, %d stray, %d truncated", c.name, got, p.Stray, p.Truncated)
		}
	}
}

func TestSigrokReadsOurUARTCoding(t *testing.T) {
	sigrok := need.Tool(t, "sigrok-cli")
	var samples []byte
	var want strings.Builder
	for i, v := range vectors {
		for _, cell := range strings.Repeat("0", 20) + strings.ReplaceAll(UART.Levels(vector(i)), " ", "") + "00" {
			samples = append(samples, bytes.Repeat([]byte{byte(cell - '0')}, 20)...)
		}
		want.WriteString(v.bytes)
	}
	path := filepath.Join(t.TempDir(), "line.bin")
	if err := os.WriteFile(path, samples, 0o600); err != nil {
		t.Fatal(err)
	}
	out, err := exec.Command(sigrok, "-I", "binary:numchannels=1:samplerate=48000", "-i", path,
		"-P", "uart:rx=0:baudrate=2400:invert_rx=yes:format=hex", "-A", "uart=rx-data:rx-warnings").Output()
	if got := strings.NewReplacer("uart-1: ", "", "\n", "").Replace(string(out)); err != nil || got != want.String() {
		t.Errorf("sigrok read %s, want %s (%v)", got, want.String(), err)
	}
}

func FuzzParser(f *testing.F) {
	f.Add(unhex("FF47" + vectors[0].bytes + vectors[5].bytes))
	f.Fuzz(func(t *testing.T, stream []byte) {
		var p Parser
		framed := 0
		for i, b := range stream {
			if got, ok := p.Add(b); ok {
				framed += Size
				if want, err := Decode(stream[i+1-Size : i+1]); got != want || err != nil {
					t.Fatalf("found %v in % X", got, stream[i+1-Size:i+1])
				}
			}
		}
		if framed+int(p.Stray)+p.count != len(stream) {
			t.Fatalf("of %d bytes, %d are in frames, %d stray and %d held", len(stream), framed, p.Stray, p.count)
		}
	})
}

func FuzzLevels(f *testing.F) {
	f.Add(vectors[1].uart)
	f.Add(vectors[1].raw50)
	f.Fuzz(func(t *testing.T, levels string) {
		w, err := ParseLevels(levels)
		if err != nil {
			return
		}
		for _, coding := range []Coding{UART, Raw50} {
			if got, err := coding.Decode(w); err == nil {
				if again, _ := coding.Decode(waveform(t, coding.Levels(got))); again != got {
					t.Fatalf("%v came back from %s as %v", got, coding, again)
				}
			}
		}
	})
}
