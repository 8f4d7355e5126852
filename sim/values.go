package sim

import (
	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

// valueSink stands in for a port with named values. It takes all that comes, and gives none.
type valueSink struct {
	medium.Plan // only for Open, which a simulation never calls
	name        string
	info        sdk.PortInfo
	host        *sdk.Host
	conn        medium.Conn
}

func sinkFor(port *config.Port) *sdk.Setup {
	return sdk.Driver{Configure: func(c *sdk.Config) sdk.Plan {
		c.IgnoreRest() // the real driver has checked them
		return valueSink{name: port.Name, info: port.Setup.Info}
	}}.Check(port.Spec)
}

func (s valueSink) Info() sdk.PortInfo  { return s.info }
func (s valueSink) Medium() medium.Spec { return medium.Spec{Kind: medium.UDP, Name: s.name} }
func (valueSink) Close() error          { return nil }

func (s valueSink) OpenOn(host *sdk.Host, conn medium.Conn) (sdk.Port, error) {
	s.host, s.conn = host, conn
	return s, nil
}

func (s valueSink) Poll(now frame.Time) (frame.Time, error) {
	if _, err := s.conn.Read(nil); err != nil { // a fault has unplugged it
		return 0, err
	}
	for s.host.TakeValue(now) != nil {
		continue
	}
	return frame.Never, nil
}

// placeSink gives such a port a medium of its own, which no report shows.
func (r *reader) placeSink(port *portPlan) {
	r.readMedium(sdk.NewTable(map[string]any{port.name: map[string]any{"kind": "network", "ports": port.name}}, "").Table(port.name))
	r.media[len(r.media)-1].hidden = true
}

func (p *portPlan) isSink() bool { return p.setup != nil && p.setup.Info.Bus == frame.Values }
