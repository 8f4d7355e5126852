package plant

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/fieldgw/fieldgw/core/admin"
	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/gateway"
)

// Gateway is one `fieldgw run`, with a client for its control socket.
type Gateway struct {
	*admin.Client
	Name string
	// ConfigPath and ControlPath are for commands that are run beside it.
	ConfigPath, ControlPath string

	plant     *Plant
	cmd       *exec.Cmd
	exited    chan struct{}
	err       error // set before exited is closed
	signalled atomic.Bool
}

// Start runs a config as NAME.toml, and returns when each driver has had its first try.
// A prefix, such as "ip netns exec NAME", must exec what follows it. A gateway that has
// ended may be started again under the same name.
func (p *Plant) Start(ctx context.Context, name, text string, prefix ...string) (*Gateway, error) {
	path, err := p.WriteConfig(name, text)
	if err != nil {
		return nil, err
	}
	settings, err := config.ReadGateway(path)
	if err != nil {
		return nil, err
	}
	log, err := os.OpenFile(p.Path(name+".log"), os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	args := append(append([]string{}, prefix...), p.Binary, "run", path)
	g := &Gateway{Client: admin.NewClient(settings.Control), Name: name, ConfigPath: path, ControlPath: settings.Control,
		plant: p, cmd: exec.Command(args[0], args[1:]...), exited: make(chan struct{})}
	g.cmd.Stderr, g.cmd.SysProcAttr = log, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setpgid: true}
	started := make(chan error)
	go func() {
		runtime.LockOSThread() // Pdeathsig follows the thread
		defer runtime.UnlockOSThread()
		err := g.cmd.Start()
		if started <- err; err == nil {
			g.err = g.cmd.Wait()
			close(g.exited)
		}
	}()
	if err := <-started; err != nil {
		return nil, err
	}
	p.mu.Lock()
	p.gateways = append(p.gateways, g)
	p.mu.Unlock()
	_, err = g.Await(ctx, "its drivers to start", func(s *gateway.Status) bool {
		return !slices.ContainsFunc(s.Ports, func(port gateway.PortStatus) bool { return port.Reason == "starting" })
	})
	return g, err
}

// Await returns the first status that meets the condition.
func (g *Gateway) Await(ctx context.Context, what string, condition func(*gateway.Status) bool) (gateway.Status, error) {
	ctx, cancel := context.WithTimeout(ctx, Patience)
	defer cancel()
	var last gateway.Status
	for pause := 2 * time.Millisecond; ; pause = min(2*pause, 40*time.Millisecond) {
		if status, err := g.Status(ctx); err == nil {
			if last = status; condition(&status) {
				return status, nil
			}
		}
		select {
		case <-g.exited:
			return last, fmt.Errorf("gateway %s ended while waiting for %s:\n%s", g.Name, what, g.Log())
		case <-ctx.Done():
			return last, fmt.Errorf("gateway %s: gave up waiting for %s: %w; problems: %q", g.Name, what, ctx.Err(), last.Problems)
		case <-time.After(pause):
		}
	}
}

// Edit replaces the config and reloads it.
func (g *Gateway) Edit(ctx context.Context, text string) error {
	if _, err := g.plant.WriteConfig(g.Name, text); err != nil {
		return err
	}
	_, err := g.Reload(ctx)
	return err
}

// Log returns what gateways of this name have logged so far.
func (g *Gateway) Log() string {
	text, _ := os.ReadFile(g.plant.Path(g.Name + ".log")) // gone with the plant
	return strings.TrimSpace(string(text))
}

// PID returns the core's process number.
func (g *Gateway) PID() int { return g.cmd.Process.Pid }

// Running reports whether the core has not ended.
func (g *Gateway) Running() bool {
	select {
	case <-g.exited:
		return false
	default:
		return true
	}
}

// Signal sends a signal to the core.
func (g *Gateway) Signal(signal syscall.Signal) error { return g.cmd.Process.Signal(signal) }

// Kill ends the core with SIGKILL, and returns when it is gone.
func (g *Gateway) Kill() {
	g.signalled.Store(true)
	_ = g.cmd.Process.Kill() // it may have ended already
	<-g.exited
}

// Stop ends the gateway in good order. It fails if that ended badly, unless by Kill.
func (g *Gateway) Stop() error {
	_, _ = g.Signal(syscall.SIGTERM), g.Signal(syscall.SIGCONT) // it may have ended already
	select {
	case <-g.exited:
	case <-time.After(Patience):
		g.Kill()
		return errors.New("gateway " + g.Name + " did not stop, and was killed")
	}
	if g.err != nil && !g.signalled.Load() {
		return fmt.Errorf("gateway %s: %w", g.Name, g.err)
	}
	return nil
}
