package worldfip

import (
	"errors"

	"github.com/fieldgw/fieldgw/frame"
)

// SoftwareBus returns the Opener of a card on a bus that exists in software only.
//
// No process can answer within a turnaround, so the bus is divided as a real one is.
// The card that is loaded with a Table runs the line and the data link of every
// station, with real frames on the bus's own clock, and makes a Unix socket at path.
// The others, in any process, use their data link through that socket as a host uses
// its card.
func SoftwareBus(path string) Opener {
	return func(loop Loop) (Card, error) { return &softCard{path: path, loop: loop}, nil }
}

// loadedCard is a Card after Load.
type loadedCard interface {
	services
	Poll(now frame.Time, h Handler) (frame.Time, error)
	Counters() Counters
	Close() error
}

// services are the calls that fill a card's buffers.
type services interface {
	WriteVariable(value Value) error
	RequestVariable(id uint16, urgent bool) error
	SendMessage(message Message) error
	Acknowledge(stations StationSet) error
}

// softCard becomes the hub or a guest when it is loaded.
type softCard struct {
	loadedCard
	path string
	loop Loop
}

func (c *softCard) Load(setup *Setup) error {
	if c.loadedCard != nil {
		return errors.New("the card is loaded already")
	}
	open := openGuest
	if setup.Table != nil {
		open = openHub
	}
	var err error
	c.loadedCard, err = open(c.path, c.loop, setup)
	return err
}

func (c *softCard) Close() error {
	loaded := c.loadedCard
	if c.loadedCard = nil; loaded == nil {
		return nil
	}
	return loaded.Close()
}
