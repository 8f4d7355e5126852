package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/fieldgw/fieldgw/core/admin"
	"github.com/fieldgw/fieldgw/drivers/profibus"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/text/plain"
)

// watchFlags are those of the commands that follow a gateway's frames.
type watchFlags struct {
	count    int
	duration time.Duration
	filter   admin.Filter
}

// errGatewayStopped ends a stream that was to go on.
var errGatewayStopped = errors.New("the gateway has stopped")

func (f *watchFlags) addTo(cmd *cobra.Command) {
	cmd.Flags().IntVarP(&f.count, "count", "n", 0, "end after this many frames")
	cmd.Flags().DurationVar(&f.duration, "duration", 0, "end after this time, as 10s")
	cmd.Flags().StringSliceVar(&f.filter.IDs, "id", nil, "only these identifiers, in hexadecimal: 123, a range as 200-2FF, or a value and mask as 400/700")
	cmd.Flags().StringSliceVar(&f.filter.Signals, "signal", nil, "only frames with this signal or message, as Speed or 'Engine.*'")
	cmd.Flags().StringSliceVar(&f.filter.Fates, "fate", nil, "only frames that a rule has forwarded, filtered or dropped, that are waiting, or that have this reason")
	cmd.Flags().StringSliceVar(&f.filter.Directions, "direction", nil, "only frames that come in, or only those that go out")
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if f.count < 0 || f.duration < 0 {
			return usagef("--count and --duration cannot be negative")
		}
		return f.filter.Check()
	}
}

func (f *watchFlags) watch(cmd *cobra.Command, client *admin.Client, ports []string) (*admin.Stream, error) {
	f.filter.Ports = ports
	return client.WatchOnly(cmd.Context(), f.filter)
}

// follow hands events to use, which returns whether one counts as a frame, until the
// flags or the user say so. What was missed is also told on standard error.
func (f *watchFlags) follow(cmd *cobra.Command, stream *admin.Stream, use func(*admin.Event) (bool, error)) (frames int, err error) {
	ctx, cancel := context.WithTimeout(cmd.Context(), cmp.Or(f.duration, math.MaxInt64))
	defer cancel()
	defer context.AfterFunc(ctx, stream.Close)()
	for f.count <= 0 || frames < f.count {
		event, err := stream.Next()
		switch {
		case ctx.Err() != nil:
			return frames, nil
		case errors.Is(err, io.EOF):
			return frames, errGatewayStopped
		case err != nil:
			return frames, fmt.Errorf("the gateway has gone: %w", err)
		case event.Missed > 0:
			fmt.Fprintf(cmd.ErrOrStderr(), "fieldgw: missed %d frames, as this reader was too slow; forwarding was not affected\n", event.Missed)
		}
		counts, err := use(&event)
		if err != nil {
			return frames, err
		}
		if counts && event.Missed == 0 {
			frames++
		}
	}
	return frames, nil
}

func init() { addCommand(dumpCommand) }

func dumpCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "dump [PORT...]",
		Short:   "Show frames as they pass, with their fate and their signals",
		Example: "  fieldgw dump press --id 281,300-3FF\n  fieldgw dump --fate dropped\n  fieldgw dump --signal Engine.Speed --direction in",
	}
	var flags watchFlags
	flags.addTo(cmd)
	asJSON := cmd.Flags().Bool("json", false, "print one JSON object a line")
	asLog := cmd.Flags().Bool("log", false, "print received frames as a candump log, for replay")
	cmd.MarkFlagsMutuallyExclusive("json", "log")
	return talkToGateway(cmd, func(client *admin.Client, ports []string) error {
		out := cmd.OutOrStdout()
		stream, err := flags.watch(cmd, client, ports)
		if err != nil {
			return err
		}
		defer stream.Close()
		_, err = flags.follow(cmd, stream, func(e *admin.Event) (counts bool, err error) {
			if e.Words == "" && strings.HasPrefix(e.Frame, "profibus:") { // the core knows no driver
				f, _ := frame.Parse(e.Frame)
				e.Words = profibus.Summary(&f)
			}
			switch {
			case *asJSON:
				err = json.NewEncoder(out).Encode(e)
			case e.Missed > 0, *asLog && e.Direction != "in":
				return false, nil
			case *asLog:
				_, err = fmt.Fprintf(out, "(%010d.%06d) %s %s\n", e.Time.Unix(), e.Time.Nanosecond()/1000, plain.Text(e.Place()), e.Frame)
			default:
				_, err = fmt.Fprintln(out, plain.Text(dumpLine(e)))
			}
			return true, err
		})
		if errors.Is(err, errGatewayStopped) { // all that passed has been shown
			fmt.Fprintln(cmd.ErrOrStderr(), "fieldgw:", err)
			return nil
		}
		return err
	})
}

func dumpLine(e *admin.Event) string {
	line := fmt.Sprintf("%s  %-14s %-3s  %-25s", e.Time.Local().Format("15:04:05.000000"), e.Place(), e.Direction, e.Frame)
	if e.Reason != "" {
		line += "  " + e.Fate + ": " + e.Reason
	}
	if stopsDiffer(e) {
		line += "  [" + verdictsInBrief(e.Verdicts) + "]"
	}
	if e.Words != "" {
		line += "  " + e.Words
	}
	if e.Message != "" {
		line += "  " + e.Message + " " + pairs(e.Signals)
	}
	return strings.TrimRight(line, " ")
}

// stopsDiffer reports whether the frame's fate leaves out what some rule did.
func stopsDiffer(e *admin.Event) bool {
	return slices.ContainsFunc(e.Verdicts, func(v admin.Verdict) bool { return v.Fate != e.Fate || v.Reason != e.Reason })
}

func verdictsInBrief(verdicts []admin.Verdict) string {
	parts := make([]string, len(verdicts))
	for i, v := range verdicts {
		parts[i] = strings.TrimSuffix(fmt.Sprintf("%s %s to %s %s: %s", v.Kind, v.Rule, v.To, v.Fate, v.Reason), ": ")
	}
	return strings.Join(parts, "; ")
}
