package main

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/fieldgw/fieldgw/drivers/worldfip"
	"github.com/fieldgw/fieldgw/drivers/worldfip/sampled"
	"github.com/fieldgw/fieldgw/internal/text/plain"
)

func init() { addDecodeCommand(worldFIPDecoder) }

// sampleFlags are those of `decode worldfip --samples`.
type sampleFlags struct {
	file, sampleRate, bitrate, channel string
	list, config, json                 bool
}

func worldFIPDecoder() *cobra.Command {
	cmd := hexDecoder("worldfip", "A WorldFIP frame (control, body and FCS), or every frame on a sampled line", worldfip.Describe)
	cmd.Example = "  fieldgw decode worldfip 03 06 01 DC 0A\n" +
		"  fieldgw decode worldfip --samples line.bin --sample-rate 24000000 --bitrate 1000000\n" +
		"  fieldgw decode worldfip --samples line.sr --list"
	var f sampleFlags
	flags := cmd.Flags()
	flags.StringVar(&f.file, "samples", "", "a logic analyser's recording: raw samples of one byte, a sigrok session or VCD; - is standard input")
	flags.StringVar(&f.sampleRate, "sample-rate", "", "samples a second, as 24000000 or 24M (default: from the file or the signal)")
	flags.StringVar(&f.bitrate, "bitrate", "", "31250, 1000000, 2500000 or 5000000 (default: from the signal)")
	flags.StringVar(&f.channel, "channel", "", "the line's bit in a sample, or its name (default: 0, or else the first that has frames)")
	flags.BoolVar(&f.list, "list", false, "list the stations and identifiers, in place of the frames")
	flags.BoolVar(&f.config, "config", false, "print a port that listens to all variables, in place of the frames")
	flags.BoolVar(&f.json, "json", false, "print JSON: the list, or one line for each frame")
	cmd.MarkFlagsMutuallyExclusive("config", "list")
	cmd.MarkFlagsMutuallyExclusive("config", "json")
	decodeHex := cmd.RunE
	cmd.Args = cobra.ArbitraryArgs
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		switch {
		case len(args) > 0 && f == sampleFlags{}:
			return decodeHex(cmd, args)
		case len(args) > 0 || f.file == "":
			return usagef("give either one frame in hexadecimal and no flags, or --samples FILE")
		}
		return f.run(cmd)
	}
	return cmd
}

func (f *sampleFlags) line() (line sampled.Line, err error) {
	if line.Channel = f.channel; f.sampleRate != "" {
		if line.SampleRate, err = sampled.ParseRate(f.sampleRate); err != nil {
			return line, usagef("--sample-rate: %w", err)
		}
	}
	if f.bitrate != "" {
		if line.Bitrate, err = sampled.ParseRate(f.bitrate); err != nil {
			return line, usagef("--bitrate: %w", err)
		}
	}
	return line, nil
}

func (f *sampleFlags) run(cmd *cobra.Command) error {
	known, err := f.line()
	if err != nil {
		return err
	}
	file := os.Stdin
	if f.file != "-" {
		if file, err = os.Open(f.file); err != nil {
			return err
		}
		defer file.Close()
	}
	out := bufio.NewWriter(cmd.OutOrStdout())
	r, err := sampled.Open(interruptible{file, cmd.Context(), out}, known)
	if err != nil {
		return fmt.Errorf("%s: %w", f.file, err)
	}
	s := &sampled.Survey{Faults: map[string]int{}}
	if f.list || f.config {
		if s, err = r.Survey(); s != nil {
			f.printSurvey(out, s)
		}
	} else {
		err = r.Each(func(heard *sampled.Frame) { f.printFrame(out, heard, s) })
	}
	if flushed := out.Flush(); err != nil {
		return fmt.Errorf("%s: %w", f.file, err)
	} else if flushed != nil {
		return flushed
	}
	printLineSummary(cmd.ErrOrStderr(), r, s)
	if s.Frames == 0 {
		return fmt.Errorf("%s has no good frame; check the sample rate, the bit rate and the wiring", f.file)
	}
	return nil
}

// interruptible is a recording that ends on Ctrl-C. Before it waits for more of a live
// one, it shows the frames so far.
type interruptible struct {
	*os.File
	ctx context.Context
	out *bufio.Writer
}

func (f interruptible) Read(b []byte) (int, error) {
	if f.out.Flush() != nil || f.ctx.Err() != nil {
		return 0, io.EOF
	}
	return f.File.Read(b)
}

func (f *sampleFlags) printFrame(w io.Writer, heard *sampled.Frame, totals *sampled.Survey) {
	if heard.Fault == "" {
		totals.Frames++
	} else {
		totals.Faults[heard.Fault]++
	}
	if !f.json {
		fmt.Fprintf(w, "%11.7f  %v\n", heard.Start.Seconds(), heard)
		return
	}
	_ = json.NewEncoder(w).Encode(struct { // the writer keeps its error
		Seconds float64 `json:"seconds"`
		Bytes   string  `json:"bytes"`
		Fault   string  `json:"fault,omitempty"`
		Text    string  `json:"text"`
	}{heard.Start.Seconds(), fmt.Sprintf("%X", heard.Raw), heard.Fault, heard.String()})
}

func (f *sampleFlags) printSurvey(w io.Writer, s *sampled.Survey) {
	if f.config {
		fmt.Fprint(w, s.Config())
		return
	} else if f.json {
		_ = printJSON(w, s) // the writer keeps its error
		return
	}
	var rows [][]any
	for _, v := range s.Identifiers {
		var period, size, status any = "-", "-", "-"
		if v.PeriodMicros > 0 {
			period = time.Duration(v.PeriodMicros) * time.Microsecond
		}
		if v.Value != "" {
			size, status = v.Size, "none"
		}
		if v.SizeVaries {
			size = "varies"
		}
		if v.Status {
			status = fmt.Sprintf("%d stale", v.NotRefreshed)
		}
		if len(v.Value) > 24 {
			v.Value = v.Value[:22] + ".."
		}
		rows = append(rows, []any{fmt.Sprintf("0x%04X", v.ID), v.Kind, period, v.Scans, v.Answered, size, status, v.Value})
	}
	printTable(w, []string{"ID", "KIND", "PERIOD", "SCANS", "ANSWERED", "SIZE", "STATUS", "LAST VALUE"}, rows)
	if rows = nil; len(s.Stations) == 0 {
		fmt.Fprintln(w, "\nNo station gave its number, by a presence variable or a message.")
		return
	}
	for _, station := range s.Stations {
		rows = append(rows, []any{station.Number, map[bool]string{true: "answered", false: "-"}[station.Present], station.Messages})
	}
	fmt.Fprintln(w)
	printTable(w, []string{"STATION", "PRESENCE", "MESSAGES"}, rows)
}

func printLineSummary(w io.Writer, r *sampled.Reader, s *sampled.Survey) {
	var faults []string
	for _, kind := range slices.Sorted(maps.Keys(s.Faults)) {
		faults = append(faults, fmt.Sprintf("%s %d", kind, s.Faults[kind]))
	}
	if len(faults) == 0 {
		faults = []string{"none"}
	}
	fmt.Fprintf(w, "%d good frames at %d bit/s on channel %s. Faults: %s.\n", s.Frames, r.Bitrate, plain.Text(r.Channel), strings.Join(faults, ", "))
	for _, note := range r.Notes {
		fmt.Fprintln(w, note)
	}
}
