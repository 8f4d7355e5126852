package gateway

import (
	"context"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/fieldgw/fieldgw/core/host"
	"github.com/fieldgw/fieldgw/core/router"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// reportTimeout is how long Status waits for a driver before it uses its last report.
const reportTimeout = time.Second

// Status is a gateway's report.
type Status struct {
	Gateway       string  `json:"gateway"`
	PID           int     `json:"pid"`
	UptimeSeconds float64 `json:"uptime_s"`
	Reloads       uint64  `json:"reloads"`
	// Problems is empty while the gateway is healthy.
	Problems []string `json:"problems"`
	// Warnings need attention, though no frame is being lost.
	Warnings []string              `json:"warnings"`
	Ports    []PortStatus          `json:"ports"`
	Bridges  []router.BridgeStatus `json:"bridges"`
	Routes   []router.RuleStatus   `json:"routes"`
	Notifies []router.NotifyStatus `json:"notifies"`
	// PeerPorts has what each peer says of its own ports.
	PeerPorts []router.PeerPorts `json:"peer_ports"`
}

// PortStatus is the report on a port, over all the processes that have served it.
type PortStatus struct {
	Name   string    `json:"name"`
	Driver string    `json:"driver"`
	Bus    frame.Bus `json:"bus"`
	State  sdk.State `json:"state"`
	Reason string    `json:"reason,omitempty"`
	// InCore is set if the driver runs inside the core.
	InCore bool `json:"in_core,omitempty"`
	// PID is that of the driver's own process, or 0.
	PID int `json:"pid"`
	// Restarts counts the deaths of its driver, and the restarts by a reload.
	Restarts uint64 `json:"restarts"`

	In  Ingress `json:"in"`
	Out Egress  `json:"out"`

	Counters sdk.Counts         `json:"counters"`
	Gauges   map[string]float64 `json:"gauges,omitempty"`
	Notes    []string           `json:"notes,omitempty"`
	Devices  []sdk.DeviceStatus `json:"devices,omitempty"`
	Peers    []sdk.PeerStatus   `json:"peers,omitempty"`
}

// Ingress says what became of the frames that a port received.
type Ingress struct {
	router.Fates
	// Refused counts what the driver lost or turned away. It is not part of Frames.
	Refused sdk.Counts `json:"refused"`
	// BeforeRules is the part of Filtered and Dropped that no bridge or route has counted too.
	BeforeRules router.Stops `json:"before_rules"`
}

// Egress says what became of the frames for a port:
// Frames = Sent + Queued + Unknown + the total of Dropped.
type Egress struct {
	Frames  uint64     `json:"frames"`
	Sent    uint64     `json:"sent"`
	Queued  uint64     `json:"queued"`
	Dropped sdk.Counts `json:"dropped"`
	// Unknown frames were with a driver that died before it had reported on them.
	Unknown   uint64        `json:"unknown"`
	QueuePeak uint64        `json:"queue_peak"`
	Delay     sdk.Histogram `json:"delay"`
}

// Port returns the report on the port of that name, or an empty one.
func (s *Status) Port(name string) PortStatus {
	if i := slices.IndexFunc(s.Ports, func(p PortStatus) bool { return p.Name == name }); i >= 0 {
		return s.Ports[i]
	}
	return PortStatus{}
}

// Status asks every driver and then the router, so that a frame on its way from one to
// the other counts as queued.
func (g *Gateway) Status() (Status, error) {
	for {
		current := g.current.Load()
		reports := current.reports()
		var routed router.Snapshot
		var wires []wire
		var ofRules []finding
		ran := g.loop.do(func() {
			if g.current.Load() != current {
				return
			}
			routed, ofRules = g.loop.router.Snapshot(g.loop.now), g.loop.ruleFindings()
			for _, w := range g.loop.wires {
				wires = append(wires, *w)
			}
		})
		if !ran {
			return Status{}, ErrStopped
		}
		if wires != nil { // else a reload came between
			return g.compose(current, reports, routed.Status(), wires, ofRules), nil
		}
	}
}

func (gen *generation) reports() []host.Report {
	ctx, cancel := context.WithTimeout(context.Background(), reportTimeout)
	defer cancel()
	reports := make([]host.Report, len(gen.ports))
	var asking sync.WaitGroup
	for i, p := range gen.ports {
		asking.Go(func() { reports[i] = p.supervisor.Report(ctx) })
	}
	asking.Wait()
	return reports
}

func (g *Gateway) compose(gen *generation, reports []host.Report, routed router.Status, wires []wire, ofRules []finding) Status {
	s := Status{Gateway: gen.config.Gateway.Name, PID: os.Getpid(), UptimeSeconds: time.Since(g.started).Seconds(),
		Reloads: g.reloads.Load(), Problems: []string{}, Warnings: []string{},
		Bridges: routed.Bridges, Routes: routed.Routes, Notifies: routed.Notifies, PeerPorts: routed.Peers}
	for _, f := range g.findings(gen, reports, ofRules) {
		if f.problem {
			s.Problems = append(s.Problems, f.Text)
		} else {
			s.Warnings = append(s.Warnings, f.Text)
		}
	}
	for i, r := range reports {
		c := gen.config.Ports[i]
		p := PortStatus{Name: c.Name, Driver: c.Driver, Bus: c.Setup.Info.Bus, State: r.State, Reason: r.Reason,
			InCore: c.InCore, PID: r.PID, Restarts: r.Restarts, In: Ingress{routed.Ports[i], r.RxDropped, routed.BeforeRules[i]}, Out: egress(&r, &wires[i]),
			Counters: r.Counters, Gauges: r.Gauges, Notes: r.Notes, Devices: r.Devices, Peers: r.Peers}
		s.Ports = append(s.Ports, p)
	}
	return s
}

func egress(r *host.Report, w *wire) Egress {
	e := Egress{Frames: w.offered + r.Own, Sent: r.Sent, Dropped: r.TxDropped, Unknown: r.Unknown, QueuePeak: r.QueuePeak, Delay: r.Delay}
	for reason, n := range (sdk.Counts{"driver_down": w.noDriver, "driver_busy": w.busy}) {
		if n > 0 {
			e.Dropped[reason] += n
		}
	}
	// What the driver has not accepted yet is in the socket. Its own count of the queue is
	// used, and not the remainder, so that a frame which it lost track of shows in the sum.
	e.Queued = r.Queued + e.Frames - min(e.Frames, w.noDriver+w.busy+r.Accepted)
	return e
}

// Table returns what the bridges know of where things are. Frames pass while it is read.
func (g *Gateway) Table() ([]router.TableEntry, error) {
	for {
		var r *router.Router
		if !g.loop.do(func() { r = g.loop.router }) {
			return nil, ErrStopped
		}
		entries, complete := r.ReadTable(func(read func(frame.Time)) (done bool) {
			g.loop.do(func() {
				if done = g.loop.router == r; done {
					read(g.loop.now)
				}
			})
			return done
		})
		if complete { // else a reload or a stop came between
			return entries, nil
		}
	}
}
