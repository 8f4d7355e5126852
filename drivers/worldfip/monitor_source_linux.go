package worldfip

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/device/worker"
)

const (
	maxSampleRead = 512 << 10
	// A command has this long to release its analyser, before it is killed.
	commandGrace = 150 * time.Millisecond
)

// samplePipe is the reading end of a FIFO, or of a command's output.
type samplePipe struct {
	host   *sdk.Host
	fd     int
	buffer []byte
	// A FIFO has a path, and a command has a worker that waits for it.
	path    string
	command *worker.Worker
}

func openSamples(host *sdk.Host, p *monitorPlan) (*samplePipe, error) {
	s := &samplePipe{host: host, path: p.path}
	var err error
	if len(p.command) > 0 {
		err = s.startCommand(p.command, p.path)
	} else {
		err = s.openFIFO()
	}
	if err != nil {
		return nil, err
	}
	// A large pipe lets the port pause without stopping the analyser. The first size needs a privilege.
	for _, size := range []int{8 << 20, 1 << 20} {
		if _, err := unix.FcntlInt(uintptr(s.fd), unix.F_SETPIPE_SZ, size); err == nil {
			break
		}
	}
	size, _ := unix.FcntlInt(uintptr(s.fd), unix.F_GETPIPE_SZ, 0)
	// Reads are smaller than the pipe, so that a short one shows that it is empty.
	s.buffer = make([]byte, min(max(size/2, 2048), maxSampleRead))
	host.Watch(s.fd, sdk.Readable)
	return s, nil
}

func (s *samplePipe) openFIFO() error {
	info, err := os.Stat(s.path)
	if errors.Is(err, os.ErrNotExist) {
		return fmt.Errorf("there is no FIFO %s; make it with mkfifo", s.path)
	} else if err == nil && info.Mode().Type() != os.ModeNamedPipe {
		return fmt.Errorf("%s is not a FIFO; make one with mkfifo. A recording is too old to forward, and `fieldgw decode worldfip --samples` reads it", s.path)
	}
	if s.fd, err = unix.Open(s.path, unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0); err != nil {
		return fmt.Errorf("open %s: %w", s.path, err)
	}
	return nil
}

func (s *samplePipe) startCommand(args []string, dir string) error {
	var ends [2]int
	if err := unix.Pipe2(ends[:], unix.O_CLOEXEC); err != nil {
		return err
	}
	s.fd, s.command = ends[0], worker.New(s.host)
	_ = unix.SetNonblock(s.fd, true) // it cannot fail on a new pipe
	s.command.Go(func(ctx context.Context) error {
		return runCommand(ctx, args, dir, os.NewFile(uintptr(ends[1]), "samples"))
	})
	return nil
}

// runCommand returns why the command has ended. It never outlives this process.
func runCommand(ctx context.Context, args []string, dir string, output *os.File) error {
	defer output.Close()
	runtime.LockOSThread() // Pdeathsig follows the thread
	defer runtime.UnlockOSThread()
	// sigrok-cli --continuous stops when its input ends, so it gets one that stays open.
	input, keepOpen, err := os.Pipe()
	if err != nil {
		return err
	}
	defer input.Close()
	defer keepOpen.Close()
	var complaints lastLine
	cmd := exec.CommandContext(ctx, args[0], args[1:]...)
	cmd.Dir, cmd.Stdin, cmd.Stdout, cmd.Stderr = dir, input, output, &complaints
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	cmd.Cancel, cmd.WaitDelay = func() error { return unix.Kill(-cmd.Process.Pid, unix.SIGTERM) }, commandGrace
	if err := cmd.Start(); err != nil {
		return fmt.Errorf("start the command: %w", err)
	}
	_ = cmd.Wait()                                // ProcessState says how it ended
	_ = unix.Kill(-cmd.Process.Pid, unix.SIGKILL) // what it has started, if anything
	return fmt.Errorf("%s has ended (%v): %s", args[0], cmd.ProcessState, cmp.Or(complaints.String(), "it gave no reason"))
}

// lastLine keeps the end of what is written to it.
type lastLine []byte

func (l *lastLine) Write(b []byte) (int, error) {
	const keep = 300
	*l = append(*l, b...)
	*l = append((*l)[:0], (*l)[max(0, len(*l)-keep):]...)
	return len(b), nil
}

func (l *lastLine) String() string {
	text := bytes.TrimSpace(*l)
	return string(text[bytes.LastIndexByte(text, '\n')+1:])
}

func (s *samplePipe) read() (samples []byte, more bool, err error) {
	if s.command != nil {
		err = s.command.Poll()
	}
	if s.host.Ready(s.fd)&sdk.Readable == 0 {
		return nil, false, err
	}
	switch n, failure := unix.Read(s.fd, s.buffer); {
	case n > 0:
		return s.buffer[:n], n == len(s.buffer), err
	case failure == unix.EAGAIN || failure == unix.EINTR:
	case s.command == nil:
		err = cmp.Or(failure, fmt.Errorf("the program that wrote to %s has closed it", s.path))
	default:
		s.host.Watch(s.fd, 0) // its worker is about to say why
	}
	return nil, false, err
}

func (s *samplePipe) close() error {
	s.host.Watch(s.fd, 0)
	err := unix.Close(s.fd)
	if s.command != nil {
		err = errors.Join(err, s.command.Close())
	}
	return err
}
