package main

import (
	"errors"

	"github.com/fieldgw/fieldgw/drivers/worldfip"
	"github.com/fieldgw/fieldgw/frame"
)

// The device's two variables have two bytes each, and its station number as their low byte.
const (
	consumedID = 0x0500
	producedID = 0x0600
)

// cardWithEcho is a card with a device on its bus, which produces what it consumes and
// sends each of its messages back.
type cardWithEcho struct {
	*card
	device echo
}

func newCardWithEcho(station uint8) (worldfip.Card, error) {
	wire := &bus{}
	c := &cardWithEcho{card: &card{bus: wire}, device: echo{card: &card{bus: wire}}}
	return c, c.device.Load(&worldfip.Setup{Station: station, Variables: []worldfip.Variable{
		{ID: consumedID | uint16(station), Size: 2, Status: true, Periodic: true},
		{ID: producedID | uint16(station), Size: 2, Status: true, Periodic: true, Produced: true},
	}})
}

func (c *cardWithEcho) Poll(now frame.Time, h worldfip.Handler) (frame.Time, error) {
	next, err := c.card.Poll(now, h)
	_, deviceErr := c.device.Poll(now, c.device)
	return next, errors.Join(err, deviceErr)
}

// echo is the Handler of the device's own card.
type echo struct{ *card }

func (e echo) VariableReceived(_ uint16, data []byte, refreshed bool, _ frame.Time) {
	value := worldfip.Value{ID: producedID | uint16(e.setup.Station), Data: data}
	if refreshed {
		value.FreshUntil = frame.Never
	}
	_ = e.WriteVariable(value) // this card never refuses one
}

func (e echo) MessageReceived(m worldfip.Message, _ frame.Time) {
	if uint8(m.Dst>>8) == e.setup.Station {
		_ = e.SendMessage(worldfip.Message{Src: m.Dst, Dst: m.Src, Data: m.Data}) // its queue is as deep as the sender's
	}
}

func (echo) VariableSent(uint16, uint32) {}

func (echo) MessageDone(worldfip.Outcome) {}
