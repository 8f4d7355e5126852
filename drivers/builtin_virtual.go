package drivers

import "github.com/fieldgw/fieldgw/drivers/virtual"

func init() { register(virtual.Driver()) }
