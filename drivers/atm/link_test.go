package atm

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/drivers/atm/internal/cell"
	"github.com/fieldgw/fieldgw/formats/keyfile"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/testkit/faultnet"
	"github.com/fieldgw/fieldgw/sdk/medium"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

// simulated is a port over UDP in virtual time, with what it has delivered.
type simulated struct {
	*faultnet.Node
	got []frame.Frame
}

func simulate(t *testing.T, net *faultnet.Net, gateway string, port int, options string) *simulated {
	t.Helper()
	s := &simulated{Node: net.Add(sdktest.Configure(t, Driver(), gateway, overUDP(port, options)))}
	s.OnFrame = func(f *frame.Frame) { s.got = append(s.got, f.Clone()) }
	return s
}

func overUDP(port int, options string) string {
	return fmt.Sprintf("backend = 'udp'\nlisten = '127.0.0.1:%d'\n%s", port, options)
}

func loopback(port uint16) netip.AddrPort {
	return netip.AddrPortFrom(netip.MustParseAddr("127.0.0.1"), port)
}

func newKeyOption(t *testing.T) string {
	path := filepath.Join(t.TempDir(), "link.key")
	if err := keyfile.Create(path); err != nil {
		t.Fatal(err)
	}
	return fmt.Sprintf("key_file = %q\n", path)
}

func peerAt(name string, vci, port int) string {
	return fmt.Sprintf("\npeer.%s = { vpi = 1, vci = %d, address = '127.0.0.1:%d' }", name, vci, port)
}

func linkedPair(t *testing.T, options string) (net *faultnet.Net, a, b *simulated) {
	net, options = faultnet.New(t, 1), newKeyOption(t)+options
	a, b = simulate(t, net, "a", 1, options+peerAt("b", 100, 2)), simulate(t, net, "b", 2, options+peerAt("a", 100, 1))
	net.Faults.Delay = 100 * time.Microsecond
	net.Connect()
	return net, a, b
}

func numbered(n, size int) frame.Frame {
	f := frame.Frame{Bus: frame.FirstVendorBus, Peer: 1, Data: make([]byte, size)}
	binary.BigEndian.PutUint32(f.Data, uint32(n))
	return f
}

func expectNumbered(t *testing.T, got []frame.Frame, count int) {
	t.Helper()
	if len(got) != count {
		t.Fatalf("%d of %d frames arrived", len(got), count)
	}
	for i, f := range got {
		if want := numbered(i, len(f.Data)); !slices.Equal(f.Data, want.Data) {
			t.Fatalf("frame %d is %.60v", i, f)
		}
	}
}

func TestLinkCarriesFramesOfEveryBusAndSize(t *testing.T) {
	for _, options := range []string{"", "aal = 'aal34'", "header = 'nni'\ncells_per_datagram = 27"} {
		net, a, b := linkedPair(t, options)
		want := []string{"123#DEADBEEF", "1ABCDEF0##1AABB", "profibus:id=0x8,state#4224", "worldfip:src=0x100,dst=0x8300#01",
			"bus32768:#" + strings.Repeat("5A", frame.MaxPayload), "000#"}
		for _, text := range want {
			f := sdktest.Frame(t, text)
			f.Peer = 1
			a.Send(f, time.Second)
		}
		net.Run(10 * time.Millisecond)
		if !slices.EqualFunc(b.got, want, func(f frame.Frame, text string) bool { return f.String() == text }) {
			t.Errorf("with %q got %.200v, and dropped %v", options, b.got, a.Status().TxDropped)
		}
	}
}

func TestLinkRepairsWhatBadCellsCost(t *testing.T) {
	for layer, counter := range map[string]string{"aal5": "bad_crc32", "aal34": "bad_crc10"} {
		net, a, b := linkedPair(t, fmt.Sprintf("aal = %q", layer))
		net.Faults = faultnet.Faults{Loss: 0.01, Damage: 0.01, Duplicate: 0.01, Delay: time.Millisecond}
		for i := range 2000 {
			a.Send(numbered(i, 4+i%200), time.Second)
			net.Run(time.Millisecond)
		}
		net.Run(time.Second)
		expectNumbered(t, b.got, 2000)
		if dropped := b.Status().RxDropped; dropped[counter] == 0 || dropped["bad_hec"] == 0 || dropped["unauthenticated"] > 0 {
			t.Errorf("%s dropped %v", layer, dropped)
		}
	}
}

func TestForeignCellsDoNotSpoilAMessage(t *testing.T) {
	net, a, b := linkedPair(t, "repair = false")
	ours := cell.Circuit{VPI: 1, VCI: 100}
	inject := func(from uint16, h cell.Header, size int) {
		net.Inject(faultnet.Datagram{From: loopback(from), To: loopback(2), Data: append(h.Append(nil), make([]byte, size)...)})
	}
	net.Faults.Delay = 0
	net.Tap = func(d faultnet.Datagram) *faultnet.Faults {
		if d.To == loopback(2) {
			inject(1, cell.Header{Circuit: ours, PT: 5}, 48)
			inject(1, cell.Header{Circuit: ours, PT: 6}, 48)
			inject(1, cell.Header{Circuit: cell.Circuit{VPI: 1, VCI: 4}}, 48)
			inject(1, cell.Header{CLP: true}, 48)
			inject(1, cell.Header{Circuit: cell.Circuit{VPI: 1, VCI: 101}}, 48)
			inject(1, cell.Header{Circuit: ours}, 47)
			inject(9, cell.Header{Circuit: ours}, 48)
		}
		return nil
	}
	before := a.Written
	a.Send(numbered(0, 200), time.Second)
	net.Run(0)
	expectNumbered(t, b.got, 1)
	s, n := b.Status(), uint64(a.Written-before)
	got := []uint64{s.Counters["oam_cells"] / 2, s.Counters["management_cells"], s.Counters["idle_cells"],
		s.RxDropped["unknown_circuit"], s.RxDropped["not_cells"], s.RxDropped["wrong_sender"], s.RxDropped.Total() / 3}
	if n < 5 || slices.Min(got) != n || slices.Max(got) != n {
		t.Errorf("after %d cells: %v, %v", n, s.Counters, s.RxDropped)
	}
}

func TestACellRateIsKeptAndUsed(t *testing.T) {
	net, a, b := linkedPair(t, "cell_rate = 1000")
	var times []time.Duration
	net.Tap = func(d faultnet.Datagram) *faultnet.Faults {
		if d.From == loopback(1) {
			times = append(times, net.Elapsed())
		}
		return nil
	}
	for i := range 400 {
		a.Send(numbered(i, 100), 5*time.Second)
	}
	net.Run(2 * time.Second)
	expectNumbered(t, b.got, 400)
	for i := 1; i < 800; i++ {
		if gap := times[i] - times[i-1]; gap != time.Millisecond {
			t.Fatalf("cell %d left %v after the one before", i, gap)
		}
	}
	if resent := a.Status().Peers[0].Counters["resent"]; resent > 0 {
		t.Errorf("%d frames were sent again, though none was lost", resent)
	}
}

func TestLinkWaitsForABusyLineAndExplainsABrokenOne(t *testing.T) {
	net, a, b := linkedPair(t, "")
	a.Busy = true
	for i := range 50 {
		a.Send(numbered(i, 100), time.Second)
	}
	net.Run(50 * time.Millisecond)
	a.Busy = false
	net.Run(300 * time.Millisecond)
	expectNumbered(t, b.got, 50)

	a.WriteError = syscall.ENETUNREACH
	net.Run(3 * time.Second)
	if s := a.Status(); s.Peers[0].Up || s.Peers[0].Reason != "network is unreachable" || s.Counters["send_errors"] == 0 {
		t.Errorf("status %+v", s)
	}
	a.WriteError = nil
	net.Connect()
}

func TestAHubServesEachPeerOnItsOwnCircuit(t *testing.T) {
	net, key := faultnet.New(t, 1), newKeyOption(t)
	options := key + "relay = true\npeer.slow = { vpi = 1, vci = 102, address = '127.0.0.1:3', cell_rate = 100, aal = 'aal34' }" + peerAt("fast", 101, 2)
	hub := simulate(t, net, "hub", 1, options)
	fast, slow := simulate(t, net, "fast", 2, key+peerAt("hub", 101, 1)), simulate(t, net, "slow", 3, key+"aal = 'aal34'"+peerAt("hub", 102, 1))
	if !sdktest.Configure(t, Driver(), "hub", overUDP(1, options)).Info.Relay {
		t.Error("the core is not told that it may relay")
	}
	net.Connect()
	for i := range 100 {
		f := numbered(i, 20)
		hub.Send(f, time.Minute)
		f.Peer = 2
		hub.Send(f, time.Minute)
	}
	slow.Send(numbered(0, 4), time.Second)
	net.Run(time.Millisecond)
	if expectNumbered(t, fast.got, 100); len(hub.got) != 1 || hub.got[0].Peer != 2 || len(slow.got) > 0 {
		t.Errorf("the hub got %v, and the slow peer %d frames", hub.got, len(slow.got))
	}
	net.Run(5 * time.Second)
	expectNumbered(t, slow.got, 100)
}

func TestOnlyAChangeOfCircuitsRestartsALink(t *testing.T) {
	net := faultnet.New(t, 1)
	a := simulate(t, net, "a", 1, "insecure = true"+peerAt("b", 100, 2))
	net.Run(0)
	reload := func(options string) bool { return a.Reload(sdktest.Configure(t, Driver(), "a", overUDP(1, options))) }
	if !reload("insecure = true\nheartbeat = '50ms'"+peerAt("b", 100, 2)) || reload("insecure = true"+peerAt("b", 101, 2)) {
		t.Error("new timers must be taken, and a new circuit refused")
	}
}

func TestACBRCircuitKeepsItsGuarantee(t *testing.T) {
	for _, options := range []string{"cell_rate = 2000", "cell_rate = 2000\naal = 'aal34'"} {
		plan := sdktest.Configure(t, Driver(), "a", overUDP(1, newKeyOption(t)+options+peerAt("b", 100, 2))).Plan.(medium.Scheduled)
		net, a, b := linkedPair(t, options)
		net.Faults.Delay = 0
		var bounds []time.Duration
		var busyUntil time.Duration
		b.OnFrame = func(f *frame.Frame) {
			if late := net.Elapsed() - bounds[len(b.got)]; late > 0 {
				t.Fatalf("with %q, frame %d was %v late", options, len(b.got), late)
			}
			b.got = append(b.got, f.Clone())
		}
		random := rand.New(rand.NewPCG(1, 1))
		for i := range 1000 {
			f := numbered(i, 4+random.IntN([]int{8, 8, 200, frame.MaxPayload - 4}[i%4]))
			s := plan.Service(&f)
			busyUntil = max(busyUntil, net.Elapsed()) + time.Duration(s.Cost)*s.Period
			bounds = append(bounds, busyUntil-s.Period+s.Delay)
			a.Send(f, time.Second)
			b.Send(numbered(i, 8), time.Second) // to be acknowledged
			net.Run(time.Duration(random.IntN(2*s.Cost+2)) * s.Period)
		}
		net.Run(time.Second)
		expectNumbered(t, b.got, 1000)
	}
}
