package main

import (
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/formats/canlog"
	"github.com/fieldgw/fieldgw/internal/text/plain"
)

// openLog opens a recorded log, or standard input for "-". A terminal shows how far the
// reading has come, until the log is closed or results are printed there.
func openLog(cmd *cobra.Command, path string) (log *canlog.Reader, closeLog func(), err error) {
	p := &readProgress{input: cmd.InOrStdin(), due: time.Now().Add(time.Second)}
	if isTerminal(cmd.ErrOrStderr()) {
		p.terminal = cmd.ErrOrStderr()
	}
	if p.output = cmd.OutOrStdout(); isTerminal(p.output) {
		cmd.SetOut(p)
	}
	if path == "-" {
		return canlog.NewReader("standard input", p), p.end, nil
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, nil, err
	}
	if info, err := file.Stat(); err == nil {
		p.size = info.Size()
	}
	p.input = file
	return canlog.NewReader(path, p), func() { p.end(); _ = file.Close() }, nil
}

func printLogNotes(w io.Writer, log *canlog.Reader) {
	for _, note := range log.Notes() {
		fmt.Fprintln(w, plain.Text(note))
	}
}

func isTerminal(stream any) bool {
	file, ok := stream.(*os.File)
	if !ok {
		return false
	}
	_, err := unix.IoctlGetTermios(int(file.Fd()), unix.TCGETS)
	return err == nil
}

type readProgress struct {
	input            io.Reader
	output, terminal io.Writer
	read, size       int64
	due              time.Time
	shown            bool
}

const eraseLine = "\r\x1b[K"

func (p *readProgress) Read(buffer []byte) (int, error) {
	n, err := p.input.Read(buffer)
	p.read += int64(n)
	if now := time.Now(); p.terminal != nil && now.After(p.due) {
		p.due, p.shown = now.Add(time.Second/4), true
		if fmt.Fprintf(p.terminal, "%sreading the log: %.1f MB", eraseLine, float64(p.read)/1e6); p.size > 0 {
			fmt.Fprintf(p.terminal, ", %d %%", 100*p.read/p.size)
		}
	}
	return n, err
}

// Write prints results, which then show that the work goes on.
func (p *readProgress) Write(results []byte) (int, error) {
	p.end()
	return p.output.Write(results)
}

func (p *readProgress) end() {
	if p.shown {
		fmt.Fprint(p.terminal, eraseLine)
	}
	p.terminal, p.shown = nil, false
}
