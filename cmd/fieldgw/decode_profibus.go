package main

import "github.com/fieldgw/fieldgw/drivers/profibus"

func init() { addDecoder("profibus", "One telegram, from its start delimiter on", profibus.Describe) }
