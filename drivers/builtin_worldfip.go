package drivers

import "github.com/fieldgw/fieldgw/drivers/worldfip"

func init() { register(worldfip.Driver()) }
