// Package drivers lists the drivers that are built into fieldgw.
package drivers

import (
	"github.com/fieldgw/fieldgw/drivers/atm"
	"github.com/fieldgw/fieldgw/drivers/cannelloni"
	"github.com/fieldgw/fieldgw/drivers/d3rip"
	"github.com/fieldgw/fieldgw/drivers/modbus"
	"github.com/fieldgw/fieldgw/drivers/mqtt"
	"github.com/fieldgw/fieldgw/drivers/profibus"
	"github.com/fieldgw/fieldgw/drivers/singleline"
	"github.com/fieldgw/fieldgw/drivers/socketcan"
	"github.com/fieldgw/fieldgw/drivers/virtual"
	"github.com/fieldgw/fieldgw/drivers/wimax"
	"github.com/fieldgw/fieldgw/drivers/wlan"
	"github.com/fieldgw/fieldgw/drivers/worldfip"
	"github.com/fieldgw/fieldgw/sdk"
)

// Builtin returns the built-in drivers, sorted by name.
func Builtin() []sdk.Driver {
	return []sdk.Driver{
		atm.Driver(), cannelloni.Driver(), d3rip.Driver(), modbus.Driver(), mqtt.Driver(), profibus.Driver(),
		singleline.Driver(), socketcan.Driver(), virtual.Driver(), wimax.Driver(), wlan.Driver(), worldfip.Driver(),
	}
}
