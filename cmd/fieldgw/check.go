package main

import (
	"errors"
	"fmt"
	"io"
	"os/user"

	"github.com/spf13/cobra"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/host"
	"github.com/fieldgw/fieldgw/drivers"
	"github.com/fieldgw/fieldgw/internal/text/plain"
)

func catalog() host.Catalog { return host.Catalog{Builtin: drivers.Builtin()} }

// loadConfig checks a config, and prints its problems and warnings to standard error.
func loadConfig(cmd *cobra.Command, path string) (*config.Config, error) {
	c, err := config.Load(path, catalog())
	if err != nil {
		return nil, showProblems(cmd.ErrOrStderr(), err)
	}
	printProblems(cmd.ErrOrStderr(), c.Warnings)
	return c, nil
}

// showProblems prints an error that lists a file's problems, and passes on any other.
func showProblems(w io.Writer, err error) error {
	problems, ok := errors.AsType[config.Problems](err)
	if !ok {
		return err
	}
	printProblems(w, problems)
	return errNo
}

func printProblems(w io.Writer, problems config.Problems) {
	for _, p := range problems {
		fmt.Fprintln(w, p)
	}
}

func init() { addCommand(checkCommand) }

func checkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check CONFIG",
		Short: "List every problem of a config, without opening a device",
		Long: "List every problem of a config, each with its line. It opens no device and sends nothing.\n" +
			"The exit status is 1 if the gateway would not start. A warning does not keep it from starting.",
		Example: "  sudo fieldgw check /etc/fieldgw/fieldgw.toml",
		Args:    cobra.ExactArgs(1),
	}
	asJSON := jsonFlag(cmd)
	account := cmd.Flags().String("user", serviceUser, "when run as root, warn of files that this user cannot read")
	images := cmd.Flags().Bool("images", false, "also print where each module and signal is in the images of PROFIBUS slaves")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if _, err := user.Lookup(*account); err != nil && cmd.Flag("user").Changed {
			return usagef("this box has no user %.40q", *account)
		}
		c, err := config.Load(args[0], catalog())
		problems, _ := errors.AsType[config.Problems](err)
		if err == nil {
			problems = append(c.Warnings, unreadableFiles(args[0], *account)...)
		}
		out := cmd.OutOrStdout()
		if *asJSON {
			result := map[string]any{"ok": err == nil, "problems": append(config.Problems{}, problems...)}
			if *images && err == nil {
				result["images"] = signalMap(c, c.Ports...)
			}
			if err := printJSON(out, result); err != nil {
				return err
			}
		} else if printProblems(out, problems); err == nil {
			fmt.Fprintf(out, "%s: ok (%s, %s, %s)\n", plain.Text(args[0]),
				counted(len(c.Ports), "port"), counted(len(c.Bridges), "bridge"), counted(len(c.Routes), "route"))
			if *images {
				printSignalMap(out, signalMap(c, c.Ports...))
			}
		}
		if err != nil {
			return errNo
		}
		return nil
	}
	return cmd
}

func counted(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}
