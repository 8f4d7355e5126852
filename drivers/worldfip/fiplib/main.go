//go:build cgo

// Fiplib is the driver for a WorldFIP card whose maker has a C library. It loads a shared
// object that implements fieldgw_fip.h. It needs cgo, and so is not built into fieldgw.
//
//	go build -o PLUGINS/fieldgw-driver-fiplib ./drivers/worldfip/fiplib
package main

import (
	"strings"
	"time"

	"github.com/fieldgw/fieldgw/drivers/worldfip"
	"github.com/fieldgw/fieldgw/drivers/worldfip/cardtest"
	"github.com/fieldgw/fieldgw/sdk"
)

const maxLibrarySize = 256 << 20

func main() {
	cardtest.Serve(worldfip.CardType{
		Name:    "fiplib",
		Summary: "a WorldFIP card, by way of a C library",
		Options: []sdk.Option{
			{Name: "library", Type: "path", Required: true, Help: "the shared object that implements fieldgw_fip.h"},
			{Name: "device", Type: "string", Help: "passed to the library, to say which card it is"},
			{Name: "call_timeout", Type: "duration", Default: "2s", Help: "the card is lost if a call into the library takes longer"},
			{Name: "open_timeout", Type: "duration", Default: "30s", Help: "the same for the call that opens the card"},
		},
		Abilities: abilities,
		Configure: configure,
	})
}

// abilities returns all if the library is unusable, so that one mistake gives one error.
func abilities(c *sdk.Config) worldfip.Abilities {
	// Reading it lets a reload notice a new build.
	if c.Require("library") && c.ReadFile("library", maxLibrarySize) != nil {
		l, err := load(c.Path("library", ""))
		if err == nil {
			return l.abilities()
		}
		c.Errorf("library", "%v", err)
	}
	return worldfip.AllAbilities()
}

func configure(c *sdk.Config, _ *worldfip.Setup) worldfip.Opener {
	path := c.Path("library", "")
	s := settings{
		device:      c.String("device", ""),
		callTimeout: c.Duration("call_timeout", 2*time.Second, 10*time.Millisecond, time.Hour),
		openTimeout: c.Duration("open_timeout", 30*time.Second, 10*time.Millisecond, time.Hour),
	}
	if strings.ContainsRune(s.device, 0) {
		c.Errorf("device", "it must not hold a zero byte")
	}
	var last *card
	return func(loop worldfip.Loop) (worldfip.Card, error) {
		l, err := load(path)
		if err != nil {
			return nil, err
		}
		last = newCard(l, s, loop, last)
		return last, nil
	}
}
