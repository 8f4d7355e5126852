package replay

import (
	"fmt"
	"slices"
	"strings"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// PortError is a mistake in Options.Ports.
type PortError struct{ error }

// anyInterface stands for the interfaces that have no port of their own.
const anyInterface = "="

// entrances says where the frames of each interface enter.
type entrances struct {
	config *config.Config
	byName bool
	ports  map[string]config.Endpoint
	// merged and leftOut name the first few interfaces that went to the one port, and to none.
	merged, leftOut []string
}

func newEntrances(c *config.Config, ports []string) (*entrances, error) {
	e := &entrances{config: c, byName: len(ports) == 0, ports: map[string]config.Endpoint{}}
	for _, port := range ports {
		name, target, ok := strings.Cut(port, "=")
		if !ok {
			name, target = anyInterface, port
		}
		if _, twice := e.ports[name]; twice {
			return nil, PortError{fmt.Errorf("the same frames cannot also enter at %.80q; write INTERFACE=PORT for each interface", target)}
		}
		if err := e.add(name, target); err != nil {
			return nil, PortError{err}
		}
	}
	return e, nil
}

func (e *entrances) add(name, target string) error {
	endpoints, err := e.config.Resolve(target)
	if err != nil {
		return err
	}
	if len(endpoints) != 1 {
		return fmt.Errorf("port %s has %d peers; say which sent the frames, as %[1]s/PEER", target, len(endpoints))
	}
	e.ports[name] = endpoints[0]
	return nil
}

// of returns false for an interface that is left out.
func (e *entrances) of(name string) (config.Endpoint, bool, error) {
	if _, known := e.ports[name]; !known && e.byName {
		if err := e.add(name, name); err != nil {
			return config.Endpoint{}, false, PortError{fmt.Errorf("say with --port where the frames enter, because no port has the name of their interface: %w", err)}
		}
	}
	if endpoint, ok := e.ports[name]; ok {
		return endpoint, true, nil
	}
	const mostListed = 8
	endpoint, ok := e.ports[anyInterface]
	list := &e.leftOut
	if ok {
		list = &e.merged
	}
	if len(*list) < mostListed && !slices.Contains(*list, name) {
		*list = append(*list, name)
	}
	return endpoint, ok, nil
}

// refusal returns the reason under which any driver would drop the frame, or "".
func refusal(info *sdk.PortInfo, f *frame.Frame) string {
	switch {
	case !info.IsLink() && f.Bus != info.Bus:
		return "wrong_bus"
	case len(f.Data) > info.PayloadLimit():
		return "too_long"
	}
	return ""
}
