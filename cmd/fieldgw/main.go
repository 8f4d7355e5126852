// Command fieldgw is a gateway between fieldbus segments.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
)

// errNo ends a command with status 1 once it has itself said why.
var errNo = errors.New("no")

// usageError is a wrong call, which ends with status 2.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

var commands []func() *cobra.Command

// addCommand enters a command. It writes results to cmd.OutOrStdout, and its context
// ends on SIGINT and SIGTERM. An error from its RunE is a failure, unless it comes
// from usagef; any other error is a wrong call.
func addCommand(build func() *cobra.Command) { commands = append(commands, build) }

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:           "fieldgw",
		Short:         "A gateway that joins fieldbus segments",
		Long:          overview,
		Version:       currentVersion(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	for _, build := range commands {
		root.AddCommand(build())
	}
	groupCommands(root)
	return root
}

// noteStart sets started when a command's own code runs, which is after cobra has
// accepted its flags and arguments.
func noteStart(cmd *cobra.Command, started *bool) {
	if run := cmd.RunE; run != nil {
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			*started = true
			return run(cmd, args)
		}
	}
	for _, child := range cmd.Commands() {
		noteStart(child, started)
	}
}

// execute runs one command line and returns the exit status.
func execute(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	root, started := newRoot(), false
	noteStart(root, &started)
	root.SetArgs(args)
	root.SetOut(stdout)
	root.SetErr(stderr)
	cmd, err := root.ExecuteContextC(ctx)
	switch {
	case err == nil:
		return 0
	case errors.Is(err, errNo):
		return 1
	case !started || errors.As(err, &usageError{}):
		fmt.Fprintf(stderr, "fieldgw: %v\nSee '%s --help'.\n", err, cmd.CommandPath())
		return 2
	}
	fmt.Fprintf(stderr, "fieldgw: %v\n", err)
	return 1
}

func main() {
	catalog().ServeIfAsked()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends a command that ignores the first
	os.Exit(execute(ctx, os.Args[1:], os.Stdout, os.Stderr))
}
