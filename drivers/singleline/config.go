// Package singleline is the driver for the single-line slip-ring bus, on which a
// master exchanges one analog and one digital byte with each slave in turn.
package singleline

import (
	"fmt"
	"math/bits"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/drivers/singleline/internal/wire"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/device/serial"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

const (
	roleMaster  = "master"
	roleSlave   = "slave"
	roleMonitor = "monitor"

	defaultAddress = 'G'
	// imageSize is the length of a state: the analog byte, then the digital one.
	imageSize = 2
)

var lineDefaults = serial.Config{Baud: 2400, Tolerance: 0.02, RS485: serial.Off, Echo: serial.Auto}

// Driver returns the singleline driver.
func Driver() sdk.Driver {
	return sdk.Driver{
		Name:    "singleline",
		Summary: "master, slave or monitor on a single-line slip-ring bus",
		Options: slices.Concat(serial.Options(lineDefaults), []sdk.Option{
			{Name: "baud", Type: "integer", Default: "2400", Help: "bit/s"},
			{Name: "role", Type: "string", Default: roleMaster, Help: "master, slave (answers for every slave table) or monitor (only listens)"},
			{Name: "slot", Type: "duration", Default: "100ms", Help: "from one poll to the next; the reply must end within it"},
			{Name: "turnaround", Type: "duration", Default: "5ms", Help: "a slave's pause between the poll and its reply"},
			{Name: "reply_limit", Type: "duration", Default: "40ms", Help: "how long after the poll a reply may still begin"},
			{Name: "gap", Type: "duration", Default: "20ms", Help: "the silence that discards a partial frame"},
			{Name: "fail_limit", Type: "integer", Default: "3", Help: "bad slots in a row after which a slave is down"},
			{Name: "confirm", Type: "integer", Default: "2", Help: "equal digital bytes in a row before one is used"},
			{Name: "watchdog", Type: "duration", Default: "(fail_limit x slave tables + 0.5) x slot",
				Help: "slave and monitor: the silence after which the peer is down; set it if the line has more slaves than this port"},
			{Name: "publish", Type: "string", Default: "replies", Help: "monitor: whose values to deliver, replies or polls"},
			{Name: "slave.NAME.address", Type: "integer", Default: "0x47", Help: "0x01 to 0xFE; also the identifier of the slave's states"},
			{Name: "slave.NAME.fallback", Type: "bytes", Default: "00 00", Help: "the analog and digital byte to send while no good value is at hand"},
			{Name: "slave.NAME.on_stale", Type: "string", Default: "fallback", Help: "without a good value: send the fallback, or be silent so that the peer notices"},
		}),
		Configure: configure,
	}
}

type plan struct {
	line serial.Config
	role string

	slot, turnaround, replyLimit, gap, watchdog time.Duration
	failLimit, confirm                          int
	// publishes is the direction of the frames whose values are delivered.
	publishes wire.Direction
	slaves    []slaveConfig
}

type slaveConfig struct {
	name            string
	address         byte
	fallback        wire.Values
	silentWhenStale bool
}

func configure(c *sdk.Config) sdk.Plan {
	p := &plan{
		line:       serial.ReadConfig(c.Table, lineDefaults),
		role:       c.Enum("role", roleMaster, roleMaster, roleSlave, roleMonitor),
		slot:       c.Duration("slot", 100*time.Millisecond, time.Millisecond, time.Minute),
		turnaround: c.Duration("turnaround", 5*time.Millisecond, 0, time.Minute),
		replyLimit: c.Duration("reply_limit", 40*time.Millisecond, 100*time.Microsecond, time.Minute),
		gap:        c.Duration("gap", 20*time.Millisecond, 100*time.Microsecond, time.Minute),
		failLimit:  c.Int("fail_limit", 3, 1, 1000),
		confirm:    c.Int("confirm", 2, 1, 1000),
		publishes:  wire.Reply,
	}
	p.readSlaves(c.Table)
	if p.role != roleMaster {
		// Half a slot more keeps the last permitted poll from racing the watchdog.
		p.watchdog = c.Duration("watchdog", time.Duration(p.failLimit)*p.cycle()+p.slot/2, time.Millisecond, 24*time.Hour)
		if p.watchdog <= p.cycle() {
			c.Errorf("watchdog", "it is %v, but a slave is polled only every %v; make it longer", p.watchdog, p.cycle())
		}
	} else if c.Has("watchdog") {
		c.Errorf("watchdog", "a master has none; fail_limit says when a slave is down")
	}
	if p.role != roleMonitor && c.Has("publish") {
		c.Errorf("publish", `it is for role = "monitor" only`)
	} else if p.role == roleSlave || c.Enum("publish", "replies", "replies", "polls") == "polls" {
		p.publishes = wire.Poll
	}
	if p.turnaround >= p.replyLimit {
		c.Errorf("turnaround", "it is %v, so every reply would be late; it must be less than reply_limit, %v", p.turnaround, p.replyLimit)
	}
	if p.exchange() > p.slot {
		c.Errorf("slot", "it is %v, but a poll, reply_limit and a reply take %v at %d bit/s; make it at least that",
			p.slot, (p.exchange() + time.Millisecond - 1).Truncate(time.Millisecond), p.line.Baud)
	}
	return p
}

func (p *plan) readSlaves(t *sdk.Table) {
	for _, table := range t.Named("slave") {
		s := slaveConfig{name: table.Name(), address: byte(table.ID("address", defaultAddress, wire.MaxAddress))}
		if p.role != roleMonitor {
			s.silentWhenStale = table.Enum("on_stale", "fallback", "fallback", "silent") == "silent"
			if b := table.Bytes("fallback"); len(b) == imageSize {
				s.fallback = wire.Values{Analog: b[0], Digital: b[1]}
			} else if table.Has("fallback") && !table.Failed() {
				table.Errorf("fallback", `it has %d bytes; give the analog and the digital one, as "80 00"`, len(b))
			}
		}
		if p.checkAddress(table, s.address) {
			p.slaves = append(p.slaves, s)
		}
	}
	if len(p.slaves) == 0 && !t.Failed() {
		t.Errorf("", "there is no slave; add a table slave.NAME with its address")
	}
}

func (p *plan) checkAddress(t *sdk.Table, address byte) bool {
	apart := func(n int) int {
		return slices.IndexFunc(p.slaves, func(s slaveConfig) bool { return bits.OnesCount8(s.address^address) == n })
	}
	switch same, near := apart(0), apart(1); {
	case t.Failed():
		return false
	case address < wire.MinAddress:
		t.Errorf("address", "it is 0; use 0x01 to 0xFE")
		return false
	case same >= 0:
		t.Errorf("address", "slave %s has 0x%02X too; each needs its own", p.slaves[same].name, address)
		return false
	case address == byte(wire.Poll) || address == byte(wire.Reply):
		t.Warnf("address", "0x%02X is also a direction byte, so noise just before a frame costs that frame; prefer another", address)
	case near >= 0:
		t.Warnf("address", "0x%02X is one bit from slave %s, and nothing protects the address; prefer two bits or more", address, p.slaves[near].name)
	}
	return true
}

func (p *plan) cycle() time.Duration { return time.Duration(len(p.slaves)) * p.slot }

// exchange is the longest time from the start of a poll to the end of its reply.
func (p *plan) exchange() time.Duration { return p.line.Characters(2*wire.Size) + p.replyLimit }

// lifetime is how long a received value is good: until its sender would be found down.
func (p *plan) lifetime() time.Duration {
	if p.role == roleMaster {
		return time.Duration(p.failLimit)*p.cycle() + p.slot
	}
	return p.watchdog
}

// Info implements sdk.Plan.
func (p *plan) Info() sdk.PortInfo {
	info := sdk.PortInfo{Bus: frame.SingleLine, MaxPayload: imageSize, ListenOnly: p.role == roleMonitor}
	for _, s := range p.slaves {
		info.Produces = append(info.Produces, sdk.StateInfo{Name: s.name, ID: uint32(s.address), Size: imageSize})
	}
	if !info.ListenOnly {
		info.Consumes = info.Produces
	}
	return info
}

// Medium implements medium.Plan.
func (p *plan) Medium() medium.Spec { return p.line.Spec() }

// Timing implements medium.Cyclic.
func (p *plan) Timing() (medium.Timing, bool) {
	return medium.Timing{
		Cycle: p.cycle(),
		Load:  float64(p.exchange()) / float64(p.slot),
		Assumptions: []string{
			fmt.Sprintf("Every slave begins its reply within %v of the poll.", p.replyLimit),
			fmt.Sprintf("A changed digital byte is used after %d equal readings, one a cycle.", p.confirm),
		},
	}, p.role == roleMaster
}

// Open implements sdk.Plan.
func (p *plan) Open(host *sdk.Host) (sdk.Port, error) {
	device, err := serial.Open(host, p.line)
	if err != nil {
		return nil, err
	}
	port := newPort(p, host, device)
	port.notes = device.Notes()
	return port, nil
}

// OpenOn implements medium.Plan.
func (p *plan) OpenOn(host *sdk.Host, conn medium.Conn) (sdk.Port, error) {
	return newPort(p, host, conn), nil
}
