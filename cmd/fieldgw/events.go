package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/fieldgw/fieldgw/core/admin"
	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/internal/text/plain"
)

const followEvery = 200 * time.Millisecond

func init() {
	addCommand(eventsCommand)
	addCommand(rearmCommand)
}

func eventsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "events",
		Short: "Show what has happened in the running gateway, with times",
		Long: "Show what has happened in the running gateway: ports and peers that came or went, drivers that\n" +
			"died, safe states, problems, reloads, and what devices have reported. The oldest event is first.",
		Example: "  fieldgw events\n  fieldgw events --follow",
		Args:    cobra.NoArgs,
	}
	asJSON := jsonFlag(cmd)
	follow := cmd.Flags().BoolP("follow", "f", false, "go on printing new events; with --json, one object a line")
	return talkToGateway(cmd, func(client *admin.Client, _ []string) error {
		w := cmd.OutOrStdout()
		show := func(e *gateway.Event) error { return printEvent(w, e) }
		if *asJSON {
			show = func(e *gateway.Event) error { return json.NewEncoder(w).Encode(e) }
		}
		events, err := client.Events(cmd.Context(), 0)
		if err == nil && *asJSON && !*follow {
			return printJSON(w, events)
		}
		for last := (gateway.Event{}); err == nil; events, err = laterEvents(cmd.Context(), client, &last) {
			for _, e := range events {
				if missed := e.Seq - last.Seq - 1; missed > 0 {
					fmt.Fprintf(cmd.ErrOrStderr(), "fieldgw: the journal no longer has %s before this one\n", counted(int(missed), "event"))
				}
				if last = e; show(&e) != nil {
					return errNo
				}
			}
			if !*follow {
				return nil
			}
		}
		if cmd.Context().Err() != nil {
			return nil
		}
		return err
	})
}

// laterEvents asks for the last event again. If that is another one now, the gateway has restarted.
func laterEvents(ctx context.Context, client *admin.Client, last *gateway.Event) ([]gateway.Event, error) {
	select {
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-time.After(followEvery):
	}
	events, err := client.Events(ctx, max(last.Seq, 1)-1)
	switch {
	case err != nil, last.Seq == 0, len(events) > 0 && events[0].Seq > last.Seq:
		return events, err
	case len(events) > 0 && events[0].Time.Equal(last.Time):
		return events[1:], nil
	}
	*last = gateway.Event{}
	return client.Events(ctx, 0)
}

func printEvent(w io.Writer, e *gateway.Event) error {
	_, err := fmt.Fprintf(w, "%s  %-5v  %-10s  %s\n", e.Time.Local().Format("2006-01-02 15:04:05.000"), e.Level, e.Kind, plain.Text(e.Sentence()))
	return err
}

func rearmCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "rearm NOTIFY",
		Short: "Lift the latch of a notify, so that frames reach its ports again",
		Long: "Lift the latch of a [notify.NAME] with latch = true. Its on_return is sent, and frames reach its\n" +
			"ports again, so the machine may start. The command refuses while control is still lost.",
		Example: "  fieldgw rearm stop",
		Args:    cobra.ExactArgs(1),
	}
	return talkToGateway(cmd, func(client *admin.Client, args []string) error {
		lifted, err := client.Rearm(cmd.Context(), args[0])
		if err != nil {
			return err
		}
		outcome := "notify %s is rearmed\n"
		if !lifted {
			outcome = "notify %s is not latched, so nothing has changed\n"
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), outcome, plain.Text(args[0]))
		return err
	})
}
