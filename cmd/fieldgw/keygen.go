package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/fieldgw/fieldgw/formats/keyfile"
	"github.com/fieldgw/fieldgw/internal/text/plain"
)

func init() { addCommand(keygenCommand) }

func keygenCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "keygen FILE",
		Short: "Make a key for a link",
		Long: "Write a new random key to FILE. Only its owner can read it. An existing file is never replaced.\n" +
			"Copy it to the gateways at both ends of the link, and name it there as key_file.",
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := keyfile.Create(args[0]); err != nil {
				return err
			}
			_, err := fmt.Fprintf(cmd.OutOrStdout(), "wrote a new key to %s; copy it to the link's other gateways\n", plain.Text(args[0]))
			return err
		},
	}
}
