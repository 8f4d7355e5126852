// Package worldfip is the driver for WorldFIP (EN 50170 volume 3, IEC 61158 type 7),
// as a station, as the bus arbitrator, or as a monitor of a sampled line. Variables are
// routed as states and messages as events.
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
	// Abilities, if set, is called first and says what the card can do. It may read the
	// card's own options. Otherwise the card has AllAbilities.
	Abilities func(c *sdk.Config) Abilities
}

// CardDriver returns a complete WorldFIP driver for a make of card, for sdk.Serve.
func CardDriver(card CardType) sdk.Driver {
	return sdk.Driver{
		Name: card.Name, Version: card.Version, Summary: card.Summary,
		Options: slices.Concat(card.Options, options),
		Configure: func(c *sdk.Config) sdk.Plan {
			can := AllAbilities()
			if card.Abilities != nil {
				can = card.Abilities(c)
			}
			p := readPlan(c.Table, c.Enum("role", roleStation, roleStation, roleArbitrator), can)
			p.open = card.Configure(c, &p.setup)
			return p
		},
	}
}

// Driver returns the driver "worldfip". Its card is on the software bus, or is a monitor.
func Driver() sdk.Driver {
	all := slices.Concat([]sdk.Option{{Name: "bus", Type: "path",
		Help: "socket of the software bus, which the arbitrator makes and stations join; required except for a monitor"}}, options, monitorOptions)
	for i := range all {
		switch o := &all[i]; o.Name {
		case "role":
			o.Help = "station, arbitrator (which is a station too), or monitor (which listens to a logic analyser's samples)"
		case "station":
			o.Required, o.Help = false, o.Help+"; required except for a monitor"
		}
	}
	return sdk.Driver{
		Name:      "worldfip",
		Summary:   "WorldFIP: a monitor of a sampled line, or a station or bus arbitrator on a software bus",
		Options:   all,
		Configure: configure,
	}
}

func configure(c *sdk.Config) sdk.Plan {
	role := c.Enum("role", roleStation, roleStation, roleArbitrator, roleMonitor)
	if role == roleMonitor {
		return readMonitor(c.Table)
	}
	p := readPlan(c.Table, role, AllAbilities())
	for _, o := range monitorOptions {
		refuse(c.Table, o.Name, `it is for role = "monitor"`)
	}
	if c.Require("bus") && c.Value("bus") == "" {
		c.Errorf("bus", `it is empty; name a socket file, as "line.sock"`)
	}
	p.open = SoftwareBus(c.Path("bus", ""))
	name, _ := c.Value("bus").(string)
	return softPlan{plan: p, bus: name}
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
