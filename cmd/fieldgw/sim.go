package main

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/fieldgw/fieldgw/internal/text/plain"
	"github.com/fieldgw/fieldgw/sim"
	"github.com/fieldgw/fieldgw/sim/report"
)

func init() { addCommand(simCommand) }

func simCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "sim SCENARIO",
		Short: "Simulate a whole plant, and report its delays and losses",
		Long: "Run the gateways of a scenario, with their real routers, queues and drivers, on modelled media, and report\n" +
			"delay, loss, bus use and queues. The exit status is 1 if a check fails; an overloaded bus is only a result.",
		Example: "  fieldgw sim configs/scenarios/four-segments.toml --html report.html\n" +
			"  fieldgw sim plant.toml --duration 1h --set 'medium.*.loss=0.01'",
		Args: cobra.ExactArgs(1),
	}
	asJSON := jsonFlag(cmd)
	page := cmd.Flags().String("html", "", "also write a report with plots to this `FILE`")
	details := cmd.Flags().Bool("details", false, "print all tables for each point of a sweep")
	settings := cmd.Flags().StringArray("set", nil, "override a key of the scenario, as `KEY=VALUE`; may be repeated")
	duration := cmd.Flags().Duration("duration", 0, "how long the traffic flows, instead of the scenario's duration")
	seed := cmd.Flags().Uint32("seed", 0, "the seed, instead of the scenario's")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if cmd.Flags().Changed("duration") {
			*settings = append(*settings, fmt.Sprintf("scenario.duration=%q", duration))
		}
		if cmd.Flags().Changed("seed") {
			*settings = append(*settings, fmt.Sprintf("scenario.seed=%d", *seed))
		}
		result, err := simulate(cmd, args[0], *settings)
		if err != nil {
			return err
		}
		if *asJSON {
			err = printJSON(cmd.OutOrStdout(), result)
		} else {
			printSimulation(cmd.OutOrStdout(), result, *details)
		}
		if err == nil && *page != "" {
			err = saveSimulationPage(*page, result)
		}
		if err == nil && !result.Passed() {
			return errNo
		}
		return err
	}
	return cmd
}

func simulate(cmd *cobra.Command, path string, settings []string) (*sim.Report, error) {
	scenario, err := sim.Load(path, catalog(), settings...)
	if err != nil {
		fmt.Fprintln(cmd.ErrOrStderr(), err)
		return nil, errNo
	}
	for _, warning := range scenario.Warnings {
		fmt.Fprintln(cmd.ErrOrStderr(), warning)
	}
	return scenario.Run(cmd.Context(), sim.Options{Progress: report.Progress(cmd.ErrOrStderr(), time.Now)})
}

func printSimulation(w io.Writer, result *sim.Report, details bool) {
	show := func(tables ...report.Table) {
		for _, t := range tables {
			printTable(w, t.Header, t.Rows)
			fmt.Fprintln(w)
		}
	}
	fmt.Fprintf(w, "%s\n\n", plain.Text(report.Heading(result)))
	swept := len(result.Sweeps) > 0
	for i := range result.Runs {
		if swept && details {
			fmt.Fprintf(w, "%s\n\n", plain.Text(report.Point(result, &result.Runs[i])))
		}
		if !swept || details {
			show(report.Details(&result.Runs[i])...)
		}
	}
	if swept {
		show(report.Sweep(result))
	}
	for _, line := range append([]string{report.Outcome(result)}, report.Verdict(result)...) {
		fmt.Fprintln(w, plain.Text(line))
	}
}

func saveSimulationPage(path string, result *sim.Report) error {
	var page bytes.Buffer
	if err := report.WriteHTML(&page, result); err != nil {
		return err
	}
	return os.WriteFile(path, page.Bytes(), 0o666)
}
