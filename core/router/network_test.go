package router_test

import (
	"cmp"
	"container/heap"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/internal/fake"
	"github.com/fieldgw/fieldgw/core/router"
	"github.com/fieldgw/fieldgw/frame"
)

const (
	ms      = time.Millisecond
	busTime = 200 * time.Microsecond
)

// network runs routers in virtual time. Field ports of one name share a bus, which carries
// one frame at a time, and link ports of one name share a link.
type network struct {
	t        testing.TB
	seed     uint64
	now      frame.Time
	events   events
	order    int
	gateways []*node
	delay    map[string]time.Duration
	lose     func(link string, f *frame.Frame) bool
	busyTill map[string]frame.Time
	// tunnels puts the buses behind other people's queues, which know no deadline and show no backlog.
	tunnels bool
	// written lists, by bus, what gateways have put on it, and last is when they last did.
	written map[string][]string
	last    frame.Time
}

type event struct {
	at    frame.Time
	order int
	run   func()
}

type events []event

func (e events) Len() int      { return len(e) }
func (e events) Swap(i, j int) { e[i], e[j] = e[j], e[i] }
func (e events) Less(i, j int) bool {
	return e[i].at < e[j].at || (e[i].at == e[j].at && e[i].order < e[j].order)
}
func (e *events) Push(x any) { *e = append(*e, x.(event)) }
func (e *events) Pop() (x any) {
	x, *e = (*e)[len(*e)-1], (*e)[:len(*e)-1]
	return x
}

func newNetwork(t testing.TB, seed uint64) *network {
	return &network{t: t, seed: seed, now: frame.Time(time.Hour), delay: map[string]time.Duration{},
		busyTill: map[string]frame.Time{}, written: map[string][]string{}}
}

func (n *network) after(d time.Duration, run func()) {
	n.order++
	heap.Push(&n.events, event{n.now.Add(d), n.order, run})
}

func (n *network) run(d time.Duration) {
	for end := n.now.Add(d); ; {
		if len(n.events) == 0 || n.events[0].at > end {
			n.now = end
			break
		}
		e := heap.Pop(&n.events).(event)
		n.now = e.at
		e.run()
	}
	for _, g := range n.gateways {
		for _, p := range g.Status(n.now).Ports {
			if p.Frames != p.Forwarded+p.Held+p.Filtered.Total()+p.Dropped.Total() {
				n.t.Errorf("the counters of %s do not add up: %+v", g.name, p)
			}
		}
	}
}

type node struct {
	*router.Router
	net    *network
	name   string
	config *config.Config
	tickAt frame.Time
	off    bool
}

// load reads ports written as "bus", "bus:profibus" or "link=peer,peer", and rules in TOML.
func load(t testing.TB, name, ports, rules string) *config.Config {
	text := "[gateway]\nname = '" + name + "'\n"
	for port := range strings.FieldsSeq(ports) {
		if link, peers, ok := strings.Cut(port, "="); ok {
			link, relay := strings.CutSuffix(link, "*")
			text += fmt.Sprintf("[port.%s]\ndriver = 'link'\nrelay = %v\npeers = ['%s']\n", link, relay, strings.ReplaceAll(peers, ",", "','"))
		} else {
			bus, kind, _ := strings.Cut(port, ":")
			text += fmt.Sprintf("[port.%s]\ndriver = 'field'\nbus = '%s'\n", bus, cmp.Or(kind, "can"))
		}
	}
	c, err := config.Parse("test.toml", []byte(text+rules), config.Builtin(fake.Drivers()))
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func (n *network) add(name, ports, rules string) *node {
	g := &node{net: n, name: name}
	g.reload(ports, rules)
	n.gateways = append(n.gateways, g)
	n.after(time.Duration(len(n.gateways))*130*ms, g.reportBacklogs)
	return g
}

// bridge adds a gateway that bridges all its ports.
func (n *network) bridge(name, ports, options string) *node {
	var names []string
	for port := range strings.FieldsSeq(ports) {
		names = append(names, port[:strings.IndexAny(port+"=", "=:*")])
	}
	return n.add(name, ports, "[bridge.all]\nports = ['"+strings.Join(names, "','")+"']\n"+options)
}

func (g *node) reload(ports, rules string) {
	old := g.Router
	g.net.seed += 1000
	g.config = load(g.net.t, g.name, ports, rules)
	if g.Router = router.New(g.config, g, g.net.seed); old != nil {
		g.Inherit(old, g.net.now)
	} else {
		for i, port := range g.config.Ports {
			for peer := range port.Setup.Info.Peers {
				g.Peer(i, uint16(peer+1), true, g.net.now)
			}
		}
	}
	g.tick()
}

func (g *node) tick() {
	if next := g.Tick(g.net.now); next != frame.Never && next != g.tickAt {
		g.tickAt = next
		g.net.after(next.Sub(g.net.now), g.tick)
	}
}

func (g *node) reportBacklogs() {
	if g.net.tunnels {
		return
	}
	for i, port := range g.config.Ports {
		g.Backlog(i, uint64(max(g.net.busyTill[port.Name].Sub(g.net.now), 0)/busTime), g.net.now)
	}
	g.net.after(router.BacklogEvery, g.reportBacklogs)
}

func (g *node) setPeer(name string, up bool) {
	ends, _ := g.config.Resolve(name)
	g.Peer(ends[0].Port, ends[0].Peer, up, g.net.now)
	g.tick()
}

func (g *node) receive(name string, f frame.Frame) {
	if ends, err := g.config.Resolve(name); err == nil && !g.off {
		f.Peer = ends[0].Peer
		g.Route(ends[0].Port, &f, g.net.now)
		g.tick()
	}
}

func (g *node) Send(port int, sent *frame.Frame) {
	n, f, p := g.net, sent.Clone(), g.config.Ports[port]
	if !p.Setup.Info.IsLink() {
		n.transmit(p.Name, g, f)
		return
	}
	for _, peer := range n.gateways {
		if peer.name == p.Setup.Info.Peers[f.Peer-1] && (n.lose == nil || !n.lose(p.Name, &f)) {
			n.after(n.delay[p.Name], func() { peer.receive(p.Name+"/"+g.name, f) })
		}
	}
}

func (n *network) transmit(bus string, sender *node, f frame.Frame) {
	start := max(n.busyTill[bus], n.now)
	if f.Expired(start) && !n.tunnels {
		return
	}
	n.busyTill[bus] = start.Add(busTime)
	n.after(n.busyTill[bus].Sub(n.now), func() {
		if sender != nil {
			n.written[bus], n.last = append(n.written[bus], f.String()), n.now
		}
		f.Entered, f.Deadline = 0, 0
		for _, g := range n.gateways {
			if g != sender {
				g.receive(bus, f.Clone())
			}
		}
	})
}

// put has a device send frames on a bus.
func (n *network) put(bus, frames string) {
	for text := range strings.FieldsSeq(frames) {
		n.transmit(bus, nil, parse(n.t, text))
	}
}

func parse(t testing.TB, text string) frame.Frame {
	f, err := frame.Parse(text)
	if err != nil {
		t.Fatal(err)
	}
	return f
}

// play puts frames on a bus, and checks what then appears on each, as "bus: frames".
func (n *network) play(bus, frames string, want ...string) {
	n.t.Helper()
	clear(n.written)
	n.put(bus, frames)
	n.run(50 * ms)
	var got []string
	for bus, frames := range n.written {
		got = append(got, bus+": "+strings.Join(frames, " "))
	}
	if slices.Sort(got); !slices.Equal(got, want) {
		n.t.Errorf("%s on %s gave %q, want %q", frames, bus, got, want)
	}
}

func (g *node) fates(port string) router.Fates {
	return g.Status(g.net.now).Ports[g.config.PortNamed(port)]
}
