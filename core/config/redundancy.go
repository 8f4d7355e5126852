package config

import (
	"slices"

	"github.com/fieldgw/fieldgw/sdk"
)

// checkRedundancy warns of a rule that takes frames from only some of the links which another
// rule takes as a redundant set. Second copies stop before any rule sees them.
func (r *reader) checkRedundancy(bridges, routes []*sdk.Table) {
	type rule struct {
		table   *sdk.Table
		key     string
		sources []Endpoint
	}
	var rules []rule
	for i, b := range r.Bridges {
		rules = append(rules, rule{bridges[i], "ports", b.Members})
	}
	for i, route := range r.Routes {
		rules = append(rules, rule{routes[i], "from", slices.Concat(route.From...)})
	}
	twins := map[Endpoint][]Endpoint{}
	for _, rule := range rules {
		for _, links := range r.byGateway(rule.sources) {
			for _, e := range links {
				if len(links) > len(twins[e]) {
					twins[e] = links
				}
			}
		}
	}
	for _, rule := range rules {
		for _, e := range rule.sources {
			if i := slices.IndexFunc(twins[e], func(twin Endpoint) bool { return twin != e && !slices.Contains(rule.sources, twin) }); i >= 0 {
				rule.table.Warnf(rule.key, "%s and %s are redundant links, and a frame that comes first by %[2]s misses this rule; name both",
					r.NameOf(e), r.NameOf(twins[e][i]))
				break
			}
		}
	}
}

// byGateway sorts the peers in a list by their names.
func (r *reader) byGateway(list []Endpoint) map[string][]Endpoint {
	links := map[string][]Endpoint{}
	for _, e := range list {
		if e.Peer > 0 {
			name := r.Ports[e.Port].Setup.Info.Peers[e.Peer-1]
			links[name] = append(links[name], e)
		}
	}
	return links
}
