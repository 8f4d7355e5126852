package udp

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

// echo is a port that sends each datagram back and delivers it as a frame.
type echo struct {
	config  Config
	opened  chan netip.AddrPort
	resume  chan struct{}
	host    *sdk.Host
	conn    *Conn
	packets [Batch]medium.Packet
}

func (*echo) Info() sdk.PortInfo { return sdk.PortInfo{Bus: frame.FirstVendorBus} }
func (e *echo) Close() error     { return e.conn.Close() }

func (e *echo) Open(host *sdk.Host) (_ sdk.Port, err error) {
	e.host = host
	if e.conn, err = Open(host, e.config); err != nil {
		return nil, err
	}
	e.opened <- e.conn.LocalAddr()
	<-e.resume
	return e, nil
}

func (e *echo) Poll(frame.Time) (frame.Time, error) {
	n, err := e.conn.Read(e.packets[:])
	for _, p := range e.packets[:n] {
		e.host.Deliver(&frame.Frame{Bus: frame.FirstVendorBus, Data: p.Data, Entered: p.At})
	}
	_, writeErr := e.conn.Write(e.packets[:n])
	return frame.Never, errors.Join(err, writeErr)
}

// startEcho returns a port that reads nothing until resume is called, and a client of it.
func startEcho(t *testing.T, listen, client string) (port *sdktest.Port, conn *net.UDPConn, resume func()) {
	e := &echo{config: Config{Listen: netip.MustParseAddrPort(listen), MaxDatagram: 1400}, opened: make(chan netip.AddrPort), resume: make(chan struct{})}
	port = sdktest.Start(t, sdk.Driver{Configure: func(*sdk.Config) sdk.Plan { return e }}, "test", "")
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(netip.MustParseAddr(client), (<-e.opened).Port())))
	if err != nil {
		close(e.resume)
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(sdktest.Patience))
	return port, conn, func() { close(e.resume) }
}

func TestEchoInEachFamily(t *testing.T) {
	for _, c := range [][2]string{{"127.0.0.1:0", "127.0.0.1"}, {"[::]:0", "127.0.0.1"}, {"[::1]:0", "::1"}} {
		t.Run(c[0], func(t *testing.T) {
			probe, err := net.ListenPacket("udp", net.JoinHostPort(c[1], "0"))
			if err != nil {
				t.Skipf("needs %s on the loopback interface", c[1])
			}
			_ = probe.Close()
			port, conn, resume := startEcho(t, c[0], c[1])
			resume()
			_, _ = conn.Write(make([]byte, 1401))
			_, _ = conn.Write([]byte("hello"))
			reply := make([]byte, 2000)
			if n, err := conn.Read(reply); err != nil || string(reply[:n]) != "hello" {
				t.Fatalf("reply %q, %v", reply[:n], err)
			}
			if got := port.Status().RxDropped["oversized"]; got != 1 {
				t.Errorf("oversized = %d", got)
			}
		})
	}
}

func TestFloodIsCountedAndBackdated(t *testing.T) {
	port, conn, resume := startEcho(t, "127.0.0.1:0", "127.0.0.1")
	const sent = 6000 // more than twice socketBuffer holds
	for range sent {
		_, _ = conn.Write(make([]byte, 1400))
	}
	resumed := frame.Now()
	resume()
	status := port.Await("every datagram to be counted", func(s sdk.Status) bool { return s.Received+s.RxDropped.Total() == sent })
	if status.RxDropped["kernel_overflow"] == 0 {
		t.Errorf("no overflow in %v", status.RxDropped)
	}
	// The kernel turns stamping on a moment after it is asked to, so the first may lack one.
	backdated := false
	sdktest.Eventually(t, "a datagram dated before it was read", func() bool {
		for _, f := range port.Drain() {
			backdated = backdated || f.Entered < resumed
		}
		return backdated
	})
}

func TestAddressProblems(t *testing.T) {
	for text, want := range map[string]string{
		"127.0.0.1:1": "", "crane.example:1": "", "127.0.0.1": "an address and a port", "127.0.0.1:70000": "65535",
		"127.0.0.1:0": "port 0", ":5247": "other machine", "127.0.0.256:1": "neither", "a b:1": "neither", "[::1]:1": "other IP version",
	} {
		table := sdk.NewTable(map[string]any{"address": text}, ".")
		endpoint := ReadEndpoint(table, "address", netip.MustParseAddrPort("127.0.0.1:2"))
		problems := table.Finish()
		if want == "" && (len(problems) > 0 || endpoint.String() != text) || want != "" && (len(problems) != 1 || !strings.Contains(problems[0].Message, want)) {
			t.Errorf("%q gave %v, %v; want %q", text, endpoint, problems, want)
		}
	}
}

func TestNameIsResolvedAgain(t *testing.T) {
	endpoint, _ := ParseEndpoint("crane.example:7")
	r := NewRemote(&sdk.Host{}, endpoint, netip.MustParseAddrPort("127.0.0.1:1"))
	defer r.Close()
	woken := make(chan struct{})
	r.wake = func() { woken <- struct{}{} }
	now := frame.Time(1)
	for _, step := range []struct {
		answer string
		silent bool
		want   string
	}{
		{"::1 127.0.0.3 127.0.0.2", true, "127.0.0.2:7"},
		{"127.0.0.3 127.0.0.2", false, "127.0.0.2:7"},
		{"127.0.0.3 127.0.0.2", true, "127.0.0.3:7"},
		{"", true, "127.0.0.3:7"},
		{"127.0.0.9", false, "127.0.0.9:7"},
	} {
		r.lookup = func(context.Context, string, string) (addrs []netip.Addr, _ error) {
			for text := range strings.FieldsSeq(step.answer) {
				addrs = append(addrs, netip.MustParseAddr(text))
			}
			return addrs, nil
		}
		now = now.Add(resolveWhileAnswering)
		r.Poll(now, step.silent)
		<-woken
		if r.Poll(now, step.silent); r.Addr().String() != step.want || (r.Err() != nil) != (step.answer == "") {
			t.Fatalf("answer %q gave %v, %v; want %s", step.answer, r.Addr(), r.Err(), step.want)
		}
	}
}
