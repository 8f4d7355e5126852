package main

import (
	"cmp"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/fieldgw/fieldgw/core/admin"
)

func init() { addCommand(valuesCommand) }

func valuesCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "values [PATTERN...]",
		Short: "Show the newest value, age and quality of each signal",
		Long: "Show the newest value, age and quality of each signal.\n\nThe gateway keeps values only while somebody asks. So the first call listens for a second,\n" +
			"and a signal that comes less often is \"unknown\" until it has come. Ask again to see it.",
		Example: "  fieldgw values\n  fieldgw values 'Engine.*' '*.Speed'",
	}
	asJSON := jsonFlag(cmd)
	return talkToGateway(cmd, func(client *admin.Client, patterns []string) error {
		values, err := client.Values(cmd.Context(), patterns...)
		switch {
		case err != nil:
			return err
		case len(values) == 0 && len(patterns) > 0:
			return fmt.Errorf("no signal is named %q; a name is MESSAGE.SIGNAL, and * stands for any text", patterns)
		case *asJSON:
			return printJSON(cmd.OutOrStdout(), values)
		}
		var rows [][]any
		for _, v := range values {
			value, age, port := "-", "-", cmp.Or(v.Port, "-")
			if v.Value != nil {
				value = v.Value.String()
			}
			if v.AgeMillis >= 0 {
				age = (time.Duration(v.AgeMillis) * time.Millisecond).String()
			}
			if v.Dir == "out" {
				port = "to " + port
			}
			if v.Src != nil {
				port += fmt.Sprintf(" (0x%02X)", *v.Src)
			}
			rows = append(rows, []any{v.Name, value, v.Unit, v.Quality, age, port, v.Label})
		}
		printTable(cmd.OutOrStdout(), []string{"NAME", "VALUE", "UNIT", "QUALITY", "AGE", "PORT", "LABEL"}, rows)
		return nil
	})
}
