package campaign

import (
	"encoding/binary"
	"flag"
	"fmt"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/drivers/wlan"
	"github.com/fieldgw/fieldgw/formats/keyfile"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/testkit/faultnet"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

var (
	long = flag.Bool("long", false, "run the campaign at full size, and hold real processes to the bounds on time")
	seed = flag.Uint64("seed", 1, "the seed of the network's faults")
)

const (
	ms     = time.Millisecond
	maxAge = 200 * ms
)

// badRadio is the network on which no frame may be lost.
var badRadio = faultnet.Faults{Loss: 0.1, Delay: 5 * ms}

func sized[T any](quick, full T) T {
	if *long {
		return full
	}
	return quick
}

// mesh is wlan ports on a virtual clock, each with all others as its peers.
type mesh struct {
	*faultnet.Net
	t     *testing.T
	nodes []*faultnet.Node
	flows map[[2]int]*flow
}

func newMesh(t *testing.T, seed uint64, size int) *mesh {
	key := filepath.Join(t.TempDir(), "link.key")
	if err := keyfile.Create(key); err != nil {
		t.Fatal(err)
	}
	m := &mesh{Net: faultnet.New(t, seed), t: t, flows: map[[2]int]*flow{}}
	m.Faults.Delay = 5 * ms
	for i := range size {
		options := fmt.Sprintf("key_file = %q\nlisten = '127.0.0.1:%d'\n", key, 1000+i)
		for j := range size {
			if j != i {
				options += fmt.Sprintf("peer.g%02d.address = '127.0.0.1:%d'\n", j, 1000+j)
				m.flows[[2]int{i, j}] = &flow{}
			}
		}
		node := m.Add(sdktest.Configure(t, wlan.Driver(), fmt.Sprintf("g%02d", i), options))
		node.OnFrame = func(f *frame.Frame) {
			from, to := int(f.ID>>8), int(f.ID&0xFF)
			if to != i || f.Peer != peerNumber(i, from) {
				t.Fatalf("gateway %d got %v from its peer %d", i, f, f.Peer)
			}
			m.flows[[2]int{from, to}].arrive(f, frame.Time(m.Elapsed()))
		}
		m.nodes = append(m.nodes, node)
	}
	m.Connect()
	return m
}

func peerNumber(self, other int) uint16 {
	if other < self {
		other++
	}
	return uint16(other)
}

func numbered(id uint32, number int) frame.Frame {
	return frame.Frame{Bus: frame.CAN, Flags: frame.Extended, ID: id, Data: binary.BigEndian.AppendUint64(nil, uint64(number))}
}

func (m *mesh) send(from, to int) {
	flow := m.flows[[2]int{from, to}]
	f := numbered(uint32(from<<8|to), len(flow.sentAt))
	f.Peer, flow.sentAt = peerNumber(from, to), append(flow.sentAt, frame.Time(m.Elapsed()))
	m.nodes[from].Send(f, maxAge)
}

// stream sends from the first port to the second.
func (m *mesh) stream(count int, pause time.Duration) {
	for range count {
		m.send(0, 1)
		m.Run(pause)
	}
}

// result lets the stream come to rest, and checks what holds in every run.
func (m *mesh) result() outcome {
	m.t.Helper()
	m.Run(2 * time.Second)
	o, sender, receiver := m.flows[[2]int{0, 1}].outcome(m.t), m.nodes[0].Status(), m.nodes[1].Status()
	lost, stale := receiver.RxDropped["lost"], receiver.RxDropped["stale"]
	m.t.Logf("%v; dropped %v, lost %d, stale %d; resent %d", o, sender.TxDropped, lost, stale, sender.Peers[0].Counters["resent"])
	if o.missing() != int(sender.TxDropped.Total()+lost+stale) || o.oldest > maxAge {
		m.t.Error("the counters do not add up, or a frame came late")
	}
	return o
}

func TestVirtualBadRadioLosesNothing(t *testing.T) {
	for _, c := range []struct {
		name   string
		frames int
		pause  time.Duration
	}{{"steady", 100_000, ms}, {"dense", sized(10_000, 100_000), ms / 20}, {"sparse", sized(2000, 100_000), 100 * ms}} {
		t.Run(c.name, func(t *testing.T) {
			for run := range sized[uint64](1, 10) {
				m := newMesh(t, *seed+run, 2)
				m.Faults = badRadio
				if m.stream(c.frames, c.pause); m.result().missing() > 0 {
					t.Errorf("frames were lost with seed %d", *seed+run)
				}
			}
		})
	}
}

func TestVirtualOutage(t *testing.T) {
	for name, outage := range map[string]func(left time.Duration) faultnet.Faults{
		"lost":    func(time.Duration) faultnet.Faults { return faultnet.Cut },
		"held up": func(left time.Duration) faultnet.Faults { return faultnet.Faults{Delay: left + 5*ms} },
	} {
		t.Run(name, func(t *testing.T) {
			m := newMesh(t, *seed, 2)
			m.stream(1000, ms)
			for left := 5 * time.Second; left > 0; left -= ms {
				m.Faults = outage(left)
				m.stream(1, ms)
			}
			back := frame.Time(m.Elapsed())
			m.Faults = faultnet.Faults{Delay: 5 * ms}
			m.stream(2000, ms)
			m.result()
			resumed := m.flows[[2]int{0, 1}].resumed(back)
			if t.Logf("traffic resumed after %v", resumed); resumed > time.Second {
				t.Error("that is more than a second")
			}
		})
	}
}

func TestVirtualOverloadedPath(t *testing.T) {
	m := newMesh(t, *seed, 2)
	const seconds, perSecond, datagram = 3, 10_000, 110
	m.Faults = faultnet.Faults{Delay: 5 * ms, Rate: perSecond * datagram / 10, Buffer: 20 * ms}
	offered := 0
	m.Tap = func(d faultnet.Datagram) *faultnet.Faults {
		if d.From == m.nodes[0].Addr {
			offered += len(d.Data)
		}
		return nil
	}
	m.stream(seconds*perSecond, time.Second/perSecond)
	o, growth := m.result(), float64(offered)/(seconds*perSecond*datagram)
	if t.Logf("repair made the load %.2f times as large", growth); growth > 2 || o.delivered < o.sent/20 {
		t.Error("repair feeds the overload")
	}
}

func TestVirtual32Gateways(t *testing.T) {
	const size, rounds, dead = 32, 5, 7
	m := newMesh(t, *seed, size)
	round := func() {
		for i := range size * size {
			if from, to := i/size, i%size; from != to && !m.nodes[from].Frozen {
				m.send(from, to)
			}
		}
		m.Run(10 * ms)
	}
	m.Faults = badRadio
	for range rounds {
		round()
	}
	m.Faults.Loss = 0
	m.Run(maxAge)
	m.nodes[dead].Frozen = true
	round()
	for ends, flow := range m.flows {
		o, want := flow.outcome(t), rounds+1
		if slices.Contains(ends[:], dead) {
			want = rounds
		} else if age := flow.arrivals[len(flow.arrivals)-1].at.Sub(flow.sentAt[rounds]); age != 5*ms {
			t.Errorf("%v: with a dead peer on the link, a frame took %v", ends, age)
		}
		if o.delivered != want {
			t.Errorf("%v: %v", ends, o)
		}
	}
}
