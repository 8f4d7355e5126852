// Package plant runs real gateways from config text in a folder of their own, for the
// demos, the benchmarks and the tests. A sample config runs unchanged: its loopback
// ports are moved to free ones and its key files are made.
package plant

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/fieldgw/fieldgw/core/gateway"
)

// Patience is how long a wait lasts before it fails. It is long because it only
// matters when something is wrong anyway.
const Patience = 60 * time.Second

// Plant is a set of gateways that share a folder. Its methods are safe for concurrent use.
type Plant struct {
	// Dir holds the configs, and so is where their relative paths start.
	Dir    string
	Binary string
	// InCore has later configs run their CAN ports and links inside the core.
	InCore bool

	mu           sync.Mutex
	ports        map[string]string
	replacements []string
	gateways     []*Gateway
}

// New makes the folder. binary is the fieldgw program.
func New(binary string) (*Plant, error) {
	dir, err := os.MkdirTemp("", "fieldgw-plant-")
	if err != nil {
		return nil, err
	}
	return &Plant{Dir: dir, Binary: binary, ports: map[string]string{}}, nil
}

// Close stops the gateways and removes the folder.
func (p *Plant) Close() error {
	gateways := p.Gateways()
	errs := make([]error, len(gateways))
	var stopping sync.WaitGroup
	for i, g := range gateways {
		stopping.Go(func() { errs[i] = g.Stop() })
	}
	stopping.Wait()
	return errors.Join(append(errs, os.RemoveAll(p.Dir))...)
}

// Gateways returns all that were started, in that order.
func (p *Plant) Gateways() []*Gateway {
	p.mu.Lock()
	defer p.mu.Unlock()
	return append([]*Gateway{}, p.gateways...)
}

// Path returns where a config's relative path leads.
func (p *Plant) Path(name string) string { return filepath.Join(p.Dir, name) }

// Replace has a text, such as a device's name, replaced in all later configs. It is done
// after ports have been moved, and so can bring in an address that must stay as it is.
func (p *Plant) Replace(old, replacement string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.replacements = append([]string{old, replacement}, p.replacements...)
}

const inCoreDriver = `driver\s*=\s*["'](virtual|socketcan|cannelloni|wlan|wimax)["']`

var (
	loopback = regexp.MustCompile(`(127\.\d+\.\d+\.\d+|\[::1\]|localhost):([1-9]\d*)`)
	// A driver that can run in the core, on a line of its own or in an inline table.
	inCoreLine   = regexp.MustCompile(`(?m)^` + inCoreDriver)
	inCoreInline = regexp.MustCompile(`[{,]\s*` + inCoreDriver)
	keyFile      = regexp.MustCompile(`(?m)^[^#\n]*\bkey_file\s*=\s*["']([^"'/]+)["']`)
)

// Address returns the text with each loopback port moved, to the same free one every time.
func (p *Plant) Address(text string) string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return loopback.ReplaceAllStringFunc(text, func(address string) string {
		parts := loopback.FindStringSubmatch(address)
		if p.ports[parts[2]] == "" {
			p.ports[parts[2]] = strconv.Itoa(freePort())
		}
		return parts[1] + ":" + p.ports[parts[2]]
	})
}

// claims keeps the ports that this process has handed out.
var claims struct {
	sync.Mutex
	held []net.Listener
}

// freePort returns a port below those that the kernel hands out by itself. An abstract
// socket of its number keeps other plants from it for as long as this process lives.
func freePort() int {
	const first, count = 10000, 20000
	claims.Lock()
	defer claims.Unlock()
	for range count {
		port := first + rand.IntN(count)
		claim, err := net.Listen("unix", fmt.Sprintf("@fieldgw-plant-%d", port))
		if err != nil {
			continue
		}
		if claims.held = append(claims.held, claim); isFree(port) {
			return port
		}
	}
	return 0 // the gateway's own error will say more
}

func isFree(port int) bool {
	address := fmt.Sprintf("127.0.0.1:%d", port)
	datagrams, err := net.ListenPacket("udp", address)
	if err != nil {
		return false
	}
	defer datagrams.Close()
	stream, err := net.Listen("tcp", address)
	return err == nil && stream.Close() == nil
}

// WriteConfig writes NAME.toml as it is to run, makes its missing keys, and returns its path.
func (p *Plant) WriteConfig(name, text string) (string, error) {
	text = p.Address(text)
	p.mu.Lock()
	defer p.mu.Unlock()
	text = strings.NewReplacer(p.replacements...).Replace(text)
	if p.InCore {
		text = inCoreInline.ReplaceAllString(inCoreLine.ReplaceAllString(text, "in_core = true\n$0"), "$0, in_core = true")
	}
	for _, key := range keyFile.FindAllStringSubmatch(text, -1) {
		if _, err := os.Stat(p.Path(key[1])); err == nil {
			continue
		}
		if output, err := exec.Command(p.Binary, "keygen", p.Path(key[1])).CombinedOutput(); err != nil {
			return "", fmt.Errorf("make %s: %w: %s", key[1], err, output)
		}
	}
	path := p.Path(name + ".toml")
	return path, os.WriteFile(path, []byte(text), 0o600)
}

// AwaitHealthy waits until every port and every peer of every running gateway is up.
func (p *Plant) AwaitHealthy(ctx context.Context) error {
	for _, g := range p.Gateways() {
		if !g.Running() {
			continue
		}
		if _, err := g.Await(ctx, "all ports and peers to be up", func(s *gateway.Status) bool { return len(s.Problems) == 0 }); err != nil {
			return err
		}
	}
	return nil
}
