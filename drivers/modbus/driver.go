// Package modbus is the driver for Modbus TCP and RTU, as a server or as a client. Its ports
// have named values.
//
// It does not use a Modbus library. Those that there are block a goroutine for each client, cannot
// look at a value's deadline at the moment of sending, and have no RTU server.
package modbus

import (
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/device/serial"
	"github.com/fieldgw/fieldgw/sdk/device/udp"
)

const day = 24 * time.Hour

// An answer to functions 5 and 6 is a copy of the request, so an echo cannot be found by itself.
var serialDefaults = serial.Config{Baud: 19200, RS485: serial.Auto, Echo: serial.Off}

// Driver returns the modbus driver.
func Driver() sdk.Driver {
	return sdk.Driver{Name: "modbus", Summary: "Modbus TCP and RTU, as a server or a client, with named values", Configure: configure, Options: []sdk.Option{
		{Name: "role", Type: "string", Required: true, Help: "server (a PLC or SCADA system asks the gateway) or client (the gateway asks devices)"},
		{Name: "listen", Type: "string", Default: "port 502 of 127.0.0.1", Help: "TCP server: its address and port; a port alone means this machine only"},
		{Name: "allow", Type: "list", Help: `TCP server: the addresses and networks that may connect, as "192.168.1.0/24"`},
		{Name: "max_clients", Type: "integer", Default: "16", Help: "TCP server: how many connections it serves at once"},
		{Name: "idle_timeout", Type: "duration", Default: "1m", Help: "TCP server: it closes a connection that has sent no request for so long"},
		{Name: "server", Type: "string", Help: `TCP client: the device, as "meter.local:502"`},
		{Name: "device", Type: "string", Help: "RTU: the serial device; a name in /dev/serial/by-id survives replugging"},
		{Name: "baud", Type: "integer", Default: "19200", Help: "RTU: the line's bit rate"},
		{Name: "parity", Type: "string", Default: "even", Help: "RTU: even, odd or none"},
		{Name: "stop_bits", Type: "integer", Default: "1", Help: "RTU: 1 or 2"},
		{Name: "rs485", Type: "string", Default: "auto", Help: "RTU: let the kernel switch the transmitter by RTS: on, inverted, off or auto"},
		{Name: "echo", Type: "string", Default: "off", Help: "RTU: on if the adapter hears what it sends"},
		{Name: "unit_id", Type: "integer", Default: "1, or any", Help: "the unit number (slave address) of values that name none; a TCP server without any answers to all"},
		{Name: "order", Type: "string", Default: "abcd", Help: "the order of bytes in a number: abcd (highest first), cdab (words swapped), badc or dcba"},
		{Name: "on_stale", Type: "string", Help: "what stands in for a value that is no longer good: exception (a server's default), stop (a client's), zero, preset or hold"},
		{Name: "timeout", Type: "duration", Help: "server: how long a written value outlives its client's last request (3s); client: how long it waits for an answer (500ms)"},
		{Name: "renewed_by", Type: "string", Default: "request", Help: "server: what keeps a written value good: any request on the connection that wrote it, or only a new write"},
		{Name: "batch_delay", Type: "duration", Default: "4ms", Help: "server: how long a value from a busy bus may wait for others, which saves processor time"},
		{Name: "period", Type: "duration", Default: "1s", Help: "client: how often it reads each value"},
		{Name: "write_period", Type: "duration", Default: "1s", Help: `client: how often it writes a value that has not changed; "0s" for never`},
		{Name: "write_functions", Type: "string", Default: "auto", Help: "client: single (5 and 6 wherever they do), multiple (15 and 16 only) or auto"},
		{Name: "max_gap", Type: "integer", Default: "8", Help: "client: how many unused registers one read may cross"},
		{Name: "max_registers", Type: "integer", Default: "125", Help: "client: the most registers in one request"},
		{Name: "repeat", Type: "duration", Default: "250ms", Help: "how often a good value is repeated to the routes; it must be shorter than their max_age"},
		{Name: "plain_addresses", Type: "boolean", Default: "false", Help: "take holding = 40001 for that address on the wire, and not for a manual's register number"},
		{Name: "register_list", Type: "path", Help: "a CSV file with a row for each value"},
		{Name: "value.NAME.input", Type: "integer", Help: "the address of an input register, from 0"},
		{Name: "value.NAME.holding", Type: "integer", Help: "the address of a holding register, from 0"},
		{Name: "value.NAME.coil", Type: "integer", Help: "the address of a coil, from 0"},
		{Name: "value.NAME.discrete", Type: "integer", Help: "the address of a discrete input, from 0"},
		{Name: "value.NAME.register", Type: "integer", Help: "instead of those, the number as manuals write it: 40001 is holding 0"},
		{Name: "value.NAME.type", Type: "string", Default: "u16", Help: "bool, u16, i16, u32, i32, u64, i64, f32 or f64"},
		{Name: "value.NAME.bit", Type: "integer", Help: "one bit of a register, from 0 (the lowest) to 15"},
		{Name: "value.NAME.scale", Type: "number", Default: "1", Help: "the value is the register's number times scale, plus offset"},
		{Name: "value.NAME.offset", Type: "number", Default: "0", Help: "see scale"},
		{Name: "value.NAME.min", Type: "number", Help: "the lowest value that is sent, or that a server lets a client write"},
		{Name: "value.NAME.max", Type: "number", Help: "the highest such value"},
		{Name: "value.NAME.unit", Type: "string", Help: `the physical unit, as "rpm"`},
		{Name: "value.NAME.access", Type: "string", Help: "what the Modbus client does with it: read, write or read_write; without it, the routes decide"},
		{Name: "value.NAME.preset", Type: "number", Help: "what stands in while the value is stale"},
		{Name: "value.NAME.quality", Type: "table", Help: "server: a bit that is 1 while the value is good, as { discrete = 3 }"},
		{Name: "value.NAME.unit_id", Type: "integer", Help: "as on the port, for this value"},
		{Name: "value.NAME.order", Type: "string", Help: "as on the port, for this value"},
		{Name: "value.NAME.on_stale", Type: "string", Help: "as on the port, for this value"},
		{Name: "value.NAME.period", Type: "duration", Help: "client: as on the port, for this value"},
		{Name: "value.NAME.timeout", Type: "duration", Help: "server: as on the port, for this value"},
	}}
}

type plan struct {
	server bool
	serial *serial.Config // nil for TCP
	repeat time.Duration

	// defaults has what a value takes from the port.
	defaults       point
	plainAddresses bool
	unitsNamed     bool
	points         []*point
	named          map[string]*point
	occupied       map[int][]*point // by place

	// The server's options.
	listen      netip.AddrPort
	allow       []netip.Prefix
	maxClients  int
	idleTimeout time.Duration
	batchDelay  time.Duration
	onlyWrites  bool     // renew a set-point
	targets     []string // the values that routes set

	// The client's options.
	remote               udp.Endpoint
	timeout, writePeriod time.Duration
	writeFunctions       string
	maxGap, maxRegisters int
}

func configure(c *sdk.Config) sdk.Plan {
	p := &plan{named: map[string]*point{}, occupied: map[int][]*point{}, targets: c.Targets()}
	c.Require("role")
	role := c.Enum("role", "", "server", "client")
	if role == "" {
		c.IgnoreRest()
		return p
	}
	if p.server = role == "server"; c.Has("device") {
		p.readSerial(c.Table)
	}
	if p.server {
		p.readServer(c.Table)
	} else {
		p.readClient(c.Table)
	}
	p.repeat = c.Duration("repeat", 250*time.Millisecond, time.Millisecond, time.Hour)
	p.defaults.unit, p.defaults.order = p.readUnit(c.Table, 1), c.Enum("order", "abcd", orderNames...)
	p.defaults.onStale, p.plainAddresses = p.readOnStale(c.Table, ""), c.Bool("plain_addresses", false)
	values := c.Table.Table("value")
	for _, name := range values.Keys() { // not Named, as a value's name may be any text
		p.addPoint(values.Table(name), name)
	}
	if p.readList(c.Table); len(p.points) > sdk.MaxValues {
		c.Errorf("", "the port has more than %d values, which is the limit", sdk.MaxValues)
		p.points = nil
	} else if len(p.points) == 0 && p.server && !c.Failed() {
		c.Errorf("", `the server has no value; add one, as value.rpm = { input = 0, type = "u16" }`)
	}
	return p
}

func (p *plan) readSerial(t *sdk.Table) {
	config := serial.ReadConfig(t, serialDefaults)
	config.Parity = map[string]serial.Parity{"even": serial.EvenParity, "odd": serial.OddParity}[t.Enum("parity", "even", "even", "odd", "none")]
	config.TwoStopBits, config.Tolerance = t.Int("stop_bits", 1, 1, 2) == 2, 0.02
	if config.Echo == serial.Auto {
		t.Errorf("echo", `some Modbus answers are a copy of the request, so an echo cannot be told from them; write "on" or "off"`)
	}
	p.serial = &config
}

func (p *plan) readServer(t *sdk.Table) {
	p.defaults.timeout = t.Duration("timeout", 3*time.Second, 10*time.Millisecond, day)
	p.batchDelay = t.Duration("batch_delay", 4*time.Millisecond, 0, sdk.MaxBatchDelay)
	p.onlyWrites = t.Enum("renewed_by", "request", "request", "write") == "write"
	if p.serial != nil {
		if t.Has("listen") {
			t.Errorf("listen", "a port is either TCP, with listen, or RTU, with device; make two ports")
		}
		return
	}
	p.maxClients, p.idleTimeout = t.Int("max_clients", 16, 1, 512), t.Duration("idle_timeout", time.Minute, 100*time.Millisecond, day)
	p.listen = readListen(t)
	p.allow = sdk.Each(t, "allow", func(list *sdk.Table, key string) netip.Prefix {
		text := list.String(key, "")
		if addr, err := netip.ParseAddr(text); err == nil {
			return netip.PrefixFrom(addr.Unmap(), addr.Unmap().BitLen())
		}
		network, err := netip.ParsePrefix(text)
		if err != nil && list.Value(key) == text {
			list.Errorf(key, `found %.60q; write an address or a network, as "192.168.1.20" or "192.168.1.0/24"`, text)
		}
		return network.Masked()
	})
	if t.Has("allow") && len(p.allow) == 0 {
		t.Errorf("allow", "the list is empty, so no client could connect")
	} else if p.listen.IsValid() && !p.listen.Addr().IsLoopback() && !t.Has("allow") {
		t.Warnf("listen", `Modbus has no password, so every machine that reaches %v can read and write; name the clients, as allow = ["192.168.1.20"]`, p.listen)
	}
}

func readListen(t *sdk.Table) netip.AddrPort {
	text := "502"
	if t.Has("listen") {
		text = fmt.Sprint(t.Value("listen"))
	}
	port := strings.TrimPrefix(strings.TrimPrefix(text, "localhost"), ":")
	if _, err := strconv.Atoi(port); err == nil {
		text = "127.0.0.1:" + port
	}
	addr, err := netip.ParseAddrPort(text)
	if err != nil || addr.Port() == 0 {
		t.Errorf("listen", `found %.60q; write an IP address and a port, as "127.0.0.1:5020", or "0.0.0.0:502" for all networks`, text)
	}
	return addr
}

func (p *plan) readClient(t *sdk.Table) {
	p.timeout = t.Duration("timeout", 500*time.Millisecond, time.Millisecond, time.Minute)
	p.defaults.period, p.writePeriod = t.Duration("period", time.Second, time.Millisecond, day), t.Duration("write_period", time.Second, 0, day)
	p.writeFunctions = t.Enum("write_functions", "auto", "auto", "single", "multiple")
	p.maxGap, p.maxRegisters = t.Int("max_gap", 8, 0, 123), t.Int("max_registers", 125, 4, 125)
	if t.Has("server") == (p.serial != nil) {
		t.Errorf("", `a client needs either server = "HOST:502" for TCP, or device = "/dev/ttyUSB0" for RTU`)
	} else if p.serial == nil {
		text := t.String("server", "")
		if !strings.Contains(text, ":") {
			text += ":502"
		}
		var err error
		if p.remote, err = udp.ParseEndpoint(text); err != nil && !t.Failed() {
			t.Errorf("server", "%v", err)
		}
	}
}

func (p *plan) Info() sdk.PortInfo {
	info := sdk.PortInfo{Bus: frame.Values, RepeatMillis: int(p.repeat.Milliseconds()), BatchMicros: int(p.batchDelay.Microseconds())}
	for _, pt := range p.points {
		info.Values = append(info.Values, pt.ValueInfo)
	}
	return info
}

func (p *plan) Open(host *sdk.Host) (sdk.Port, error) {
	if p.serial == nil && p.server {
		return openTCPServer(p, host)
	} else if p.serial == nil {
		return newClient(p, host, newTCPLink(p, host)), nil
	}
	device, err := serial.Open(host, *p.serial)
	if err != nil {
		return nil, err
	}
	line := newLine(serial.WithoutEcho(device, *p.serial, host), p.serial, host)
	if line.notes = slices.Clone(device.Notes()); p.server {
		return newRTUServer(p, host, line), nil
	}
	return newClient(p, host, line), nil
}
