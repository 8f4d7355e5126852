package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fieldgw/fieldgw/core/replay"
	"github.com/fieldgw/fieldgw/formats/candump"
	"github.com/fieldgw/fieldgw/internal/text/plain"
)

func init() { addCommand(replayCommand) }

func replayCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "replay CONFIG LOG --port NAME",
		Short: "Print what would leave the gateway for a recorded log, without a device",
		Long: "Print what would leave the gateway for a recorded log, without a device.\n" +
			"LOG is a candump log, candump's screen output or a Vector ASC file; - is standard input.",
		Example: "  fieldgw replay hall.toml press.log --port press --explain\n  fieldgw replay hall.toml both.log --port can0=press --port can1=logger",
		Args:    cobra.ExactArgs(2),
	}
	var options replay.Options
	cmd.Flags().StringArrayVar(&options.Ports, "port", nil, "where the frames enter: `PORT`, PORT/PEER, or INTERFACE=PORT for each interface (default: the port that the log names)")
	cmd.Flags().BoolVar(&options.Explain, "explain", false, "say in a comment what became of each frame")
	cmd.Flags().DurationVar(&options.After, "after", 0, "run the clock on after the last frame, to see timeouts")
	deltas := cmd.Flags().Bool("deltas", false, "each time counts from the line before, as with candump -td")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		c, err := loadConfig(cmd, args[0])
		if err != nil {
			return err
		}
		input := cmd.InOrStdin()
		if args[1] != "-" {
			file, err := os.Open(args[1])
			if err != nil {
				return err
			}
			defer file.Close()
			input = file
		}
		log := candump.NewReader(args[1], input)
		log.Deltas = *deltas
		summary, err := replay.Run(cmd.Context(), c, log, options, cmd.OutOrStdout())
		if errors.As(err, &replay.PortError{}) {
			return usagef("%w", err)
		} else if err == nil {
			printReplaySummary(cmd.ErrOrStderr(), &summary, log)
		}
		return err
	}
	return cmd
}

func printReplaySummary(w io.Writer, s *replay.Summary, log *candump.Reader) {
	fmt.Fprintln(w, s)
	if s.Skipped > 0 {
		fmt.Fprintf(w, "left out: %s of interfaces that were given no port\n", counted(s.Skipped, "frame"))
	}
	if log.ErrorFrames > 0 {
		fmt.Fprintf(w, "left out: %s\n", counted(log.ErrorFrames, "error frame"))
	}
	if log.Untimed > 0 {
		fmt.Fprintf(w, "frames without a time were taken to be %v apart\n", candump.UntimedGap)
	}
	if s.Merged != nil {
		fmt.Fprintf(w, "the interfaces %s all entered at one port; --port INTERFACE=PORT keeps them apart\n", plain.Text(strings.Join(s.Merged, ", ")))
	}
}
