// Package phy is WorldFIP's physical layer: Manchester coding with its preamble and
// delimiters, and a decoder that recovers the clock from a line's edges. It does no I/O.
//
// A bit is two half-bits: 1 is high then low, and 0 is low then high. The delimiters also
// hold V+ and V-, which stay high or low for a whole bit, so data cannot look like them.
//
//	preamble (8 bits) | start delimiter (8) | control, body, FCS | end delimiter (8)
//
// Times are in ticks: samples, or the time unit of a file.
package phy

import "math"

// Bitrates are WorldFIP's four, in bit/s.
var Bitrates = []int{31_250, 1_000_000, 2_500_000, 5_000_000}

// MinSamplesPerBit is the least at which the decoder bears the line's full jitter.
const MinSamplesPerBit = 8

// These are words of 16 half-bits. The highest is sent first.
const (
	preamble       = 0x9999
	startDelimiter = 0xB24D
	endDelimiter   = 0xB326

	wordHalves = 16
	// firstHalves selects the first half of each bit of a word.
	firstHalves = 0xAAAA
)

// AppendWords appends a frame (control, body and FCS) as it is on the line, in words of
// 16 half-bits.
func AppendWords(words []uint16, raw []byte) []uint16 {
	words = append(words, preamble, startDelimiter)
	for _, b := range raw {
		var word uint16
		for bit := 7; bit >= 0; bit-- {
			word = word<<2 | 1<<(b>>bit&1)
		}
		words = append(words, word)
	}
	return append(words, endDelimiter)
}

// Encoder writes the samples of a line that is low while idle. A sample is 0 or 1.
type Encoder struct {
	SamplesPerBit float64
	// Jitter, if set, returns how far the next edge is moved, in bit times.
	Jitter func() float64

	now     float64 // in samples
	written int64
	level   byte
	words   []uint16
}

// Idle appends a gap of so many bit times.
func (e *Encoder) Idle(samples []byte, bits float64) []byte {
	e.now += bits * e.SamplesPerBit
	// The next frame's first edge may come early.
	return e.hold(samples, e.now-e.SamplesPerBit/2)
}

// Frame appends a frame: control, body and FCS.
func (e *Encoder) Frame(samples, raw []byte) []byte {
	e.words = AppendWords(e.words[:0], raw)
	for _, word := range e.words {
		for half := wordHalves - 1; half >= 0; half-- {
			if level := byte(word >> half & 1); level != e.level {
				edge := e.now
				if e.Jitter != nil {
					edge += e.Jitter() * e.SamplesPerBit
				}
				samples, e.level = e.hold(samples, edge), level
			}
			e.now += e.SamplesPerBit / 2
		}
	}
	return samples
}

// Bits returns how many bit times have been written.
func (e *Encoder) Bits() float64 { return e.now / e.SamplesPerBit }

func (e *Encoder) hold(samples []byte, until float64) []byte {
	n := max(0, int64(math.Ceil(until))-e.written)
	e.written, samples = e.written+n, append(samples, make([]byte, n)...)
	for ; n > 0 && e.level != 0; n-- {
		samples[int64(len(samples))-n] = 1
	}
	return samples
}
