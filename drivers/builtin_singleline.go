package drivers

import "github.com/fieldgw/fieldgw/drivers/singleline"

func init() { register(singleline.Driver()) }
