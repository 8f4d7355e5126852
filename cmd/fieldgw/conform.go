package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/BurntSushi/toml"
	"github.com/spf13/cobra"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/drivers/worldfip/cardtest"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

func init() { addCommand(conformCommand) }

func conformCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "conform DRIVER [KEY=VALUE...]",
		Short: "Test whether a driver behaves as fieldgw needs",
		Long: "Test whether a driver behaves as fieldgw needs. Give a program's path, or the name of a built-in or installed driver.\n" +
			"The pairs are one port's options, as in a config; a key may be dotted. Frames are sent to that\n" +
			"port's device, so never name a bus that has machines on it.\n" +
			"If the port sends no frame, the checks on sending are skipped. The exit status is 1 unless all checks pass.",
		Example: "  fieldgw conform ./fieldgw-driver-slcan device=/dev/ttyACM0 bitrate=250000 --frame 123#1122",
		Args:    cobra.MinimumNArgs(1),
	}
	asJSON := jsonFlag(cmd)
	var subject sdktest.Subject
	cmd.Flags().StringVar(&subject.Frame, "frame", "", "a frame that the port must be able to send")
	cmd.Flags().StringVar(&subject.Gateway, "gateway", "conform", "the gateway's name")
	otherCard := cmd.Flags().StringArray("other-card", nil,
		"run the WorldFIP card tests instead, with a second card on the same bus whose options differ by this KEY=VALUE; bus=PATH is the software bus")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if subject.Options, err = optionLines(args[1:]); err != nil {
			return err
		}
		if subject.Path = args[0]; !strings.Contains(args[0], "/") {
			program, err := catalog().Program(config.Plugins{Dir: config.DefaultPluginDir}, args[0], "test")
			if err != nil {
				return fmt.Errorf("%w; for a program in this folder write ./%s", err, args[0])
			}
			subject.Path, subject.Args = program.Path, program.Args
		} else if _, err := os.Stat(subject.Path); err != nil {
			return err
		}
		results, err := conform(cmd.Context(), subject, *otherCard)
		switch {
		case err != nil && cmd.Context().Err() == nil:
			return usagef("%w", err)
		case err == nil && *asJSON:
			err = printJSON(cmd.OutOrStdout(), results)
		case err == nil:
			printResults(cmd, results)
		}
		if err == nil && slices.ContainsFunc(results, func(r sdktest.Result) bool {
			// A card may lack a service.
			return r.Outcome == sdktest.Failed || (r.Outcome != sdktest.Passed && len(*otherCard) == 0)
		}) {
			return errNo
		}
		return err
	}
	return cmd
}

func conform(ctx context.Context, subject sdktest.Subject, otherCard []string) ([]sdktest.Result, error) {
	if len(otherCard) == 0 {
		return sdktest.Conform(ctx, subject)
	}
	other, err := optionLines(otherCard)
	if err != nil {
		return nil, err
	} else if len(subject.Args) > 0 {
		return nil, errors.New("the card tests are for the driver of a WorldFIP card, such as fiplib, and not for a built-in one")
	}
	return cardtest.Conform(ctx, subject, other)
}

// optionLines turns pairs into TOML. A value that is no TOML is taken for text.
func optionLines(pairs []string) (string, error) {
	var lines strings.Builder
	for _, pair := range pairs {
		key, value, found := strings.Cut(pair, "=")
		if !found {
			return "", usagef("%q is not an option; write it as KEY=VALUE", pair)
		}
		line, _ := toml.Marshal(map[string]string{"v": value}) // any text can be written
		if _, err := toml.Decode("v = "+value, new(map[string]any)); err == nil {
			line = []byte("v = " + value + "\n")
		}
		lines.WriteString(key + string(line[1:]))
	}
	return lines.String(), nil
}

func printResults(cmd *cobra.Command, results []sdktest.Result) {
	var rows [][]any
	for _, r := range results {
		rows = append(rows, []any{r.Check, r.Outcome, cmp.Or(r.Detail, r.Rule)})
	}
	printTable(cmd.OutOrStdout(), []string{"CHECK", "RESULT", "FINDING"}, rows)
}
