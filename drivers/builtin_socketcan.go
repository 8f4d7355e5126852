package drivers

import "github.com/fieldgw/fieldgw/drivers/socketcan"

func init() { register(socketcan.Driver()) }
