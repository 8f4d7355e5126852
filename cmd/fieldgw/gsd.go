package main

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fieldgw/fieldgw/drivers/profibus"
)

func init() { addCommand(gsdCommand) }

func gsdCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "gsd CONFIG [[PORT/]SLAVE]",
		Short: "Print the GSD file of a PROFIBUS slave that the config serves, for the PLC's engineering tool",
		Args:  cobra.RangeArgs(1, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			c, err := loadConfig(cmd, args[0])
			if err != nil {
				return err
			}
			files := map[string][]byte{}
			for _, port := range c.Ports {
				for slave, file := range profibus.GSDFiles(port.Setup.Plan) {
					files[port.Name+"/"+slave] = file
				}
			}
			names := slices.Sorted(maps.Keys(files))
			chosen := slices.DeleteFunc(slices.Clone(names), func(name string) bool {
				return len(args) > 1 && !strings.HasSuffix("/"+name, "/"+args[1])
			})
			switch {
			case len(names) == 0:
				return fmt.Errorf(`%s has no profibus port with role = "slave"`, args[0])
			case len(chosen) != 1:
				return usagef("name one of the slaves: %s", strings.Join(names, ", "))
			}
			_, err = cmd.OutOrStdout().Write(files[chosen[0]])
			return err
		},
	}
}
