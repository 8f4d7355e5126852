package worldfip

import (
	"fmt"

	"github.com/fieldgw/fieldgw/drivers/worldfip/internal/wire"
	"github.com/fieldgw/fieldgw/frame"
)

const (
	// outboxSize is small so that a backlog waits in the port's queue, under its order
	// and policy.
	outboxSize = 16
	inboxSize  = 256
)

// mailbox is the part of a station that deals in messages.
type mailbox struct {
	outbox, inbox messageRing
	outcomes      []Outcome
	acknowledged  StationSet

	// attempts counts the transmissions of the first message of the outbox.
	attempts int
	odd      bool
	// last is the acknowledged message of the current transaction, to tell a repeat by.
	last struct {
		valid, odd bool
		src        uint32
		answer     wire.Control
	}
}

// messageRing is a queue that reuses its messages' buffers.
type messageRing struct {
	slots      []storedMessage
	first, len int
}

type storedMessage struct {
	Message
	at frame.Time
}

// push returns false if limit messages are waiting.
func (r *messageRing) push(m Message, at frame.Time, limit int) bool {
	if r.len == limit {
		return false
	}
	if r.slots == nil {
		r.slots = make([]storedMessage, limit)
	}
	slot := &r.slots[(r.first+r.len)%limit]
	m.Data = append(slot.Data[:0], m.Data...)
	*slot = storedMessage{m, at}
	r.len++
	return true
}

func (r *messageRing) front() *storedMessage { return &r.slots[r.first] }

func (r *messageRing) pop() { r.first, r.len = (r.first+1)%len(r.slots), r.len-1 }

func (s *station) SendMessage(m Message) error {
	if len(m.Data) > s.setup.MaxMessage {
		return fmt.Errorf("a message of %d bytes is longer than %d", len(m.Data), s.setup.MaxMessage)
	}
	if !s.outbox.push(m, 0, outboxSize) {
		return ErrBusy
	}
	return nil
}

func (s *station) Acknowledge(stations StationSet) error {
	s.acknowledged = stations
	return nil
}

func (s *station) reportMessages(now frame.Time, h Handler) {
	for ; s.inbox.len > 0; s.inbox.pop() {
		h.MessageReceived(s.inbox.front().Message, s.inbox.front().at)
	}
	s.expireMessages(now)
	for _, outcome := range s.outcomes {
		h.MessageDone(outcome)
	}
	s.outcomes = s.outcomes[:0]
}

func (m *Message) expired(now frame.Time) bool { return m.Deadline != 0 && now > m.Deadline }

func (s *station) expireMessages(now frame.Time) {
	for s.attempts == 0 && s.outbox.len > 0 && s.outbox.front().expired(now) {
		s.finish(Expired)
	}
}

func (s *station) finish(outcome Outcome) {
	if s.attempts > 0 && s.outbox.front().Acknowledged {
		s.odd = !s.odd
	}
	s.outcomes, s.attempts = append(s.outcomes, outcome), 0
	s.outbox.pop()
}

// endTransaction is called when the arbitrator has moved on.
func (s *station) endTransaction() {
	if s.last.valid = false; s.attempts > 0 {
		s.finish(Unacknowledged)
	}
}

// messageFrame returns the first attempt at a message, a further one, or RP_FIN.
func (s *station) messageFrame(now frame.Time) *wire.Frame {
	s.out = wire.Frame{Control: wire.RPFin}
	if s.expireMessages(now); s.outbox.len == 0 {
		return &s.out
	}
	m := s.outbox.front()
	if s.attempts > s.timing.Retries || m.expired(now) {
		s.finish(Unacknowledged)
		return &s.out
	}
	if s.attempts++; s.attempts > 1 {
		s.counters.Events["retries"]++
	}
	s.duty, s.out = sendingMessage, wire.Frame{Control: wire.RPMsgNoAck, Dst: m.Dst, Src: m.Src, Data: m.Data}
	if m.Acknowledged {
		s.out.Control, s.out.Odd = wire.RPMsgAck, s.odd
	}
	return &s.out
}

// hearAsSender takes the end of the station's own message, and what answers it.
func (s *station) hearAsSender(h *heard) {
	switch {
	case s.duty == sendingMessage && s.outbox.front().Acknowledged:
		s.duty, s.dueAt = awaitAcknowledgement, h.end.Add(s.timing.Silence)
		return
	case s.duty == sendingMessage:
		s.finish(Sent)
	case h.damage != "" || h.Control.Kind() != wire.Acknowledgement || h.Odd != s.odd:
		s.follow(h, sendMessage)
		return
	case h.Control == wire.RPAckAccept:
		s.finish(Sent)
	default:
		s.finish(Refused)
	}
	s.follow(h, sendEnd)
}

// hearMessage keeps every message, as a bridge must, and answers those it stands in for.
func (s *station) hearMessage(h *heard) {
	acknowledged, last := h.Control == wire.RPMsgAck, &s.last
	if acknowledged && last.valid && last.src == h.Src && last.odd == h.Odd {
		s.counters.Events["duplicates"]++
	} else {
		last.valid, last.src, last.odd, last.answer = acknowledged, h.Src, h.Odd, wire.RPAckAccept
		if !s.inbox.push(Message{Src: h.Src, Dst: h.Dst, Acknowledged: acknowledged, Data: h.Data}, h.end, inboxSize) {
			s.counters.Dropped["card_full"]++
			last.answer = wire.RPAckRefuse
		}
	}
	if acknowledged && s.acknowledged.Has(wire.Station(h.Dst)) {
		s.follow(h, sendAcknowledgement)
	}
}
