// Package virtual is a software CAN bus that several processes join without
// privileges: gateways through Driver, demos and tests through Join.
package virtual

import (
	"time"

	"github.com/fieldgw/fieldgw/drivers/internal/canbus"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/sys/canframe"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

// checkEvery is how often a port makes sure that its bus still exists.
const checkEvery = time.Second

// Driver returns the virtual driver.
func Driver() sdk.Driver {
	return sdk.Driver{
		Name:    "virtual",
		Summary: "a software CAN bus between processes; needs no hardware and no root",
		Options: []sdk.Option{
			{Name: "bus", Type: "path", Required: true, Help: "the bus's folder, made if missing; all who name it share the bus"},
			{Name: "bitrate", Type: "integer", Help: "bit/s that sim and analyze assume; a running bus has no speed limit"},
			{Name: "data_bitrate", Type: "integer", Help: "the same for the data phase of CAN FD"},
		},
		Configure: configure,
	}
}

type plan struct {
	dir  string
	spec medium.Spec
}

func configure(c *sdk.Config) sdk.Plan {
	c.Require("bus")
	p := &plan{dir: c.Path("bus", "")}
	name, given := c.Value("bus").(string)
	if given && name == "" {
		c.Errorf("bus", `it is empty; name the bus, as in "line1"`)
	}
	p.spec = canbus.ReadSpec(c.Table, name)
	return p
}

func (p *plan) Info() sdk.PortInfo  { return sdk.PortInfo{Bus: frame.CAN} }
func (p *plan) Medium() medium.Spec { return p.spec }

func (p *plan) OpenOn(host *sdk.Host, conn medium.Conn) (sdk.Port, error) {
	return &canbus.Port{Host: host, Conn: conn}, nil
}

func (p *plan) Open(host *sdk.Host) (sdk.Port, error) {
	m, err := join(p.dir)
	if err != nil {
		return nil, err
	}
	host.Watch(m.bell, sdk.Readable)
	return &port{Port: canbus.Port{Host: host, Conn: &conn{member: m, host: host}}, member: m}, nil
}

type port struct {
	canbus.Port
	member  *member
	checkAt frame.Time
}

func (p *port) Poll(now frame.Time) (frame.Time, error) {
	if now >= p.checkAt {
		if err := p.member.check(); err != nil {
			return 0, err
		}
		p.checkAt = now.Add(checkEvery)
	}
	if p.Host.Ready(p.member.bell) != 0 {
		p.member.listen()
	}
	_, err := p.Port.Poll(now)
	if _, unread := p.member.oldest(); unread != nil {
		return now, err
	}
	return p.checkAt, err
}

// conn is a member as a medium.Conn.
type conn struct {
	*member
	host *sdk.Host
	raw  [canbus.Batch]canframe.Raw
}

func (c *conn) Read(packets []medium.Packet) (n int, err error) {
	for ; n < min(len(packets), len(c.raw)); n++ {
		raw, at := c.read(&c.raw[n])
		if raw == nil {
			break
		}
		packets[n] = medium.Packet{Data: raw, At: at}
	}
	c.host.DropRx("overrun", c.lost)
	if c.lost = 0; n < min(len(packets), len(c.raw)) {
		c.host.Drained(c.bell)
	}
	return n, nil
}

func (c *conn) Write(packets []medium.Packet) (int, error) {
	now := frame.Now()
	for i := range packets {
		c.bus.put(c.seat, packets[i].Data, now)
	}
	c.ringOthers()
	return len(packets), nil
}

func (c *conn) Close() error {
	c.leave()
	return nil
}
