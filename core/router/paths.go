package router

// groupPaths finds the peers whose frames can meet: those that share a bridge or a
// destination. Only among them is a second copy one too many.
func (r *Router) groupPaths() {
	type meeting struct {
		bridge  *bridge
		port    *port
		gateway uint32
	}
	first := map[meeting]*endpoint{}
	meet := func(e *endpoint, at meeting) {
		if other := first[at]; other == nil {
			first[at] = e
		} else {
			e.leader().group = other.leader()
		}
	}
	leadsTo := func(e, target *endpoint) {
		if target.gateway == 0 {
			meet(e, meeting{port: target.port})
		} else {
			meet(e, meeting{gateway: target.gateway})
		}
	}
	var peers []*endpoint
	for _, p := range r.ports {
		peers = append(peers, p.endpoints[1:]...)
	}
	for _, e := range peers {
		e.group = e
		for _, m := range e.members {
			meet(e, meeting{bridge: m.bridge})
			for _, other := range m.reach {
				leadsTo(e, other.paths[0])
			}
		}
		for _, entry := range e.routes {
			for _, target := range entry.to {
				leadsTo(e, target)
			}
		}
	}
	links := map[uint32][]*endpoint{}
	for _, e := range peers {
		e.group = e.leader()
		for _, other := range links[e.gateway] {
			if other.group == e.group {
				e.twins, other.twins = append(e.twins, other), append(other.twins, e)
			}
		}
		links[e.gateway] = append(links[e.gateway], e)
	}
}

func (e *endpoint) leader() *endpoint {
	for e.group != e {
		e = e.group
	}
	return e
}
