package aal

import (
	"encoding/binary"
	"slices"

	"github.com/fieldgw/fieldgw/drivers/atm/internal/cell"
	"github.com/fieldgw/fieldgw/frame"
)

// An AAL5 PDU fills whole cells, and a bit in the header marks its last one.
//
//	data | 0-47 zeros | UU 1 | CPI 1 | length 2 | CRC-32 4
const (
	trailerSize     = 8
	lengthFromEnd   = 6
	checksumFromEnd = 4
)

type layer5 struct {
	limits  Limits
	discard func(Fault)

	held     []byte
	arrivals []frame.Time // of each cell held
	counted  bool         // the oldest cells held are of a message that was already given up
}

// NewAAL5 returns a layer that tells discard of every message it gives up.
func NewAAL5(limits Limits, discard func(Fault)) Layer {
	return &layer5{limits: limits, discard: discard}
}

func (*layer5) Cells(size int) int {
	return (size + trailerSize + cell.PayloadSize - 1) / cell.PayloadSize
}

func (l *layer5) Segment(cells []byte, circuit cell.Circuit, m Message) []byte {
	h, rest, crc := cell.Header{Circuit: circuit}, m.Data, uint32(crc32Start)
	for left := l.Cells(len(rest)); left > 0; left-- {
		if left == 1 {
			h.PT = cell.LastCell
		}
		n := min(len(rest), cell.PayloadSize)
		cells = append(append(h.Append(cells), rest[:n]...), padding[n:]...)
		rest = rest[n:]
		payload := cells[len(cells)-cell.PayloadSize:]
		if left > 1 {
			crc = check32.Update(crc, payload)
			continue
		}
		const checksumAt = cell.PayloadSize - checksumFromEnd
		binary.BigEndian.PutUint16(payload[cell.PayloadSize-lengthFromEnd:], uint16(len(m.Data)))
		binary.BigEndian.PutUint32(payload[checksumAt:], check32.Finish(check32.Update(crc, payload[:checksumAt])))
	}
	return cells
}

// Reassemble finds a message by counting back from its trailer. The usual way, from
// the first cell on, would let one lost last cell take the next message with it.
func (l *layer5) Reassemble(h cell.Header, payload []byte, now frame.Time) (Message, bool) {
	l.Expire(now)
	if most := l.Cells(l.limits.Size); len(l.arrivals) == 2*most {
		if !l.counted {
			l.discard(TooLong)
		}
		l.counted = true
		l.forget(most)
	}
	l.held, l.arrivals = append(l.held, payload...), append(l.arrivals, now)
	if h.PT&cell.LastCell == 0 {
		return Message{}, false
	}
	m, fault := l.finish()
	if fault != "" && !l.counted {
		l.discard(fault)
	}
	l.held, l.arrivals, l.counted = l.held[:0], l.arrivals[:0], false
	return m, m.Data != nil
}

// finish may return both a message and a fault, which is about the cells before it.
func (l *layer5) finish() (Message, Fault) {
	end := len(l.held)
	size := int(binary.BigEndian.Uint16(l.held[end-lengthFromEnd:]))
	strays := len(l.arrivals) - l.Cells(size)
	switch {
	case size == 0:
		return Message{}, Aborted
	case strays < 0:
		return Message{}, BadLength
	case size > l.limits.Size:
		return Message{}, TooLong
	}
	pdu := l.held[strays*cell.PayloadSize:]
	if CRC32(pdu[:len(pdu)-checksumFromEnd]) != binary.BigEndian.Uint32(l.held[end-checksumFromEnd:]) {
		return Message{}, BadCRC32
	}
	m := Message{Data: pdu[:size], At: l.arrivals[strays]}
	if strays > 0 {
		return m, LostEnd
	}
	return m, ""
}

// Expire drops cell by cell, because the newer ones may begin the next message.
func (l *layer5) Expire(now frame.Time) frame.Time {
	old := 0
	for old < len(l.arrivals) && now >= l.arrivals[old].Add(l.limits.Timeout) {
		old++
	}
	if old > 0 {
		if !l.counted {
			l.discard(TimedOut)
		}
		l.forget(old)
		l.counted = len(l.arrivals) > 0
	}
	if len(l.arrivals) == 0 {
		return frame.Never
	}
	return l.arrivals[0].Add(l.limits.Timeout)
}

func (l *layer5) forget(cells int) {
	l.held, l.arrivals = slices.Delete(l.held, 0, cells*cell.PayloadSize), slices.Delete(l.arrivals, 0, cells)
}
