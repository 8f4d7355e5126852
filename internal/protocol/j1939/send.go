package j1939

import (
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

// BroadcastGap is the time between two frames of a BAM. J1939-21 asks for 50 to 200 ms,
// and the rest is a margin for queues.
const BroadcastGap = 55 * time.Millisecond

// BroadcastTime returns how long a BAM of that many bytes keeps its sender busy.
func BroadcastTime(size int) time.Duration { return time.Duration(packetsFor(size)+1) * BroadcastGap }

// Broadcast sends one node's long messages, one at a time. The zero value is idle.
type Broadcast struct {
	header Header
	data   []byte
	sent   int // packets
	next   frame.Time
	out    outgoing
}

// Busy reports whether packets remain to be sent.
func (b *Broadcast) Busy() bool { return b.sent < packetsFor(len(b.data)) }

// Due returns when the next packet may go, or else the next message begin.
func (b *Broadcast) Due() frame.Time { return b.next }

// Begin copies a message of up to MaxLength bytes, and returns its announcement.
func (b *Broadcast) Begin(h Header, data []byte, now frame.Time) *frame.Frame {
	b.header, b.data, b.sent, b.next = h, append(b.data[:0], data...), 0, now.Add(BroadcastGap)
	head := [5]byte{broadcastAnnounce, byte(len(data)), byte(len(data) >> 8), byte(packetsFor(len(data))), 0xFF}
	return b.out.about(Header{TransportControl, transportPriority, h.Src, Global}, h.PGN, head)
}

// Next returns the next packet of a busy Broadcast.
func (b *Broadcast) Next(now frame.Time) *frame.Frame {
	f := b.out.build(Header{TransportData, transportPriority, b.header.Src, Global}, byte(b.sent+1))
	copy(f.Data[1:], b.data[b.sent*packetBytes:])
	b.sent, b.next = b.sent+1, now.Add(BroadcastGap)
	return f
}

// Cancel gives up the rest of the message. Its receivers time out.
func (b *Broadcast) Cancel() { b.data = b.data[:0] }

// FastPackets sends one group's messages as fast packets. The zero value is idle.
type FastPackets struct {
	header Header
	// rest is what remains of the message, and counter the next frame's first byte.
	rest              []byte
	sequence, counter uint8
	busy              bool
	out               outgoing
}

// Begin takes a message of up to MaxFastPacket bytes, which must stay as it is while Busy.
func (p *FastPackets) Begin(h Header, data []byte) {
	p.header, p.rest, p.busy, p.counter = h, data, true, p.sequence<<5
	p.sequence++
}

// Busy reports whether frames remain to be sent.
func (p *FastPackets) Busy() bool { return p.busy }

// Next returns the next frame.
func (p *FastPackets) Next() *frame.Frame {
	f := p.out.build(p.header, p.counter)
	room := f.Data[1:]
	if StartsFastPacket(f.Data) {
		room[0], room = byte(len(p.rest)), room[1:]
	}
	p.rest = p.rest[copy(room, p.rest):]
	p.busy, p.counter = len(p.rest) > 0, p.counter+1
	return f
}
