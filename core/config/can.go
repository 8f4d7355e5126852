package config

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/fieldgw/fieldgw/core/lookup"
	"github.com/fieldgw/fieldgw/core/pipeline"
	"github.com/fieldgw/fieldgw/formats/eds"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/protocol/canopen"
	"github.com/fieldgw/fieldgw/internal/protocol/j1939"
	"github.com/fieldgw/fieldgw/internal/text/suggest"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/match"
)

// J1939Node is one [j1939.NAME]: the gateway as a device with an address of its own.
type J1939Node struct {
	Name       string
	At         Endpoint
	DeviceName uint64
	// Addresses are tried in this order.
	Addresses []uint8
}

// readSegment reads the one CAN port or peer under the key "port".
func (r *reader) readSegment(t *sdk.Table, sends bool) (at Endpoint, ok bool) {
	read := r.readEnds
	if sends {
		read = r.readTargets
	}
	switch where := read(t, "port"); {
	case where.uncertain:
	case len(where.all()) != 1:
		t.Errorf("port", `a device is in one place; name one CAN port, or one peer as "port/peer"`)
	case !where.entries[0].Info.IsLink() && where.entries[0].Info.Bus != frame.CAN:
		t.Errorf("port", "%s is a %v port, and this is for CAN", where.entries[0].Name, where.entries[0].Info.Bus)
	default:
		return where.all()[0], true
	}
	return at, false
}

// readCANNodes comes before the rules, which depend on the nodes.
func (r *reader) readCANNodes() {
	for _, t := range r.document.Named("j1939") {
		r.Library.J1939 = true
		if n := r.readJ1939Node(t); !t.Failed() {
			r.J1939Nodes = append(r.J1939Nodes, n)
		}
	}
	syncs := map[Endpoint]*pipeline.Device{}
	for _, d := range r.Library.Devices {
		t := r.document.Table.Table("eds").Table(d.Name)
		if d.Port == "" || t.Failed() {
			continue
		}
		at, ok := r.readSegment(t, d.Startup.Start || len(d.Startup.Writes) > 0 || d.Sync > 0)
		if other := syncs[at]; ok && d.Sync > 0 && other != nil && other.Sync != d.Sync {
			t.Errorf("sync", "a bus has one SYNC, and [eds.%s] sets it to %v", other.Name, other.Sync)
		} else if ok && d.Sync > 0 {
			syncs[at] = d
		}
	}
}

func (r *reader) readJ1939Node(t *sdk.Table) *J1939Node {
	n := &J1939Node{Name: t.Name()}
	var ok bool
	if n.At, ok = r.readSegment(t, true); ok && r.j1939NodeAt(n.At) != nil {
		t.Errorf("port", "the gateway has one address on a bus, and [j1939.%s] is on this one", r.j1939NodeAt(n.At).Name)
	}
	if set := match.ReadSet(t, "address", j1939.Null-1); t.Require("address") && !t.Failed() {
		for _, term := range set.Terms {
			if term.Mask != math.MaxUint32 {
				t.Errorf("address", "write addresses and ranges, but no mask")
			}
			for address := term.Low; address <= term.High && !t.Failed(); address++ {
				if !slices.Contains(n.Addresses, uint8(address)) {
					n.Addresses = append(n.Addresses, uint8(address))
				}
			}
		}
	}
	// The function "not available" is the highest, so that the gateway yields to real devices.
	const identityBits, noFunction = 1<<21 - 1, 0xFF << 40
	usual := j1939.Name(frame.GatewayID(r.Gateway.Name+"/"+n.Name)&identityBits) | noFunction
	if len(n.Addresses) > 1 {
		usual |= j1939.ArbitraryAddress
	}
	name, given := pipeline.ReadDeviceName(t, "name")
	n.DeviceName = name | uint64(usual)&^given
	return n
}

func (c *Config) j1939NodeAt(at Endpoint) *J1939Node {
	for _, n := range c.J1939Nodes {
		if n.At == at || n.At.Peer != 0 && at.Peer != 0 && c.peerName(n.At) == c.peerName(at) {
			return n
		}
	}
	return nil
}

func (c *Config) peerName(e Endpoint) string { return c.Ports[e.Port].Setup.Info.Peers[e.Peer-1] }

// noteProtocols tells the library of a bridge that has to do with J1939 or CANopen.
func (r *reader) noteProtocols(b *Bridge) {
	r.Library.J1939 = r.Library.J1939 || b.Addressing == lookup.J1939 || b.Allow.UsesGroups() || b.Deny.UsesGroups()
	r.Library.CANopen = r.Library.CANopen || b.Addressing == lookup.CANopen
}

// readSteering finds the consumers of each receive PDO, and pins those whose port is known.
func (r *reader) readSteering(t *sdk.Table, b *Bridge) {
	if !t.Bool("steer_pdos", false) {
		return
	}
	if b.Addressing != lookup.CANopen {
		t.Errorf("steer_pdos", `it needs addressing = "canopen"`)
		return
	}
	b.Consumers = map[lookup.Key][]lookup.Key{}
	var transmitted []lookup.Key
	for _, d := range r.Library.Devices {
		node := lookup.Address(frame.CAN, uint32(d.File.Node))
		if at, _ := r.Resolve(d.Port); len(at) == 1 && !slices.Contains(b.Members, at[0]) {
			continue // it is on another network
		} else if _, pinned := b.Static[node]; len(at) == 1 && !pinned {
			b.Static[node] = at[0]
		}
		for _, pdo := range d.File.PDOs() {
			if id := lookup.Identifier(pdo.ID, pdo.Flags&frame.Extended != 0); pdo.Enabled && pdo.Receive {
				b.Consumers[id] = append(b.Consumers[id], node)
			} else if pdo.Enabled {
				transmitted = append(transmitted, id)
			}
		}
	}
	for _, id := range transmitted { // a PLC, which has no file, may listen to it too
		delete(b.Consumers, id)
	}
	if len(b.Consumers) == 0 && !r.document.Failed() {
		t.Warnf("steer_pdos", "no node on this bridge has a receive PDO in its file; add an [eds.NAME] table for each node")
	}
}

// finishCANRules comes after the rules, when it is known whether any is for J1939.
func (r *reader) finishCANRules(routes []*sdk.Table) {
	for _, route := range r.Routes {
		r.Library.J1939 = r.Library.J1939 || route.Match.UsesGroups() || pipeline.NeedsOf(route.Steps).Reads
	}
	for _, b := range r.Bridges {
		b.keepSessions(r.Library)
	}
	for i, route := range r.Routes {
		route.keepSessions(r.Library)
		if !routes[i].Failed() {
			r.checkOverlap(routes[i], route)
			r.checkSourceAddress(routes[i], route)
		}
	}
}

func (rule *Rule) keepSessions(l *pipeline.Library) { rule.j1939, rule.nmea2000 = l.J1939, l.NMEA2000 }

// KeepsOrderOf reports whether f is a part of a longer message, which no queue may replace or overtake.
func (rule *Rule) KeepsOrderOf(f *frame.Frame) bool {
	return rule.j1939 && j1939.IsPart(f, rule.nmea2000)
}

func (r *reader) checkSourceAddress(t *sdk.Table, route *Route) {
	target := pipeline.NeedsOf(route.Steps).Group
	if target == nil || uint8(target.Frame.ID) < j1939.Null {
		return
	}
	for _, to := range route.To {
		if r.j1939NodeAt(to) == nil && !r.document.Table.Table("j1939").Failed() {
			t.Warnf("to", "%s goes to %s with the placeholder 0x%02X as its source address; let the gateway claim an address in a [j1939.NAME] table, or set target_src in the step",
				target.Name, r.NameOf(to), uint8(target.Frame.ID))
			return
		}
	}
}

// checkOverlap warns of a route whose frames a bridge also sends the same way.
func (r *reader) checkOverlap(t *sdk.Table, route *Route) {
	from := slices.Concat(route.From...)
	for _, b := range r.Bridges {
		source := slices.IndexFunc(from, func(e Endpoint) bool { return slices.Contains(b.Members, e) })
		if source < 0 || t.Has("exclusive") || !pipeline.OnlyThin(route.Steps) {
			continue
		}
		target := slices.IndexFunc(route.To, func(e Endpoint) bool { return e != from[source] && slices.Contains(b.Members, e) })
		if target < 0 {
			continue
		}
		for f := range route.Match.Examples(r.Ports[from[source].Port].Setup.Info.Bus) {
			b.Addressing.Mark(f)
			if b.Allow.Allows(f, nil) && !b.Deny.Denies(f, nil) {
				t.Warnf("", "bridge %s also sends these frames from %s to %s, so the route adds traffic; write exclusive = true to keep them off the bridge, or exclusive = false if both are wanted",
					b.Name, r.NameOf(from[source]), r.NameOf(route.To[target]))
				return
			}
		}
	}
}

// readHeartbeat reads a cause of a notify: a CANopen node that is silent or not operational.
func (r *reader) readHeartbeat(t *sdk.Table) *Quiet {
	const missedBeats = 3
	q := &Quiet{AnyState: !t.Bool("operational", true)}
	var period time.Duration
	if name, isName := t.Value("node").(string); isName {
		d := r.deviceNamed(t, name)
		if d == nil {
			t.IgnoreRest()
			return q
		}
		milliseconds, _ := d.File.Number(canopen.HeartbeatTime)
		q.Node, period = uint8(d.File.Node), time.Duration(uint16(milliseconds))*time.Millisecond
		q.From, _ = r.Resolve(d.Port)
	} else {
		t.Require("node")
		q.Node = uint8(t.Int("node", 1, 1, eds.MaxNode))
	}
	if t.Has("from") || q.From == nil {
		q.From = r.readEnds(t, "from").all()
	}
	if q.After = t.Duration("after", missedBeats*period, time.Millisecond, time.Hour); !t.Has("after") && period == 0 {
		t.Errorf("", `say how long the heartbeat may stay away, as after = "300ms"; the node must send one, which object 0x1017 switches on`)
	} else if q.After <= period {
		t.Errorf("after", "the node's heartbeat comes every %v, so this would pass between two of them", period)
	}
	q.Source = fmt.Sprintf("the heartbeat of node %d", q.Node)
	q.Fingerprint = fingerprint(t.Value("from"), t.Value("node"), q.Node)
	return q
}

func (r *reader) deviceNamed(t *sdk.Table, name string) *pipeline.Device {
	var names []string
	for _, d := range r.Library.Devices {
		if names = append(names, d.Name); d.Name == name {
			return d
		}
	}
	if !slices.Contains(r.document.Table.Table("eds").Keys(), name) {
		t.Errorf("node", "there is no table [eds.%.80s]; give its name, or the node's number without quotes%s", strings.TrimSpace(name), suggest.Hint(name, names))
	}
	return nil
}
