package j1939

import (
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

const (
	// MaxSessions is how many sessions are followed at once. One more takes the place
	// of the one that has been idle longest.
	MaxSessions = 256
	// broadcastIdle is the longest of the timeouts of J1939-21.
	broadcastIdle = 1250 * time.Millisecond
	// connectionIdle is longer, as a receiver may keep the sender waiting.
	connectionIdle = time.Minute
)

// channel names what carries one message at a time.
type channel struct {
	place uint32
	id    uint32 // of its packets, without the priority
}

const withoutPriority = 1<<26 - 1

// channelOf takes a session's packet, or a control frame from its sender.
func channelOf(place uint32, f *frame.Frame) channel {
	id := f.ID & withoutPriority
	if format := id >> 8 &^ 0xFF; format == TransportControl || format == ExtendedControl {
		id -= 1 << 16
	}
	return channel{place, id}
}

// table keeps a value for each channel. Few are in use, so a search beats a map.
type table[T any] struct{ slots []slot[T] }

type slot[T any] struct {
	channel
	until frame.Time
	value T
}

func (t *table[T]) find(c channel) *slot[T] {
	for i := range t.slots {
		if t.slots[i].channel == c {
			return &t.slots[i]
		}
	}
	return nil
}

// open returns the channel's slot, or else one that still holds what another left in it.
func (t *table[T]) open(c channel, now frame.Time) *slot[T] {
	var oldest *slot[T]
	for i := range t.slots {
		if s := &t.slots[i]; s.channel == c {
			return s
		} else if oldest == nil || s.until < oldest.until {
			oldest = s
		}
	}
	if oldest == nil || oldest.until >= now && len(t.slots) < MaxSessions {
		t.slots = append(t.slots, slot[T]{})
		oldest = &t.slots[len(t.slots)-1]
	}
	oldest.channel = c
	return oldest
}

func (s *slot[T]) close() { s.channel, s.until = channel{}, 0 }

func (s *slot[T]) touch(now frame.Time) {
	if s.until = now.Add(connectionIdle); uint8(s.id>>8) == Global {
		s.until = now.Add(broadcastIdle)
	}
}

// Sessions remembers which group each transport session on one segment carries, but
// none of its bytes. The zero value is ready.
type Sessions struct{ open table[session] }

type session struct {
	pgn uint32
	// last is a broadcast's last packet, and ended says that it has come. A connection
	// stays, as its receiver may ask for packets again.
	last  uint8
	ended bool
}

// Follow must be given each frame before Topic is asked about it.
func (s *Sessions) Follow(f *frame.Frame, now frame.Time) {
	if format := f.ID >> 8 & (MaxPGN &^ 0xFF); IsTransport(format) && Is(f) {
		s.follow(f, format, now)
	}
}

func (s *Sessions) follow(f *frame.Frame, format uint32, now frame.Time) {
	c := channelOf(0, f)
	if format == TransportData || format == ExtendedData {
		if open := s.open.find(c); open != nil && (now > open.until || open.value.ended) {
			open.close()
		} else if open != nil {
			open.touch(now)
			open.value.ended = len(f.Data) > 0 && open.value.last != 0 && f.Data[0] >= open.value.last
		}
		return
	}
	switch t := TopicOf(f); t.Role {
	case Announce:
		open := s.open.open(c, now)
		open.touch(now)
		if open.value = (session{pgn: t.PGN}); f.Data[0] == broadcastAnnounce {
			open.value.last = f.Data[3]
		}
	case Stray: // the packets that follow are not those of the session before
		if open := s.open.find(c); open != nil {
			open.close()
		}
	}
}

// Topic is TopicOf with the sessions' packets known. It changes nothing.
func (s *Sessions) Topic(f *frame.Frame) Topic {
	t := TopicOf(f)
	if t.Role == Stray && (t.PGN == TransportData || t.PGN == ExtendedData) {
		if open := s.open.find(channelOf(0, f)); open != nil {
			t.PGN, t.Role = open.value.pgn, Packet
		}
	}
	return t
}

// Gate gives all frames of a message the verdict that its first frame got. The zero
// value is ready.
type Gate struct{ verdicts table[bool] }

// Decide notes the verdict on an Announce, or on the first frame of a fast packet. A
// place tells segments apart.
func (g *Gate) Decide(place uint32, f *frame.Frame, passed bool, now frame.Time) {
	s := g.verdicts.open(channelOf(place, f), now)
	s.until, s.value = now.Add(connectionIdle), passed
}

// Verdict returns that of the message which a later frame belongs to, if there is one.
func (g *Gate) Verdict(place uint32, f *frame.Frame, now frame.Time) (passed, known bool) {
	s := g.verdicts.find(channelOf(place, f))
	if s == nil || now > s.until {
		return false, false
	}
	s.until = now.Add(connectionIdle)
	return s.value, true
}
