package main

import (
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fieldgw/fieldgw/core/config"
)

// completeDrivers goes by the plugins' file names, as the Tab key must not start a program.
func completeDrivers(plugins func() (config.Plugins, error)) cobra.CompletionFunc {
	return func(_ *cobra.Command, given []string, _ string) (names []cobra.Completion, _ cobra.ShellCompDirective) {
		for _, d := range catalog().Builtin {
			if !slices.Contains(given, d.Name) {
				names = append(names, cobra.CompletionWithDesc(d.Name, d.Summary))
			}
		}
		found, _ := plugins() // without a folder there are none
		files, _ := os.ReadDir(found.Dir)
		for _, file := range files {
			if name, ok := strings.CutPrefix(file.Name(), "fieldgw-driver-"); ok && !slices.Contains(given, name) {
				names = append(names, name)
			}
		}
		return names, cobra.ShellCompDirectiveNoFileComp
	}
}
