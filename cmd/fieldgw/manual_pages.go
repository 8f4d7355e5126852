package main

import (
	"fmt"
	"io/fs"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fieldgw/fieldgw/docs"
	"github.com/fieldgw/fieldgw/internal/text/roff"
)

const seeAlso = "\n## See also\n\n%s\n\nThe whole manual starts at `/usr/share/doc/fieldgw/docs/README.md`.\n"

// programPage returns fieldgw(1) in Markdown.
func programPage(root *cobra.Command) string {
	var page strings.Builder
	fmt.Fprintf(&page, "## Name\n\nfieldgw - %s\n\n## Synopsis\n\n`fieldgw` COMMAND [FLAGS] [ARGUMENTS]\n\n## Description\n\n%s\n\n## Commands\n\n",
		root.Short, strings.ReplaceAll(overview, "\n  ", "\n    "))
	page.WriteString("Each command has a page of its own, such as `fieldgw-check`(1).\n")
	for _, group := range append(root.Groups(), &cobra.Group{Title: "Others"}) {
		fmt.Fprintf(&page, "\n### %s\n\n| Command | Meaning |\n|---|---|\n", strings.TrimSuffix(group.Title, ":"))
		for _, cmd := range root.Commands() {
			if cmd.IsAvailableCommand() && cmd.GroupID == group.ID {
				fmt.Fprintf(&page, "| `%s` | %s. |\n", strings.ReplaceAll(cmd.Use, "|", `\|`), cmd.Short)
			}
		}
	}
	commands, _ := fs.ReadFile(docs.Reference, "reference/commands.md") // it is built in
	_, rest, _ := strings.Cut(string(commands), "\n## Exit status")
	return page.String() + "\n## Exit status" + rest + fmt.Sprintf(seeAlso, "`fieldgw.toml`(5), `candump`(1), `ip-link`(8)")
}

var lowerHeadings = strings.NewReplacer("\n# ", "\n## ", "\n## ", "\n### ")

// configPage returns fieldgw.toml(5) in Markdown.
func configPage() string {
	var page strings.Builder
	reference, _ := fs.ReadFile(docs.Reference, "reference/configuration.md") // it is built in
	_, text, _ := strings.Cut(string(reference), "\n")
	page.WriteString("## Name\n\nfieldgw.toml - the config of a fieldgw gateway\n\n## Description\n" + text)
	for _, name := range []string{"safe-states", "steps", "signals", "j1939", "canopen", "queues", "status-page", "recorder"} {
		more, _ := fs.ReadFile(docs.Reference, "reference/"+name+".md")
		page.WriteString(lowerHeadings.Replace("\n" + string(more)))
	}
	page.WriteString("\n## Drivers\n\n`fieldgw drivers` also lists the options that all drivers share, and those of vendors' drivers.\n")
	for _, d := range catalog().Builtin {
		fmt.Fprintf(&page, "\n### %s\n\n%s\n\n| Key | Type | Default | Meaning |\n|---|---|---|---|\n", d.Name, d.Summary)
		for _, o := range d.Options {
			if o.Required {
				o.Default = "required"
			}
			fmt.Fprintf(&page, "| `%s` | %s | %s | %s |\n", o.Name, o.Type, o.Default, o.Help)
		}
	}
	return page.String() + fmt.Sprintf(seeAlso, "`fieldgw`(1), `fieldgw-check`(1), `fieldgw-init`(1), `fieldgw-schema`(1)")
}

func manualPages(root *cobra.Command, date string) map[string]string {
	return map[string]string{
		"fieldgw.1":      roff.Page("FIELDGW", 1, date, programPage(root)),
		"fieldgw.toml.5": roff.Page("FIELDGW.TOML", 5, date, configPage()),
	}
}
