package main

import "github.com/fieldgw/fieldgw/drivers/wimax"

func init() {
	addDecoder("wimax", "A burst of IEEE 802.16 MAC PDUs", wimax.Describe)
}
