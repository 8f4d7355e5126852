package atm

import (
	"fmt"
	"maps"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/drivers/atm/internal/cell"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/testkit/faultnet"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

// bridged is a bridge for stations 1 and 2, with the nodes 0x81 and 0x83.
type bridged struct {
	*faultnet.Net
	t                  *testing.T
	bridge, one, three *simulated
}

func nodeOptions(station, vci int) string {
	return fmt.Sprintf("\nprofile = 'node'\nstation = %d\nremote = '127.0.0.1:1'\ncircuit.bridge = { vpi = 1, vci = %d }", station, vci)
}

func newBridged(t *testing.T, layer, options string) *bridged {
	b, layer := &bridged{Net: faultnet.New(t, 1), t: t}, fmt.Sprintf("aal = %q\n", layer)
	b.bridge = simulate(t, b.Net, "bridge", 1, layer+options+`
		profile = "translating_bridge"
		local_stations = [1, 2]
		circuit.one.vpi = 1
		circuit.one.vci = 98
		circuit.one.address = "127.0.0.1:2"
		circuit.three = { vpi = 1, vci = 100, address = "127.0.0.1:3" }`)
	b.one, b.three = simulate(t, b.Net, "one", 2, layer+nodeOptions(0x81, 98)), simulate(t, b.Net, "three", 3, layer+nodeOptions(0x83, 100))
	b.Run(0)
	return b
}

func (b *bridged) send(from *simulated, messages ...string) {
	for _, text := range messages {
		from.Send(sdktest.Frame(b.t, "worldfip:"+text), time.Second)
		b.Run(time.Millisecond)
	}
}

func (b *bridged) expect(at *simulated, want string) {
	b.t.Helper()
	if got := strings.ReplaceAll(fmt.Sprint(at.got), "worldfip:", ""); got != "["+want+"]" {
		b.t.Errorf("got %s, want [%s]", got, want)
	}
	at.got = nil
}

func (b *bridged) expectDrops(out, in sdk.Counts) {
	b.t.Helper()
	if s := b.bridge.Status(); !maps.Equal(s.TxDropped, out) || !maps.Equal(s.RxDropped, in) {
		b.t.Errorf("dropped %v and %v, want %v and %v", s.TxDropped, s.RxDropped, out, in)
	}
}

func TestBridgeLearnsFromProbesAndForgets(t *testing.T) {
	for _, layer := range []string{"aal5", "aal34"} {
		b := newBridged(t, layer, "")
		b.send(b.bridge, "src=0x100,dst=0x8300#01")
		b.send(b.three, "dst=0x100#02")
		b.expectDrops(sdk.Counts{"unknown_station": 1}, sdk.Counts{"unknown_sender": 1})

		long := strings.Repeat("A5", 256)
		b.send(b.bridge, "src=0x100,dst=0x8300,confirmed#", "src=0x100,dst=0x8300#"+long)
		b.send(b.three, "dst=0x200#"+long, "dst=0x200#")
		b.expect(b.one, "")
		b.expect(b.three, "dst=0x8300#"+long)
		b.expect(b.bridge, "src=0x8300,dst=0x200#"+long+" src=0x8300,dst=0x200#")
		if notes, receipts := b.bridge.Status().Notes, b.three.Status().Counters["receipts"]; receipts != 2 ||
			fmt.Sprint(notes) != "[station 0x83 is on circuit three (1.100)]" {
			t.Errorf("%d receipts, and notes %q", receipts, notes)
		}

		for range 2 { // each answer renews the entry
			b.Run(299 * time.Second)
			b.send(b.bridge, "src=0x100,dst=0x8300#03")
		}
		b.Run(300 * time.Second)
		b.send(b.bridge, "src=0x100,dst=0x8300#04")
		b.expect(b.three, "dst=0x8300#03 dst=0x8300#03")
		b.expectDrops(sdk.Counts{"unknown_station": 2}, sdk.Counts{"unknown_sender": 1})
	}
}

func TestBridgeLetsNothingLocalCross(t *testing.T) {
	b := newBridged(t, "aal5", "")
	b.send(b.bridge, "src=0x100,dst=0x200#01", "src=0x100,dst=0x200#", "src=0x700,dst=0x100#02", "src=0x100,dst=0x700#",
		"id=0x601,state#03", "src=0x100#04")
	b.send(b.one, "dst=0x8300#05")
	b.expectDrops(sdk.Counts{"local_destination": 4, "not_a_message": 1, "no_destination": 1}, sdk.Counts{"unknown_station": 1})
	if b.bridge.Written != 0 {
		t.Errorf("%d cells left", b.bridge.Written)
	}
}

func TestBridgeSendsTheSpecifiedBytes(t *testing.T) {
	for layer, want := range map[string]string{
		"aal5": "001006424083" + strings.Repeat("00", 39) + "00000001B059A400" +
			"001006424083DEADBEEF" + strings.Repeat("00", 35) + "000000053DC0173D",
		"aal34": "001006404EC0830001000000010000" + strings.Repeat("00", 36) + "219D" + "001006404EC08300020004DEADBEEF00020004",
	} {
		b, got := newBridged(t, layer, ""), ""
		b.Tap = func(d faultnet.Datagram) *faultnet.Faults {
			if d.To == loopback(3) {
				got += fmt.Sprintf("%X", d.Data)
			}
			return nil
		}
		if b.send(b.bridge, "src=0x100,dst=0x8300#", "src=0x100,dst=0x8300#DEADBEEF"); !strings.HasPrefix(got, want) {
			t.Errorf("%s: got %s\nwant %s", layer, got, want)
		}
	}
}

func TestBridgeProbesByItselfAndFollowsAReplacedNode(t *testing.T) {
	b := newBridged(t, "aal5", "probe_stations = [0x83, 0x84]\nlsap = 5\nsegment = 6")
	b.send(b.three, "dst=0x100#01")
	b.three.Restart(sdktest.Configure(t, Driver(), "three", overUDP(3, nodeOptions(0x84, 100))))
	b.Run(time.Second)
	b.send(b.three, "dst=0x100#02")
	b.send(b.bridge, "src=0x100,dst=0x8300#03")
	b.expect(b.bridge, "src=0x58306,dst=0x50106#01 src=0x58406,dst=0x50106#02")
	b.expectDrops(sdk.Counts{"unknown_station": 1}, nil)
}

func TestStaticStationsNeitherAgeNorMove(t *testing.T) {
	b := newBridged(t, "aal5", "circuit.one.station = 0x83")
	b.Run(time.Hour)
	b.send(b.bridge, "src=0x100,dst=0x8300#", "src=0x100,dst=0x8100#", "src=0x8300,dst=0x100#01")
	b.send(b.one, "dst=0x100#02")
	b.expect(b.bridge, "src=0x8300,dst=0x100#02")
	if s := b.bridge.Status(); s.Counters["station_conflicts"] != 3 || s.Gauges["remote_stations"] != 1 {
		t.Errorf("status %+v", s)
	}
}

func TestASlowCircuitHoldsUpNoOtherAndSendsNothingStale(t *testing.T) {
	b := newBridged(t, "aal5", "probe_stations = [0x81, 0x83]\ncircuit.one.cell_rate = 100")
	b.Run(100 * time.Millisecond)
	for i := range 50 {
		f := numbered(i, 4)
		f.Bus, f.Flags = frame.WorldFIP, frame.HasDst
		for _, f.Dst = range []uint32{0x8100, 0x8300} {
			b.bridge.Send(f, 195*time.Millisecond)
		}
	}
	b.Run(0)
	expectNumbered(t, b.three.got, 50)
	b.Run(500 * time.Millisecond)
	expectNumbered(t, b.one.got, 20)
	b.expectDrops(sdk.Counts{"expired": 30}, nil)
}

// mirror hands every cell back, so that one port does the work of both directions.
type mirror struct {
	from  netip.AddrPort
	cells []byte
	read  []byte
}

func (m *mirror) Read(packets []medium.Packet) (int, error) {
	if m.cells, m.read = m.read[:0], m.cells; len(m.read) == 0 {
		return 0, nil
	}
	packets[0] = medium.Packet{Data: m.read, Addr: m.from, At: 1}
	return 1, nil
}

func (m *mirror) Write(packets []medium.Packet) (int, error) {
	for _, p := range packets {
		m.cells = append(m.cells, p.Data...)
	}
	return len(packets), nil
}

func (*mirror) Close() error { return nil }

func mirroredNode(t testing.TB, layer string) (*sdk.Runner, *mirror) {
	setup, conn := sdktest.Configure(t, Driver(), "n", overUDP(2, "aal = '"+layer+"'"+nodeOptions(0x83, 100))), &mirror{from: loopback(1)}
	now := frame.Time(1)
	node := sdktest.Simulate(t, setup, conn, &now)
	node.OnDeliver = func(*frame.Frame) {}
	return node.Runner, conn
}

func TestAMessagePortDoesNotAllocate(t *testing.T) {
	runner, conn := mirroredNode(t, "aal5")
	out := sdktest.Frame(t, "worldfip:dst=0x100#0102")
	in := vector(t, "0010064240 83DEADBEEF"+strings.Repeat("00", 35)+"000000053DC0173D")
	n := testing.AllocsPerRun(100, func() {
		conn.cells = append(conn.cells[:0], in...)
		runner.Enqueue(&out, 1)
		runner.Poll(1)
	})
	if s := runner.Status(); n != 0 || s.Received != 101 || s.Sent != 101 {
		t.Errorf("%v allocations per message; status %+v", n, s)
	}
}

func FuzzDatagram(f *testing.F) {
	f.Add(append(cell.Header{Circuit: cell.Circuit{VPI: 1, VCI: 100}, PT: 1}.Append(nil), make([]byte, cell.PayloadSize)...))
	f.Fuzz(func(t *testing.T, datagram []byte) {
		for _, layer := range []string{"aal5", "aal34"} {
			runner, conn := mirroredNode(t, layer)
			conn.cells = append(conn.cells, datagram...)
			runner.Poll(1)
			if s := runner.Status(); len(datagram) > 0 && s.RxDropped.Total()+s.Counters.Total() == 0 {
				t.Error("the datagram left no trace in the counters")
			}
		}
	})
}
