package router

import (
	"slices"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/lookup"
	"github.com/fieldgw/fieldgw/core/pipeline"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// tally counts what became of frames.
type tally struct {
	entered, forwarded uint64
	stops              []stopCount // few, so a search beats a map
}

type stopCount struct {
	stop  *pipeline.Stop
	count uint64
	// early counts those of a port's frames that no rule has seen.
	early uint64
}

func (t *tally) count(stop *pipeline.Stop) {
	if stop == nil {
		t.forwarded++
		return
	}
	t.of(stop).count++
}

func (t *tally) of(stop *pipeline.Stop) *stopCount {
	for i := range t.stops {
		if known := t.stops[i].stop; known == stop || *known == *stop {
			return &t.stops[i]
		}
	}
	t.stops = append(t.stops, stopCount{stop: stop})
	return &t.stops[len(t.stops)-1]
}

// Stops counts by reason the frames that went no further.
type Stops struct {
	Filtered sdk.Counts `json:"filtered"`
	Dropped  sdk.Counts `json:"dropped"`
}

func (t *tally) beforeRules() Stops {
	var early tally
	for _, s := range t.stops {
		if s.stop == stopNoRoute {
			early.stops = append(early.stops, s)
		} else if s.early > 0 {
			early.stops = append(early.stops, stopCount{stop: s.stop, count: s.early})
		}
	}
	fates := early.fates()
	return Stops{fates.Filtered, fates.Dropped}
}

// Fates says what became of the frames of a port or rule:
// Frames = Forwarded + Held + the totals of Filtered and Dropped.
type Fates struct {
	Frames    uint64 `json:"frames"`
	Forwarded uint64 `json:"forwarded"`
	// Held frames wait for a slower path or for the end of a loop probe.
	Held     uint64     `json:"held"`
	Filtered sdk.Counts `json:"filtered"`
	Dropped  sdk.Counts `json:"dropped"`
}

func (t *tally) fates() Fates {
	f := Fates{Frames: t.entered, Forwarded: t.forwarded, Filtered: sdk.Counts{}, Dropped: sdk.Counts{}}
	for _, s := range t.stops {
		if s.stop.Lost {
			f.Dropped[s.stop.Reason] += s.count
		} else {
			f.Filtered[s.stop.Reason] += s.count
		}
	}
	return f
}

// RuleStatus is the report on a bridge or route.
type RuleStatus struct {
	Name string `json:"name"`
	// From and To are the same for a bridge.
	From []string `json:"from"`
	To   []string `json:"to"`
	Fates
}

// BridgeStatus is the report on a bridge.
type BridgeStatus struct {
	RuleStatus
	Entries int `json:"entries"`
	lookup.Counters
	Loops uint64 `json:"loops"`
}

// Status is the router's report.
type Status struct {
	// Ports is in the order of Config.Ports, and so is BeforeRules: the part of their
	// stops that no bridge or route has counted too.
	Ports       []Fates
	BeforeRules []Stops
	Bridges     []BridgeStatus
	Routes      []RuleStatus
	Notifies    []NotifyStatus
	Peers       []PeerPorts
}

// Snapshot is a router's counters at one moment. Taking it is quick, and any goroutine
// may then make a Status of it, so that a large table does not hold up forwarding.
type Snapshot struct {
	config *config.Config
	status Status
	routes []tally
}

// Snapshot copies the counters.
func (r *Router) Snapshot(now frame.Time) Snapshot {
	s := Snapshot{config: r.config, status: Status{Bridges: []BridgeStatus{}, Notifies: r.Notifies(), Peers: r.peerPorts()}, routes: make([]tally, len(r.routes))}
	for _, p := range r.ports {
		s.status.Ports, s.status.BeforeRules = append(s.status.Ports, p.tally.fates()), append(s.status.BeforeRules, p.tally.beforeRules())
	}
	for _, stream := range r.merger.waiting {
		countHeld(s.status.Ports, stream.held)
	}
	for _, b := range r.bridges {
		members := names(r.config, b.Members)
		status := BridgeStatus{RuleStatus: RuleStatus{b.Name, members, members, b.tally.fates()}, Entries: b.table.Len(now)}
		status.Counters = b.table.Counters
		if b.guard != nil {
			status.Loops = b.guard.Found
			for _, h := range b.guard.Held() {
				s.status.Ports[h.From.Port].Held++
			}
		}
		s.status.Bridges = append(s.status.Bridges, status)
	}
	for i, rt := range r.routes {
		s.routes[i] = tally{rt.tally.entered, rt.tally.forwarded, slices.Clone(rt.tally.stops)}
	}
	return s
}

// Status returns the report.
func (s Snapshot) Status() Status {
	s.status.Routes = make([]RuleStatus, len(s.routes))
	for i, c := range s.config.Routes {
		s.status.Routes[i] = RuleStatus{c.Name, names(s.config, slices.Concat(c.From...)), names(s.config, c.To), s.routes[i].fates()}
	}
	return s.status
}

// Status returns a report that shares no memory with the router.
func (r *Router) Status(now frame.Time) Status { return r.Snapshot(now).Status() }

func countHeld(ports []Fates, held []heldFrame) {
	for i := range held {
		ports[held[i].from.Port].Held++
	}
}

func names(c *config.Config, endpoints []config.Endpoint) []string {
	list := make([]string, len(endpoints))
	for i, e := range endpoints {
		list[i] = c.NameOf(e)
	}
	return list
}
