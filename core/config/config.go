// Package config turns a gateway's TOML file into a checked model. It finds every
// problem in one pass, gives each its line, and opens no device.
package config

import (
	"fmt"
	"time"

	"github.com/fieldgw/fieldgw/core/pipeline"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/text/suggest"
	"github.com/fieldgw/fieldgw/sdk"
)

// Config is a checked config. Its lists are sorted by name. Its steps and indexes
// hold state, so it serves one router.
type Config struct {
	Path    string
	Gateway Gateway
	Web     Web
	Plugins Plugins
	Ports   []*Port
	Bridges []*Bridge
	Routes  []*Route
	Notices []*Notice
	Records []*Record
	Library *pipeline.Library
	// J1939Nodes are where the gateway claims an address.
	J1939Nodes []*J1939Node
	// Warnings are the problems that do not keep the gateway from starting.
	Warnings Problems

	settings map[string][]setting // by kind and name of the rule
}

// Port is one [port.NAME].
type Port struct {
	Name, Driver string
	Spec         sdk.PortSpec
	// InCore has the driver run inside the core, and not in a process of its own.
	InCore bool
	// Setup has a Plan only where the driver is built in.
	Setup *sdk.Setup
}

// Endpoint is a field port, or one peer of a link port.
type Endpoint struct {
	Port int    // position in Config.Ports
	Peer uint16 // as in frame.Frame
}

// Rule is what bridges and routes have in common.
type Rule struct {
	Name   string
	MaxAge time.Duration
	Order  frame.Order

	j1939, nmea2000 bool
}

// PortNamed returns a port's position in Ports, or -1.
func (c *Config) PortNamed(name string) int {
	for i, port := range c.Ports {
		if port.Name == name {
			return i
		}
	}
	return -1
}

// NameOf returns "port" or "port/peer".
func (c *Config) NameOf(e Endpoint) string {
	port := c.Ports[e.Port]
	if e.Peer == 0 || int(e.Peer) > len(port.Setup.Info.Peers) {
		return port.Name
	}
	return port.Name + "/" + port.Setup.Info.Peers[e.Peer-1]
}

// Drivers checks a port's options with the driver of that name.
type Drivers interface {
	Check(plugins Plugins, driver string, spec sdk.PortSpec) (*sdk.Setup, error)
}

// Builtin is the Drivers that are part of this program.
type Builtin []sdk.Driver

// Check implements Drivers.
func (b Builtin) Check(_ Plugins, driver string, spec sdk.PortSpec) (*sdk.Setup, error) {
	var names []string
	for _, d := range b {
		if d.Name == driver {
			return d.Check(spec), nil
		}
		names = append(names, d.Name)
	}
	return nil, fmt.Errorf("unknown driver %.60q%s", driver, suggest.Hint(driver, names))
}

// Load reads and checks a config. An error is a Problems.
func Load(path string, drivers Drivers) (*Config, error) {
	document, err := ReadDocument(path)
	if err != nil {
		return nil, err
	}
	return Read(document, drivers)
}

// Parse is Load for a file's content.
func Parse(path string, content []byte, drivers Drivers) (*Config, error) {
	document, err := ParseDocument(path, content)
	if err != nil {
		return nil, err
	}
	return Read(document, drivers)
}

// reader is a Config while it is being read.
type reader struct {
	*Config
	document *Document
	ports    map[string]*portEntry
	prints   prints
}

// Read is Load for a document that nothing has been read from yet.
func Read(document *Document, drivers Drivers) (*Config, error) {
	r := &reader{Config: &Config{Path: document.file}, document: document, ports: map[string]*portEntry{}, prints: prints{}}
	r.Gateway = readGateway(document)
	r.Plugins = readPlugins(document.Table)
	r.readPorts(drivers)
	r.readLibrary()
	r.Web = readWeb(document.Table.Table("web")) // later, so that a new certificate resets no step
	r.readCANNodes()
	for _, t := range document.Named("notify") {
		r.Notices = append(r.Notices, r.readNotice(t))
	}
	bridges, routes := document.Named("bridge"), document.Named("route")
	for _, t := range bridges {
		r.Bridges = append(r.Bridges, r.readBridge(t))
	}
	for _, t := range routes {
		r.Routes = append(r.Routes, r.readRoute(t))
	}
	r.noteValueTargets()
	r.checkRedundancy(bridges, routes)
	r.finishCANRules(routes)
	for _, t := range document.Named("record") {
		r.Records = append(r.Records, r.readRecord(t))
	}
	r.warnOfSafeStatesInCore()
	r.keepSettings(bridges, routes)
	if r.Warnings = document.Problems(); r.Warnings.Failed() {
		return nil, r.Warnings
	}
	return r.Config, nil
}

func (r *reader) readLibrary() {
	r.Library = pipeline.ReadLibrary(r.document.Table)
	r.addPortValues()
}
