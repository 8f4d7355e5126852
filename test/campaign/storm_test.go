package campaign

import (
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

const segmentRate = 4000 // frames a second

// tunnelled is a CAN segment behind cannelloni tunnels. Its queue is out of the gateways' sight,
// and knows no deadline.
type tunnelled struct {
	conn    *net.UDPConn
	waiting chan tunnelledFrame
	// latest is the number of the newest frame that it has carried, and repeats counts the others.
	latest, repeats atomic.Int64
}

type tunnelledFrame struct {
	from   netip.AddrPort
	number uint32
}

// A datagram is version, operation, sequence and count(2), and each frame here is identifier(4), length and number(4).
const tunnelHeader, tunnelledSize = 5, 9

func newTunnelled(t *testing.T, ends ...netip.AddrPort) *tunnelled {
	conn, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	s := &tunnelled{conn: conn, waiting: make(chan tunnelledFrame, segmentRate)}
	var running sync.WaitGroup
	t.Cleanup(func() { _ = conn.Close(); running.Wait() })
	running.Go(func() {
		for datagram := make([]byte, 2048); ; {
			n, from, err := conn.ReadFromUDPAddrPort(datagram)
			if err != nil {
				return
			}
			for f := range slices.Chunk(datagram[tunnelHeader:n], tunnelledSize) {
				s.offer(tunnelledFrame{from, binary.BigEndian.Uint32(f[5:])})
			}
		}
	})
	running.Go(func() { pace(segmentRate, func() bool { s.carry(ends); return t.Context().Err() == nil }) })
	return s
}

func (s *tunnelled) offer(f tunnelledFrame) {
	select {
	case s.waiting <- f:
	default:
	}
}

func (s *tunnelled) carry(ends []netip.AddrPort) {
	if len(s.waiting) == 0 {
		return
	}
	f := <-s.waiting
	if int64(f.number) > s.latest.Load() {
		s.latest.Store(int64(f.number))
	} else {
		s.repeats.Add(1)
	}
	for _, end := range ends {
		if end != f.from {
			_, _ = s.conn.WriteToUDPAddrPort(binary.BigEndian.AppendUint32([]byte{2, 0, 0, 0, 1, 0, 0, 1, 0x23, 4}, f.number), end) // a failure is a loss
		}
	}
}

// A busy machine may not reach the default storm_rate, so a quick run sets a lower one.
func TestStormBehindTunnels(t *testing.T) {
	for _, rate := range sized([]int{500}, []int{1000, 2000}) {
		t.Run(fmt.Sprint(rate), func(t *testing.T) {
			p := newPlant(t)
			end := func(n int) netip.AddrPort { return netip.MustParseAddrPort(p.Address(fmt.Sprint("127.0.0.1:", n))) }
			a, b := newTunnelled(t, end(1), end(3)), newTunnelled(t, end(2), end(4))
			p.Replace("SEGMENT_A", a.conn.LocalAddr().String())
			p.Replace("SEGMENT_B", b.conn.LocalAddr().String())
			text := `gateway = { name = "g%d", freeze_timeout = "60s" }
port.a = { driver = "cannelloni", listen = "127.0.0.1:%[1]d", remote = "SEGMENT_A" }
port.b = { driver = "cannelloni", listen = "127.0.0.1:%d", remote = "SEGMENT_B" }
bridge.plant.ports = ["a", "b"]` + sized("\nbridge.plant.storm_rate = 500", "")
			gateways := []*planttest.Gateway{p.Run("g1", fmt.Sprintf(text, 1, 2)), p.Run("g3", fmt.Sprintf(text, 3, 4))}
			for range segmentRate / 2 { // a backlog, so that no probe can end it
				a.offer(tunnelledFrame{})
			}
			began, number := frame.Now(), uint32(0)
			go pace(rate, func() bool { number++; a.offer(tunnelledFrame{number: number}); return t.Context().Err() == nil })
			sdktest.Eventually(t, "a report", func() bool {
				return slices.ContainsFunc(gateways, func(g *planttest.Gateway) bool {
					return strings.Contains(fmt.Sprint(g.Now().Problems), "loop at bridge")
				})
			})
			wantWithin(t, "the storm was reported", frame.Now().Sub(began), 2*time.Second)
			sdktest.Eventually(t, "a second in which frames cross, and none twice", func() bool {
				latest, repeats := b.latest.Load(), a.repeats.Load()+b.repeats.Load()
				time.Sleep(time.Second)
				return b.latest.Load() > latest+int64(rate)/2 && a.repeats.Load()+b.repeats.Load() == repeats
			})
			wantWithin(t, "it had ended", frame.Now().Sub(began)-time.Second, 10*time.Second)
		})
	}
}
