package worldfip

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/fieldgw/fieldgw/drivers/worldfip/internal/wire"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// duty is what a station does when it is next due.
type duty uint8

const (
	idle duty = iota
	answerVariable
	answerRequests
	sendMessage
	sendingMessage
	awaitAcknowledgement
	sendAcknowledgement
	sendEnd
)

// station is the data link of one card: the buffers that its host fills and empties,
// and the machine that serves the bus from them. It has the service methods of a Card.
type station struct {
	setup    *Setup
	timing   wire.Timing
	counters Counters

	buffers  map[uint16]*buffer
	changed  []*buffer // have something to report
	requests [wire.Priorities]idQueue
	mailbox

	// subject is the last identifier frame, which gives the frames after it their meaning.
	subject    wire.Frame
	subjectEnd frame.Time
	duty       duty
	dueAt      frame.Time
	out        wire.Frame
	body       []byte
}

// buffer holds one variable.
type buffer struct {
	Variable
	data   []byte
	listed bool // in station.changed

	// For a produced variable:
	written, unsent    bool
	freshUntil         frame.Time
	serial, sentSerial uint32
	// For a consumed one:
	refreshed  bool
	receivedAt frame.Time
}

func newStation(setup *Setup) *station {
	s := &station{setup: setup, timing: setup.timing(), buffers: map[uint16]*buffer{}, dueAt: frame.Never}
	s.counters.Dropped, s.counters.Events = sdk.Counts{}, sdk.Counts{}
	s.acknowledged.Add(setup.Station)
	for _, v := range setup.Variables {
		s.buffers[v.ID] = &buffer{Variable: v, data: make([]byte, v.Size)}
	}
	return s
}

func (s *station) WriteVariable(v Value) error {
	b := s.buffers[v.ID]
	if b == nil || !b.Produced || len(v.Data) != 0 && len(v.Data) != b.Size {
		return fmt.Errorf("0x%04X is not a produced variable of %d bytes", v.ID, len(v.Data))
	}
	copy(b.data, v.Data)
	b.written, b.unsent, b.freshUntil, b.serial = b.written || len(v.Data) > 0, true, v.FreshUntil, v.Serial
	return nil
}

func (s *station) RequestVariable(id uint16, urgent bool) error {
	priority := wire.Normal
	if urgent {
		priority = wire.Urgent
	}
	if !s.requests[priority].push(id) {
		s.counters.Events["requests_lost"]++
	}
	return nil
}

func (s *station) Counters() Counters { return s.counters }

// report hands over all that has happened since the last report.
func (s *station) report(now frame.Time, h Handler) {
	for _, b := range s.changed {
		if b.listed = false; b.Produced {
			h.VariableSent(b.ID, b.sentSerial)
		} else {
			h.VariableReceived(b.ID, b.data, b.refreshed, b.receivedAt)
		}
	}
	s.changed = s.changed[:0]
	s.reportMessages(now, h)
}

func (s *station) noteChange(b *buffer) {
	if !b.listed {
		b.listed, s.changed = true, append(s.changed, b)
	}
}

func (s *station) due() frame.Time { return s.dueAt }

// follow takes on a duty that begins one turnaround after a frame.
func (s *station) follow(h *heard, d duty) { s.duty, s.dueAt = d, h.end.Add(s.timing.Turnaround) }

func (s *station) hear(h *heard) {
	if h.damage != "" {
		s.counters.Dropped[h.damage]++
	} else {
		s.counters.Frames++
	}
	subject := s.subject
	s.subject.Control = 0 // an identifier has one answer
	switch kind := h.Control.Kind(); {
	case h.damage == "" && kind == wire.Identifier:
		s.hearIdentifier(h)
	case s.duty == sendingMessage || s.duty == awaitAcknowledgement:
		s.hearAsSender(h)
	case h.damage != "" || h.from == s:
	case kind == wire.Variable && subject.Control == wire.IDDat && h.start <= s.subjectEnd.Add(s.timing.Silence):
		s.consume(s.buffers[subject.ID], h)
	case kind == wire.Variable:
		s.counters.Dropped["no_identifier"]++
	case kind == wire.Message:
		s.hearMessage(h)
	case kind == wire.End:
		s.last.valid = false
	}
}

func (s *station) hearIdentifier(h *heard) {
	s.endTransaction()
	s.subject, s.subjectEnd, s.duty, s.dueAt = h.Frame, h.end, idle, frame.Never
	b := s.buffers[h.ID]
	produced := b != nil && b.Produced
	switch h.Control {
	case wire.IDDat:
		if produced || h.ID == wire.PresenceID(s.setup.Station) {
			s.follow(h, answerVariable)
		}
	case wire.IDMsg:
		if produced || slices.Contains(s.setup.MessageIDs, h.ID) {
			s.follow(h, sendMessage)
		}
	default:
		if produced {
			s.follow(h, answerRequests)
		}
	}
}

func (s *station) consume(b *buffer, h *heard) {
	if b == nil || b.Produced {
		return
	}
	_, content, err := wire.ParseVariable(h.Data)
	switch {
	case err != nil:
		s.counters.Dropped["bad_pdu"]++
		return
	case len(content) != b.content():
		s.counters.Dropped["wrong_size"]++
		return
	case b.listed:
		s.counters.Dropped["superseded"]++
	}
	const good = wire.Refreshed | wire.Significant
	copy(b.data, content)
	b.refreshed, b.receivedAt = !b.Status || content[b.Size]&good == good, h.end
	s.noteChange(b)
}

func (s *station) act(now frame.Time, carrier bool) *wire.Frame {
	d := s.duty
	s.duty, s.dueAt = idle, frame.Never
	switch d {
	case answerVariable:
		return s.variableFrame(now)
	case answerRequests:
		return s.requestFrame()
	case awaitAcknowledgement:
		if carrier {
			s.duty, s.dueAt = d, now.Add(s.timing.Silence)
			return nil
		}
		return s.messageFrame(now)
	case sendMessage:
		return s.messageFrame(now)
	case sendAcknowledgement:
		s.out = wire.Frame{Control: s.last.answer, Odd: s.last.odd}
	default:
		s.out = wire.Frame{Control: wire.RPFin}
	}
	return &s.out
}

func (s *station) variableFrame(now frame.Time) *wire.Frame {
	b := s.buffers[s.subject.ID]
	if b == nil || !b.Produced {
		s.body = append(wire.AppendVariable(s.body[:0], wire.Presence, len(wire.PresenceValue)), wire.PresenceValue...)
		s.out = wire.Frame{Control: wire.RPDat, Data: s.body}
		return &s.out
	}
	var status byte
	if b.written {
		status = wire.Significant
	}
	fresh := b.written && now <= b.freshUntil
	if b.unsent && (fresh || b.freshUntil == 0) {
		b.unsent, b.sentSerial = false, b.serial
		s.noteChange(b)
	}
	if fresh {
		status |= wire.Refreshed
	} else {
		s.counters.Events["stale_scans"]++
		if !b.Status {
			return nil // silence is the only way to say that the value is stale
		}
	}
	s.body = append(wire.AppendVariable(s.body[:0], wire.Application, b.content()), b.data...)
	if b.Status {
		s.body = append(s.body, status)
	}
	s.out = wire.Frame{Control: wire.RPDat, Data: s.body}
	if b.Periodic {
		s.announce(now)
	}
	return &s.out
}

// announce marks the outgoing RP_DAT with what else the station has to say.
func (s *station) announce(now frame.Time) {
	if s.expireMessages(now); s.outbox.len > 0 {
		s.out.Control = s.out.Control.WithMessage()
	}
	for p := range wire.Priorities {
		if len(s.requests[p]) > 0 {
			s.out.Control = s.out.Control.WithRequest(p)
			return
		}
	}
}

func (s *station) requestFrame() *wire.Frame {
	priority, _ := s.subject.Control.Request()
	queue := &s.requests[priority]
	if len(*queue) == 0 {
		return nil
	}
	s.body = s.body[:0]
	for range min(len(*queue), wire.MaxRequests) {
		s.body = binary.BigEndian.AppendUint16(s.body, queue.pop())
	}
	s.out = wire.Frame{Control: priority.List(), Data: s.body}
	return &s.out
}
