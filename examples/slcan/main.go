// Command slcan is a fieldgw driver for serial CAN adapters that speak Lawicel's ASCII
// protocol. Build it into the plugin folder as fieldgw-driver-slcan.
package main

import (
	"maps"
	"slices"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

func main() { sdk.Serve(driver) }

var driver = sdk.Driver{
	Name:    "slcan",
	Version: "1.0.0",
	Summary: "a serial CAN adapter (Lawicel ASCII)",
	Options: []sdk.Option{
		{Name: "device", Type: "path", Required: true, Help: "the serial device, as /dev/ttyACM0"},
		{Name: "bitrate", Type: "integer", Default: "500000", Help: "bit/s on the CAN bus"},
		{Name: "baud", Type: "integer", Default: "115200", Help: "bit/s on the serial line; most USB adapters ignore it"},
		{Name: "fd", Type: "boolean", Default: "false", Help: "the adapter has CANable 2.0's CAN FD commands"},
		{Name: "listen_only", Type: "boolean", Default: "false", Help: "neither send nor acknowledge"},
	},
	Configure: configure,
}

// bitrates are in the order of the commands S0 to S8.
var bitrates = []int{10_000, 20_000, 50_000, 100_000, 125_000, 250_000, 500_000, 800_000, 1_000_000}

type plan struct {
	device         string
	bitrate, baud  int
	fd, listenOnly bool
}

func configure(c *sdk.Config) sdk.Plan {
	c.Require("device")
	return &plan{
		device:     c.Path("device", ""),
		bitrate:    oneOf(c, "bitrate", 500_000, bitrates),
		baud:       oneOf(c, "baud", 115_200, slices.Sorted(maps.Keys(bauds))),
		fd:         c.Bool("fd", false),
		listenOnly: c.Bool("listen_only", false),
	}
}

func oneOf(c *sdk.Config, key string, fallback int, allowed []int) int {
	value := c.Int(key, fallback, allowed[0], allowed[len(allowed)-1])
	if !slices.Contains(allowed, value) {
		c.Errorf(key, "found %d; it must be one of %v", value, allowed)
	}
	return value
}

func (p *plan) Info() sdk.PortInfo {
	info := sdk.PortInfo{Bus: frame.CAN, ListenOnly: p.listenOnly}
	if !p.fd {
		info.MaxPayload = frame.MaxClassicPayload
	}
	return info
}
