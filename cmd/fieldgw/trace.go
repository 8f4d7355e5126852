package main

import (
	"cmp"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fieldgw/fieldgw/core/admin"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/text/plain"
)

func init() { addCommand(traceCommand) }

func traceCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "trace PORT FRAME",
		Short: "Show where a frame would go now, rule by rule",
		Long: "Show what each bridge and route of the running gateway would do if PORT received FRAME now, and the frame that\n" +
			"would leave. It sends nothing and changes nothing. The exit status is 1 if the frame would not be forwarded anywhere.",
		Example: "  fieldgw trace press 123#DEADBEEF\n  fieldgw trace radio/crane 281#0100",
		Args:    cobra.ExactArgs(2),
	}
	asJSON := jsonFlag(cmd)
	return talkToGateway(cmd, func(client *admin.Client, args []string) error {
		if _, err := frame.Parse(args[1]); err != nil {
			return usagef("%w", err)
		}
		trace, err := client.Trace(cmd.Context(), args[0], args[1])
		if err != nil {
			return err
		}
		if *asJSON {
			err = printJSON(cmd.OutOrStdout(), trace)
		} else {
			printTrace(cmd.OutOrStdout(), &trace)
		}
		if err == nil && trace.Fate != "forwarded" {
			return errNo
		}
		return err
	})
}

func printTrace(w io.Writer, t *admin.Trace) {
	const mostUnmatched = 10
	fmt.Fprintln(w, plain.Text(fmt.Sprintf("%s from %s would be %s", withSignals(t.Frame, t.Message, t.Signals), t.From, t.Text)))
	var rows [][]any
	unmatched := 0
	for _, path := range t.Paths {
		if path.Reason == "no_match" {
			if unmatched++; unmatched > mostUnmatched {
				continue
			}
		}
		rows = append(rows, []any{path.Kind + " " + path.Rule, path.To, cmp.Or(withSignals(path.Frame, path.Message, path.Signals), "-"), path.Text})
	}
	printSection(w, rows, "RULE", "TO", "LEAVES AS", "VERDICT")
	if unmatched > mostUnmatched {
		fmt.Fprintf(w, "Left out: %s that the frame does not match either. --json lists them.\n", counted(unmatched-mostUnmatched, "path"))
	}
}

func withSignals(frame, message string, signals map[string]float64) string {
	if message == "" {
		return frame
	}
	return fmt.Sprintf("%s (%s)", frame, strings.TrimSpace(message+" "+pairs(signals)))
}
