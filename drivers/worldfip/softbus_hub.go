package worldfip

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/drivers/worldfip/internal/wire"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk/device/stream"
)

const (
	// quantum is the least time between two runs of the line. Frames keep their exact
	// times; only the news of them is delayed.
	quantum = 250 * time.Microsecond
	// maxLag is how much of a stall the line makes up for. For the rest of a longer one
	// the bus stands still, instead of replaying cycles that are long past.
	maxLag = 50 * time.Millisecond
	// maxSeats is one for each station number.
	maxSeats = 256
)

// hub is the arbitrator's card, which runs the software bus.
type hub struct {
	*station
	arbitrator *arbitrator
	line       line
	listener   *stream.Listener
	seats      []*seat
	// calls holds the hub's own service calls until the line has caught up with the
	// present, so that nothing is sent before it was written.
	calls  records
	queued int // messages whose outcome is still to be reported
}

// seat is a guest's place on the bus.
type seat struct {
	*channel
	station    *station // nil until it has joined
	countersAt frame.Time
}

func openHub(path string, loop Loop, setup *Setup) (loadedCard, error) {
	l, err := listen(path, loop)
	if err != nil {
		return nil, err
	}
	h := newHub(setup, frame.Now())
	h.listener = l
	return h, nil
}

func newHub(setup *Setup, now frame.Time) *hub {
	h := &hub{station: newStation(setup)}
	h.arbitrator = newArbitrator(setup, h.counters.Events, now)
	h.line = line{timing: setup.timing(), talkers: []talker{h.station, h.arbitrator}}
	return h
}

func (h *hub) WriteVariable(v Value) error { return h.calls.WriteVariable(v) }

func (h *hub) RequestVariable(id uint16, urgent bool) error {
	return h.calls.RequestVariable(id, urgent)
}

func (h *hub) Acknowledge(stations StationSet) error { return h.calls.Acknowledge(stations) }

func (h *hub) SendMessage(m Message) error {
	if h.queued == outboxSize {
		return ErrBusy
	}
	err := h.calls.SendMessage(m)
	if err == nil {
		h.queued++
	}
	return err
}

func (h *hub) Poll(now frame.Time, handler Handler) (frame.Time, error) {
	next := h.runLine(now)
	if err := h.calls.consume(func(kind byte, body []byte) error { return applyCall(h.station, kind, body) }); err != nil {
		return 0, err
	}
	h.report(now, handler)
	h.queued = h.outbox.len
	if err := h.admit(); err != nil {
		return 0, err
	}
	for i := 0; i < len(h.seats); {
		if err := h.serve(h.seats[i], now); err != nil {
			h.dismiss(h.seats[i], err)
			h.seats = slices.Delete(h.seats, i, i+1)
		} else {
			i++
		}
	}
	return next, nil
}

func (h *hub) admit() error {
	for {
		conn, err := h.listener.Accept()
		if conn == nil {
			return err
		}
		if len(h.seats) == maxSeats {
			_ = conn.Close()
		} else {
			h.seats = append(h.seats, &seat{channel: &channel{conn: conn}})
		}
	}
}

// runLine brings the bus up to now, and returns when it next has news.
func (h *hub) runLine(now frame.Time) frame.Time {
	a := h.arbitrator
	next, _ := h.line.next()
	for now.Sub(next) > maxLag+h.setup.Table.Microcycle {
		if _, who := h.line.next(); who == a && len(h.line.raw) == 0 {
			a.postpone(now.Sub(next))
			h.counters.Events["stalls"]++
			break
		}
		next = h.line.advance(next)
	}
	next = h.line.advance(now)
	if a.window == paddingWindow {
		next = max(next, a.cycleEnd())
	}
	return max(next, now.Add(quantum))
}

func (h *hub) serve(s *seat, now frame.Time) error {
	err := s.receive(func(kind byte, body []byte) error { return h.take(s, kind, body) })
	if err != nil || s.station == nil {
		return err
	}
	// While a guest does not read, its news stays in its station's bounded buffers.
	if len(s.out) == 0 && !s.conn.Blocked() {
		s.station.report(now, &s.out)
		if now >= s.countersAt && s.station.counters.Frames > 0 {
			s.countersAt = now.Add(upkeepEvery)
			s.out.putJSON(recordCounters, s.station.counters)
		}
	}
	s.flush()
	return nil
}

func (h *hub) take(s *seat, kind byte, body []byte) error {
	if s.station == nil {
		return h.join(s, kind, body)
	}
	return applyCall(s.station, kind, body)
}

func (h *hub) join(s *seat, kind byte, body []byte) error {
	setup := &Setup{}
	if kind != recordJoin || json.Unmarshal(body, setup) != nil || !plausible(setup) {
		return errRecord
	}
	taken := func(s *seat) bool { return s.station != nil && s.station.setup.Station == setup.Station }
	switch bus := h.setup; {
	case setup.Bitrate != bus.Bitrate:
		return fmt.Errorf("the bus runs at %d bit/s, not %d", bus.Bitrate, setup.Bitrate)
	case setup.Turnaround >= bus.Silence:
		return fmt.Errorf("the arbitrator waits %v for an answer, so a turnaround of %v is too long", bus.Silence, setup.Turnaround)
	case setup.Silence >= 2*bus.Silence:
		return fmt.Errorf("the arbitrator's silence is %v, so it would not wait out one of %v", bus.Silence, setup.Silence)
	case setup.Station == bus.Station || slices.ContainsFunc(h.seats, taken):
		return fmt.Errorf("station %d is on the bus already", setup.Station)
	}
	s.station = newStation(setup)
	h.line.talkers = append(h.line.talkers, s.station)
	return nil
}

// plausible reports whether a guest's Setup is one that the line can run.
func plausible(s *Setup) bool {
	odd := func(v Variable) bool { return v.Size < 0 || v.Size > wire.MaxValue || v.content() > wire.MaxValue }
	return s.Bitrate > 0 && s.Turnaround >= s.timing().Bits(10) && s.Silence > s.Turnaround && s.Retries <= 2 && s.MaxMessage <= wire.MaxMessage &&
		len(s.Variables) <= maxEntries && !slices.ContainsFunc(s.Variables, odd)
}

func (h *hub) dismiss(s *seat, cause error) {
	if !errors.Is(cause, errHungUp) {
		h.counters.Events["stations_refused"]++
		s.out.putJSON(recordRefusal, cause.Error())
		s.flush()
	}
	h.line.talkers = slices.DeleteFunc(h.line.talkers, func(t talker) bool { return t == s.station })
	s.close()
}

func (h *hub) Close() error {
	for _, s := range h.seats {
		s.close()
	}
	return h.listener.Close()
}
