package loop

import (
	"encoding/binary"
	"math/bits"
	"time"

	"github.com/fieldgw/fieldgw/core/lookup"
	"github.com/fieldgw/fieldgw/frame"
)

// sighting is what has been seen of one content.
type sighting struct {
	content              uint64
	first, last, crossed frame.Time
	// lap is the longest that it took to come from another side. While another gateway
	// probes, that is long, which makes this one wait.
	lap            time.Duration
	crossings      int32
	side, lastSide lookup.Place
	otherSide      lookup.Place // lookup.Nowhere while it came from one side only
}

// note counts a frame, and returns whether the one before it came from another side.
func (s *sighting) note(content uint64, side lookup.Place, entered, now frame.Time) bool {
	if s.content != content || now.Sub(s.last) > echoWindow {
		*s = sighting{content: content, first: now, last: now, crossed: now, side: side, lastSide: side, otherSide: lookup.Nowhere}
		return false
	}
	if now.Sub(s.first) > restartAfter {
		s.first, s.crossed, s.crossings, s.lap, s.side, s.otherSide = s.last, s.last, 0, 0, s.lastSide, lookup.Nowhere
	}
	crossed := side != s.lastSide
	if s.last, s.lastSide = now, side; crossed {
		if s.otherSide == lookup.Nowhere {
			s.otherSide = side
		}
		s.lap, s.crossed = max(s.lap, now.Sub(s.crossed), now.Sub(entered)), now
		s.crossings++
	}
	return crossed
}

// touches reports whether it came from two sides, of which this is one.
func (s *sighting) touches(side lookup.Place) bool {
	return s.crossings > 0 && (s.side == side || s.otherSide == side)
}

// mostlyEchoes reports whether three in four of the latest frames have come from two sides. A
// probe delays all frames, so one pair of producers among other traffic must not start it.
func mostlyEchoes(latest uint32) bool { return bits.OnesCount32(latest) >= 24 }

func mix(a, b uint64) uint64 {
	high, low := bits.Mul64(a^0x9E3779B97F4A7C15, b^0xD1B54A32D192ED03)
	return high ^ low
}

// FlowHash returns a number that stands for the frame's flow.
func FlowHash(f *frame.Frame) uint64 {
	const distinct = frame.State | frame.Extended | frame.Remote
	return mix(uint64(f.ID)<<32|uint64(f.Bus)<<16|uint64(f.Flags&distinct), uint64(f.Src)<<32|uint64(f.Dst))
}

func contentHash(flow uint64, data []byte) uint64 {
	hash := flow + uint64(len(data))
	for ; len(data) >= 8; data = data[8:] {
		hash = mix(hash, binary.LittleEndian.Uint64(data))
	}
	var tail uint64
	for _, b := range data {
		tail = tail<<8 | uint64(b)
	}
	return mix(hash, tail)
}
