package worldfip

import (
	"errors"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

// carrierConn is a medium that tells whether another port's frame is on the line. A
// silence ends when an answer begins, and Read shows a frame only when it has ended.
type carrierConn interface {
	medium.Conn
	Carrier() bool
}

// lineCard is the software card on a simulated line, where it is polled on time.
type lineCard struct {
	*station
	conn    carrierConn
	line    line
	started bool
	packets [8]medium.Packet
	err     error
}

func (c *lineCard) Load(setup *Setup) error {
	c.station = newStation(setup)
	c.line = line{timing: setup.timing(), talkers: []talker{c.station}, outside: c}
	return nil
}

func (c *lineCard) Poll(now frame.Time, h Handler) (frame.Time, error) {
	if !c.started && c.setup.Table != nil {
		c.line.talkers = append(c.line.talkers, newArbitrator(c.setup, c.counters.Events, now))
	}
	c.started = true
	for n := len(c.packets); n == len(c.packets); {
		var err error
		if n, err = c.conn.Read(c.packets[:]); err != nil {
			return 0, err
		}
		for _, p := range c.packets[:n] {
			c.line.deliver(p.Data, nil, p.Damaged, p.At)
		}
	}
	next := c.line.advance(now)
	c.report(now, h)
	return next, c.err
}

func (c *lineCard) carrier() bool { return c.conn.Carrier() }

// transmit treats a frame that the medium did not take as lost on the way.
func (c *lineCard) transmit(raw []byte) {
	c.packets[0] = medium.Packet{Data: raw}
	_, err := c.conn.Write(c.packets[:1])
	c.err = errors.Join(c.err, err)
}

func (c *lineCard) Close() error { return c.conn.Close() }
