package main

import (
	"cmp"
	"fmt"
	"io"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/formats/dbc"
	"github.com/fieldgw/fieldgw/internal/text/plain"
	"github.com/fieldgw/fieldgw/sim/analysis"
)

func init() { addCommand(analyzeCommand) }

func analyzeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "analyze CONFIG... | --dbc FILE --bitrate N",
		Short: "Calculate bus loads and the longest possible delays",
		Long: "Calculate the loads, the longest possible delays and the longest queues of gateways, or of one CAN bus.\n" +
			"Several configs are joined by their links. The status is 1 if a deadline can be missed or there is no bound.",
		Example: "  fieldgw analyze --dbc vehicle.dbc --bitrate 500000\n  fieldgw analyze hall.toml crane.toml",
	}
	var options analysis.Options
	path, asJSON := cmd.Flags().String("dbc", "", "analyse the one bus that this DBC `file` describes"), jsonFlag(cmd)
	cmd.Flags().IntVar(&options.Bitrate, "bitrate", 0, "bit/s of the DBC's bus, or of the CAN ports that state none")
	cmd.Flags().IntVar(&options.DataBitrate, "data-bitrate", 0, "bit/s of the CAN FD data phase, likewise")
	cmd.Flags().DurationVar(&options.EventGap, "event-gap", 0, "the least time between two frames of a message that has no cycle time")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		for name, rate := range map[string]int{"bitrate": options.Bitrate, "data-bitrate": options.DataBitrate} {
			if cmd.Flags().Changed(name) && (rate < 1000 || rate > 100_000_000) {
				return usagef("--%s is in bit/s, from 1000 to 100000000; 500 kbit/s is 500000", name)
			}
		}
		if cmd.Flags().Changed("event-gap") && options.EventGap.Microseconds() < 1 {
			return usagef("--event-gap must be at least 1us")
		}
		report, err := analyze(cmd, *path, args, options)
		if err != nil {
			return err
		}
		if *asJSON {
			err = printJSON(cmd.OutOrStdout(), report)
		} else {
			printAnalysis(cmd.OutOrStdout(), report)
		}
		if err == nil && !report.OK {
			return errNo
		}
		return err
	}
	return cmd
}

func analyze(cmd *cobra.Command, dbcPath string, configPaths []string, options analysis.Options) (*analysis.Report, error) {
	if (dbcPath == "") == (len(configPaths) == 0) {
		return nil, usagef("give either configs or --dbc FILE")
	}
	if dbcPath != "" {
		db, err := dbc.Load(dbcPath)
		if err != nil {
			return nil, err
		} else if options.Bitrate == 0 && db.Bitrate == 0 {
			return nil, usagef("%s states no bit rate; give --bitrate", dbcPath)
		}
		if warning := db.Warning(); warning != "" {
			fmt.Fprintln(cmd.ErrOrStderr(), "warning:", plain.Text(warning))
		}
		return analysis.DBC(filepath.Base(dbcPath), db, options)
	}
	configs := make([]*config.Config, len(configPaths))
	for i, path := range configPaths {
		var err error
		if configs[i], err = loadConfig(cmd, path); err != nil {
			return nil, err
		}
	}
	return analysis.Configs(configs, options)
}

// footnotes numbers the problems, as many rows have the same.
type footnotes []string

func (f *footnotes) verdict(problem string) string {
	if problem == "" {
		return "ok"
	}
	if !slices.Contains(*f, problem) {
		*f = append(*f, problem)
	}
	return fmt.Sprintf("NO (%d)", slices.Index(*f, problem)+1)
}

func printRows[T any](w io.Writer, items []T, header []string, row func(T) []any) {
	if len(items) == 0 {
		return
	}
	rows := make([][]any, len(items))
	for i, item := range items {
		rows[i] = row(item)
	}
	printTable(w, header, rows)
	fmt.Fprintln(w)
}

func printAnalysis(w io.Writer, r *analysis.Report) {
	var notes footnotes
	printRows(w, r.Buses, []string{"BUS", "KIND", "BIT/S", "LOAD", "CYCLE", "TOKEN ROTATION", "LINK DELAY", ""}, func(b analysis.Bus) []any {
		bitrate, load, verdict := "-", "-", ""
		if b.Bitrate > 0 {
			bitrate = fmt.Sprint(b.Bitrate)
		}
		if b.Load != nil {
			load = fmt.Sprintf("%.1f %%", 100**b.Load)
		}
		if b.Load != nil && b.Unpaced > 0 {
			load = "above " + load
		}
		if b.Problem != "" {
			verdict = notes.verdict(b.Problem)
		}
		return []any{b.Name, b.Kind, bitrate, load, b.Cycle, b.TokenRotation, b.Delay, verdict}
	})
	printRows(w, r.Messages, []string{"BUS", "ID", "MESSAGE", "BYTES", "PERIOD", "FRAME", "RESPONSE", "DEADLINE", ""}, func(m analysis.Message) []any {
		id := fmt.Sprintf("%03X", m.ID)
		if m.Extended {
			id = fmt.Sprintf("%08X", m.ID)
		}
		return []any{m.Bus, id, m.Name, m.Bytes, m.Period, m.Frame, m.Response, m.Deadline, notes.verdict(m.Problem)}
	})
	printRows(w, r.Paths, []string{"RULE", "MESSAGE", "FROM", "TO", "AGE", "MAX_AGE", "END TO END", "DEADLINE", ""}, func(p analysis.Path) []any {
		return []any{p.Rule, cmp.Or(p.Message, "-"), cmp.Or(p.From, "-"), cmp.Or(p.To, "-"), p.Age, p.MaxAge, p.EndToEnd, p.Deadline, notes.verdict(p.Problem)}
	})
	printRows(w, r.Queues, []string{"QUEUE", "ORDER", "NEEDS", "HAS", ""}, func(q analysis.Queue) []any {
		needed := "no bound"
		if q.Needed != nil {
			needed = fmt.Sprint(*q.Needed)
		}
		return []any{q.Port, q.Order, needed, q.Size, notes.verdict(q.Problem)}
	})
	fmt.Fprintln(w, "Assumed:")
	for _, assumption := range r.Assumptions {
		fmt.Fprintln(w, "  -", plain.Text(assumption))
	}
	if r.OK {
		fmt.Fprintln(w, "\nAll deadlines are met.")
		return
	}
	fmt.Fprintln(w, "\nNot guaranteed:")
	for i, note := range notes {
		fmt.Fprintf(w, "  (%d) %s\n", i+1, plain.Text(note))
	}
}
