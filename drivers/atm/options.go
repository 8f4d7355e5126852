package atm

import (
	"net/netip"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/drivers/atm/internal/cell"
	"github.com/fieldgw/fieldgw/drivers/atm/internal/trunk"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/device/udp"
)

const (
	nameAAL5, nameAAL34 = "aal5", "aal34"

	// The lowest rate still sends the longest message within the default timeout. The
	// highest is that of a 622 Mbit/s line.
	minCellRate, maxCellRate = 100, 1_412_830
	maxCircuits              = 1024
)

var defaultTCPListen = netip.MustParseAddrPort("127.0.0.1:2812")

var trunkOptions = []sdk.Option{
	{Name: "profile", Type: "string", Default: profileLink, Help: "link (to gateways), translating_bridge (WorldFIP messages to plain ATM nodes) or node (such a node)"},
	{Name: "backend", Type: "string", Default: trunk.Kernel, Help: "kernel (an ATM card), atmtcp (over TCP) or udp (53-byte cells in datagrams)"},
	{Name: "interface", Type: "integer", Default: "0", Help: "kernel: the ATM interface's number"},
	{Name: "listen", Type: "address", Help: "udp: the local address, required; atmtcp: where circuits without an address are called, by default 127.0.0.1:2812"},
	{Name: "remote", Type: "address", Help: "udp, atmtcp: the far end, such as a switch, of every circuit without an address of its own"},
	{Name: "aal", Type: "string", Default: nameAAL5, Help: "the adaptation layer: aal5 or aal34"},
	{Name: "raw_cells", Type: "boolean", Default: "false", Help: "kernel, atmtcp: make AAL5's cells here and pass them as AAL0, as is always done for aal34"},
	{Name: "header", Type: "string", Default: "uni", Help: "the cell header: uni (VPI up to 255) or nni (up to 4095)"},
	{Name: "cell_rate", Type: "integer", Help: "cells per second of each circuit (CBR); without it, as fast as the line takes them (UBR)"},
	{Name: "cells_per_datagram", Type: "integer", Default: "1", Help: "udp: up to 27 cells of one message share a datagram, which is faster if the far end can read it"},
	{Name: "reassembly_timeout", Type: "duration", Default: "1s", Help: "how long a message may be unfinished"},
}

func circuitOptions(table string) []sdk.Option {
	prefix := table + ".NAME."
	return []sdk.Option{
		{Name: prefix + "vpi", Type: "integer", Default: "0", Help: "the circuit's virtual path"},
		{Name: prefix + "vci", Type: "integer", Required: true, Help: "the circuit's virtual channel, from 32"},
		{Name: prefix + "address", Type: "address", Help: "udp, atmtcp: the circuit's far end"},
		{Name: prefix + "aal", Type: "string", Help: "in place of the port's"},
		{Name: prefix + "cell_rate", Type: "integer", Help: "in place of the port's"},
	}
}

// trunkReader reads the options that all profiles have.
type trunkReader struct {
	port     *sdk.Table
	config   trunk.Config
	defaults trunk.Circuit
	rawCells bool
}

func newTrunkReader(t *sdk.Table) *trunkReader {
	r := &trunkReader{port: t}
	c := &r.config
	c.Backend = t.Enum("backend", trunk.Kernel, trunk.Kernel, trunk.TCP, trunk.UDP)
	c.Limits.Timeout = t.Duration("reassembly_timeout", time.Second, time.Millisecond, time.Minute)
	if t.Enum("header", "uni", "uni", "nni") == "nni" {
		c.Format = cell.NNI
	}
	if r.applies(t, "interface", trunk.Kernel) {
		c.Interface = t.Int("interface", 0, 0, 1<<15-1)
	}
	if r.applies(t, "listen", trunk.UDP, trunk.TCP) {
		c.Listen = udp.ReadListen(t, "listen", "")
	}
	if r.applies(t, "cells_per_datagram", trunk.UDP) {
		t.Require("listen")
		c.CellsPerDatagram = t.Int("cells_per_datagram", 1, 1, trunk.MaxCellsPerDatagram)
	}
	r.rawCells = !r.applies(t, "raw_cells", trunk.Kernel, trunk.TCP) || t.Bool("raw_cells", false)
	r.readInherited(t, "remote", &r.defaults)
	return r
}

// applies reports whether the key belongs to the port's backend, and refuses it if not.
func (r *trunkReader) applies(t *sdk.Table, key string, backends ...string) bool {
	ok := slices.Contains(backends, r.config.Backend)
	if !ok && t.Has(key) && !r.backendUnknown() {
		t.Errorf(key, "the %s backend has no such option; it goes with backend = %q", r.config.Backend, backends[0])
	}
	return ok
}

// backendUnknown keeps one misspelt word from causing a row of errors.
func (r *trunkReader) backendUnknown() bool {
	return r.port.Has("backend") && r.port.Value("backend") != r.config.Backend
}

// readInherited reads what the port sets for all circuits, and each may set anew.
func (r *trunkReader) readInherited(t *sdk.Table, addressKey string, c *trunk.Circuit) {
	if t.Has("aal") {
		c.AAL34 = t.Enum("aal", nameAAL5, nameAAL5, nameAAL34) == nameAAL34
	}
	c.Rate = t.Int("cell_rate", c.Rate, minCellRate, maxCellRate)
	if r.applies(t, addressKey, trunk.UDP, trunk.TCP) && t.Has(addressKey) {
		var from netip.AddrPort // TCP calls from any address
		if r.config.Backend == trunk.UDP {
			from = r.config.Listen
		}
		c.Remote = udp.ReadEndpoint(t, addressKey, from)
	}
}

// readCircuit adds the circuit that t describes.
func (r *trunkReader) readCircuit(t *sdk.Table) {
	c := r.defaults
	t.Require("vci")
	c.Name = t.Name()
	c.VPI, c.VCI = uint16(t.Int("vpi", 0, 0, int(r.config.Format.MaxVPI()))), uint16(t.Int("vci", 0, cell.FirstUserVCI, 0xFFFF))
	r.readInherited(t, "address", &c)
	c.OwnCells = c.AAL34 || r.rawCells
	if i := slices.IndexFunc(r.config.Circuits, func(other trunk.Circuit) bool { return other.Circuit == c.Circuit }); i >= 0 && !t.Failed() {
		t.Errorf("vci", "circuit %v is also that of %q; each needs its own pair of vpi and vci", c.Circuit, r.config.Circuits[i].Name)
	}
	if !t.Has("address") && !r.port.Has("remote") {
		switch {
		case r.config.Backend == trunk.UDP:
			t.Errorf("", `a circuit over UDP needs its far end: address = "HOST:PORT" here, or remote for the whole port`)
		case r.config.Backend == trunk.TCP && !r.port.Has("listen"):
			r.config.Listen = defaultTCPListen
		}
	}
	r.checkRate(t, &c)
	r.config.Circuits = append(r.config.Circuits, c)
}

func (r *trunkReader) checkRate(t *sdk.Table, c *trunk.Circuit) {
	if c.Rate == 0 || !c.OwnCells {
		return
	}
	cells := c.Layer(r.config.Limits, nil).Cells(r.config.Limits.Size)
	if takes := time.Duration(cells) * time.Second / time.Duration(c.Rate); takes >= r.config.Limits.Timeout {
		t.Errorf("", "at %d cells a second the longest message takes %v; raise cell_rate, or reassembly_timeout from %v", c.Rate, takes, r.config.Limits.Timeout)
	}
}
