package main

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/fieldgw/fieldgw/internal/lab/demo"
	"github.com/fieldgw/fieldgw/internal/text/suggest"
)

func init() { addCommand(demoCommand) }

func demoCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "demo [NAME]",
		Short: "Watch real gateways work, with no hardware",
		Long:  "Run real gateways on software buses, and check what arrives. This needs no root and no hardware.\n\nDemos:",
		Args:  cobra.MaximumNArgs(1),
	}
	demos := map[string]demo.Demo{}
	for _, d := range demo.All() {
		demos[d.Name], cmd.ValidArgs = d, append(cmd.ValidArgs, d.Name)
		cmd.Long += fmt.Sprintf("\n  %-11s %s", d.Name, d.Summary)
	}
	var options demo.Options
	cmd.Flags().StringVar(&options.Web, "web", "", "serve the status page at this address, as 127.0.0.1:8480, until interrupted")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		name := append(args, "bridge")[0]
		chosen, found := demos[name]
		if !found {
			return usagef("unknown demo %.40q%s", name, suggest.Hint(name, cmd.ValidArgs))
		}
		if options.Binary, err = os.Executable(); err != nil {
			return err
		}
		return demo.Play(cmd.Context(), chosen, options, cmd.OutOrStdout())
	}
	return cmd
}
