package drivers

import "github.com/fieldgw/fieldgw/drivers/d3rip"

func init() { register(d3rip.Driver()) }
