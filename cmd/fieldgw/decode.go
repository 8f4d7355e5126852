package main

import (
	"encoding/hex"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fieldgw/fieldgw/internal/text/suggest"
)

var decoders []func() *cobra.Command

// addDecoder enters `decode BUS HEX`. If the frame is damaged, describe returns the
// cause, and may still return what it could read.
func addDecoder(bus, summary string, describe func(raw []byte) (string, error)) {
	addDecodeCommand(func() *cobra.Command { return hexDecoder(bus, summary, describe) })
}

// addDecodeCommand enters a subcommand of decode that has flags or arguments of its own.
func addDecodeCommand(build func() *cobra.Command) { decoders = append(decoders, build) }

func hexDecoder(bus, summary string, describe func(raw []byte) (string, error)) *cobra.Command {
	return &cobra.Command{
		Use:   bus + " HEX",
		Short: summary,
		Args:  cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			raw, err := parseHex(args)
			if err != nil {
				return err
			}
			words, err := describe(raw)
			if words != "" {
				fmt.Fprintln(cmd.OutOrStdout(), strings.TrimRight(words, "\n"))
			}
			return err
		},
	}
}

// parseHex reads bytes as they are pasted from a manual or an analyser.
func parseHex(args []string) ([]byte, error) {
	var raw []byte
	separator := func(r rune) bool { return strings.ContainsRune(" \t\r\n.,:-", r) }
	for group := range strings.FieldsFuncSeq(strings.ToLower(strings.Join(args, " ")), separator) {
		var err error
		if raw, err = hex.AppendDecode(raw, []byte(strings.TrimPrefix(group, "0x"))); err != nil {
			return nil, usagef("%.40q is not pairs of hexadecimal digits", group)
		}
	}
	return raw, nil
}

func init() { addCommand(decodeCommand) }

func decodeCommand() *cobra.Command {
	var buses []string
	cmd := &cobra.Command{
		Use:   "decode BUS FRAME",
		Short: "Explain a raw frame in words",
		RunE: func(_ *cobra.Command, args []string) error {
			if len(args) == 0 {
				return usagef("name a bus: %s", strings.Join(buses, ", "))
			}
			return usagef("unknown bus %.40q%s", args[0], suggest.Hint(args[0], buses))
		},
	}
	for _, build := range decoders {
		decoder := build()
		buses = append(buses, decoder.Name())
		cmd.AddCommand(decoder)
	}
	return cmd
}
