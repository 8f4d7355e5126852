package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fieldgw/fieldgw/formats/dbc"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/text/plain"
)

func init() { addDecodeCommand(decodeCANCommand) }

func decodeCANCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "can FRAME --dbc FILE",
		Short:   "A CAN frame's signals",
		Example: "  fieldgw decode can 100#C0125AFF67000000 --dbc vehicle.dbc",
		Args:    cobra.ExactArgs(1),
	}
	path, asJSON := cmd.Flags().String("dbc", "", "the DBC `file` that describes the frame"), jsonFlag(cmd)
	_ = cmd.MarkFlagRequired("dbc") // it exists
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		f, err := frame.Parse(strings.TrimSpace(args[0]))
		if err != nil {
			return usagef("%w", err)
		}
		db, err := dbc.Load(*path)
		if err != nil {
			return err
		}
		if warning := db.Warning(); warning != "" {
			fmt.Fprintln(cmd.ErrOrStderr(), "warning:", plain.Text(warning))
		}
		decoded, err := db.Decode(&f)
		switch {
		case decoded.Message == "":
		case *asJSON:
			if err := printJSON(cmd.OutOrStdout(), decoded); err != nil {
				return err
			}
		default:
			width := 0
			for _, reading := range decoded.Readings {
				width = max(width, len(reading.Signal.Name))
			}
			fmt.Fprintln(cmd.OutOrStdout(), plain.Text(decoded.Message))
			for _, reading := range decoded.Readings {
				fmt.Fprintf(cmd.OutOrStdout(), "  %-*s  %s\n", width, plain.Text(reading.Signal.Name), plain.Text(reading.String()))
			}
		}
		return err
	}
	return cmd
}
