package faultnet

import (
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

// Datagram is one packet under way.
type Datagram struct {
	From, To netip.AddrPort
	Data     []byte
	DSCP     uint8
}

// Net joins ports of the UDP kind on a virtual clock. A seed fixes the whole run.
type Net struct {
	// Faults apply to every datagram for which Tap, if set, returns nil.
	Faults Faults
	// Tap sees each datagram as it is sent, and may return other faults for it.
	Tap func(d Datagram) *Faults

	t        testing.TB
	random   *rand.Rand
	now      time.Duration
	nodes    []*Node
	underway timeline[Datagram]
}

// New returns an empty network.
func New(t testing.TB, seed uint64) *Net {
	return &Net{t: t, random: rand.New(rand.NewPCG(seed, 0))}
}

// Node is one port. Its exported fields may be changed between runs.
type Node struct {
	*sdk.Runner
	// Addr starts as the port's listening address; changing it plays a NAT.
	Addr netip.AddrPort
	// Epoch is what the node's clock read at the start. No two nodes agree.
	Epoch frame.Time
	// Frozen keeps the port from being polled, while its datagrams pile up.
	Frozen bool
	// Busy makes the medium take nothing, and WriteError makes it fail.
	Busy       bool
	WriteError error
	// OnFrame takes what the port delivers.
	OnFrame func(f *frame.Frame)
	// OnPeer and OnPeerPorts take what the port says of its peers.
	OnPeer      func(peer uint16, up bool)
	OnPeerPorts func(peer uint16, report []byte)
	// Polls and Written count wake-ups and datagrams.
	Polls, Written int

	net   *Net
	path  path
	inbox []medium.Packet
	wake  frame.Time
}

// Add starts a port whose Plan is a medium.Plan.
func (n *Net) Add(setup *sdk.Setup) *Node {
	node := &Node{net: n, path: path{random: n.random}, Epoch: frame.Time(time.Second) + frame.Time(n.random.Int64N(int64(1000*time.Hour)))}
	node.Addr, _ = netip.ParseAddrPort(setup.Plan.(medium.Plan).Medium().Name)
	node.Restart(setup)
	n.nodes = append(n.nodes, node)
	return node
}

// Restart replaces the port without a word to anyone, as after SIGKILL.
func (node *Node) Restart(setup *sdk.Setup) {
	node.inbox, node.wake = nil, 0
	node.Runner = sdk.NewRunner(node.attach(setup), sdk.Env{Now: node.Now, Deliver: func(f *frame.Frame) bool {
		if node.OnFrame != nil {
			node.OnFrame(f)
		}
		return true
	}, PeerChanged: func(peer uint16, up bool) {
		if node.OnPeer != nil {
			node.OnPeer(peer, up)
		}
	}, PeerPorts: func(peer uint16, report []byte) {
		if node.OnPeerPorts != nil {
			node.OnPeerPorts(peer, report)
		}
	}})
}

// SetOwnPorts gives the port its core's report.
func (node *Node) SetOwnPorts(report []byte) {
	node.wake = 0
	node.Runner.SetOwnPorts(report)
}

// Reload offers the port a changed configuration.
func (node *Node) Reload(setup *sdk.Setup) bool {
	node.wake = 0
	return node.Update(setup)
}

func (node *Node) attach(setup *sdk.Setup) *sdk.Setup {
	attached, plan := *setup, attachedPlan{setup.Plan.(medium.Plan), node}
	if attached.Plan = plan; setup.Info.IsLink() {
		if classifier, ok := setup.Plan.(sdk.Classifier); ok {
			attached.Plan = struct {
				attachedPlan
				sdk.Classifier
			}{plan, classifier}
		}
	}
	return &attached
}

type attachedPlan struct {
	medium.Plan
	node *Node
}

func (p attachedPlan) Open(host *sdk.Host) (sdk.Port, error) { return p.OpenOn(host, (*conn)(p.node)) }

// Now reads the node's own clock.
func (node *Node) Now() frame.Time { return node.Epoch.Add(node.net.now) }

// Send queues a frame that enters now.
func (node *Node) Send(f frame.Frame, maxAge time.Duration) {
	f.Entered, f.Deadline, node.wake = node.Now(), node.Now().Add(maxAge), 0
	node.Enqueue(&f, node.Now())
}

// Elapsed returns the true time since the start.
func (n *Net) Elapsed() time.Duration { return n.now }

// Inject makes a datagram arrive at once.
func (n *Net) Inject(d Datagram) { n.underway.add(n.now, d) }

// Run lets time pass.
func (n *Net) Run(d time.Duration) {
	n.t.Helper()
	const restless = 100_000
	end := n.now + d
	for rounds := 0; rounds < restless; rounds++ {
		next := n.step()
		if next > end {
			n.now = end
			return
		} else if next > n.now {
			n.now, rounds = next, 0
		}
	}
	n.t.Fatalf("a port spins at %v", n.now)
}

// Until runs until the condition holds, and returns how long that took, to a millisecond.
func (n *Net) Until(what string, condition func() bool) time.Duration {
	n.t.Helper()
	start := n.now
	for n.Run(0); !condition(); n.Run(time.Millisecond) {
		if n.now-start > time.Minute {
			n.t.Fatalf("gave up waiting for %s", what)
		}
	}
	return n.now - start
}

// Connect runs until every node's peers are up.
func (n *Net) Connect() time.Duration {
	n.t.Helper()
	return n.Until("all peers", func() bool {
		for _, node := range n.nodes {
			for _, peer := range node.Status().Peers {
				if !peer.Up {
					return false
				}
			}
		}
		return true
	})
}

// step does all that is due, and returns the time of the next event.
func (n *Net) step() time.Duration {
	for d, ok := n.underway.take(n.now); ok; d, ok = n.underway.take(n.now) {
		for _, node := range n.nodes {
			if node.Addr == d.To {
				node.inbox, node.wake = append(node.inbox, medium.Packet{Data: d.Data, Addr: d.From, At: node.Now()}), 0
			}
		}
	}
	next := time.Duration(frame.Never)
	for _, node := range n.nodes {
		if node.Frozen {
			continue
		}
		if node.wake <= node.Now() {
			node.Polls++
			if node.wake = node.Poll(node.Now()); len(node.inbox) > 0 && node.wake > node.Now() && node.Status().State != sdk.Down {
				node.wake = node.Now()
			}
		}
		next = min(next, node.wake.Sub(node.Epoch))
	}
	if len(n.underway) > 0 {
		next = min(next, n.underway[0].at)
	}
	return next
}

type conn Node

func (c *conn) Read(packets []medium.Packet) (int, error) {
	n := copy(packets, c.inbox)
	c.inbox = c.inbox[n:]
	return n, nil
}

func (c *conn) Write(packets []medium.Packet) (int, error) {
	if c.Busy || c.WriteError != nil {
		return 0, c.WriteError
	}
	n := c.net
	for _, packet := range packets {
		c.Written++
		faults := n.Faults
		if n.Tap != nil {
			if other := n.Tap(Datagram{c.Addr, packet.Addr, append([]byte{}, packet.Data...), packet.DSCP}); other != nil {
				faults = *other
			}
		}
		c.path.carry(faults, n.now, packet.Data, func(data []byte, at time.Duration) {
			n.underway.add(at, Datagram{c.Addr, packet.Addr, data, packet.DSCP})
		})
	}
	return len(packets), nil
}

func (*conn) Close() error { return nil }
