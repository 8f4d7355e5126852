package router

import (
	"bytes"
	"slices"

	"github.com/fieldgw/fieldgw/core/lookup"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/plugin/pipe"
	"github.com/fieldgw/fieldgw/sdk"
)

// Starting is the state of a port whose driver has not had its first try.
const Starting sdk.State = "starting"

// A report on a gateway's ports is version(1) incomplete(1), and for each port its state(1), as
// a position in reportedStates, the length of its name(1), and the name. A later version may
// add states, which count as down.
const reportVersion, reportHeader = 1, 2

var reportedStates = []sdk.State{sdk.Down, sdk.Up, sdk.Degraded, Starting}

// PeerPorts is what a peer has said of its ports.
type PeerPorts struct {
	// Peer is "port/peer".
	Peer string `json:"peer"`
	// Known is false while the peer is down, and beside one of a version that does not tell.
	Known bool                 `json:"known"`
	Ports map[string]sdk.State `json:"ports,omitempty"`

	incomplete bool
	at         frame.Time // 0 until the link has spoken
}

func anyUp(paths []*endpoint) bool {
	return slices.ContainsFunc(paths, func(e *endpoint) bool { return e.up })
}

// Peer tells the router that a link port's peer can, or can no longer, be reached.
func (r *Router) Peer(port int, peer uint16, up bool, now frame.Time) {
	e := r.ports[port].endpoint(peer)
	if e == nil || peer == 0 || e.up == up {
		return
	}
	if e.up = up; up {
		e.upAt = now
	} else {
		e.report = PeerPorts{}
	}
	r.wakeAt(now) // frames may be waiting for this path
	for _, m := range e.members {
		if !anyUp(m.paths) { // its stations may turn up elsewhere, and must be found there
			m.bridge.table.Forget(func(place lookup.Place) bool { return place == m.place })
		}
	}
	r.changed(now, e)
}

// PortLost tells the router that a port's driver has gone, and its peers with it.
func (r *Router) PortLost(port int, now frame.Time) {
	r.SetPortState(port, sdk.Down, now)
	for peer := range r.ports[port].info.Peers {
		r.Peer(port, uint16(peer+1), false, now)
	}
}

// AwaitPorts has a new router take its ports for Starting. Otherwise it sends to a port that
// it has been told nothing of, and no notify takes that port for up or for down.
func (r *Router) AwaitPorts() {
	for _, p := range r.ports {
		p.state = Starting
	}
}

// SetPortState tells the router how a port is doing.
func (r *Router) SetPortState(port int, state sdk.State, now frame.Time) {
	p := r.ports[port]
	if p.state == state {
		return
	}
	worked := p.works()
	p.state = state
	r.reportPorts()
	if worked { // it has missed nothing
		r.changed(now)
	} else {
		r.changed(now, p.endpoints[0])
	}
}

// AssumeUp takes all ports and peers for up, without a frame on their return. It is for a
// run that has no drivers.
func (r *Router) AssumeUp() {
	r.assumeUp = true
	for _, n := range r.notices {
		if len(n.listeners) == 0 {
			n.phase = inControl
		}
	}
}

func (p *port) works() bool { return p.state != sdk.Down && p.state != Starting }

// reachable reports whether a frame for the endpoint has a chance now.
func (e *endpoint) reachable() bool { return e.port.works() && (e.Peer == 0 || e.up) }

// reportPorts gives the links the news for their peers.
func (r *Router) reportPorts() {
	report := []byte{reportVersion, 0}
	for _, links := range []bool{false, true} { // the field ports matter more
		for i, p := range r.ports {
			name := r.config.Ports[i].Name
			state := slices.Index(reportedStates, p.state)
			switch {
			case p.info.IsLink() != links:
			case state < 0 || len(report)+2+len(name) > pipe.MaxPortsReport || len(name) > 0xFF:
				report[1] = 1
			default:
				report = append(append(report, byte(state), byte(len(name))), name...)
			}
		}
	}
	if bytes.Equal(report, r.report) || r.safe == nil {
		return
	}
	r.report = report
	for i, p := range r.ports {
		if p.info.IsLink() {
			r.safe.SetOwnPorts(i, report)
		}
	}
}

// SetPeerPorts takes a peer's report on its ports. An empty one says that none will come.
func (r *Router) SetPeerPorts(port int, peer uint16, report []byte, now frame.Time) {
	if e := r.ports[port].endpoint(peer); e != nil && peer != 0 {
		e.report = readReport(report)
		e.report.at = now
		r.changed(now)
	}
}

func readReport(report []byte) PeerPorts {
	if len(report) < reportHeader || report[0] != reportVersion {
		return PeerPorts{}
	}
	read := PeerPorts{Known: true, Ports: map[string]sdk.State{}, incomplete: report[1] != 0}
	for rest := report[reportHeader:]; len(rest) > 0; {
		if len(rest) < 2 || len(rest) < 2+int(rest[1]) {
			return PeerPorts{}
		}
		state, end := sdk.Down, 2+int(rest[1])
		if int(rest[0]) < len(reportedStates) {
			state = reportedStates[rest[0]]
		}
		read.Ports[string(rest[2:end])], rest = state, rest[end:]
	}
	return read
}

// peerPorts shares the maps, which never change once they are read.
func (r *Router) peerPorts() []PeerPorts {
	list := []PeerPorts{}
	for _, p := range r.ports {
		for _, e := range p.endpoints[1:] {
			report := e.report
			report.Peer = e.name
			list = append(list, report)
		}
	}
	return list
}
