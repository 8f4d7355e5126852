package host

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/internal/plugin/control"
	"github.com/fieldgw/fieldgw/internal/plugin/pipe"
	"github.com/fieldgw/fieldgw/internal/text/suggest"
	"github.com/fieldgw/fieldgw/sdk"
)

const (
	pluginPrefix = "fieldgw-driver-"
	// serveArgument makes this program a built-in driver; see Catalog.ServeIfAsked.
	serveArgument = "serve-driver"

	defaultStartTimeout = 15 * time.Second
)

// Catalog finds drivers by name: the built-in ones first, then those in the plugin folder.
type Catalog struct {
	Builtin []sdk.Driver
	// StartTimeout is how long a driver may take to start; 0 means the default.
	StartTimeout time.Duration
	// Env is added to the drivers' environment.
	Env []string
}

// ServeIfAsked runs a built-in driver and exits, if this process was started as one.
// A program that hosts built-in drivers calls it first thing.
func (c Catalog) ServeIfAsked() {
	if len(os.Args) < 3 || os.Args[1] != serveArgument {
		return
	}
	driver, found := c.builtin(os.Args[2])
	if !found {
		fmt.Fprintf(os.Stderr, "no built-in driver is named %q\n", os.Args[2])
		os.Exit(2)
	}
	_ = os.WriteFile("/proc/self/comm", []byte("fieldgw-"+driver.Name), 0) // or top would show "exe"
	sdk.Serve(driver)
	os.Exit(0)
}

func (c Catalog) builtin(name string) (sdk.Driver, bool) {
	i := slices.IndexFunc(c.Builtin, func(d sdk.Driver) bool { return d.Name == name })
	if i < 0 {
		return sdk.Driver{}, false
	}
	return c.Builtin[i], true
}

// Program returns how to start a driver. port only labels the process.
func (c Catalog) Program(plugins config.Plugins, driver, port string) (control.Program, error) {
	if _, found := c.builtin(driver); found {
		// This stays the running version when an upgrade replaces the file.
		return control.Program{Path: "/proc/self/exe", Args: []string{os.Args[0], serveArgument, driver, port}}, nil
	}
	path := filepath.Join(plugins.Dir, pluginPrefix+driver)
	if _, err := os.Lstat(path); sdk.CheckName(driver) != nil || errors.Is(err, os.ErrNotExist) {
		return control.Program{}, fmt.Errorf("unknown driver %.60q (not built in, and no plugin in %s)%s",
			driver, plugins.Dir, suggest.Hint(driver, c.names(plugins)))
	}
	if err := vet(path, plugins.Pins[driver]); err != nil {
		return control.Program{}, fmt.Errorf("plugin %s is refused: %w", driver, err)
	}
	return control.Program{Path: path}, nil
}

func (c Catalog) names(plugins config.Plugins) (names []string) {
	for _, d := range c.Builtin {
		names = append(names, d.Name)
	}
	files, _ := os.ReadDir(plugins.Dir) // no folder, no plugins
	for _, file := range files {
		if name, ok := strings.CutPrefix(file.Name(), pluginPrefix); ok && !file.IsDir() {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// launch starts a driver, which takes over frameSocket. Its first call is part of the start.
func (c Catalog) launch(ctx context.Context, plugins config.Plugins, name, port string, frameSocket int, log *slog.Logger,
	first func(context.Context, *control.Process, sdk.Driver) error,
) (*control.Process, error) {
	program, err := c.Program(plugins, name, port)
	if err != nil {
		_ = unix.Close(frameSocket)
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, cmp.Or(c.StartTimeout, defaultStartTimeout))
	defer cancel()
	var description sdk.Driver
	program.Env = c.Env
	process, err := control.Launch(ctx, program, frameSocket, log, &description)
	if err == nil {
		if err = first(ctx, process, description); err != nil {
			process.Kill()
		}
	}
	if err != nil {
		return nil, fmt.Errorf("driver %s cannot start: %w", name, err)
	}
	return process, nil
}

// consult starts a plugin just to ask it something.
func (c Catalog) consult(plugins config.Plugins, name string, ask func(context.Context, *control.Process, sdk.Driver) error) error {
	coreEnd, driverEnd, err := pipe.Pair()
	if err != nil {
		return err
	}
	defer unix.Close(coreEnd)
	process, err := c.launch(context.Background(), plugins, name, "", driverEnd, slog.New(slog.DiscardHandler), ask)
	if err == nil {
		process.Stop()
	}
	return err
}

// Check implements config.Drivers.
func (c Catalog) Check(plugins config.Plugins, name string, spec sdk.PortSpec) (*sdk.Setup, error) {
	if driver, found := c.builtin(name); found {
		return driver.Check(spec), nil
	}
	setup := &sdk.Setup{}
	err := c.consult(plugins, name, func(ctx context.Context, process *control.Process, _ sdk.Driver) error {
		return process.Call(ctx, control.Check, spec, setup)
	})
	if err == nil && len(setup.Info.Peers) > math.MaxUint16 {
		err = fmt.Errorf("driver %s names more than %d peers", name, math.MaxUint16)
	}
	if !setup.Info.IsLink() {
		setup.Info.Peers = nil
	}
	return setup, err
}

// Entry is a driver that was found.
type Entry struct {
	sdk.Driver
	// Path is empty for a built-in driver.
	Path string `json:"path,omitempty"`
	// Error says why a plugin cannot be used.
	Error string `json:"error,omitempty"`
}

// List describes the drivers with the given names, or all.
func (c Catalog) List(plugins config.Plugins, names ...string) (entries []Entry) {
	if len(names) == 0 {
		names = c.names(plugins)
	}
	for _, name := range names {
		if driver, found := c.builtin(name); found {
			entries = append(entries, Entry{Driver: driver.Described()})
			continue
		}
		entry := Entry{Path: filepath.Join(plugins.Dir, pluginPrefix+name)}
		err := c.consult(plugins, name, func(_ context.Context, _ *control.Process, description sdk.Driver) error {
			entry.Driver = description
			return nil
		})
		if entry.Name = name; err != nil {
			entry.Error = err.Error()
		}
		entries = append(entries, entry)
	}
	return entries
}
