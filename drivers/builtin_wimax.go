package drivers

import "github.com/fieldgw/fieldgw/drivers/wimax"

func init() { register(wimax.Driver()) }
