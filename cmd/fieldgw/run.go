package main

import (
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/fieldgw/fieldgw/core/service"
)

func init() { addCommand(runCommand) }

func runCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "run CONFIG",
		Short: "Run the gateway",
		Long: "Run the gateway until Ctrl-C or SIGTERM. The log goes to standard error.\n" +
			"To apply an edited config without a stop, run `fieldgw reload` or send SIGHUP.",
		Example: "  fieldgw run fieldgw.toml",
		Args:    cobra.ExactArgs(1),
	}
	levelName := cmd.Flags().String("log-level", "info", "debug, info, warn or error")
	asJSON := cmd.Flags().Bool("log-json", false, "log one JSON object a line")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var level slog.Level
		if level.UnmarshalText([]byte(*levelName)) != nil {
			return usagef("unknown log level %.40q; use debug, info, warn or error", *levelName)
		}
		options := &slog.HandlerOptions{Level: level}
		var handler slog.Handler = slog.NewTextHandler(cmd.ErrOrStderr(), options)
		if *asJSON {
			handler = slog.NewJSONHandler(cmd.ErrOrStderr(), options)
		}
		c, err := loadConfig(cmd, args[0])
		if err != nil {
			return err
		}
		return service.Run(cmd.Context(), c, catalog(), slog.New(handler))
	}
	return cmd
}
