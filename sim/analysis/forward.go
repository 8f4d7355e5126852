package analysis

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/pipeline"
	"github.com/fieldgw/fieldgw/formats/dbc"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/protocol/j1939"
	"github.com/fieldgw/fieldgw/sdk/match"
)

// maxLinks is how many links the router lets a frame cross.
const maxLinks = 16

// forward follows a stream through a gateway. Unlike the router it does not know the
// payload or what was learned, so a frame goes wherever it may go.
func (p *plant) forward(g *gateway, from config.Endpoint, s *stream) {
	if s == nil {
		return
	}
	bridged := map[config.Endpoint]bool{} // several bridges send one copy
	for _, b := range g.Bridges {
		marked := s.frame
		b.Addressing.Mark(&marked)
		if !slices.Contains(b.Members, from) || g.takesExclusively(from, &s.frame) || !matches(b.Allow, &marked, true) || b.Deny != nil && matches(b.Deny, &marked, false) {
			continue
		}
		for _, to := range b.Members {
			if !bridged[to] && g.bridges(from, to, &s.frame) {
				bridged[to], g.used[&b.Rule] = true, true
				p.cross(g, to, p.queue(g, "bridge", &b.Rule, to, s, pipeline.Prediction{Frame: s.frame}))
			}
		}
	}
	for _, route := range g.Routes {
		source := slices.IndexFunc(route.From, func(entry []config.Endpoint) bool { return slices.Contains(entry, from) })
		if source >= 0 && matches(route.Match, &s.frame, true) {
			p.route(g, route, source, s)
		}
	}
}

// takesExclusively reports whether an exclusive route is sure to keep the frame off the bridges.
func (g *gateway) takesExclusively(from config.Endpoint, f *frame.Frame) bool {
	return slices.ContainsFunc(g.Routes, func(route *config.Route) bool {
		source := slices.IndexFunc(route.From, func(entry []config.Endpoint) bool { return slices.Contains(entry, from) })
		if !route.Exclusive || source < 0 || !matches(route.Match, f, false) {
			return false
		}
		_, stop := pipeline.Predict(route.Steps, f, source)
		return pipeline.Takes(stop)
	})
}

func (p *plant) route(g *gateway, route *config.Route, source int, s *stream) {
	made, stop := pipeline.Predict(route.Steps, &s.frame, source)
	switch {
	case stop != nil && !stop.Lost:
		return
	case stop != nil:
		p.lose(g.ruleName("route", &route.Rule), s, "", stop.Reason)
	case made.Cyclic:
		for _, cyclic := range g.cyclic[route] {
			cyclic.feeders = append(cyclic.feeders, s)
		}
	default:
		for _, to := range route.To {
			p.cross(g, to, p.send(g, route, to, s, made))
		}
	}
	g.used[&route.Rule] = true
}

func (g *gateway) ruleName(kind string, rule *config.Rule) string {
	return kind + " " + g.prefix + rule.Name
}

func (p *plant) lose(rule string, s *stream, to, reason string) {
	first := s.first()
	p.losses = append(p.losses, Path{Rule: rule, Message: first.name, From: first.on.name, To: to, Problem: "its frames are dropped as " + reason})
}

// bridges reports whether a bridge can forward a frame between two of its members.
func (g *gateway) bridges(from, to config.Endpoint, f *frame.Frame) bool {
	in, out := &g.segments[from.Port].info, &g.segments[to.Port].info
	switch {
	case from == to, out.ListenOnly, !out.IsLink() && out.Bus != f.Bus:
		return false
	case !in.IsLink() || !out.IsLink():
		return true
	}
	return in.Peers[from.Peer-1] != out.Peers[to.Peer-1] && (from.Port != to.Port || in.Relay)
}

// matches tests all but the payload, which is taken to match if ifData.
func matches(m *match.Match, f *frame.Frame, ifData bool) bool {
	return m == nil || slices.ContainsFunc(m.Conditions, func(c *match.Condition) bool {
		rest := *c
		rest.Data, rest.Except = nil, nil
		return (len(c.Data) == 0 || ifData && len(f.Data) >= c.DataAt+len(c.Data)) &&
			(&match.Match{Conditions: []*match.Condition{&rest}}).Matches(f) &&
			(c.Except == nil || !matches(c.Except, f, !ifData))
	})
}

// send is queue for a route.
func (p *plant) send(g *gateway, route *config.Route, to config.Endpoint, parent *stream, made pipeline.Prediction) *stream {
	if route.Priority >= 0 {
		made.Frame.Priority = uint8(route.Priority)
	}
	s := p.queue(g, "route", &route.Rule, to, parent, made)
	if s != nil && len(route.Steps) > 0 {
		s.origin = g // the router takes what leaves a step for a new frame
	}
	return s
}

// queue adds the stream that a rule sends to an endpoint. It returns nil if there is none.
func (p *plant) queue(g *gateway, kind string, rule *config.Rule, to config.Endpoint, parent *stream, made pipeline.Prediction) *stream {
	on := g.segments[to.Port]
	s := &stream{
		frame: made.Frame, on: on, parent: parent, queued: true, rule: g.ruleName(kind, rule), maxAge: rule.MaxAge, origin: g,
		transit: g.Library.Timing.GatewayDelay + on.remoteness() + on.info.BatchDelay(),
	}
	s.frame.Peer, s.frame.Order = to.Peer, cmp.Or(rule.Order, s.frame.Order)
	if parent != nil {
		s.name, s.period, s.deadline, s.repaced = parent.name, parent.period, parent.deadline, parent.repaced
		s.translated = parent.translated
		s.transit += parent.on.remoteness()
		if parent.queued {
			s.maxAge, s.origin = min(s.maxAge, parent.maxAge), parent.origin
		}
	}
	if m := made.Message; m != nil {
		s.name, s.deadline, s.translated = m.Name, cmp.Or(m.Deadline, s.deadline), true
	}
	if made.Gap > s.period {
		s.period, s.ownJitter, s.paced, s.repaced = made.Gap, time.Duration(made.Burst-1)*made.Gap, true, true
	}
	if m := made.Message; m != nil && m.Protocol != dbc.Plain {
		if packets := s.splitIfLong(); !m.FastPacket {
			s.transit += time.Duration(packets-1) * j1939.BroadcastGap
		}
	}
	switch {
	case !on.isLink() && on.bus != s.frame.Bus:
		p.lose(s.rule, s, g.prefix+g.NameOf(to), "wrong_bus")
	case len(s.frame.Data) > on.info.PayloadLimit():
		p.lose(s.rule, s, g.prefix+g.NameOf(to), "too_long")
	default:
		return p.add(s)
	}
	return nil
}

// remoteness is the time between a CAN bus and its port, as behind a tunnel.
func (m *segment) remoteness() time.Duration {
	if m.bus == frame.CAN {
		return m.stated.Delay
	}
	return 0
}

// cross follows a stream over a link, if the gateway there is part of the analysis.
func (p *plant) cross(g *gateway, to config.Endpoint, s *stream) {
	peer := p.peerOf(g, to)
	if s == nil || peer == nil {
		return
	}
	s.continues = true
	if s.frame.Hops++; peer == s.origin || s.frame.Hops > maxLinks {
		return
	}
	// Of several links between two gateways, those of one driver belong together, in
	// the order of their names.
	driver := g.Ports[to.Port].Driver
	position := slices.Index(linksTo(g, peer, driver), to)
	back := linksTo(peer, g, driver)
	if len(back) == 0 {
		p.fail(fmt.Errorf("%s has no %s port with the peer %q", peer.Path, driver, g.Gateway.Name))
		return
	}
	p.forward(peer, back[min(position, len(back)-1)], s)
}

func linksTo(g, peer *gateway, driver string) (links []config.Endpoint) {
	for i, port := range g.Ports {
		if at := slices.Index(port.Setup.Info.Peers, peer.Gateway.Name); at >= 0 && port.Driver == driver {
			links = append(links, config.Endpoint{Port: i, Peer: uint16(at + 1)})
		}
	}
	return links
}
