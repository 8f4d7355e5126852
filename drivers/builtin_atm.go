package drivers

import "github.com/fieldgw/fieldgw/drivers/atm"

func init() { register(atm.Driver()) }
