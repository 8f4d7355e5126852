package main

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/fieldgw/fieldgw/core/admin"
	"github.com/fieldgw/fieldgw/internal/text/plain"
	"github.com/fieldgw/fieldgw/sdk"
)

// longestAsk stays below the time for which the control socket's client waits.
const longestAsk = time.Minute

func init() { addCommand(askCommand) }

func askCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "ask PORT [OPERATION [KEY=VALUE...]]",
		Short: "Put one request to a device through the running gateway, and print the reply",
		Long: "Put one request to a device through the running gateway, and print the reply.\n" +
			"Without an operation, list the operations of the port and their keys.",
		Example: "  fieldgw ask dp\n  fieldgw ask dp read slave=drive slot=0 index=255\n  fieldgw ask dp parameter slave=drive number=965",
		Args:    cobra.MinimumNArgs(1),
	}
	asJSON := jsonFlag(cmd)
	timeout := cmd.Flags().Duration("timeout", sdk.Request{}.Timeout(), "how long to wait for the reply, at most 1m")
	return talkToGateway(cmd, func(client *admin.Client, args []string) error {
		request, err := parseRequest(args[1:], *timeout)
		if err != nil {
			return err
		}
		reply, err := client.Ask(cmd.Context(), args[0], request)
		switch {
		case err != nil:
			return err
		case reply.WrongCall:
			return usagef("%s", plain.Text(reply.Error))
		case reply.Error != "":
			return errors.New(plain.Text(reply.Error))
		case request.Operation == "":
			return printOperations(cmd.OutOrStdout(), args[0], reply.Operations, *asJSON)
		}
		return printFields(cmd.OutOrStdout(), reply.Fields, *asJSON)
	})
}

func parseRequest(words []string, timeout time.Duration) (sdk.Request, error) {
	request := sdk.Request{Args: map[string]string{}, TimeoutMillis: timeout.Milliseconds()}
	if timeout < time.Millisecond || timeout > longestAsk {
		return request, usagef("--timeout must be from 1ms to 1m")
	}
	if len(words) == 0 {
		return request, nil
	}
	request.Operation = words[0]
	for _, word := range words[1:] {
		key, value, ok := strings.Cut(word, "=")
		if !ok || key == "" {
			return request, usagef("%.60q is not KEY=VALUE; write no blanks around the =, and put a value with blanks in quotes", word)
		}
		if _, twice := request.Args[key]; twice {
			return request, usagef("the key %.60q is given twice", key)
		}
		request.Args[key] = value
	}
	return request, nil
}

func printOperations(w io.Writer, port string, operations []sdk.Operation, asJSON bool) error {
	if asJSON {
		return printJSON(w, append([]sdk.Operation{}, operations...))
	}
	if len(operations) == 0 {
		return fmt.Errorf("port %s has no operations", port)
	}
	var rows [][]any
	for _, o := range operations {
		rows = append(rows, []any{o.Name, "", o.Help})
		for _, key := range o.Keys {
			help := key.Help
			if key.Required {
				help += " (required)"
			} else if key.Default != "" {
				help += " (default " + key.Default + ")"
			}
			rows = append(rows, []any{"", key.Name, help})
		}
	}
	printTable(w, []string{"OPERATION", "KEY", "MEANING"}, rows)
	return nil
}

// printFields writes a line for each field, and for each element of a list.
func printFields(w io.Writer, fields []sdk.Field, asJSON bool) error {
	if asJSON {
		object := map[string]any{}
		for _, field := range fields {
			object[field.Name] = field.Value
		}
		return printJSON(w, object)
	}
	var text strings.Builder
	width := 0
	for _, field := range fields {
		width = max(width, len(field.Name))
	}
	for _, field := range fields {
		values, isList := field.Value.([]any)
		if !isList && field.Value != nil {
			values = []any{field.Value}
		}
		for _, value := range values {
			fmt.Fprintln(&text, strings.TrimRight(plain.Text(fmt.Sprintf("%-*s  %v", width, field.Name, value)), " "))
		}
	}
	if text.Len() == 0 {
		text.WriteString("done\n")
	}
	_, err := io.WriteString(w, text.String())
	return err
}
