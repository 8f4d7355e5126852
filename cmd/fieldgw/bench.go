package main

import (
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/fieldgw/fieldgw/internal/lab/bench"
	"github.com/fieldgw/fieldgw/internal/text/suggest"
)

func init() {
	addCommand(benchCommand)
	addCommand(relayCommand)
}

func benchCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "bench [SUITE]",
		Short: "Measure delay, rate, processor time and memory on this machine",
		Long:  "Measure delay, rate, processor time and memory on this machine, through real processes.\n\nSuites:",
		Example: "  fieldgw bench\n  fieldgw bench --from vcan0 --to vcan1 --clear\n" +
			"  fieldgw bench --from vcan0 --to vcan1 --other --pid 4711,4712",
		Args: cobra.MaximumNArgs(1),
	}
	suites := bench.Suites()
	for _, s := range suites {
		cmd.ValidArgs, cmd.Long = append(cmd.ValidArgs, s.Name), cmd.Long+fmt.Sprintf("\n  %-6s %s", s.Name, s.Summary)
	}
	var o bench.Options
	flags, asJSON := cmd.Flags(), jsonFlag(cmd)
	flags.DurationVar(&o.Length, "duration", 3*time.Second, "the time of each measurement")
	flags.IntVar(&o.Rate, "rate", 500, "frames a second, for the delay")
	flags.IntVar(&o.InFlight, "in-flight", 64, "frames kept under way, for the rate")
	flags.StringVar(&o.From, "from", "", "send on this CAN interface, in place of a software bus")
	flags.StringVar(&o.To, "to", "", "receive on this CAN interface")
	flags.BoolVar(&o.Clear, "clear", false, "use a link without a key")
	flags.BoolVar(&o.InCore, "in-core", false, "run the ports inside the cores, as with in_core = true")
	flags.IntVar(&o.Ports, "ports", 2, "how many ports the gateway of the idle suite has")
	settings := flags.StringArray("set", nil, "a line for each gateway's table [gateway], as realtime_priority=50")
	other := flags.Bool("other", false, "start nothing, and measure the bridge that joins --from and --to")
	pids := flags.IntSlice("pid", nil, "that bridge's processes, for processor time and memory")
	realBus := flags.Bool("real-bus", false, "allow flooding an interface that is not virtual")
	cmd.MarkFlagsRequiredTogether("from", "to")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		at := slices.Index(cmd.ValidArgs, append(args, suites[0].Name)[0])
		switch {
		case at < 0:
			return usagef("unknown suite %.40q%s", args[0], suggest.Hint(args[0], cmd.ValidArgs))
		case o.Length < 10*time.Millisecond || o.Rate < 1 || o.Rate > 10_000_000 || o.InFlight < 1 || o.InFlight > 1<<16:
			return usagef("--duration must be at least 10ms, --rate from 1 to 10000000, and --in-flight from 1 to 65536")
		case o.Ports < 2 || o.Ports > 256:
			return usagef("--ports must be from 2 to 256")
		case (*other || len(*pids) > 0) && (!*other || o.From == "" || at != 0):
			return usagef("--other goes with --from and --to, and with no suite; --pid goes with --other")
		case o.From != "" && o.From == o.To:
			return usagef("--from and --to must be two interfaces")
		case !*realBus && (bench.IsRealBus(o.From) || bench.IsRealBus(o.To)):
			return usagef("the probe floods the bus, and machines may act on that; add --real-bus if nothing is attached")
		}
		var results []bench.Result
		if o.Settings = strings.Join(*settings, "\n"); *other {
			results, err = bench.Other(cmd.Context(), o, *pids)
		} else if o.Binary, err = os.Executable(); err == nil {
			results, err = suites[at].Run(cmd.Context(), o)
		}
		if err != nil {
			return err
		} else if *asJSON {
			return printJSON(cmd.OutOrStdout(), results)
		}
		printBench(cmd.OutOrStdout(), results)
		return nil
	}
	return cmd
}

func printBench(w io.Writer, results []bench.Result) {
	var rows [][]any
	for _, r := range results {
		row := []any{r.Name, r.Sent, r.Lost, r.Disordered}
		for _, value := range []float64{r.Rate, r.P50, r.P99, r.P999, r.Max, r.CPUPerFrame, r.CPUPercent, r.Memory, r.DataMemory, r.WakeUps} {
			switch {
			case value == 0:
				row = append(row, "-")
			case value < 100:
				row = append(row, fmt.Sprintf("%.3g", value))
			default:
				row = append(row, fmt.Sprintf("%.0f", value))
			}
		}
		rows = append(rows, row)
	}
	printTable(w, []string{"LOAD", "SENT", "LOST", "DISORDERED", "FRAMES/S", "P50 µs", "P99 µs", "P99.9 µs", "MAX µs", "CPU µs/FRAME", "CPU %", "PSS MB", "DATA MB", "WAKE-UPS/FRAME"}, rows)
}

func relayCommand() *cobra.Command {
	return &cobra.Command{
		Use:    bench.RelayCommand + " FROM TO",
		Hidden: true,
		Args:   cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			from, badFrom := strconv.ParseUint(args[0], 10, 16)
			to, badTo := strconv.ParseUint(args[1], 10, 16)
			if badFrom != nil || badTo != nil {
				return usagef("FROM and TO are UDP ports on loopback")
			}
			return bench.Relay(uint16(from), uint16(to), cmd.OutOrStdout())
		},
	}
}
