package wlan

import (
	"fmt"
	"net"
	"net/netip"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/formats/keyfile"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/testkit/faultnet"
	"github.com/fieldgw/fieldgw/internal/testkit/need"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

const (
	ms        = time.Millisecond
	clearText = "insecure = true\n"
)

func keyed(t testing.TB) string {
	path := filepath.Join(t.TempDir(), "link.key")
	if err := keyfile.Create(path); err != nil {
		t.Fatal(err)
	}
	return fmt.Sprintf("key_file = %q\n", path)
}

// ends is a hall that listens and a crane that calls it, on a virtual network.
type ends struct {
	*faultnet.Net
	hall, crane *faultnet.Node
	hallSetup   func() *sdk.Setup
	got         []frame.Frame       // by the hall
	aired       []faultnet.Datagram // by the crane
}

func newEnds(t testing.TB, options string) *ends {
	e := &ends{Net: faultnet.New(t, 1)}
	e.Faults.Delay = ms
	e.hallSetup = func() *sdk.Setup {
		return sdktest.Configure(t, Driver(), "hall", options+"listen = '127.0.0.1:5247'\n[peer.crane]")
	}
	e.hall = e.Add(e.hallSetup())
	e.crane = e.Add(sdktest.Configure(t, Driver(), "crane", options+"listen = '127.0.0.2:5247'\npeer.hall.address = '127.0.0.1:5247'"))
	e.hall.OnFrame = func(f *frame.Frame) { e.got = append(e.got, f.Clone()) }
	e.Tap = func(d faultnet.Datagram) *faultnet.Faults {
		if d.From == e.crane.Addr {
			e.aired = append(e.aired, d)
		}
		return nil
	}
	e.Connect()
	return e
}

func (e *ends) send(t testing.TB, texts ...string) {
	for _, text := range texts {
		f := sdktest.Frame(t, text)
		f.Peer = 1
		e.crane.Send(f, time.Second)
	}
	e.Run(2 * ms)
}

func TestCarriesEveryField(t *testing.T) {
	for _, options := range []string{keyed(t), clearText, clearText + "framing = 'tzsp'\n", clearText + "mtu = 9000\n", keyed(t) + "mtu = 320\n"} {
		e := newEnds(t, options)
		origin := frame.Origin{Gateway: 0xA1A2A3A4, Stream: 7, Seq: 1<<32 - 1}
		frames := []frame.Frame{
			{Bus: frame.CAN, ID: 0x123, Data: []byte{1, 2, 3}, Origin: origin},
			{Bus: frame.CAN, ID: 0x7FF, Aux: 15, Data: make([]byte, 8), Hops: 3},
			{Bus: frame.PROFIBUS, Flags: frame.HasSrc | frame.HasDst | frame.Confirmed, Src: 2, Dst: 126, Data: []byte("telegram")},
			{Bus: frame.CAN, Flags: frame.Extended | frame.Remote, ID: frame.MaxExtendedID, Data: make([]byte, 5)},
			{Bus: frame.CAN, Flags: frame.FD | frame.BRS | frame.ESI, ID: 1, Data: []byte(strings.Repeat("fd", 32)), Priority: 7},
			{Bus: frame.WorldFIP, Flags: frame.State | frame.Invalid, ID: 0xFFFF, Order: frame.Newest},
			{
				Bus: 0xFFFF, Flags: 1<<32 - 1, ID: 1<<32 - 1, Src: 1<<32 - 1, Dst: 1<<32 - 1, Aux: 1<<32 - 1, Hops: 255, Origin: origin,
				Data: make([]byte, e.hallSetup().Info.MaxPayload),
			},
		}
		for i := range frames {
			frames[i].Peer = 1
			e.crane.Send(frames[i], time.Second)
		}
		slices.SortStableFunc(frames, func(a, b frame.Frame) int { return int(b.Priority) - int(a.Priority) })
		if e.Run(ms); len(e.got) != len(frames) {
			t.Fatalf("%s: %d of %d frames arrived: %+v", options, len(e.got), len(frames), e.hall.Status())
		}
		for i, f := range e.got {
			// One trip really, and one more for the clocks.
			if age := e.hall.Now().Sub(f.Entered); f.Deadline.Sub(f.Entered) != time.Second || age < 2*ms || age > 2*ms+ms/10 {
				t.Errorf("%s: frame %d is %v old, of %v", options, i, age, f.Deadline.Sub(f.Entered))
			}
			if f.Entered, f.Deadline = 0, 0; !reflect.DeepEqual(f, frames[i]) {
				t.Errorf("%s: got %#v, want %#v", options, f, frames[i])
			}
		}
	}
}

func TestDatagramsFillTheMTU(t *testing.T) {
	for _, security := range []string{clearText, keyed(t)} {
		for _, mtu := range []int{320, 577, 1500, 9000} {
			e, longest := newEnds(t, fmt.Sprintf("%smtu = %d\n", security, mtu)), 0
			for i := range 2000 {
				e.crane.Send(frame.Frame{Bus: frame.CAN, ID: uint32(i), Peer: 1, Data: make([]byte, i%9)}, time.Second)
			}
			e.Run(time.Second)
			for _, d := range e.aired {
				longest = max(longest, udpOverIPv4+len(d.Data))
			}
			if len(e.got) != 2000 || longest > mtu || longest < mtu-32 {
				t.Errorf("mtu %d: %d frames in packets of up to %d bytes", mtu, len(e.got), longest)
			}
		}
	}
}

func TestSendIntervalGathersFrames(t *testing.T) {
	e := newEnds(t, keyed(t)+"send_interval = '20ms'\n")
	before := len(e.aired)
	if e.send(t, "001#"); len(e.got) != 1 {
		t.Error("a frame after a pause had to wait")
	}
	for range 45 {
		e.send(t, "002#")
	}
	if e.Run(10 * ms); len(e.got) != 46 || len(e.aired)-before != 6 {
		t.Errorf("%d frames in %d datagrams", len(e.got), len(e.aired)-before)
	}
}

func TestUrgentDatagramsAreMarked(t *testing.T) {
	for options, want := range map[string][3]uint8{"": {0, 34, 46}, "dscp = 40\n": {0, 40, 46}, "urgent_dscp = 48\n": {0, 48, 48}} {
		e := newEnds(t, keyed(t)+options)
		for i, priority := range []uint8{0, 5, 6} {
			e.crane.Send(frame.Frame{Bus: frame.CAN, ID: uint32(i), Peer: 1, Priority: priority}, time.Second)
			if e.Run(0); e.aired[len(e.aired)-1].DSCP != want[i] {
				t.Errorf("%spriority %d has the DSCP %d, want %d", options, priority, e.aired[len(e.aired)-1].DSCP, want[i])
			}
		}
	}
}

func TestCallerChangesAddress(t *testing.T) {
	e := newEnds(t, keyed(t))
	e.send(t, "001#")
	e.crane.Addr = netip.MustParseAddrPort("127.0.0.3:40000")
	e.send(t, "002#")
	if s := e.hall.Status(); len(e.got) != 2 || s.Peers[0].Address != "127.0.0.3:40000" || s.Counters["address_changes"] != 1 {
		t.Errorf("%d frames, %+v", len(e.got), s)
	}
}

func TestCopiesFromElsewhereMoveNothing(t *testing.T) {
	e := newEnds(t, keyed(t))
	e.send(t, "001#")
	recorded, elsewhere := e.aired, netip.MustParseAddrPort("127.0.0.9:9")
	replay := func() {
		for _, d := range recorded {
			d.From = elsewhere
			e.Inject(d)
			e.Run(10 * ms)
			if s := e.hall.Status(); len(e.got) != 1 || s.Peers[0].Address == elsewhere.String() {
				t.Fatalf("%d frames, %+v", len(e.got), s)
			}
		}
	}
	replay()
	e.crane.Frozen = true
	e.hall.Restart(e.hallSetup())
	if replay(); e.hall.Status().Peers[0].Up {
		t.Error("recordings brought the peer up")
	}
}

func TestRestartedListenerFindsItsCaller(t *testing.T) {
	e := newEnds(t, keyed(t))
	e.hall.Restart(e.hallSetup())
	if took := e.Connect(); took > 210*ms {
		t.Errorf("it took %v, more than a heartbeat", took)
	}
}

func TestFullSocketLosesNothing(t *testing.T) {
	e := newEnds(t, keyed(t))
	e.crane.Busy = true
	for range 50 {
		e.send(t, "001#")
	}
	if s := e.crane.Status(); s.Sent != 1 || s.Queued != 49 {
		t.Errorf("%d frames taken, and %d in the queue", s.Sent, s.Queued)
	}
	e.crane.Busy = false
	if e.send(t, "002#"); len(e.got) != 51 {
		t.Errorf("%d frames arrived", len(e.got))
	}
}

func TestReadsItsBacklogBeforeGivingUp(t *testing.T) {
	e := newEnds(t, keyed(t))
	e.Faults.Loss = 1
	e.send(t, "001#")
	e.Faults.Loss, e.hall.Frozen = 0, true
	e.crane.Send(frame.Frame{Bus: frame.CAN, ID: 2, Peer: 1}, 100*ms)
	e.Run(ms)
	for range 100 { // between the gap and its repair
		e.Inject(faultnet.Datagram{To: e.hall.Addr})
	}
	e.Run(80 * ms)
	e.hall.Frozen = false
	if e.Run(0); len(e.got) != 2 {
		t.Errorf("%d frames arrived: %v", len(e.got), e.hall.Status().RxDropped)
	}
}

func TestSendErrorIsThePeersReason(t *testing.T) {
	e := newEnds(t, keyed(t))
	e.crane.WriteError = syscall.ENETUNREACH
	e.Run(2 * time.Second)
	if s := e.crane.Status(); s.State != sdk.Up || s.Peers[0].Reason != "cannot send to it: network is unreachable" || s.Counters["send_errors"] == 0 {
		t.Errorf("%+v", s)
	}
	e.crane.WriteError = syscall.ENODEV
	e.Until("the port to be opened anew", func() bool { return e.crane.Status().State == sdk.Down })
	e.crane.WriteError = nil
	e.Connect()
}

func TestReloadMovesAPeer(t *testing.T) {
	key := keyed(t)
	e := newEnds(t, key)
	e.hall.Addr = netip.MustParseAddrPort("127.0.0.4:1")
	if e.crane.Reload(sdktest.Configure(t, Driver(), "crane", key+"peer.hall.address = '127.0.0.4:1'")) {
		t.Error("it took another socket without a restart")
	}
	if !e.crane.Reload(sdktest.Configure(t, Driver(), "crane", key+"listen = '127.0.0.2:5247'\npeer.hall.address = '127.0.0.4:1'")) {
		t.Fatal("it refused a new address")
	}
	if e.send(t, "001#"); len(e.got) != 1 {
		t.Error("the frame did not follow")
	}
}

func TestOverRealSockets(t *testing.T) {
	for listen, call := range map[string]string{"127.0.0.1": "localhost", "[::1]": "[::1]"} {
		t.Run(listen, func(t *testing.T) {
			probe, err := net.ListenPacket("udp", listen+":0")
			if err != nil {
				need.Missing(t, "the loopback address "+listen)
			}
			port, key := probe.LocalAddr().(*net.UDPAddr).Port, keyed(t)
			_ = probe.Close()
			hall := sdktest.Start(t, Driver(), "hall", fmt.Sprintf("%slisten = '%s:%d'\n[peer.crane]", key, listen, port))
			crane := sdktest.Start(t, Driver(), "crane", fmt.Sprintf("%slisten = '%s:0'\npeer.hall.address = '%s:%d'", key, listen, call, port))
			for _, way := range [][2]*sdktest.Port{{hall, crane}, {crane, hall}} {
				way[0].Send(frame.Frame{Bus: frame.CAN, ID: 0x123, Data: []byte{0xAB}, Peer: 1})
				if got := way[1].Next(); got.String() != "123#AB" {
					t.Errorf("got %v", got)
				}
			}
		})
	}
}

func TestConfigProblems(t *testing.T) {
	for options, want := range map[string]string{
		"[peer.crane]":                                       "neither side can call",
		"listen = ':1'\nmtu = 319\n[peer.crane]":             "from 320 to 9000",
		"listen = ':1'\nframing = 'capwp'\n[peer.crane]":     "capwap",
		"listen = '[::1]:1'\npeer.a.address = '[::1]:1'":     "where this port listens",
		"listen = '[::1]:1'\npeer.a.address = '127.0.0.1:2'": "other IP version",
		"peer.a.address = 'x:1'\npeer.b.address = 'x:1'":     "also the address of a",
	} {
		setup := sdktest.Check(t, Driver(), "hall", clearText+options)
		if len(setup.Problems) != 1 || !strings.Contains(setup.Problems[0].Message, want) {
			t.Errorf("%q: got %v, want %q", options, setup.Problems, want)
		}
	}
}
