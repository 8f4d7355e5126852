package drivers

import "github.com/fieldgw/fieldgw/drivers/cannelloni"

func init() { register(cannelloni.Driver()) }
