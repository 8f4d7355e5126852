package control

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/go-plugin"
	"google.golang.org/grpc"
)

const (
	maxReply = 16 << 20
	// stopGrace is how long a driver may take to end by itself.
	stopGrace = time.Second
)

// Program is how a driver is started.
type Program struct {
	Path string
	// Args starts with the name under which it runs; empty means Path alone.
	Args []string
	// Env is added to this process's environment.
	Env []string
}

// Process is a running driver. Its methods are safe for concurrent use.
type Process struct {
	*Client
	plugin *plugin.Client
	cmd    *exec.Cmd
	output *output
	ended  chan struct{}
	once   sync.Once
}

// Launch starts a driver and calls Describe into description, all within ctx's
// deadline. It takes over frameSocket, the driver's end. The driver's log goes to log.
func Launch(ctx context.Context, program Program, frameSocket int, log *slog.Logger, description any) (*Process, error) {
	socket := os.NewFile(uintptr(frameSocket), "frames")
	defer socket.Close()
	dir, err := privateDir()
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir) // the one connection outlives the name, so a killed core leaves nothing behind

	p := &Process{output: &output{log: log}, ended: make(chan struct{})}
	life, abort := context.WithCancel(context.Background())
	defer context.AfterFunc(ctx, abort)() // go-plugin's own wait cannot be cancelled
	p.cmd = exec.CommandContext(life, program.Path)
	if p.cmd.ExtraFiles = []*os.File{socket}; len(program.Args) > 0 {
		p.cmd.Args = program.Args
	}
	p.cmd.Env = slices.Concat(slices.DeleteFunc(os.Environ(), forCoreOnly), program.Env, []string{plugin.EnvUnixSocketDir + "=" + dir})
	// A group of its own keeps the terminal's signals from reaching it before the core.
	p.cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setpgid: true}
	p.cmd.Cancel = func() error { return syscall.Kill(-p.PID(), syscall.SIGKILL) }
	timeout := time.Minute
	if deadline, ok := ctx.Deadline(); ok {
		timeout = time.Until(deadline)
	}
	p.plugin = plugin.NewClient(&plugin.ClientConfig{
		HandshakeConfig: Handshake, VersionedPlugins: Plugins(nil), AllowedProtocols: []plugin.Protocol{plugin.ProtocolGRPC},
		Cmd: p.cmd, SkipHostEnv: true, StartTimeout: max(timeout, time.Millisecond),
		Logger: hclog.NewNullLogger(), Stderr: p.output, SyncStdout: io.Discard, SyncStderr: &output{log: log},
		GRPCDialOptions: []grpc.DialOption{grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxReply)), grpc.WithIdleTimeout(0),
			grpc.WithStaticStreamWindowSize(window), grpc.WithStaticConnWindowSize(window)},
	})
	started := make(chan error, 1)
	go func() {
		runtime.LockOSThread() // the kernel kills the driver when the thread that started it ends
		defer runtime.UnlockOSThread()
		started <- p.connect(ctx, description)
		<-p.ended
	}()
	if err := <-started; err != nil {
		p.Kill()
		return nil, p.explain(cmp.Or(ctx.Err(), err), timeout)
	}
	return p, nil
}

func forCoreOnly(variable string) bool {
	return strings.HasPrefix(variable, "NOTIFY_SOCKET=") || strings.HasPrefix(variable, "WATCHDOG_")
}

// privateDir makes a folder whose path is short enough for a socket's address.
func privateDir() (string, error) {
	parent := os.TempDir()
	if len(parent) > 60 {
		parent = "/tmp"
	}
	dir, err := os.MkdirTemp(parent, "fieldgw-")
	if err != nil {
		return "", fmt.Errorf("make a folder for the driver's socket: %w", err)
	}
	return dir, nil
}

func (p *Process) connect(ctx context.Context, description any) error {
	address, err := p.plugin.Start()
	if err != nil {
		return err
	}
	if address.Network() != "unix" {
		return fmt.Errorf("it listens on %s, and only a Unix socket is allowed", address.Network())
	}
	protocol, err := p.plugin.Client()
	if err != nil {
		return err
	}
	client, err := protocol.Dispense(PluginName)
	if err != nil {
		return err
	}
	p.Client = client.(*Client)
	return p.Call(ctx, Describe, Empty{}, description)
}

// explain puts go-plugin's errors, which speak to its own users, in ours' terms.
func (p *Process) explain(err error, timeout time.Duration) error {
	first, _, _ := strings.Cut(err.Error(), "\n")
	switch lower := strings.ToLower(first); {
	case strings.Contains(lower, "incompatible api version"):
		_, theirs, _ := strings.Cut(first, "Plugin version: ")
		theirs, _, _ = strings.Cut(theirs, ",")
		return fmt.Errorf("it speaks driver protocol %s, and this fieldgw speaks %d", theirs, Version)
	case strings.Contains(lower, "timeout"), strings.Contains(lower, "deadline"):
		return fmt.Errorf("it did not finish starting within %v", timeout.Round(100*time.Millisecond))
	case strings.HasPrefix(lower, "unrecognized remote plugin message"):
		if _, line, _ := strings.Cut(first, ":"); strings.TrimSpace(line) != "" {
			return fmt.Errorf("it printed %.80q in place of the driver handshake", strings.TrimSpace(line))
		}
		fallthrough
	case strings.Contains(lower, "exited before"):
		return fmt.Errorf("it ended before the driver handshake: %s", p.Ending())
	}
	return errors.New(first)
}

// PID returns the process's number.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Exited reports whether the process has ended.
func (p *Process) Exited() bool { return p.plugin.Exited() }

// Stop asks the driver to end, and kills it if it does not. It returns when it is gone.
func (p *Process) Stop() {
	timer := time.AfterFunc(stopGrace, p.signalKill)
	defer timer.Stop()
	p.reap()
}

// Kill ends the driver at once, and returns when it is gone.
func (p *Process) Kill() {
	p.signalKill()
	p.reap()
}

func (p *Process) signalKill() {
	if p.cmd.Process != nil && !p.plugin.Exited() {
		_ = syscall.Kill(-p.PID(), syscall.SIGKILL) // with any children
	}
}

// reap gives up on a process that is stuck in the kernel, or whose output another holds open.
func (p *Process) reap() {
	p.once.Do(func() {
		go func() {
			p.plugin.Kill()
			close(p.ended)
		}()
	})
	select {
	case <-p.ended:
	case <-time.After(3 * stopGrace):
	}
}

// Ending says how the process ended, with its last words. Call it after Stop or Kill.
func (p *Process) Ending() string {
	ending := "it cannot be ended"
	if p.plugin.Exited() && p.cmd.ProcessState != nil {
		ending = p.cmd.ProcessState.String()
	}
	if words := p.output.lastWords(); words != "" {
		return fmt.Sprintf("%s (%.200s)", ending, words)
	}
	return ending
}
