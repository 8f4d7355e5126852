package virtual

import (
	"encoding/binary"
	"sync/atomic"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/sys/canframe"
)

const (
	maxMembers = 32
	// ringSize is a power of two, so that positions may wrap.
	ringSize = 1 << 14
	// depth is how far a reader may lag. The writer may be busy with the cell before.
	depth = ringSize - 1

	layoutMark = 0x66677601 // "fgv", layout 1
)

// shared is the memory that all members map. Each ring has one writer, who waits for
// nobody, so no member can hold up another, whenever it is stopped or killed.
type shared struct {
	mark  atomic.Uint32
	seats [maxMembers]struct {
		written atomic.Uint32 // frames in the seat's ring so far, by all who have had it
		round   atomic.Uint32 // changes when the member wants its bell rung again
	}
	rings [maxMembers][ringSize]cell
}

// cell is one frame. A reader may meet it half overwritten, and finds that out afterwards.
type cell struct {
	timeLow, timeHigh, size atomic.Uint32
	words                   [canframe.FDSize / 4]atomic.Uint32
}

func (c *cell) time() frame.Time {
	return frame.Time(c.timeHigh.Load())<<32 | frame.Time(c.timeLow.Load())
}

func (s *shared) put(seat int, raw []byte, now frame.Time) {
	written := &s.seats[seat].written
	c := &s.rings[seat][written.Load()%ringSize]
	c.timeLow.Store(uint32(now))
	c.timeHigh.Store(uint32(now >> 32))
	c.size.Store(uint32(len(raw)))
	for i := range len(raw) / 4 {
		c.words[i].Store(binary.NativeEndian.Uint32(raw[4*i:]))
	}
	written.Add(1)
}

// reader follows the rings of all seats but its own.
type reader struct {
	bus  *shared
	seat int
	next [maxMembers]uint32
	lost uint64
}

func newReader(bus *shared, seat int) reader {
	r := reader{bus: bus, seat: seat}
	for i := range r.next {
		r.next[i] = bus.seats[i].written.Load()
	}
	return r
}

// read copies the oldest unread frame into raw. It returns nil if there is none.
func (r *reader) read(raw *canframe.Raw) ([]byte, frame.Time) {
	for {
		seat, c := r.oldest()
		if c == nil {
			return nil, 0
		}
		at, size := c.time(), min(c.size.Load(), canframe.FDSize)
		for i := range size / 4 {
			binary.NativeEndian.PutUint32(raw[4*i:], c.words[i].Load())
		}
		if r.bus.seats[seat].written.Load()-r.next[seat] <= depth {
			r.next[seat]++
			return raw[:size], at
		}
	}
}

// oldest skips and counts what has been overwritten, and finds the next frame.
func (r *reader) oldest() (seat int, first *cell) {
	for i := range r.next {
		unread := r.bus.seats[i].written.Load() - r.next[i]
		if unread == 0 || i == r.seat {
			continue
		}
		if unread > depth {
			r.lost += uint64(unread - depth)
			r.next[i] += unread - depth
		}
		if c := &r.bus.rings[i][r.next[i]%ringSize]; first == nil || c.time() < first.time() {
			seat, first = i, c
		}
	}
	return seat, first
}
