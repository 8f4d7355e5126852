// Package demo holds the demonstrations: real gateways and drivers on software buses.
// Each needs no root, checks what arrived, prints what it counted and ends by itself.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/fieldgw/fieldgw/configs"
	"github.com/fieldgw/fieldgw/internal/lab/plant"
)

// Demo is one demonstration.
type Demo struct {
	Name, Summary string
	// Run fails if anything did not arrive as it should.
	Run func(ctx context.Context, s *Stage) error
}

var demos []Demo

func register(d Demo) { demos = append(demos, d) }

// All returns the demos, sorted by name.
func All() []Demo {
	return slices.SortedFunc(slices.Values(demos), func(a, b Demo) int { return strings.Compare(a.Name, b.Name) })
}

// Options say how a demo is played.
type Options struct {
	// Binary is the fieldgw program.
	Binary string
	// Web is where the first gateway serves its status page, or "". The gateways then
	// stay until the demo is interrupted.
	Web string
}

// Stage is the plant that a demo runs in.
type Stage struct {
	*plant.Plant
	out     io.Writer
	options Options
	serving bool
}

// Play runs a demo and clears up after it.
func Play(ctx context.Context, d Demo, options Options, out io.Writer) error {
	p, err := plant.New(options.Binary)
	if err != nil {
		return err
	}
	s := &Stage{Plant: p, out: out, options: options}
	if err = d.Run(ctx, s); err == nil && s.serving && ctx.Err() == nil {
		s.announceWeb()
		<-ctx.Done()
	}
	return errors.Join(err, p.Close())
}

func (s *Stage) announceWeb() {
	s.Printf("\nThe status page of %s is at http://%s/ until you press Ctrl-C.", s.Gateways()[0].Name, s.options.Web)
}

// Printf writes a line of the demo's output.
func (s *Stage) Printf(format string, args ...any) { fmt.Fprintf(s.out, format+"\n", args...) }

// StartSample starts a gateway from a file in configs, as "bridge/hall.toml". The files
// beside it that are not TOML, such as a DBC, come along.
func (s *Stage) StartSample(ctx context.Context, file string) (*plant.Gateway, error) {
	text, err := configs.Files.ReadFile(file)
	if err != nil {
		return nil, err
	}
	others, _ := fs.Glob(configs.Files, path.Dir(file)+"/*") // the pattern is good
	for _, other := range others {
		if content, err := configs.Files.ReadFile(other); err == nil && path.Ext(other) != ".toml" {
			if err := os.WriteFile(s.Path(path.Base(other)), content, 0o600); err != nil {
				return nil, err
			}
		}
	}
	if s.options.Web != "" && !s.serving {
		// A gateway would run on without its page, and the demo would then point at another program's.
		listener, err := net.Listen("tcp", s.options.Web)
		if err != nil {
			return nil, fmt.Errorf("--web: %w", err)
		}
		_ = listener.Close() // nothing was sent
		s.serving = true
		s.Replace("WEB_LISTEN", strconv.Quote(s.options.Web))
		text = append(text, "\n[web]\nlisten = WEB_LISTEN\n"...)
	}
	return s.Start(ctx, strings.TrimSuffix(path.Base(file), ".toml"), string(text))
}
