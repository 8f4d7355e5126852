package d3rip

import (
	"encoding/binary"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/formats/keyfile"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

const transit = 50 * time.Microsecond

// segment is a switch on a virtual clock, with production ports on it.
type segment struct {
	t        testing.TB
	now      frame.Time
	names    []string
	key      string
	gateways []*gateway
	// copies says how often a frame reaches a gateway; nil means once.
	copies func(wire []byte, to *gateway) int
}

type gateway struct {
	*sdktest.Simulated
	segment *segment
	name    string
	plan    *plan
	port    *port
	next    frame.Time
	asleep  bool
	coming  []medium.Packet
	written int

	clockError time.Duration
	clockDoubt string

	offered   uint32
	delivered []arrival
	react     func(f *frame.Frame)
}

type arrival struct {
	frame.Frame
	at frame.Time
}

func (a arrival) serial() uint32 { return binary.BigEndian.Uint32(a.Data) }

// delay is from the offer, whose time the payload holds in microseconds.
func (a arrival) delay() time.Duration {
	return time.Duration(a.at) - time.Duration(binary.BigEndian.Uint32(a.Data[4:]))*time.Microsecond
}

func newSegment(t testing.TB, names, options string) *segment {
	s := &segment{t: t, now: frame.Time(time.Second), names: strings.Fields(names), key: filepath.Join(t.TempDir(), "key")}
	if err := keyfile.Create(s.key); err != nil {
		t.Fatal(err)
	}
	for _, name := range s.names {
		g := &gateway{segment: s, name: name}
		g.start(options)
		s.gateways = append(s.gateways, g)
	}
	return s
}

func peerTables(self string, names []string) (tables string) {
	for _, name := range names {
		if name != self {
			tables += "\n[peer." + name + "]"
		}
	}
	return tables
}

func (g *gateway) setup(options string) *sdk.Setup {
	s := g.segment
	return sdktest.Configure(s.t, Driver(), g.name,
		fmt.Sprintf("interface = 'unused'\nclock = 'system'\nkey_file = %q\n%s%s", s.key, options, peerTables(g.name, s.names)))
}

type planOnSegment struct {
	*plan
	gateway *gateway
}

func (p planOnSegment) Open(host *sdk.Host) (sdk.Port, error) {
	p.gateway.port = newPort(p.plan, host, wire{p.gateway}, wire{p.gateway})
	return p.gateway.port, nil
}

func (g *gateway) start(options string) {
	setup := g.setup(options)
	g.plan, g.next, g.coming, g.asleep = setup.Plan.(*plan), g.segment.now, nil, false
	setup.Plan = planOnSegment{g.plan, g}
	g.Simulated = sdktest.Simulate(g.segment.t, setup, nil, &g.segment.now)
	g.OnDeliver = func(f *frame.Frame) {
		if g.react != nil {
			g.react(f)
		} else {
			g.delivered = append(g.delivered, arrival{f.Clone(), g.segment.now})
		}
	}
}

// wire is a gateway's Conn and its clock.
type wire struct{ *gateway }

func (w wire) read(frame.Time) (time.Duration, string) { return w.clockError, w.clockDoubt }
func (wire) report(*sdk.Status)                        {}
func (wire) close()                                    {}
func (wire) Close() error                              { return nil }

func (w wire) Read(packets []medium.Packet) (n int, _ error) {
	for ; n < len(packets) && n < len(w.coming) && w.coming[n].At <= w.segment.now; n++ {
		packets[n] = w.coming[n]
	}
	w.coming = slices.Delete(w.coming, 0, n)
	return n, nil
}

func (w wire) Write(packets []medium.Packet) (int, error) {
	s, data := w.segment, slices.Clone(packets[0].Data)
	if w.written++; len(data) < 60 || len(data)+4 > w.plan.frameMax {
		s.t.Fatalf("%s sent a frame of %d bytes", w.name, len(data))
	}
	for _, to := range s.gateways {
		copies := 1
		if to == w.gateway {
			continue
		} else if s.copies != nil {
			copies = s.copies(data, to)
		}
		for range copies {
			to.coming = append(to.coming, medium.Packet{Data: data, At: s.now.Add(transit)})
		}
	}
	return 1, nil
}

func (g *gateway) due() frame.Time {
	switch {
	case g.asleep:
		return frame.Never
	case len(g.coming) > 0:
		return min(g.next, g.coming[0].At)
	}
	return g.next
}

func (s *segment) run(d time.Duration) {
	for end := s.now.Add(d); ; {
		g := slices.MinFunc(s.gateways, func(a, b *gateway) int { return int(max(-1, min(1, a.due()-b.due()))) })
		if g.due() >= end {
			s.now = end
			return
		}
		s.now = max(s.now, g.due())
		g.next = g.Poll(s.now)
	}
}

func (s *segment) settled() *segment {
	s.t.Helper()
	s.run(2500 * time.Millisecond)
	s.requireAllUp()
	return s
}

func (s *segment) requireAllUp() {
	s.t.Helper()
	for _, g := range s.gateways {
		status := g.Status()
		overloaded := strings.Contains(status.Reason, "is full") // as many tests are on purpose
		if status.State != sdk.Up && !overloaded || slices.ContainsFunc(status.Peers, func(p sdk.PeerStatus) bool { return !p.Up }) {
			s.t.Fatalf("%s: %+v", g.name, status)
		}
	}
}

func (s *segment) total(counter string) (n uint64) {
	for _, g := range s.gateways {
		n += g.Status().Counters[counter]
	}
	return n
}

// offer queues a numbered frame: CAN if it has 8 bytes, and otherwise a vendor's.
func (g *gateway) offer(peer uint16, id uint32, size int, life time.Duration) {
	now := g.segment.now
	f := frame.Frame{Bus: frame.CAN, ID: id, Peer: peer, Entered: now, Deadline: now.Add(life), Data: make([]byte, size)}
	if size != 8 {
		f.Bus = frame.FirstVendorBus
	}
	g.offered++
	binary.BigEndian.PutUint32(f.Data, g.offered)
	binary.BigEndian.PutUint32(f.Data[4:], uint32(time.Duration(now)/time.Microsecond))
	for i := 8; i < size; i++ {
		f.Data[i] = byte(i) + byte(g.offered)
	}
	g.Enqueue(&f, now)
}

// audit checks that each sender's frames of each identifier came whole, fresh, in order
// and once, and returns how many there were of each bus.
func (s *segment) audit() map[frame.Bus]int {
	s.t.Helper()
	counts := map[frame.Bus]int{}
	for _, g := range s.gateways {
		last := map[[2]uint32]uint32{}
		for _, a := range g.delivered {
			flow := [2]uint32{uint32(a.Peer), a.ID}
			if a.serial() <= last[flow] || a.Expired(a.at) {
				s.t.Fatalf("%s: frame %d of %v came after %d, %v before its deadline", g.name, a.serial(), flow, last[flow], a.Deadline.Sub(a.at))
			}
			for i := 8; i < len(a.Data); i++ {
				if a.Data[i] != byte(i)+byte(a.serial()) {
					s.t.Fatalf("%s: frame %d is damaged at byte %d", g.name, a.serial(), i)
				}
			}
			last[flow] = a.serial()
			counts[a.Bus]++
		}
	}
	return counts
}
