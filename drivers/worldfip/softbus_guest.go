package worldfip

import (
	"encoding/json"
	"fmt"

	"github.com/fieldgw/fieldgw/frame"
)

// guest is a station's card on the software bus. Its data link runs in the hub.
type guest struct {
	*records // the channel's outgoing ones
	channel  *channel
	path     string
	counters Counters
	queued   int // messages whose outcome is still to be reported
}

func openGuest(path string, loop Loop, setup *Setup) (loadedCard, error) {
	s, err := dial(path, loop)
	if err != nil {
		return nil, err
	}
	s.out.putJSON(recordJoin, setup)
	return &guest{records: &s.out, channel: s, path: path}, nil
}

func (g *guest) SendMessage(m Message) error {
	if g.queued == outboxSize {
		return ErrBusy
	}
	err := g.records.SendMessage(m)
	if err == nil {
		g.queued++
	}
	return err
}

func (g *guest) Poll(_ frame.Time, h Handler) (frame.Time, error) {
	err := g.channel.receive(func(kind byte, body []byte) error {
		switch kind {
		case recordCounters:
			return json.Unmarshal(body, &g.counters)
		case recordRefusal:
			var cause string
			_ = json.Unmarshal(body, &cause) // it is a refusal whatever it says
			return fmt.Errorf("refused: %.200s", cause)
		case recordDone:
			g.queued--
		}
		return applyReport(h, kind, body)
	})
	if err != nil {
		return 0, fmt.Errorf("software bus %s: %w", g.path, err)
	}
	g.channel.flush()
	return frame.Never, nil
}

func (g *guest) Counters() Counters { return g.counters }

func (g *guest) Close() error {
	g.channel.close()
	return nil
}
