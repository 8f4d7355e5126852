// Package worldfip is the driver for WorldFIP (EN 50170 volume 3, IEC 61158 type 7),
// as a station or as the bus arbitrator. Variables are routed as states and messages
// as events.
//
// It reaches the bus through a Card. Driver uses the software bus; CardDriver gives
// the same options and behaviour to any other card.
package worldfip

import (
	"errors"
	"slices"

	"github.com/fieldgw/fieldgw/drivers/worldfip/internal/wire"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

// Opener attaches to a card, which has not been loaded yet.
type Opener func(loop Loop) (Card, error)

// CardType describes one make of card.
type CardType struct {
	// Name, Version and Summary are the driver's.
	Name, Version, Summary string
	// Options are those that Configure reads, beside the ones of every WorldFIP port.
	Options []sdk.Option
	// Configure reads the card's own options and opens nothing. It reports on c what
	// the card cannot do of setup, such as a role or a bit rate.
	Configure func(c *sdk.Config, setup *Setup) Opener
}

// CardDriver returns a complete WorldFIP driver for a make of card, for sdk.Serve.
func CardDriver(card CardType) sdk.Driver {
	return sdk.Driver{
		Name: card.Name, Version: card.Version, Summary: card.Summary,
		Options: slices.Concat(card.Options, options),
		Configure: func(c *sdk.Config) sdk.Plan {
			p := readPlan(c.Table)
			p.open = card.Configure(c, &p.setup)
			return p
		},
	}
}

// Driver returns the driver "worldfip", whose card is on the software bus.
func Driver() sdk.Driver {
	d := CardDriver(CardType{
		Name:    "worldfip",
		Summary: "WorldFIP station or bus arbitrator, on a software bus",
		Options: []sdk.Option{{Name: "bus", Type: "path", Required: true,
			Help: "socket of the software bus; the arbitrator makes it and stations join it"}},
		Configure: func(c *sdk.Config, _ *Setup) Opener {
			if c.Require("bus") && c.Value("bus") == "" {
				c.Errorf("bus", `it is empty; name a socket file, as "line.sock"`)
			}
			return SoftwareBus(c.Path("bus", ""))
		},
	})
	configure := d.Configure
	d.Configure = func(c *sdk.Config) sdk.Plan {
		name, _ := c.Value("bus").(string)
		return softPlan{plan: configure(c).(*plan), bus: name}
	}
	return d
}

// Describe returns one frame (control, body and FCS) in words, or says how it is damaged.
func Describe(raw []byte) (string, error) { return wire.Describe(raw) }

// States and messages wait apart, so that a backlog of messages holds up no variable.
const (
	variableClass = iota
	messageClass
	classes
)

func (*plan) Classes() int { return classes }

func (*plan) Classify(f *frame.Frame) int {
	if f.Has(frame.State) {
		return variableClass
	}
	return messageClass
}

func (p *plan) Info() sdk.PortInfo {
	info := sdk.PortInfo{Bus: frame.WorldFIP}
	for _, v := range p.variables {
		state := sdk.StateInfo{Name: v.name, ID: uint32(v.ID), Size: v.Size}
		switch v.direction {
		case produce: // what the station produces on the bus, the port takes from the core
			info.Consumes = append(info.Consumes, state)
		case consume:
			info.Produces = append(info.Produces, state)
		}
	}
	return info
}

func (p *plan) Open(host *sdk.Host) (sdk.Port, error) {
	card, err := p.open(host)
	if err != nil {
		return nil, err
	}
	return openPort(p, host, card)
}

// softPlan can also run on a simulated line.
type softPlan struct {
	*plan
	bus string
}

var _ interface {
	medium.Plan
	medium.Cyclic
	medium.Scheduled
	sdk.Classifier
} = softPlan{}

func (p softPlan) Medium() medium.Spec {
	return medium.Spec{Kind: medium.WorldFIP, Name: p.bus, Bitrate: p.setup.Bitrate}
}

func (p softPlan) OpenOn(host *sdk.Host, conn medium.Conn) (sdk.Port, error) {
	sensing, ok := conn.(carrierConn)
	if !ok {
		return nil, errors.New("a WorldFIP line must sense a carrier")
	}
	return openPort(p.plan, host, &lineCard{conn: sensing})
}
