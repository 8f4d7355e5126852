// Package logic reads what a logic analyser has recorded: raw samples, sigrok sessions
// and value change dumps (VCD, IEEE 1364).
package logic

import (
	"bytes"
	"encoding/binary"
	"math/bits"
	"strconv"
)

// Change is the levels of up to 64 channels from a time on. Times are in ticks: samples,
// or the time unit of a dump.
type Change struct {
	At     int64
	Levels uint64
}

// Scanner finds the changes in raw samples. All channels are low before the first sample.
type Scanner struct {
	// Now is the number of samples so far.
	Now    int64
	levels uint64
}

// Scan appends the changes of the channels in mask, for samples of one byte.
func (s *Scanner) Scan(changes []Change, samples []byte, mask byte) []Change {
	const eachByte = 0x0101010101010101
	masks, last, now := uint64(mask)*eachByte, s.levels, s.Now
	for ; len(samples) >= 8; samples, now = samples[8:], now+8 {
		eight := binary.LittleEndian.Uint64(samples)
		for changed := (eight ^ (eight<<8 | last)) & masks; changed != 0; {
			shift := bits.TrailingZeros64(changed) & 56
			changes = append(changes, Change{now + int64(shift/8), eight >> shift & 0xFF})
			changed &^= 0xFF << shift
		}
		last = eight >> 56
	}
	s.levels, s.Now = last, now
	return s.scanWide(changes, samples, 1, uint64(mask))
}

// scanWide is Scan for little-endian samples of up to 8 bytes.
func (s *Scanner) scanWide(changes []Change, samples []byte, size int, mask uint64) []Change {
	for ; len(samples) >= size; samples = samples[size:] {
		var levels uint64
		for i, b := range samples[:size] {
			levels |= uint64(b) << (8 * i)
		}
		if (levels^s.levels)&mask != 0 {
			changes = append(changes, Change{s.Now, levels})
		}
		s.levels = levels
		s.Now++
	}
	return changes
}

// cutRate removes the line in which sigrok-cli may state the sample rate before its
// output. The rate is 0 if there is none.
func cutRate(start []byte) (rest []byte, rate float64) {
	if after, found := bytes.CutPrefix(start, []byte("META samplerate: ")); found {
		number, rest, whole := bytes.Cut(after, []byte("\n"))
		if rate, err := strconv.ParseUint(string(bytes.TrimSpace(number)), 10, 63); whole && err == nil {
			return rest, float64(rate)
		}
	}
	return start, 0
}
