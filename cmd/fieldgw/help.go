package main

import (
	"slices"

	"github.com/spf13/cobra"
)

const overview = `fieldgw joins fieldbus segments. It passes frames between CAN, PROFIBUS and WorldFIP buses,
on one box or between boxes, and translates them by the rules in one TOML file.

To begin:

  fieldgw demo                 watch two gateways work, with no hardware
  fieldgw init                 write a first config for this box
  fieldgw check fieldgw.toml   find every problem in it
  fieldgw run fieldgw.toml     run it
  fieldgw status               see what it does, from a second terminal`

// groupCommands sorts the list of commands in the help. One that is not named here comes last.
func groupCommands(root *cobra.Command) {
	for _, group := range []struct {
		title string
		names []string
	}{
		{"Set up a gateway:", []string{"init", "check", "run", "demo", "keygen", "drivers", "schema", "gsd", "scan"}},
		{"With a running gateway:", []string{"status", "events", "values", "dump", "capture", "trace", "table", "send", "ask", "reload", "rearm"}},
		{"Study logs, frames and timing:", []string{"replay", "decode", "analyze", "sim", "bench"}},
	} {
		root.AddGroup(&cobra.Group{ID: group.title, Title: group.title})
		for _, cmd := range root.Commands() {
			if slices.Contains(group.names, cmd.Name()) {
				cmd.GroupID = group.title
			}
		}
	}
}
