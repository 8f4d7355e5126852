package main

import (
	"github.com/spf13/cobra"

	"github.com/fieldgw/fieldgw/drivers/atm"
)

func init() { addDecodeCommand(decodeATMCommand) }

func decodeATMCommand() *cobra.Command {
	var reading atm.Reading
	cmd := hexDecoder("atm", "An ATM header, cells of 53 bytes, or their payloads of 48", func(raw []byte) (string, error) {
		if reading.AAL != "" && reading.AAL != "aal5" && reading.AAL != "aal34" {
			return "", usagef("--aal is aal5 or aal34, not %.40q", reading.AAL)
		}
		return reading.Describe(raw)
	})
	cmd.Example = "  fieldgw decode atm 00 10 06 42 40"
	cmd.Flags().BoolVar(&reading.NNI, "nni", false, "read headers as between switches, with a VPI of 12 bits")
	cmd.Flags().StringVar(&reading.AAL, "aal", "", "aal5 or aal34; by default it is told from the cells")
	return cmd
}
