package phy

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/fieldgw/fieldgw/drivers/worldfip/internal/wire"
)

// The transmitter of CERN's nanoFIP gateware was seen to send these, in a simulation,
// between the half-bits 9999 B24D and B326.
var nanoFIP = []string{
	"025005800300F0009A24",       // presence
	"0252080100000000000000DC28", // identification
	"024003123405F7C3",           // the variable 12 34, refreshed
	"0240031234009D30",           // the same, not refreshed
}

func edgesOf(samples []byte) (edges []int64) {
	for i := 1; i < len(samples); i++ {
		if samples[i] != samples[i-1] {
			edges = append(edges, int64(i))
		}
	}
	return edges
}

func decode(samples []byte, perBit float64) (bursts []Burst) {
	d := NewDecoder(perBit, func(b *Burst) {
		bursts = append(bursts, *b)
		bursts[len(bursts)-1].Raw = bytes.Clone(b.Raw)
	})
	for _, at := range edgesOf(samples) {
		d.Edge(at, samples[at] != 0)
	}
	d.Advance(int64(len(samples)))
	d.Cut(0)
	return bursts
}

func summary(bursts []Burst) string {
	var words []string
	for _, b := range bursts {
		if b.Fault != "" {
			words = append(words, string(b.Fault))
		} else {
			words = append(words, fmt.Sprintf("%X", b.Raw))
		}
	}
	return strings.Join(words, " ")
}

// line returns frames, given in hexadecimal, at 8 samples a bit and 20 bits apart.
func line(frames ...string) []byte {
	e := Encoder{SamplesPerBit: 8}
	samples := e.Idle(nil, 20)
	for _, text := range frames {
		raw, _ := hex.DecodeString(text)
		samples = e.Idle(e.Frame(samples, raw), 20)
	}
	return samples
}

func TestHalfBitsOfAKnownFrame(t *testing.T) {
	if got := fmt.Sprintf("%04X", AppendWords(nil, []byte{0x03, 0x14, 0x01, 0x91, 0x95})); got != "[9999 B24D 555A 5665 5556 9656 9666 B326]" {
		t.Error(got)
	}
}

// The samples are made here from the half-bits, without the encoder.
func TestFramesOfNanoFIP(t *testing.T) {
	for _, text := range nanoFIP {
		raw, _ := hex.DecodeString(text)
		halves := fmt.Sprintf("%016b%016b", 0x9999, 0xB24D)
		for _, b := range raw {
			halves += strings.NewReplacer("1", "10", "0", "01").Replace(fmt.Sprintf("%08b", b))
		}
		samples := make([]byte, 160)
		for _, half := range halves + fmt.Sprintf("%016b", 0xB326) {
			samples = append(samples, bytes.Repeat([]byte{byte(half - '0')}, 4)...)
		}
		got := decode(samples, 8)
		if summary(got) != text || got[0].Start != 160 || got[0].End != int64(len(samples)) || got[0].Inverted || new(wire.Frame).Decode(got[0].Raw) != nil {
			t.Errorf("%s: %+v", text, got)
		}
		if !bytes.HasPrefix(line(text), samples) {
			t.Errorf("%s is encoded otherwise", text)
		}
	}
}

func randomFrame(r *rand.Rand) []byte {
	f := wire.Frame{Control: wire.IDDat, ID: uint16(r.Uint32())}
	if kind := r.IntN(8); kind < 4 {
		f = wire.Frame{Control: wire.RPMsgNoAck, Data: make([]byte, []int{0, 7, 40, wire.MaxMessage}[kind])}
		fill := r.IntN(4) // the most edges, and the fewest, are the hardest
		for i := range f.Data {
			f.Data[i] = []byte{0, 0xFF, 0xAA, byte(r.Uint32())}[fill]
		}
	}
	return f.Append(nil)
}

// jitters move an edge by up to 10 % of a bit, or by just that.
func jitters(r *rand.Rand) map[string]func() float64 {
	return map[string]func() float64{
		"even":    func() float64 { return 0.2*r.Float64() - 0.1 },
		"extreme": func() float64 { return 0.2*float64(r.IntN(2)) - 0.1 },
	}
}

func TestJitterClockErrorAndPolarity(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	// 9.6 and 24 are 2.5 and 1 Mbit/s at 24 MHz; 32 is 31.25 kbit/s at 1 MHz.
	for _, perBit := range []float64{8, 8.3, 9.6, 24, 32} {
		for _, name := range []string{"even", "extreme"} {
			for i, clock := range []float64{0.998, 1.002, 1, 0.998, 1.002, 1} {
				e := Encoder{SamplesPerBit: perBit * clock, Jitter: jitters(r)[name]}
				var samples []byte
				var sent []Burst
				for range 100 {
					samples = e.Idle(samples, 10+r.Float64())
					b := Burst{Start: int64(e.Bits() * e.SamplesPerBit), Raw: randomFrame(r), Inverted: i >= 3}
					samples, sent = e.Frame(samples, b.Raw), append(sent, b)
				}
				samples = e.Idle(samples, 10)
				for j := range samples {
					samples[j] ^= byte(i / 3)
				}
				got := decode(samples, perBit)
				same := func(a, b Burst) bool {
					return a.Fault == "" && bytes.Equal(a.Raw, b.Raw) && a.Inverted == b.Inverted && math.Abs(float64(a.Start-b.Start)) <= perBit/4
				}
				if !slices.EqualFunc(got, sent, same) {
					t.Errorf("%v samples a bit, %s jitter, clock %v: %d bursts, %d good", perBit, name, clock, len(got),
						len(slices.DeleteFunc(got, func(b Burst) bool { return b.Fault != "" })))
				}
				if measured := Measure(edgesOf(samples)); math.Abs(measured/e.SamplesPerBit-1) > 0.001 {
					t.Errorf("%v samples a bit were measured as %v", e.SamplesPerBit, measured)
				}
			}
		}
	}
}

// BenchmarkLoss counts the frames that jitter costs. Each round is 100 frames.
func BenchmarkLoss(b *testing.B) {
	r := rand.New(rand.NewPCG(7, 2))
	for _, name := range []string{"even", "extreme"} {
		b.Run(name, func(b *testing.B) {
			lost, wrong := 0, 0
			for round := 0; b.Loop(); round++ {
				perBit := []float64{8, 8.3, 9.6, 32}[round/2%4]
				e := Encoder{SamplesPerBit: perBit * []float64{0.998, 1.002}[round%2], Jitter: jitters(r)[name]}
				var samples []byte
				sent := map[string]bool{}
				for range 100 {
					raw := randomFrame(r)
					samples, sent[string(raw)] = e.Frame(e.Idle(samples, 10+r.Float64()), raw), true
				}
				lost += 100
				for _, burst := range decode(e.Idle(samples, 10), perBit) {
					if burst.Fault == "" && sent[string(burst.Raw)] {
						lost--
					} else if burst.Fault == "" {
						wrong++
					}
				}
			}
			b.ReportMetric(float64(lost), "lost")
			b.ReportMetric(float64(wrong), "wrong")
		})
	}
}

func TestFaultsAreCountedOnceByKind(t *testing.T) {
	const id, start, body = "0314019195", 160, 160 + 16*8
	fill := func(from, to int, level byte) []byte {
		samples := line(id, id)
		copy(samples[from:to], bytes.Repeat([]byte{level}, to-from))
		return samples
	}
	glitched := line(id, id)
	for _, at := range []int{40, start + 98, body + 2, body + 101} {
		glitched[at] ^= 1
	}
	for name, c := range map[string]struct {
		samples []byte
		want    string
	}{
		"glitches":             {glitched, id + " " + id},
		"half a preamble":      {fill(start, start+32, 0), id + " " + id},
		"no start delimiter":   {fill(start+64, start+84, 0), "noise " + id},
		"a bit without edge":   {fill(body+16, body+24, 1), "bad_coding " + id},
		"cut off":              {fill(body+100, start+64*8, 0), "truncated " + id},
		"end of the capture":   {line(id, id)[:body+800], id},
		"start of the capture": {line(id, id)[body:], id},
		"too long":             {line(strings.Repeat("55", wire.MaxFrame+1), id), "endless " + id},
	} {
		if got := summary(decode(c.samples, 8)); got != c.want {
			t.Errorf("%s: %s, want %s", name, got, c.want)
		}
	}
}

// A receiver without a squelch makes noise right up to the preamble.
func TestFrameAfterNoiseIsFound(t *testing.T) {
	r := rand.New(rand.NewPCG(3, 4))
	for range 500 {
		samples := line(nanoFIP[0], nanoFIP[2])
		second := 160 + (10+3)*64 + 160
		from := r.IntN(second - 100)
		for at := from; at < second; {
			level := byte(r.IntN(2))
			for end := min(second, at+1+r.IntN(9)); at < end; at++ {
				samples[at] = level
			}
		}
		if got := summary(decode(samples, 8)); !strings.HasSuffix(got, nanoFIP[2]) {
			t.Fatalf("noise from sample %d: %s", from, got)
		}
	}
}

func FuzzDecoder(f *testing.F) {
	f.Add([]byte{8, 8, 8, 8, 4, 8, 8, 4, 8, 4, 8, 8, 4, 4, 4, 4, 1, 200})
	f.Fuzz(func(t *testing.T, runs []byte) {
		var samples []byte
		for i, run := range runs {
			samples = append(samples, bytes.Repeat([]byte{byte(i & 1)}, int(run))...)
		}
		Measure(edgesOf(samples))
		if got := summary(decode(append(samples, line(nanoFIP[0])...), 8)); !strings.HasSuffix(got, nanoFIP[0]) {
			t.Errorf("the next frame is lost: %s", got)
		}
	})
}
