package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/fieldgw/fieldgw/core/host"
	"github.com/fieldgw/fieldgw/internal/text/plain"
)

func init() { addCommand(driversCommand) }

func driversCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "drivers [NAME...]", Short: "List the drivers on this box, and their options"}
	asJSON := jsonFlag(cmd)
	readPlugins := pluginFlags(cmd)
	cmd.ValidArgsFunction = completeDrivers(readPlugins)
	cmd.RunE = func(cmd *cobra.Command, names []string) error {
		plugins, err := readPlugins()
		if err != nil {
			return showProblems(cmd.ErrOrStderr(), err)
		}
		entries := catalog().List(plugins, names...)
		for _, entry := range entries {
			if entry.Error != "" && len(names) > 0 {
				return errors.New(plain.Text(entry.Error))
			}
		}
		if *asJSON {
			return printJSON(cmd.OutOrStdout(), entries)
		}
		for i, entry := range entries {
			if i > 0 {
				fmt.Fprintln(cmd.OutOrStdout())
			}
			printDriver(cmd.OutOrStdout(), &entry)
		}
		return nil
	}
	return cmd
}

func printDriver(w io.Writer, d *host.Entry) {
	source := cmp.Or(d.Path, "built in")
	if d.Version != "" {
		source += ", version " + d.Version
	}
	fmt.Fprintln(w, plain.Text(fmt.Sprintf("%s (%s): %s", d.Name, source, cmp.Or(d.Error, d.Summary))))
	var rows [][]any
	for _, o := range d.Options {
		if o.Required {
			o.Default = "required"
		}
		rows = append(rows, []any{"  " + o.Name, o.Type, o.Default, o.Help})
	}
	if len(rows) > 0 {
		printTable(w, []string{"  OPTION", "TYPE", "DEFAULT", "MEANING"}, rows)
	}
}
