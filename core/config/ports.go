package config

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/fieldgw/fieldgw/core/pipeline"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/text/suggest"
	"github.com/fieldgw/fieldgw/sdk"
)

const maxPorts = 256

type portEntry struct {
	index int
	table *sdk.Table
	// broken means that the port's Info cannot be trusted, so rules are not held against it.
	broken    bool
	infoPrint string
}

func (r *reader) readPorts(drivers Drivers) {
	tables := r.document.Named("port")
	if len(tables) == 0 && !r.document.Failed() {
		r.document.Errorf("", "there is no port; add a table such as [port.NAME] with a driver")
	}
	if len(tables) > maxPorts {
		r.document.Errorf("port", "there are %d ports; the limit is %d", len(tables), maxPorts)
	}
	gateways := map[uint32]string{frame.GatewayID(r.Gateway.Name): r.Gateway.Name}
	for i, t := range tables {
		port := &Port{Name: t.Name(), Driver: t.String("driver", ""), InCore: t.Bool(inCoreKey, false), Setup: &sdk.Setup{}}
		named := t.Require("driver") // before the other keys count as known
		port.Spec = sdk.PortSpec{Gateway: r.Gateway.Name, Port: port.Name, Dir: r.document.Dir, Options: map[string]any{}}
		for _, key := range t.Keys() {
			if key != "driver" && key != inCoreKey {
				port.Spec.Options[key] = t.Value(key)
			}
		}
		entry := &portEntry{index: i, table: t, broken: true}
		if len(tables) <= maxPorts && named && !t.Failed() {
			entry.broken = !r.checkPort(t, port, drivers)
		}
		if !entry.broken && port.Setup.Info.IsLink() {
			r.checkPeers(t, port, gateways)
		}
		entry.infoPrint = fingerprint(port.Setup.Info)
		r.Ports, r.ports[port.Name] = append(r.Ports, port), entry
	}
}

// checkPort returns whether the port's Info is known.
func (r *reader) checkPort(t *sdk.Table, port *Port, drivers Drivers) bool {
	setup, err := drivers.Check(r.Plugins, port.Driver, port.Spec)
	if err != nil {
		t.Errorf("driver", "%v", err)
		return false
	}
	port.Setup = setup
	checkInCore(t, port)
	r.document.adopt([]string{"port", port.Name}, setup.Problems)
	return !setup.Failed() || !setup.Info.IsLink() || len(setup.Info.Peers) > 0
}

// checkPeers sees to it that the numbers which stand for gateways tell them apart.
func (r *reader) checkPeers(t *sdk.Table, port *Port, gateways map[uint32]string) {
	if !r.document.Table.Table("gateway").Has("name") {
		t.Errorf("", "a link port needs the name by which its peers know this gateway; set name in [gateway]")
	}
	for _, peer := range port.Setup.Info.Peers {
		id := frame.GatewayID(peer)
		if other, taken := gateways[id]; taken && other != peer {
			t.Errorf("", "the gateway names %q and %q have the same hash; change one of them", other, peer)
		} else if peer == r.Gateway.Name && !port.Setup.Failed() {
			t.Errorf("", "the peer %q has this gateway's own name; a peer is named as it names itself", peer)
		}
		gateways[id] = peer
	}
}

// Resolve returns what "port" or "port/peer" stands for.
func (c *Config) Resolve(name string) ([]Endpoint, error) {
	portName, peerName, hasPeer := strings.Cut(name, "/")
	index := c.PortNamed(portName)
	if index < 0 {
		var names []string
		for _, port := range c.Ports {
			names = append(names, port.Name)
		}
		return nil, fmt.Errorf("unknown port %.80q%s", portName, suggest.Hint(portName, names))
	}
	info := &c.Ports[index].Setup.Info
	switch peer := slices.Index(info.Peers, peerName); {
	case !info.IsLink() && hasPeer:
		return nil, fmt.Errorf("%s is a field port and has no peers; write %[1]q", portName)
	case !info.IsLink():
		return []Endpoint{{Port: index}}, nil
	case hasPeer && peer < 0:
		return nil, fmt.Errorf("port %s has no peer %.80q%s", portName, peerName, suggest.Hint(peerName, info.Peers))
	case hasPeer:
		return []Endpoint{{index, uint16(peer + 1)}}, nil
	}
	all := make([]Endpoint, len(info.Peers))
	for i := range all {
		all[i] = Endpoint{index, uint16(i + 1)}
	}
	return all, nil
}

// ends is a list of ports and peers in a rule.
type ends struct {
	entries   []pipeline.End
	endpoints [][]Endpoint // of each entry
	prints    []string
	uncertain bool // an entry is unknown or broken
}

// readEnds reads a required list of "port" and "port/peer".
func (r *reader) readEnds(t *sdk.Table, key string) (e ends) {
	list, keys := t.List(key)
	if e.uncertain = len(keys) == 0; t.Require(key) && e.uncertain {
		t.Errorf(key, "the list is empty; name at least one port")
	}
	seen := map[Endpoint]bool{}
	for _, key := range keys {
		end := pipeline.End{Name: list.String(key, "")}
		portName, _, _ := strings.Cut(end.Name, "/")
		endpoints, err := r.Resolve(end.Name)
		entry := r.ports[portName]
		if _, isText := list.Value(key).(string); !isText || (entry != nil && entry.broken) {
			endpoints, e.uncertain = nil, true
		} else if err != nil {
			list.Errorf(key, "%v", err)
			e.uncertain = true
		} else {
			end.Info, e.prints = r.Ports[entry.index].Setup.Info, append(e.prints, entry.infoPrint)
		}
		for _, endpoint := range endpoints {
			if seen[endpoint] {
				list.Errorf(key, "%s is in the list twice", r.NameOf(endpoint))
			}
			seen[endpoint] = true
		}
		e.entries, e.endpoints = append(e.entries, end), append(e.endpoints, endpoints)
	}
	return e
}

// readTargets is readEnds for ports that must be able to send.
func (r *reader) readTargets(t *sdk.Table, key string) ends {
	e := r.readEnds(t, key)
	for _, end := range e.entries {
		if end.Info.ListenOnly {
			t.Errorf(key, "port %s only listens, so nothing can be sent to it", end.Name)
		}
	}
	return e
}

func (e ends) all() []Endpoint { return slices.Concat(e.endpoints...) }

// buses returns the kinds of the entries, where a link port's is frame.AnyBus.
func (e ends) buses() []frame.Bus {
	kinds := map[frame.Bus]bool{}
	for _, end := range e.entries {
		kinds[end.Info.Bus] = true
	}
	return slices.Sorted(maps.Keys(kinds))
}

// soleBus returns the one bus in the list, or frame.AnyBus.
func soleBus(buses []frame.Bus) frame.Bus {
	if len(buses) == 1 {
		return buses[0]
	}
	return frame.AnyBus
}
