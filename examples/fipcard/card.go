package main

import (
	"bytes"
	"slices"

	"github.com/fieldgw/fieldgw/drivers/worldfip"
	"github.com/fieldgw/fieldgw/frame"
)

const queueDepth = 8

// card implements worldfip.Card. A real one would call its maker's library where this
// one touches its own fields, and have hardware in the place of bus.
type card struct {
	bus   *bus
	setup *worldfip.Setup

	values       map[uint16]worldfip.Value
	outbox       []worldfip.Message
	acknowledged worldfip.StationSet
	news         []func(worldfip.Handler)
}

func (c *card) Load(setup *worldfip.Setup) error {
	c.setup, c.values = setup, map[uint16]worldfip.Value{}
	c.acknowledged.Add(setup.Station)
	c.bus.cards = append(c.bus.cards, c)
	return nil
}

func (c *card) WriteVariable(v worldfip.Value) error {
	if v.Data = bytes.Clone(v.Data); len(v.Data) == 0 {
		v.Data = c.values[v.ID].Data
	}
	c.values[v.ID] = v
	return nil
}

func (c *card) RequestVariable(id uint16, _ bool) error {
	if !slices.Contains(c.bus.requested, id) {
		c.bus.requested = append(c.bus.requested, id)
	}
	return nil
}

func (c *card) SendMessage(m worldfip.Message) error {
	if len(c.outbox) == queueDepth {
		return worldfip.ErrBusy
	}
	m.Data = bytes.Clone(m.Data)
	c.outbox = append(c.outbox, m)
	return nil
}

func (c *card) Acknowledge(stations worldfip.StationSet) error {
	c.acknowledged = stations
	return nil
}

func (c *card) Poll(now frame.Time, h worldfip.Handler) (frame.Time, error) {
	if table := c.setup.Table; table != nil && now >= c.bus.nextCycle {
		c.bus.runMicrocycle(table, now)
	}
	for _, report := range c.news {
		report(h)
	}
	c.news = nil
	return c.bus.nextCycle, nil
}

func (c *card) Counters() worldfip.Counters { return worldfip.Counters{Frames: c.bus.frames} }

func (c *card) Close() error {
	c.bus.cards = slices.DeleteFunc(c.bus.cards, func(other *card) bool { return other == c })
	return nil
}
