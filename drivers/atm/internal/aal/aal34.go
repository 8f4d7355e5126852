package aal

import (
	"encoding/binary"

	"github.com/fieldgw/fieldgw/drivers/atm/internal/cell"
	"github.com/fieldgw/fieldgw/frame"
)

// AAL3/4 wraps a message, and then each piece of it.
//
//	message  CPI 1 | Btag 1 | BASize 2 | data | 0-3 zeros | AL 1 | Etag 1 | length 2   (bytes)
//	payload  ST 2 | SN 4 | MID 10 | 44 bytes | LI 6 | CRC 10                           (bits)
const (
	pieceSize   = 44
	wrapperSize = 4 // at each end
	abortLength = 63

	// maxOpen is how many MIDs of one circuit may have an unfinished message.
	maxOpen = 32
)

// Segment is the fields of one AAL3/4 cell's payload.
type Segment struct {
	First, Last bool
	Sequence    uint8
	MID         uint16
	Length      int
}

// ReadSegment reads the fields of a cell's payload, and checks nothing.
func ReadSegment(payload []byte) Segment {
	head := binary.BigEndian.Uint16(payload)
	return Segment{
		First: head&0x8000 != 0, Last: head&0x4000 != 0, Sequence: uint8(head>>10) & 15, MID: head & 0x3FF,
		Length: int(payload[2+pieceSize] >> 2),
	}
}

func (s Segment) append(cells, piece []byte) []byte {
	head := uint16(s.Sequence&15)<<10 | s.MID&0x3FF
	if s.First {
		head |= 0x8000
	}
	if s.Last {
		head |= 0x4000
	}
	cells = append(binary.BigEndian.AppendUint16(cells, head), piece...)
	cells = append(append(cells, padding[len(piece):pieceSize]...), byte(s.Length<<2), 0)
	Seal10(cells[len(cells)-cell.PayloadSize:])
	return cells
}

type layer34 struct {
	limits  Limits
	discard func(Fault)

	tag     uint8
	wrapped []byte
	open    []partial // beyond its length lie buffers for reuse
}

// partial is the unfinished message of one MID.
type partial struct {
	mid     uint16
	next    uint8
	began   frame.Time
	counted bool // it was given up, and the rest of its cells are ignored
	held    []byte
}

// NewAAL34 returns a layer that tells discard of every message it gives up.
func NewAAL34(limits Limits, discard func(Fault)) Layer {
	return &layer34{limits: limits, discard: discard, open: make([]partial, 0, maxOpen)}
}

func wrappedSize(size int) int { return 2*wrapperSize + (size+3)&^3 }

func (*layer34) Cells(size int) int { return (wrappedSize(size) + pieceSize - 1) / pieceSize }

func (l *layer34) Segment(cells []byte, circuit cell.Circuit, m Message) []byte {
	l.tag++
	size := len(m.Data)
	wrapper := []byte{0, l.tag, byte(size >> 8), byte(size)}
	l.wrapped = append(append(l.wrapped[:0], wrapper...), m.Data...)
	l.wrapped = append(append(l.wrapped, padding[:-size&3]...), wrapper...)
	s := Segment{First: true, MID: m.MID}
	for rest := l.wrapped; len(rest) > 0; rest = rest[s.Length:] {
		s.Length, s.Last = min(len(rest), pieceSize), len(rest) <= pieceSize
		cells = s.append(cell.Header{Circuit: circuit}.Append(cells), rest[:s.Length])
		s.First, s.Sequence = false, s.Sequence+1
	}
	return cells
}

func (l *layer34) Reassemble(_ cell.Header, payload []byte, now frame.Time) (Message, bool) {
	l.Expire(now)
	if CRC10(payload) != 0 {
		l.discard(BadCRC10) // its MID cannot be trusted; its message will miss it
		return Message{}, false
	}
	s := ReadSegment(payload)
	i := l.find(s, now)
	p := &l.open[i]
	if fault := l.admit(p, s); fault != "" {
		l.giveUp(p, fault)
	}
	if !p.counted {
		p.held, p.next = append(p.held, payload[2:2+s.Length]...), (s.Sequence+1)&15
	}
	if !s.Last {
		return Message{}, false
	}
	defer l.release(i)
	if p.counted {
		return Message{}, false
	}
	data, fault := l.unwrap(p.held)
	if fault != "" {
		l.discard(fault)
	}
	return Message{MID: s.MID, Data: data, At: p.began}, fault == ""
}

// find returns the index of the message that s belongs to, which it opens if need be.
func (l *layer34) find(s Segment, now frame.Time) int {
	oldest := 0
	for i := range l.open {
		switch p := &l.open[i]; {
		case p.mid == s.MID && s.First:
			l.giveUp(p, LostEnd)
			return l.begin(i, s, now)
		case p.mid == s.MID:
			return i
		case p.began < l.open[oldest].began:
			oldest = i
		}
	}
	if len(l.open) == maxOpen {
		l.giveUp(&l.open[oldest], Crowded)
		return l.begin(oldest, s, now)
	}
	l.open = l.open[:len(l.open)+1]
	return l.begin(len(l.open)-1, s, now)
}

func (l *layer34) begin(i int, s Segment, now frame.Time) int {
	p := &l.open[i]
	if *p = (partial{mid: s.MID, next: s.Sequence, began: now, held: p.held[:0]}); !s.First {
		l.giveUp(p, LostStart)
	}
	return i
}

func (l *layer34) admit(p *partial, s Segment) Fault {
	switch {
	case s.Sequence != p.next:
		return BadSequence
	case s.Last && s.Length == abortLength:
		return Aborted
	case s.Length > pieceSize || s.Length == 0 || s.Length%4 != 0 || (!s.Last && s.Length != pieceSize):
		return BadLength
	case len(p.held)+s.Length > wrappedSize(l.limits.Size):
		return TooLong
	}
	return ""
}

func (l *layer34) unwrap(wrapped []byte) ([]byte, Fault) {
	if len(wrapped) < 2*wrapperSize {
		return nil, BadLength
	}
	head, tail := wrapped, wrapped[len(wrapped)-wrapperSize:]
	reserved, size := int(binary.BigEndian.Uint16(head[2:])), int(binary.BigEndian.Uint16(tail[2:]))
	switch {
	case head[1] != tail[1]:
		return nil, BadTag
	case wrappedSize(size) != len(wrapped) || size > reserved: // a streaming sender reserves more
		return nil, BadLength
	case size > l.limits.Size:
		return nil, TooLong
	}
	return wrapped[wrapperSize:][:size], ""
}

func (l *layer34) giveUp(p *partial, fault Fault) {
	if !p.counted {
		p.counted = true
		l.discard(fault)
	}
}

func (l *layer34) release(i int) {
	last := len(l.open) - 1
	l.open[i], l.open[last] = l.open[last], l.open[i]
	l.open = l.open[:last]
}

func (l *layer34) Expire(now frame.Time) frame.Time {
	next := frame.Never
	for i := len(l.open) - 1; i >= 0; i-- {
		if due := l.open[i].began.Add(l.limits.Timeout); now < due {
			next = min(next, due)
		} else {
			l.giveUp(&l.open[i], TimedOut)
			l.release(i)
		}
	}
	return next
}
