package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/host"
	"github.com/fieldgw/fieldgw/internal/text/plain"
)

func init() { addCommand(driversCommand) }

func driversCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "drivers [NAME...]", Short: "List the drivers that were found, and their options"}
	asJSON := jsonFlag(cmd)
	dir := cmd.Flags().String("plugin-dir", config.DefaultPluginDir, "the folder of vendors' drivers")
	configPath := cmd.Flags().String("config", "", "take the plugin folder and the pins from this config")
	cmd.MarkFlagsMutuallyExclusive("plugin-dir", "config")
	cmd.RunE = func(cmd *cobra.Command, names []string) (err error) {
		var plugins config.Plugins
		if *configPath != "" {
			plugins, err = config.ReadPlugins(*configPath)
		} else {
			plugins.Dir, err = filepath.Abs(*dir)
		}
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
