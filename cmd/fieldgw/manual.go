package main

import (
	"os"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
)

func init() { addCommand(manualCommand) }

// manualCommand serves packaging/build. SOURCE_DATE_EPOCH sets the pages' date.
func manualCommand() *cobra.Command {
	return &cobra.Command{
		Use:    "manual FOLDER",
		Short:  "Write a manual page for every command",
		Hidden: true,
		Args:   cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := os.MkdirAll(args[0], 0o755); err != nil {
				return err
			}
			root := cmd.Root()
			root.DisableAutoGenTag = true
			keepLiteral(root)
			return doc.GenManTree(root, &doc.GenManHeader{Section: "1", Source: "fieldgw", Manual: "fieldgw manual"}, args[0])
		},
	}
}

// markdownEscapes protects what the generator, which reads help as Markdown, would swallow.
var markdownEscapes = strings.NewReplacer("<", `\<`, ">", `\>`, "*", `\*`)

func keepLiteral(cmd *cobra.Command) {
	cmd.Long = markdownEscapes.Replace(cmd.Long)
	for _, child := range cmd.Commands() {
		keepLiteral(child)
	}
}
