package main

import "github.com/fieldgw/fieldgw/drivers/worldfip"

func init() {
	addDecoder("worldfip", "A WorldFIP frame: control, body and FCS", worldfip.Describe)
}
