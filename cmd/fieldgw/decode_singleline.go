package main

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/fieldgw/fieldgw/drivers/singleline"
)

func init() { addDecodeCommand(decodeSingleLineCommand) }

func decodeSingleLineCommand() *cobra.Command {
	cmd := hexDecoder("singleline", "A poll or reply of the single-line bus", singleline.Describe)
	levels := cmd.Flags().Bool("levels", false, "the arguments are the line's level in each bit time, as 1 and 0")
	edges := cmd.Flags().Bool("edges", false, "the arguments are the times of the line's edges in microseconds, the first one rising")
	baud := cmd.Flags().Int("baud", 2400, "the rate for --edges, in bit/s")
	coding := cmd.Flags().String("coding", "", "uart or raw50, for --levels and --edges; by default both are tried")
	fromHex := cmd.RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		var words string
		switch text := strings.Join(args, " "); {
		case *levels && *edges:
			return usagef("give --levels or --edges, not both")
		case *coding != "" && *coding != "uart" && *coding != "raw50":
			return usagef("--coding is %.40q; use uart or raw50", *coding)
		case *baud < 1 || *baud > 1_000_000:
			return usagef("--baud is %d; use 1 to 1000000", *baud)
		case *levels:
			words, err = singleline.DescribeLevels(text, *coding)
		case *edges:
			var times []time.Duration
			if times, err = parseMicroseconds(text); err == nil {
				words, err = singleline.DescribeEdges(times, *baud, *coding)
			}
		default:
			return fromHex(cmd, args)
		}
		fmt.Fprint(cmd.OutOrStdout(), words)
		return err
	}
	return cmd
}

func parseMicroseconds(text string) (times []time.Duration, err error) {
	const longest = 1e12
	for field := range strings.FieldsSeq(strings.ReplaceAll(text, ",", " ")) {
		micros, err := strconv.ParseFloat(field, 64)
		if err != nil || !(micros >= -longest && micros <= longest) {
			return nil, usagef("%.40q is not a time in microseconds", field)
		}
		times = append(times, time.Duration(micros*float64(time.Microsecond)))
	}
	return times, nil
}
