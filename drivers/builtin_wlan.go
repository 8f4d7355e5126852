package drivers

import "github.com/fieldgw/fieldgw/drivers/wlan"

func init() { register(wlan.Driver()) }
