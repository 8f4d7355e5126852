package main

import (
	"errors"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
)

func init() { addCommand(manualCommand) }

// manualCommand serves packaging/build. SOURCE_DATE_EPOCH sets the pages' date.
func manualCommand() *cobra.Command {
	return &cobra.Command{
		Use:    "manual FOLDER",
		Short:  "Write a manual page for every command, and for the config",
		Hidden: true,
		Args:   cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := os.MkdirAll(args[0], 0o755); err != nil {
				return err
			}
			root := cmd.Root()
			root.DisableAutoGenTag = true
			date := time.Now()
			if seconds, err := strconv.ParseInt(os.Getenv("SOURCE_DATE_EPOCH"), 10, 64); err == nil {
				date = time.Unix(seconds, 0).UTC()
			}
			keepLiteral(root)
			err := doc.GenManTree(root, &doc.GenManHeader{Section: "1", Source: "fieldgw", Manual: "fieldgw manual"}, args[0])
			for name, page := range manualPages(root, date.Format(time.DateOnly)) {
				err = errors.Join(err, os.WriteFile(filepath.Join(args[0], name), []byte(page), 0o644))
			}
			return err
		},
	}
}

var (
	markdownEscapes = strings.NewReplacer("<", `\<`, ">", `\>`, "*", `\*`)
	indentedLines   = regexp.MustCompile(`(?m)(^  .*\n?)+`)
)

// keepLiteral protects the help from the generator, which reads it as Markdown and would
// swallow some characters and run lists together.
func keepLiteral(cmd *cobra.Command) {
	blocks, text := indentedLines.FindAllString(cmd.Long, -1), ""
	for i, prose := range indentedLines.Split(cmd.Long, -1) {
		if text += markdownEscapes.Replace(prose); i < len(blocks) {
			text += "\n```\n" + strings.TrimRight(blocks[i], "\n") + "\n```\n\n"
		}
	}
	cmd.Long = text
	for _, child := range cmd.Commands() {
		keepLiteral(child)
	}
}
