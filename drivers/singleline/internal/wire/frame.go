// Package wire is the single-line bus's frame, as six bytes and as levels on the line.
package wire

import (
	"fmt"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

// Size is the length of every frame:
//
//	address, direction, echoed analog, echoed digital, analog, digital
const Size = 6

// The range of slave addresses.
const (
	MinAddress = 0x01
	MaxAddress = 0xFE
)

// Direction is a frame's second byte.
type Direction byte

// The directions.
const (
	Poll  Direction = 'M'
	Reply Direction = 'S'
)

// Values is what a station tells its peer.
type Values struct{ Analog, Digital byte }

// Frame is a poll or a reply. It has no checksum.
type Frame struct {
	// Address is the slave's, in both directions.
	Address   byte
	Direction Direction
	// Echo is what the sender last received from its peer.
	Echo, Values Values
}

// Bytes returns the frame as it is sent.
func (f Frame) Bytes() [Size]byte {
	return [Size]byte{f.Address, byte(f.Direction), f.Echo.Analog, f.Echo.Digital, f.Values.Analog, f.Values.Digital}
}

func frameOf(b [Size]byte) Frame {
	return Frame{b[0], Direction(b[1]), Values{b[2], b[3]}, Values{b[4], b[5]}}
}

func isAddress(b byte) bool   { return b >= MinAddress && b <= MaxAddress }
func isDirection(b byte) bool { return Direction(b) == Poll || Direction(b) == Reply }

// Decode reads exactly one frame.
func Decode(b []byte) (Frame, error) {
	switch {
	case len(b) != Size:
		return Frame{}, fmt.Errorf("a frame has %d bytes, and this has %d", Size, len(b))
	case !isAddress(b[0]):
		return Frame{}, fmt.Errorf("the address is 0x%02X; it must be 0x%02X to 0x%02X", b[0], MinAddress, MaxAddress)
	case !isDirection(b[1]):
		return Frame{}, fmt.Errorf("the direction is 0x%02X; it must be 0x4D (M, a poll) or 0x53 (S, a reply)", b[1])
	}
	return frameOf([Size]byte(b)), nil
}

// Parser finds frames in a stream. After a valid header it takes six bytes, whoever
// they are for, so a payload is never searched for headers.
type Parser struct {
	// Gap is the silence that ends a partial frame, and Character one byte's time.
	Gap, Character time.Duration
	// Stray counts the bytes outside any frame, and Truncated the partial frames.
	Stray, Truncated uint64

	bytes [Size]byte
	count int
	last  frame.Time
}

// Arrived announces n bytes, of which the last arrived at that time. The time that
// they spent on the line is not silence, however the adapter bunched them.
func (p *Parser) Arrived(n int, at frame.Time) {
	if at.Sub(p.last)-time.Duration(n)*p.Character >= p.Gap {
		p.Reset()
	}
	p.last = at
}

// Reset discards a partial frame.
func (p *Parser) Reset() {
	if p.count == 1 {
		p.Stray++
	} else if p.count > 1 {
		p.Truncated++
	}
	p.count = 0
}

// Add takes one byte, and returns the frame that it completes.
func (p *Parser) Add(b byte) (Frame, bool) {
	if p.count == 1 && !isDirection(b) {
		p.Reset()
	}
	if p.count == 0 && !isAddress(b) {
		p.Stray++
		return Frame{}, false
	}
	p.bytes[p.count] = b
	p.count = (p.count + 1) % Size
	return frameOf(p.bytes), p.count == 0
}
