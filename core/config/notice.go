package config

import (
	"maps"
	"slices"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/text/suggest"
	"github.com/fieldgw/fieldgw/sdk"
)

// Notice is one [notify.NAME]: frames that go out when a peer is lost or returns.
type Notice struct {
	Rule
	// Paths lead to the peer, which is lost when all of them are down.
	Paths            []Endpoint
	To               []Endpoint
	OnLost, OnReturn []frame.Frame
}

func (r *reader) readNotice(t *sdk.Table) *Notice {
	to := r.readTargets(t, "to")
	n := &Notice{Rule: readRule(t), To: to.all(), OnLost: readFrames(t, "on_lost", to), OnReturn: readFrames(t, "on_return", to)}
	if !t.Has("on_lost") && !t.Has("on_return") {
		t.Errorf("", `it sends nothing; add on_lost or on_return, as on_lost = ["123#00"]`)
	}
	peer := t.String("peer", "")
	if !t.Require("peer") {
		return n
	}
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
	return n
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
