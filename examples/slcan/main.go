// Command slcan is a fieldgw driver for serial CAN adapters that speak Lawicel's ASCII
// protocol. Build it into the plugin folder as fieldgw-driver-slcan.
package main

import (
	"slices"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/device/serial"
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
	line           serial.Config
	bitrate        int
	fd, listenOnly bool
}

func configure(c *sdk.Config) sdk.Plan {
	c.Require("device")
	p := &plan{
		line:       serial.Config{Device: c.Path("device", ""), Baud: c.Int("baud", 115_200, 9600, 3_000_000), Tolerance: 0.03, RS485: serial.Off},
		bitrate:    c.Int("bitrate", 500_000, bitrates[0], bitrates[len(bitrates)-1]),
		fd:         c.Bool("fd", false),
		listenOnly: c.Bool("listen_only", false),
	}
	if !slices.Contains(bitrates, p.bitrate) {
		c.Errorf("bitrate", "found %d; it must be one of %v", p.bitrate, bitrates)
	}
	return p
}

func (p *plan) Info() sdk.PortInfo {
	info := sdk.PortInfo{Bus: frame.CAN, ListenOnly: p.listenOnly}
	longest := maxLine
	if !p.fd {
		info.MaxPayload, longest = frame.MaxClassicPayload, maxLine-2*(frame.MaxFDPayload-frame.MaxClassicPayload)
	}
	// A frame's line may wait behind what the kernel holds, and behind one more line.
	info.Timing = &sdk.Timing{Bitrate: p.bitrate, Delay: p.line.Characters(maxUnsent+2*(longest+1)) + drainCheck}
	return info
}
