package drivers

import "github.com/fieldgw/fieldgw/drivers/profibus"

func init() { register(profibus.Driver()) }
