package j1939

import (
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

const (
	// MaxLength is the longest message of the transport protocol.
	MaxLength = 255 * packetBytes
	// MaxAssembled is the longest message that is put together from an extended session.
	MaxAssembled = 16 << 10
	// fastPacketIdle is the time that NMEA 2000 allows between two frames of a fast packet.
	fastPacketIdle = 750 * time.Millisecond
)

// Message is a parameter group's data, whole.
type Message struct {
	Header
	Data []byte
}

// Outcome is what became of a frame.
type Outcome uint8

// The outcomes.
const (
	Unwanted Outcome = iota // it has no data of a wanted group
	Partial                 // it was taken, and more must come
	Complete                // it is a message, or the last part of one
	Broken                  // a frame before it is missing, so its message is lost
	TooLong                 // it announces more than MaxAssembled
)

// Groups tells an Assembler which messages to keep.
type Groups interface {
	Wants(h Header) bool
	// IsFastPacket reports whether the group's frames are NMEA 2000 fast packets.
	IsFastPacket(pgn uint32) bool
}

// Assembler puts messages together from the frames that it overhears. It holds at most
// MaxSessions of them. The zero value is ready.
type Assembler struct{ open table[assembly] }

type assembly struct {
	Message // Data has what has come so far
	size    int
	// offset is how many packets an extended session's numbers leave out. For a fast
	// packet, it is the first frame's first byte.
	offset int
}

// Take returns a message if the frame completes one. Its data is valid until the next
// call. A place tells segments apart.
func (a *Assembler) Take(place uint32, f *frame.Frame, now frame.Time, groups Groups) (Message, Outcome) {
	h := Split(f.ID)
	switch {
	case h.PGN == TransportData || h.PGN == ExtendedData:
		return a.packet(channelOf(place, f), f.Data, now)
	case h.PGN == TransportControl || h.PGN == ExtendedControl:
		return Message{}, a.control(channelOf(place, f), f, now, groups)
	case !groups.Wants(h):
		return Message{}, Unwanted
	case len(f.Data) <= frame.MaxClassicPayload && groups.IsFastPacket(h.PGN):
		return a.fastPacket(channelOf(place, f), h, f.Data, now)
	}
	return Message{h, f.Data}, Complete
}

func (a *Assembler) control(c channel, f *frame.Frame, now frame.Time, groups Groups) Outcome {
	t, s := TopicOf(f), a.open.find(c)
	switch t.Role {
	case Announce, Stray:
		if s != nil {
			s.close()
		}
		h := Header{t.PGN, Split(f.ID).Priority, t.Sender, t.Receiver}
		if t.Role == Stray || !groups.Wants(h) {
			return Unwanted
		}
		if announcedSize(f.Data) > MaxAssembled {
			return TooLong
		}
		a.begin(c, h, announcedSize(f.Data), now).touch(now)
		return Partial
	case Offset:
		if s != nil {
			s.value.offset = int(f.Data[2]) | int(f.Data[3])<<8 | int(f.Data[4]&0x0F)<<16
			return Partial
		}
	case Abort:
		reverse := channel{c.place, c.id&^0xFFFF | c.id&0xFF<<8 | c.id>>8&0xFF}
		for _, s := range [...]*slot[assembly]{s, a.open.find(reverse)} {
			if s != nil && s.value.PGN == t.PGN && now <= s.until {
				s.close()
				return Broken
			}
		}
	}
	return Unwanted
}

func (a *Assembler) begin(c channel, h Header, size int, now frame.Time) *slot[assembly] {
	s := a.open.open(c, now)
	s.value = assembly{Message: Message{h, s.value.Data[:0]}, size: size}
	return s
}

func (a *Assembler) packet(c channel, data []byte, now frame.Time) (Message, Outcome) {
	s := a.open.find(c)
	if s == nil {
		return Message{}, Unwanted
	}
	if now > s.until || len(data) < 2 {
		s.close()
		return Message{}, Broken
	}
	s.touch(now)
	at := (s.value.offset + int(data[0]) - 1) * packetBytes
	if at != len(s.value.Data) && s.value.Dst != Global {
		return Message{}, Partial // a repeat, or one after a gap, which the receiver will ask for
	}
	return appendPart(s, at, data[1:], packetBytes)
}

// fastPacket reads a frame whose first byte is sequence(3) index(5). That of index 0
// goes on with the message's length.
func (a *Assembler) fastPacket(c channel, h Header, data []byte, now frame.Time) (Message, Outcome) {
	if len(data) < 2 {
		return Message{}, Broken
	}
	if StartsFastPacket(data) {
		if data[1] > MaxFastPacket {
			return Message{}, Broken
		}
		s := a.begin(c, h, int(data[1]), now)
		s.until, s.value.offset = now.Add(fastPacketIdle), int(data[0])
		return appendPart(s, 0, data[2:], firstFastBytes)
	}
	s := a.open.find(c)
	if s == nil {
		return Message{}, Broken
	}
	if now > s.until {
		s.close()
		return Message{}, Broken
	}
	s.until = now.Add(fastPacketIdle)
	return appendPart(s, firstFastBytes+(int(data[0])-s.value.offset-1)*packetBytes, data[1:], packetBytes)
}

func appendPart(s *slot[assembly], at int, part []byte, room int) (Message, Outcome) {
	m := &s.value
	needed := min(room, m.size-len(m.Data))
	if at != len(m.Data) || len(part) < needed {
		s.close()
		return Message{}, Broken
	}
	if m.Data = append(m.Data, part[:needed]...); len(m.Data) < m.size {
		return Message{}, Partial
	}
	s.close()
	return m.Message, Complete
}
