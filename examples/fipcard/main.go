// Fipcard shows that the owner of a WorldFIP card gets a whole fieldgw driver by
// implementing worldfip.Card. Its card is make-believe, and is wired to one device.
//
//	go build -o PLUGINS/fieldgw-driver-fipcard ./examples/fipcard
package main

import (
	"github.com/fieldgw/fieldgw/drivers/worldfip"
	"github.com/fieldgw/fieldgw/drivers/worldfip/cardtest"
	"github.com/fieldgw/fieldgw/sdk"
)

func main() {
	cardtest.Serve(worldfip.CardType{
		Name:      "fipcard",
		Summary:   "example of a WorldFIP card, wired to an echo device",
		Options:   []sdk.Option{{Name: "echo_station", Type: "integer", Default: "127", Help: "the device's station number"}},
		Configure: configure,
	})
}

func configure(c *sdk.Config, setup *worldfip.Setup) worldfip.Opener {
	station := uint8(c.Int("echo_station", 127, 0, 255))
	if setup.Table == nil && !c.Failed() {
		c.Errorf("role", `nothing else on this card's bus can arbitrate; write role = "arbitrator"`)
	}
	return func(worldfip.Loop) (worldfip.Card, error) { return newCardWithEcho(station) }
}
