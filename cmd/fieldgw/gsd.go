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
	cmd := &cobra.Command{
		Use:   "gsd (FILE.gsd [WORDS...] | CONFIG [[PORT/]SLAVE])",
		Short: "List a vendor's GSD file, or print the GSD file of a PROFIBUS slave that a config serves",
		Long: "With a vendor's GSD file, list its modules and parameters. With words, show in full those that have all the words in\n" +
			"their name; an order number may be written with or without its blanks and dashes.\n\n" +
			"With a config, print the GSD file of a slave that it serves, for the PLC's engineering tool. The file begins with\n" +
			"the signal map, which --map prints alone.",
		Example: "  fieldgw gsd SI02806A.GSE 6ES7131-4BD01\n  fieldgw gsd cell.toml > FGW_4224.gsd\n  fieldgw gsd cell.toml --map",
		Args:    cobra.MinimumNArgs(1),
	}
	asJSON := jsonFlag(cmd)
	asMap := cmd.Flags().Bool("map", false, "with a config: print where each signal is in the slave's inputs and outputs")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		switch vendors := isVendorFile(args[0]); {
		case vendors && *asMap:
			return usagef("--map needs a config, and %.80q is a vendor's file", args[0])
		case vendors:
			return listVendorFile(cmd, args[0], strings.Join(args[1:], " "), *asJSON)
		case len(args) > 2:
			return usagef("with a config, name at most one slave")
		case *asJSON && !*asMap:
			return usagef("a GSD file is not JSON; --json goes with --map, or with a vendor's file")
		}
		return printOwnGSD(cmd, args, *asMap, *asJSON)
	}
	return cmd
}

func printOwnGSD(cmd *cobra.Command, args []string, asMap, asJSON bool) error {
	c, err := loadConfig(cmd, args[0])
	if err != nil {
		return err
	}
	files, signals := map[string][]byte{}, map[string][]mappedSignal{}
	for _, port := range c.Ports {
		comments := map[string][]string{}
		for slave := range profibus.GSDFiles(port.Setup.Plan) {
			own := slices.DeleteFunc(signalMap(c, port), func(s mappedSignal) bool { return !strings.HasPrefix(s.Image, slave+".") })
			signals[port.Name+"/"+slave], comments[slave] = own, mapAsComments(own)
		}
		for slave, file := range profibus.GSDFilesWith(port.Setup.Plan, comments) {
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
	case asJSON:
		return printJSON(cmd.OutOrStdout(), signals[chosen[0]])
	case asMap:
		printSignalMap(cmd.OutOrStdout(), signals[chosen[0]])
		return nil
	}
	_, err = cmd.OutOrStdout().Write(files[chosen[0]])
	return err
}
