package atm

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"net"
	"os/exec"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/testkit/need"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

// freePort returns a loopback port that was free a moment ago.
func freePort(t *testing.T, network string) int {
	if network == "tcp" {
		l := listen(t)
		defer l.Close()
		return l.Addr().(*net.TCPAddr).Port
	}
	c, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer c.Close()
	return c.LocalAddr().(*net.UDPAddr).Port
}

func listen(t *testing.T) net.Listener {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { l.Close() })
	return l
}

func overTCP(key string, port int) string {
	return fmt.Sprintf("backend = 'atmtcp'\n%s = '127.0.0.1:%d'\n", key, port)
}

func exchange(t *testing.T, a, b *sdktest.Port, count int) {
	t.Helper()
	for _, way := range [][2]*sdktest.Port{{a, b}, {b, a}} {
		var got []frame.Frame
		for i := range count {
			way[0].Send(numbered(i, 4+i*7%2000))
		}
		for range count {
			got = append(got, way[1].Next())
		}
		expectNumbered(t, got, count)
	}
}

const patientLink = "insecure = true\npeer_timeout = '20s'\nheartbeat = '50ms'\n"

func TestLinkOverUDPSockets(t *testing.T) {
	here, there := freePort(t, "udp"), freePort(t, "udp")
	a := sdktest.Start(t, Driver(), "a", overUDP(here, patientLink+"cells_per_datagram = 27"+peerAt("b", 100, there)))
	b := sdktest.Start(t, Driver(), "b", overUDP(there, patientLink+peerAt("a", 100, here)))
	exchange(t, a, b, 200)
}

func TestLinkOverATMTCPSurvivesARestartOfEitherEnd(t *testing.T) {
	for _, options := range []string{"", "raw_cells = true\n", "aal = 'aal34'\n"} {
		port := freePort(t, "tcp")
		start := func(name, peer, key string) *sdktest.Port {
			return sdktest.Start(t, Driver(), name, overTCP(key, port)+patientLink+options+"peer."+peer+".vci = 100")
		}
		caller := start("a", "b", "remote")
		caller.Await("the cause", func(s sdk.Status) bool { return strings.Contains(s.Peers[0].Reason, "connection refused") })
		called := start("b", "a", "listen")
		exchange(t, caller, called, 300)

		called.Close()
		called = start("b", "a", "listen")
		caller.Await("the new peer", func(s sdk.Status) bool { return s.Peers[0].Counters["restarts"] == 1 })
		exchange(t, caller, called, 10)

		caller.Close()
		caller = start("a", "b", "remote")
		called.Await("the new peer", func(s sdk.Status) bool { return s.Peers[0].Counters["restarts"] == 1 })
		exchange(t, caller, called, 10)
	}
}

const staticBridge = "profile = 'translating_bridge'\nlocal_stations = [1]\ncircuit.three = { vpi = 1, vci = 100, station = 0x83 }"

func awaitUp(port *sdktest.Port) {
	port.Await("the port to be up", func(s sdk.Status) bool { return s.State == sdk.Up })
}

func awaitListening(port *sdktest.Port) {
	port.Await("the port to listen", func(s sdk.Status) bool { return strings.Contains(s.Reason+fmt.Sprint(s.Peers), "nobody has connected") })
}

func TestATMTCPRecords(t *testing.T) {
	number := freePort(t, "tcp")
	port := sdktest.Start(t, Driver(), "a", overTCP("listen", number)+staticBridge)
	awaitListening(port)
	call := func(records string) net.Conn {
		c, err := net.Dial("tcp", loopback(uint16(number)).String())
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { c.Close() })
		_ = c.SetDeadline(time.Now().Add(sdktest.Patience))
		for _, b := range vector(t, records) { // a record may be cut anywhere
			_, _ = c.Write([]byte{b})
		}
		return c
	}
	node := call("0001 0065 00000001 01  0001 0064 00000000  0001 0064 00000003 01 4224")
	if got := port.Next().String(); got != "worldfip:src=0x8300,dst=0x100#4224" {
		t.Errorf("got %s", got)
	}
	call("0001 0064 00000002 01 66")
	if _, err := io.ReadAll(call("0001 0064 00010000")); err != nil {
		t.Errorf("a caller with an impossible record was not turned away: %v", err)
	}
	port.Await("the drops", func(s sdk.Status) bool {
		return fmt.Sprint(s.RxDropped) == "map[aborted:1 bad_record:1 unknown_circuit:1 wrong_sender:1]"
	})
	port.Send(sdktest.Frame(t, "worldfip:src=0x100,dst=0x8300#DEADBEEF"))
	port.Close()
	want := fmt.Sprintf("0000 0000 00000018 %X  0001 0064 00000001 01  0001 0064 00000005 83DEADBEEF  0000 0000 00000007 %X",
		"O 1.100 0.1.100 ubr,aal5", "C 1.100")
	if got, err := io.ReadAll(node); err != nil || !bytes.Equal(got, vector(t, want)) {
		t.Errorf("got %X, %v\nwant %s", got, err, want)
	}
}

func TestFramesWaitInTheQueueWhileTCPIsStalled(t *testing.T) {
	deaf := listen(t) // the kernel accepts the call, and nobody reads
	port := sdktest.Start(t, Driver(), "a", overTCP("remote", deaf.Addr().(*net.TCPAddr).Port)+staticBridge)
	awaitUp(port)
	f := frame.Frame{Bus: frame.WorldFIP, Flags: frame.HasDst, Dst: 0x8300, Data: make([]byte, 256)}
	port.Await("frames to expire", func(s sdk.Status) bool {
		for range min(100, 2000-int(s.Queued)) { // a full queue would drop them before they expire
			f.Deadline = frame.Now().Add(100 * time.Millisecond)
			port.Send(f)
		}
		return s.Queued > 1000 && s.TxDropped["expired"] > 0
	})
}

// atmtcp runs linux-atm's program. Its own "listen" would bind every address, so it calls.
func atmtcp(t *testing.T, arguments ...string) *bufio.Scanner {
	cmd := exec.CommandContext(t.Context(), need.Tool(t, "stdbuf"), append([]string{"-oL", need.Tool(t, "atmtcp"), "-d"}, arguments...)...)
	output, err := cmd.StdoutPipe()
	if cmd.Stderr = cmd.Stdout; err != nil || cmd.Start() != nil {
		t.Fatal("atmtcp did not start")
	}
	timer := time.AfterFunc(2*sdktest.Patience, func() { _ = cmd.Process.Kill() })
	t.Cleanup(func() { timer.Stop(); _ = cmd.Wait() })
	return bufio.NewScanner(output)
}

func TestTheATMTCPProgramReadsOurStream(t *testing.T) {
	number := freePort(t, "tcp")
	port := sdktest.Start(t, Driver(), "a", overTCP("listen", number)+"cell_rate = 1000\n"+staticBridge)
	awaitListening(port)
	lines := atmtcp(t, "connect", "127.0.0.1", strconv.Itoa(number), "print")
	awaitUp(port)
	port.Send(sdktest.Frame(t, "worldfip:src=0x100,dst=0x8300#DEADBEEF"))
	port.Close()
	var said string
	for lines.Scan() {
		said += lines.Text() + "\n"
	}
	for _, want := range []string{"OPEN 1.100", "VPI 1, VCI 100, 5 bytes", "83 de ad be ef", "CLOSE 1.100"} {
		if !strings.Contains(said, want) {
			t.Errorf("it did not say %q, but:\n%s", want, said)
		}
	}
}

func TestLinkThroughTheATMTCPProgram(t *testing.T) {
	var ports []*sdktest.Port
	var arguments []string
	for _, names := range [][2]string{{"a", "b"}, {"b", "a"}} {
		number := freePort(t, "tcp")
		port := sdktest.Start(t, Driver(), names[0], overTCP("listen", number)+patientLink+"peer."+names[1]+".vci = 100")
		awaitListening(port)
		ports, arguments = append(ports, port), append(arguments, "connect", "127.0.0.1", strconv.Itoa(number))
	}
	lines := atmtcp(t, arguments...)
	go func() {
		for lines.Scan() { // or its output would stall it
		}
	}()
	exchange(t, ports[0], ports[1], 100)
}
