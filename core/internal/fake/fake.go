// Package fake has a driver that only describes a port, for the core's tests.
package fake

import (
	"errors"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/match"
)

// Drivers returns "field", with the options bus, max_payload and listen_only, and
// "link", with peers and relay.
func Drivers() []sdk.Driver {
	return []sdk.Driver{
		{Name: "field", Configure: func(c *sdk.Config) sdk.Plan {
			return plan{Bus: match.ReadBus(c.Table, "bus", frame.CAN), MaxPayload: c.Int("max_payload", 0, 0, frame.MaxPayload), ListenOnly: c.Bool("listen_only", false)}
		}},
		{Name: "link", Configure: func(c *sdk.Config) sdk.Plan { return plan{Peers: c.Strings("peers"), Relay: c.Bool("relay", false)} }},
	}
}

type plan sdk.PortInfo

func (p plan) Info() sdk.PortInfo             { return sdk.PortInfo(p) }
func (plan) Open(*sdk.Host) (sdk.Port, error) { return nil, errors.New("this driver has no device") }
