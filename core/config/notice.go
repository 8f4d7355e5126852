package config

import (
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/protocol/canopen"
	"github.com/fieldgw/fieldgw/internal/text/suggest"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/match"
)

// Notice is one [notify.NAME]: frames that go out when control is lost, and when it returns.
type Notice struct {
	Rule
	// Paths lead to Peer, which is lost when all of them are down.
	Peer  string
	Paths []Endpoint
	// PeerPorts are ports of that peer, and Ports positions in Config.Ports, that must be up.
	PeerPorts []string
	Ports     []int
	Quiet     []*Quiet
	// AtStart has control count as lost until all of these have been heard.
	AtStart bool

	To               []Endpoint
	OnLost, OnReturn []frame.Frame
	// Repeat is the period of OnLost, or 0 to send it once.
	Repeat time.Duration
	// Latch keeps all frames from To until a rearm.
	Latch bool
}

// Quiet is a cause that holds when certain frames have stayed away for too long.
type Quiet struct {
	// Source describes those frames for people.
	Source string
	From   []Endpoint
	Match  *match.Match // nil for any frame
	After  time.Duration
	// Node, unless 0, is the CANopen node whose heartbeat this is. It must be operational, unless AnyState.
	Node     uint8
	AnyState bool
	// Fingerprint is the same in two configs if both listen for the same.
	Fingerprint string
}

// Hears reports whether the frame is one of those that are waited for.
func (q *Quiet) Hears(f *frame.Frame) bool {
	if q.Node != 0 {
		_, isHeartbeat := canopen.StateIn(f, q.Node)
		return isHeartbeat
	}
	return q.Match.Matches(f)
}

func (r *reader) readNotice(t *sdk.Table) *Notice {
	to := r.readTargets(t, "to")
	n := &Notice{Rule: readRule(t), To: to.all(), OnLost: readFrames(t, "on_lost", to), OnReturn: readFrames(t, "on_return", to),
		AtStart: t.Bool("at_start", false), Latch: t.Bool("latch", false), Repeat: t.Duration("repeat", 0, time.Millisecond, time.Hour),
		Peer: t.String("peer", ""), PeerPorts: t.Strings("peer_port")}
	if !t.Has("on_lost") && !t.Has("on_return") && !n.Latch {
		t.Errorf("", `it sends nothing; add on_lost or on_return, as on_lost = ["123#00"]`)
	}
	if t.Has("repeat") && !t.Has("on_lost") && !n.Latch {
		t.Errorf("repeat", "there is no on_lost to repeat")
	}
	if t.Has("port") {
		ports := r.readEnds(t, "port")
		for _, end := range ports.entries {
			if i := r.PortNamed(end.Name); i >= 0 {
				n.Ports = append(n.Ports, i)
			} else if !ports.uncertain {
				t.Errorf("port", "%s is a peer; write peer = %[1]q", end.Name)
			}
		}
	}
	for _, quiet := range t.Tables("quiet") {
		n.Quiet = append(n.Quiet, r.readQuiet(quiet))
	}
	for _, heartbeat := range t.Tables("heartbeat") {
		n.Quiet = append(n.Quiet, r.readHeartbeat(heartbeat))
	}
	switch {
	case t.Has("peer"):
		r.readPeer(t, n)
	case t.Has("peer_port"):
		t.Errorf("peer_port", `say whose port this is, as peer = "hall"`)
	case !t.Has("port") && len(n.Quiet) == 0:
		t.Errorf("", `it watches nothing; one of the keys peer, port, quiet and heartbeat is required, as peer = "hall"`)
	}
	return n
}

func (r *reader) readQuiet(t *sdk.Table) *Quiet {
	from := r.readEnds(t, "from")
	t.Require("after")
	q := &Quiet{From: from.all(), Match: readSelection(t, "match", soleBus(from.buses())),
		After: t.Duration("after", time.Second, time.Millisecond, time.Hour), Fingerprint: fingerprint(t.Value("from"), t.Value("match"))}
	var names []string
	for _, end := range from.entries {
		names = append(names, end.Name)
	}
	if q.Source = strings.Join(names, ", "); q.Match != nil {
		q.Source = "the watched frame from " + q.Source
	}
	return q
}

func (r *reader) readPeer(t *sdk.Table, n *Notice) {
	peer := n.Peer
	paths, uncertain := map[string][]Endpoint{}, false
	for i, port := range r.Ports {
		uncertain = uncertain || r.ports[port.Name].broken
		for j, name := range port.Setup.Info.Peers {
			path := Endpoint{i, uint16(j + 1)}
			paths[name], paths[r.NameOf(path)] = append(paths[name], path), []Endpoint{path}
		}
	}
	if n.Paths = paths[peer]; n.Paths == nil && !uncertain {
		t.Errorf("peer", "no link port has the peer %.80q%s", peer, suggest.Hint(peer, slices.Sorted(maps.Keys(paths))))
	}
}

func readFrames(t *sdk.Table, key string, to ends) []frame.Frame {
	return sdk.Each(t, key, func(list *sdk.Table, key string) frame.Frame {
		f, err := frame.Parse(list.String(key, "000#"))
		if err != nil {
			list.Errorf(key, "%v", err)
			return f
		}
		for _, end := range to.entries {
			if !end.Info.IsLink() && end.Info.Bus != f.Bus {
				list.Errorf(key, "this is a %v frame, and %s is a %v port", f.Bus, end.Name, end.Info.Bus)
			} else if limit := end.Info.PayloadLimit(); len(f.Data) > limit {
				list.Errorf(key, "it has %d bytes, and %s sends at most %d", len(f.Data), end.Name, limit)
			}
		}
		return f
	})
}

// guarded reports whether each target gets on_lost when any of the sources falls silent.
func (r *reader) guarded(from, to []Endpoint) bool {
	covered := func(source, target Endpoint) bool {
		return slices.ContainsFunc(r.Notices, func(n *Notice) bool {
			return len(n.OnLost) > 0 && slices.Contains(n.To, target) &&
				(slices.Contains(n.Ports, source.Port) || slices.ContainsFunc(n.Quiet, func(q *Quiet) bool { return slices.Contains(q.From, source) }))
		})
	}
	for _, source := range from {
		if slices.ContainsFunc(to, func(target Endpoint) bool { return !covered(source, target) }) {
			return false
		}
	}
	return true
}
