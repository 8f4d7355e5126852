package main

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fieldgw/fieldgw/core/replay"
	"github.com/fieldgw/fieldgw/formats/canlog"
	"github.com/fieldgw/fieldgw/internal/text/plain"
)

func init() { addCommand(replayCommand) }

func replayCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "replay CONFIG LOG --port NAME",
		Short: "Print what would leave the gateway for a recorded log, without a device",
		Long: "Print what would leave the gateway for a recorded log, without a device.\n" +
			"LOG may come from candump, Vector (ASC, BLF), PEAK (TRC), SavvyCAN (CSV, CRTD), python-can (CSV),\n" +
			"Wireshark or fieldgw (pcap, pcapng). It may be gzipped. Give - to read standard input.",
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
		log, closeLog, err := openLog(cmd, args[1])
		if err != nil {
			return err
		}
		log.Deltas = *deltas
		summary, err := replay.Run(cmd.Context(), c, log, options, cmd.OutOrStdout())
		closeLog()
		if errors.As(err, &replay.PortError{}) {
			return usagef("%w", err)
		} else if err == nil {
			printReplaySummary(cmd.ErrOrStderr(), &summary, log)
		}
		return err
	}
	return cmd
}

func printReplaySummary(w io.Writer, s *replay.Summary, log *canlog.Reader) {
	fmt.Fprintln(w, s)
	if s.Skipped > 0 {
		fmt.Fprintf(w, "left out: %s of interfaces that were given no port\n", counted(s.Skipped, "frame"))
	}
	printLogNotes(w, log)
	if s.Merged != nil {
		fmt.Fprintf(w, "the interfaces %s all entered at one port; --port INTERFACE=PORT keeps them apart\n", plain.Text(strings.Join(s.Merged, ", ")))
	}
}
