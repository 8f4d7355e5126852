package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/internal/starter"
	"github.com/fieldgw/fieldgw/internal/text/plain"
)

func init() { addCommand(initCommand) }

func initCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "init [JOB]",
		Short: "Write a first config for this box",
		Long: "Write a short config for one of these jobs:\n\n" + starter.JobList() + "\n" +
			"On a terminal, it asks for what the flags do not say. It never replaces a file.\n" +
			"For a link, it writes the configs of both boxes, and their key.",
		Example: "  fieldgw init\n  fieldgw init bridge --can can0 --other-can can1 --bitrate 250000\n" +
			"  fieldgw init link --name hall --peer crane --can can0 --address 192.0.2.1",
		Args: cobra.MaximumNArgs(1),
	}
	for _, job := range starter.Jobs {
		cmd.ValidArgs = append(cmd.ValidArgs, job.Name+"\t"+job.Summary)
	}
	for _, s := range starter.Settings {
		cmd.Flags().String(s.Name, "", s.About)
	}
	dir := cmd.Flags().String("dir", ".", "the `folder` to write into")
	list, asJSON := cmd.Flags().Bool("list", false, "only list this box's CAN interfaces and serial devices"), jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		box := starter.Box{Devices: starter.Find(os.DirFS("/"))}
		if box.Hostname, _ = os.Hostname(); *list {
			return printDevices(cmd.OutOrStdout(), box.Devices, *asJSON)
		} else if *asJSON {
			return usagef("--json goes with --list")
		}
		known, err := askForSettings(cmd, args, box)
		if err != nil {
			return usagef("%w", err)
		}
		written, err := starter.Write(*dir, known, func(path string) error {
			_, err := config.Load(path, catalog())
			if problems, ok := errors.AsType[config.Problems](err); ok {
				return fmt.Errorf("nothing was written, because the config would not work: %s", plain.Text(problems[0].Message))
			}
			return err
		})
		if err == nil {
			printNextSteps(cmd.OutOrStdout(), written, known)
		}
		return err
	}
	return cmd
}

func askForSettings(cmd *cobra.Command, args []string, box starter.Box) (_ starter.Answers, err error) {
	var dialog *starter.Dialog
	if isTerminal(cmd.InOrStdin()) {
		dialog = &starter.Dialog{In: bufio.NewReader(typedInput{cmd}), Out: cmd.ErrOrStderr()}
	}
	var job starter.Job
	switch {
	case len(args) > 0:
		job, err = starter.JobNamed(args[0])
	case dialog != nil:
		job, err = dialog.ChooseJob()
	default:
		err = fmt.Errorf("name one of these jobs:\n%s", strings.TrimRight(starter.JobList(), "\n"))
	}
	if err != nil {
		return nil, err
	}
	given := starter.Answers{}
	for _, s := range starter.Settings {
		if flag := cmd.Flag(s.Name); flag.Changed && !job.Uses(s.Name) {
			return nil, fmt.Errorf("the job %s has no use for --%s", job.Name, s.Name)
		} else if flag.Changed {
			given[s.Name] = flag.Value.String()
		}
	}
	return starter.Complete(job, box, given, dialog)
}

// typedInput is a command's input, which Ctrl-C ends.
type typedInput struct{ cmd *cobra.Command }

func (i typedInput) Read(p []byte) (int, error) {
	typed := make(chan []byte, 1)
	go func() {
		buffer := make([]byte, len(p))
		n, _ := i.cmd.InOrStdin().Read(buffer) // any failure ends the input
		typed <- buffer[:n]
	}()
	select {
	case text := <-typed:
		if len(text) > 0 {
			return copy(p, text), nil
		}
	case <-i.cmd.Context().Done():
	}
	return 0, io.EOF
}

func printDevices(w io.Writer, found starter.Devices, asJSON bool) error {
	if asJSON {
		return printJSON(w, found)
	}
	var rows [][]any
	for i, devices := range [][]starter.Device{found.CAN, found.Serial} {
		kind := []string{"CAN", "serial"}[i]
		for _, d := range devices {
			rows = append(rows, []any{kind, d.Name, d.Note})
		}
		if len(devices) == 0 {
			rows = append(rows, []any{kind, "none", "is the adapter plugged in?"})
		}
	}
	printTable(w, []string{"KIND", "NAME", "NOTE"}, rows)
	return nil
}

var needsNoQuotes = regexp.MustCompile(`^[\w./][\w./-]*$`)

func shellWord(path string) string {
	if strings.HasPrefix(path, "-") {
		path = "./" + path
	}
	if needsNoQuotes.MatchString(path) {
		return path
	}
	return "'" + strings.ReplaceAll(plain.Text(path), "'", `'\''`) + "'"
}

func printNextSteps(w io.Writer, files starter.Written, known starter.Answers) {
	own, sudo := shellWord(files.Config), ""
	if known["bitrate"] != "" || known["serial"] != "" {
		sudo = "sudo "
	}
	if files.PeerConfig == "" {
		fmt.Fprintf(w, "Wrote %s.\n", own)
	} else {
		fmt.Fprintf(w, "Wrote %s, %s and %s.\nCopy the last two to the second box, and do the same there. Keep the key secret.\n", own, shellWord(files.PeerConfig), shellWord(files.Key))
	}
	fmt.Fprintf(w, "\nTo try it:\n  %sfieldgw run %s\n  %[1]sfieldgw status     # in a second terminal, in the config's folder\n", sudo, own)
	if known["job"] == "trial" {
		return
	}
	fmt.Fprintf(w, "\nTo run it as the service, in place of the config that is there:\n  sudo install -b -m 644 %s /etc/fieldgw/fieldgw.toml\n", own)
	if files.Key != "" {
		fmt.Fprintf(w, "  sudo install -b -m 600 -o fieldgw %s /etc/fieldgw/\n", shellWord(files.Key))
	}
	if known["dbc"] != "" {
		fmt.Fprintln(w, "  # The service cannot see /home. Copy the DBC file to /etc/fieldgw, and correct its path in the config.")
	}
	if known["bitrate"] != "" {
		fmt.Fprintln(w, "  sudo install -D -m 644 -t /etc/systemd/system/fieldgw.service.d /usr/share/fieldgw/service.d/can-settings.conf\n  sudo systemctl daemon-reload")
	}
	fmt.Fprintln(w, "  sudo systemctl enable fieldgw\n  sudo systemctl restart fieldgw")
}
