package main

import (
	"fmt"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/docs"
	"github.com/fieldgw/fieldgw/internal/schema"
	"github.com/fieldgw/fieldgw/internal/text/plain"
	"github.com/fieldgw/fieldgw/sdk"
)

func init() { addCommand(schemaCommand) }

func schemaCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "schema",
		Short: "Print a JSON Schema, with which an editor completes and checks a config",
		Long: "Print a JSON Schema of the config. It includes the drivers that are installed on this box.\n" +
			"Save it beside the config, and make this the config's first line:\n\n" +
			"  #:schema ./fieldgw.schema.json\n\n" +
			"The schema knows keys, types and choices. Only `fieldgw check` finds every problem.",
		Example: "  fieldgw schema > fieldgw.schema.json",
		Args:    cobra.NoArgs,
	}
	plugins := pluginFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		found, err := plugins()
		if err != nil {
			return showProblems(cmd.ErrOrStderr(), err)
		}
		var drivers []sdk.Driver
		for _, entry := range catalog().List(found) {
			if drivers = append(drivers, entry.Driver); entry.Error != "" {
				fmt.Fprintf(cmd.ErrOrStderr(), "warning: the options of %s are left out: %s\n", plain.Text(entry.Name), plain.Text(entry.Error))
			}
		}
		return printJSON(cmd.OutOrStdout(), schema.New(drivers, docs.Reference))
	}
	return cmd
}

// pluginFlags adds the flags that say where plugins are, and returns what reads them.
func pluginFlags(cmd *cobra.Command) func() (config.Plugins, error) {
	dir := cmd.Flags().String("plugin-dir", config.DefaultPluginDir, "the folder that holds vendors' drivers")
	configPath := cmd.Flags().String("config", "", "take that folder, and the drivers' checksums, from this config")
	cmd.MarkFlagsMutuallyExclusive("plugin-dir", "config")
	return func() (plugins config.Plugins, err error) {
		if *configPath != "" {
			return config.ReadPlugins(*configPath)
		}
		plugins.Dir, err = filepath.Abs(*dir)
		return plugins, err
	}
}
