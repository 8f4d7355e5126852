package main

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fieldgw/fieldgw/core/admin"
	"github.com/fieldgw/fieldgw/core/capture"
	"github.com/fieldgw/fieldgw/core/gateway"
)

func init() { addCommand(captureCommand) }

func captureCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "capture FILE [PORT...]",
		Short:   "Record frames in a pcapng file, for Wireshark or replay",
		Long:    "Record frames in a pcapng file, for Wireshark or `fieldgw replay`. Give - to write to standard output.",
		Example: "  fieldgw capture plant.pcapng --duration 10s\n  fieldgw capture - press | wireshark -k -i -",
		Args:    cobra.MinimumNArgs(1),
	}
	var flags watchFlags
	flags.addTo(cmd)
	force := cmd.Flags().Bool("force", false, "replace FILE if it exists")
	return talkToGateway(cmd, func(client *admin.Client, args []string) (err error) {
		status, err := client.Status(cmd.Context())
		if err != nil {
			return err
		}
		stream, err := flags.watch(cmd, client, args[1:]) // before the file, which a wrong call must leave alone
		if err != nil {
			return err
		}
		defer stream.Close()
		out := cmd.OutOrStdout()
		if args[0] != "-" {
			file, openErr := createCapture(args[0], *force)
			if openErr != nil {
				return openErr
			}
			defer func() { err = errors.Join(err, file.Close()) }()
			out = file
		}
		writer, err := capture.NewWriter(out, "fieldgw "+currentVersion(), portsNamed(status.Ports, args[1:]))
		if err != nil {
			return err
		}
		frames, err := flags.follow(cmd, stream, func(e *admin.Event) (bool, error) { return true, writer.Write(e) })
		fmt.Fprintf(cmd.ErrOrStderr(), "%s captured\n", counted(frames, "frame"))
		if errors.Is(err, errGatewayStopped) {
			return fmt.Errorf("%w, so the capture ends early; the file has all frames until then", err)
		}
		return err
	})
}

// createCapture also takes a pipe, a device or an empty file, as nothing is lost there.
func createCapture(path string, force bool) (*os.File, error) {
	if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() && info.Size() > 0 && !force {
		return nil, fmt.Errorf("%s exists; choose another name, or add --force to replace it", path)
	}
	return os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o666)
}

// portsNamed returns all ports if the names choose none.
func portsNamed(ports []gateway.PortStatus, names []string) []gateway.PortStatus {
	chosen := slices.DeleteFunc(slices.Clone(ports), func(p gateway.PortStatus) bool {
		return !slices.ContainsFunc(names, func(name string) bool { return strings.HasPrefix(name+"/", p.Name+"/") })
	})
	if len(chosen) == 0 {
		return ports
	}
	return chosen
}
