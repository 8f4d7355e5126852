package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fieldgw/fieldgw/core/admin"
	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/frame"
)

// talkToGateway gives cmd the flag --control, and has it run with a client for that.
func talkToGateway(cmd *cobra.Command, run func(client *admin.Client, args []string) error) *cobra.Command {
	path := cmd.Flags().String("control", "",
		"the gateway's control socket (default: $FIELDGW_CONTROL, the only *.sock here, or "+config.ServiceControl+")")
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		if *path == "" {
			*path = os.Getenv("FIELDGW_CONTROL")
		}
		if *path == "" {
			switch here, _ := filepath.Glob("*.sock"); len(here) {
			case 0:
				*path = config.ServiceControl
			case 1:
				*path = here[0]
			default:
				return usagef("there are several sockets here, %q; name one with --control", here)
			}
		}
		return adviseOnSocket(run(admin.NewClient(*path), args))
	}
	return cmd
}

func adviseOnSocket(err error) error {
	switch {
	case err == nil || !strings.HasPrefix(err.Error(), "no gateway answers"):
		return err
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%w\nThe gateway belongs to another user. Run this command with sudo", err)
	}
	return fmt.Errorf("%w\nIs the gateway running? If so, run this command in its config's folder, or name its socket with --control", err)
}

func init() {
	addCommand(sendCommand)
	addCommand(reloadCommand)
}

func sendCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "send PORT FRAME",
		Short:   "Send one frame from a port of the running gateway",
		Example: "  fieldgw send press 123#DEADBEEF\n  fieldgw send radio/crane 1ABCDEF0##1AABB\n  fieldgw send --in press 123#01",
		Args:    cobra.ExactArgs(2),
	}
	in := cmd.Flags().Bool("in", false, "pass the frame to the rules, as if the port had received it")
	return talkToGateway(cmd, func(client *admin.Client, args []string) error {
		if _, err := frame.Parse(args[1]); err != nil {
			return usagef("%w", err)
		}
		if *in {
			return client.Receive(cmd.Context(), args[0], args[1])
		}
		return client.Send(cmd.Context(), args[0], args[1])
	})
}

func reloadCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "reload",
		Short: "Apply the edited config to the running gateway",
		Long: "Apply the edited config to the running gateway, and print what has changed.\n" +
			"Only the ports that have changed restart. If the config has a problem, nothing changes.",
		Args: cobra.NoArgs,
	}
	return talkToGateway(cmd, func(client *admin.Client, _ []string) error {
		changes, warnings, err := client.ReloadChanges(cmd.Context())
		if err != nil {
			return showProblems(cmd.ErrOrStderr(), err)
		}
		printProblems(cmd.ErrOrStderr(), warnings)
		_, err = fmt.Fprintln(cmd.OutOrStdout(), strings.Join(append([]string{"reloaded"}, changes.Lines()...), "\n  "))
		return err
	})
}
