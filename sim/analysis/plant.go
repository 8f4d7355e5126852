package analysis

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/pipeline"
	"github.com/fieldgw/fieldgw/formats/dbc"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

const (
	// maxStreams is per medium. The work grows with its square.
	maxStreams = 4096
	// defaultTxBuffers is the tx_window of a socketcan port.
	defaultTxBuffers = 4
)

// segment is the medium behind one port.
type segment struct {
	name, port string
	bus        frame.Bus
	streams    []*stream

	gateway *gateway // nil for the bus of a lone DBC file
	plan    sdk.Plan // nil for a vendor's driver
	info    sdk.PortInfo
	queue   sdk.QueueConfig
	stated  pipeline.PortTiming

	bitrate, dataBitrate, txBuffers int
	timing                          medium.Timing
	isCyclic, delayIsDeclared       bool
}

func (m *segment) isLink() bool { return m.bus == frame.AnyBus }

func (m *segment) bound(raise func(*stream, bound)) {
	if m.bus == frame.CAN {
		m.boundCAN(raise)
	} else {
		m.boundOther(raise)
	}
}

type gateway struct {
	*config.Config
	prefix   string // tells its names from those of other gateways
	segments []*segment
	// cyclic has what each route sends by its cycle, and used the rules that traffic reaches.
	cyclic map[*config.Route][]*stream
	used   map[*config.Rule]bool
}

// plant is all gateways with their media and streams. A stream comes after its parent.
type plant struct {
	options  Options
	gateways map[string]*gateway
	ordered  []*gateway
	segments []*segment
	streams  []*stream
	// losses are the ways on which every frame is dropped.
	losses []Path
	err    error
}

func (p *plant) addGateway(c *config.Config, qualified bool) {
	g := &gateway{Config: c, cyclic: map[*config.Route][]*stream{}, used: map[*config.Rule]bool{}}
	if qualified {
		g.prefix = c.Gateway.Name + "."
	}
	for _, port := range c.Ports {
		g.segments = append(g.segments, p.newSegment(g, port))
	}
	p.gateways[c.Gateway.Name], p.ordered, p.segments = g, append(p.ordered, g), append(p.segments, g.segments...)
	for _, route := range c.Routes {
		for _, made := range pipeline.PredictClocked(route.Steps) {
			g.used[&route.Rule] = true
			for _, to := range route.To {
				if s := p.send(g, route, to, nil, made); s != nil && made.Cyclic {
					g.cyclic[route] = append(g.cyclic[route], s)
				}
			}
		}
	}
}

func (p *plant) newSegment(g *gateway, port *config.Port) *segment {
	m := &segment{
		name: g.prefix + port.Name, port: port.Name, bus: port.Setup.Info.Bus, gateway: g,
		plan: port.Setup.Plan, info: port.Setup.Info, queue: port.Setup.Queue, stated: g.Library.Timing.Ports[port.Name],
	}
	if m.plan == nil { // the SDK reads these options, whoever wrote the driver
		m.queue = sdk.Driver{Configure: func(*sdk.Config) sdk.Plan { return nil }}.Check(port.Spec).Queue
	}
	if port.Setup.Info.Timing != nil {
		m.adoptDeclared(port.Setup.Info.Timing)
	}
	var spec medium.Spec
	if plan, ok := m.plan.(medium.Plan); ok {
		spec = plan.Medium()
	}
	if cyclic, ok := m.plan.(medium.Cyclic); ok {
		m.timing, m.isCyclic = cyclic.Timing()
	}
	m.bitrate, m.dataBitrate = cmp.Or(m.stated.Bitrate, spec.Bitrate), cmp.Or(m.stated.DataBitrate, spec.DataBitrate)
	if m.bus != frame.CAN {
		return m
	}
	m.bitrate, m.dataBitrate = cmp.Or(m.bitrate, p.options.Bitrate), cmp.Or(m.dataBitrate, p.options.DataBitrate)
	for _, db := range g.Library.Databases {
		if slices.Contains(db.Ports, port.Name) {
			m.bitrate, m.dataBitrate = cmp.Or(m.bitrate, db.Bitrate), cmp.Or(m.dataBitrate, db.DataBitrate)
		}
	}
	window, _ := port.Spec.Options["tx_window"].(int64)
	if m.txBuffers = cmp.Or(int(window), defaultTxBuffers); m.stated.HasTxBuffers {
		m.txBuffers = m.stated.TxBuffers
	}
	return m
}

// adoptDeclared takes from the driver what the config does not state.
func (m *segment) adoptDeclared(declared *sdk.Timing) {
	s := &m.stated
	s.Bitrate, s.DataBitrate = cmp.Or(s.Bitrate, max(declared.Bitrate, 0)), cmp.Or(s.DataBitrate, max(declared.DataBitrate, 0))
	if !s.HasTxBuffers && declared.TxBuffers > 0 {
		s.TxBuffers, s.HasTxBuffers = declared.TxBuffers, true
	}
	if !s.HasDelay && declared.Delay > 0 {
		s.Delay, s.HasDelay, m.delayIsDeclared = declared.Delay, true, true
	}
	if declared.Cycle > 0 {
		m.timing, m.isCyclic = medium.Timing{Cycle: declared.Cycle, Assumptions: []string{"the bus keeps the cycle that its driver declares."}}, true
	}
}

// addTraffic follows all that comes in by one gateway's ports, and all that it makes.
func (p *plant) addTraffic(g *gateway) {
	made := map[*segment][]*pipeline.Message{} // a bus's DBC file also lists what the gateway sends
	for _, route := range g.Routes {
		for _, to := range route.To {
			made[g.segments[to.Port]] = append(made[g.segments[to.Port]], pipeline.Targets(route.Steps)...)
		}
	}
	for _, m := range g.Library.Messages {
		for _, name := range m.Ports {
			endpoints, err := g.Resolve(name)
			if err != nil {
				p.fail(fmt.Errorf("%s: the ports of %s: %w", g.Path, m.Name, err))
			}
			for _, from := range endpoints {
				on := g.segments[from.Port]
				if (on.isLink() || on.bus == m.Frame.Bus) && p.peerOf(g, from) == nil && !slices.Contains(made[on], m) {
					p.forward(g, from, p.addSource(on, m))
				}
			}
		}
	}
	for port, on := range g.segments {
		for _, state := range on.info.Produces {
			if m := producedMessage(g, on, state); m != nil {
				p.forward(g, config.Endpoint{Port: port}, p.addSource(on, m))
			}
		}
		for _, s := range slices.Clone(on.streams) {
			if s.queued && s.parent == nil {
				p.cross(g, config.Endpoint{Port: port, Peer: s.frame.Peer}, s)
			}
		}
	}
}

// producedMessage describes a state that a driver delivers, unless a message with
// ports has done so.
func producedMessage(g *gateway, on *segment, state sdk.StateInfo) *pipeline.Message {
	f := frame.Frame{Bus: on.bus, Flags: frame.State, ID: state.ID}
	if slices.ContainsFunc(on.streams, func(s *stream) bool { return !s.queued && s.frame.Flow() == f.Flow() }) {
		return nil
	}
	return &pipeline.Message{Message: &dbc.Message{Name: g.prefix + on.port + " " + state.Name, Length: state.Size}, Frame: f}
}

func (p *plant) fail(err error) { p.err = cmp.Or(p.err, err) }

func (p *plant) add(s *stream) *stream {
	if len(s.on.streams) == maxStreams {
		p.fail(fmt.Errorf("%s carries more than the limit of %d messages", s.on.name, maxStreams))
	}
	if p.err != nil {
		return nil
	}
	s.on.streams, p.streams = append(s.on.streams, s), append(p.streams, s)
	return s
}

// addSource returns nil if the message cannot be used.
func (p *plant) addSource(on *segment, m *pipeline.Message) *stream {
	if p.fail(m.TimingErr); m.Frame.ID > frame.MaxExtendedID { // a fault in its signals does not change its timing
		p.fail(m.Err)
	}
	s := &stream{name: m.Name, frame: m.Frame, on: on, period: m.Cycle, ownJitter: m.Jitter, deadline: m.Deadline}
	if m.OnEvent || m.Cycle == 0 {
		if s.period = cmp.Or(m.MinGap, p.options.EventGap); m.Cycle > 0 {
			s.period = min(s.period, m.Cycle)
		}
	}
	s.localDeadline = cmp.Or(m.Deadline, m.Cycle, s.period)
	s.frame.Data = make([]byte, m.Length)
	s.splitIfLong()
	return p.add(s)
}

// splitIfLong turns a J1939 message that no frame holds into its packets. The transport
// protocol announces the message and sends 7 bytes a frame; a fast packet needs no more.
func (s *stream) splitIfLong() (packets int) {
	if s.frame.Bus != frame.CAN || len(s.frame.Data) <= frame.MaxClassicPayload || s.frame.Validate() == nil {
		return 1
	}
	packets = 1 + (len(s.frame.Data)+6)/7
	s.frame.Data, s.period = s.frame.Data[:frame.MaxClassicPayload], s.period/time.Duration(packets)
	s.ownJitter += time.Duration(packets-1) * s.period
	return packets
}

// peerOf returns the gateway behind an endpoint, if it is part of the analysis.
func (p *plant) peerOf(g *gateway, e config.Endpoint) *gateway {
	_, peer, _ := strings.Cut(g.NameOf(e), "/")
	if peer == "" {
		return nil
	}
	return p.gateways[peer]
}
