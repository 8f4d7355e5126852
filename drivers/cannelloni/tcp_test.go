package cannelloni

import (
	"fmt"
	"io"
	"net"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/device/stream"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

// client starts a tcp-client port, and returns it with a way to accept its next call.
func client(t *testing.T, options string) (*sdktest.Port, func(says string) net.Conn) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = listener.Close() })
	port := sdktest.Start(t, Driver(), "hall", fmt.Sprintf("transport = 'tcp-client'\nremote = '%v'\n%s", listener.Addr(), options))
	return port, func(says string) net.Conn {
		conn, err := listener.Accept()
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = conn.Close() })
		_ = conn.SetDeadline(time.Now().Add(sdktest.Patience))
		heard := make([]byte, len(greeting))
		if _, err := io.ReadFull(conn, heard); err != nil || string(heard) != "CANNELLONIv1" {
			t.Fatalf("greeted with %q, %v", heard, err)
		}
		for i := range len(says) {
			_, _ = conn.Write([]byte{says[i]})
			time.Sleep(100 * time.Microsecond)
		}
		return conn
	}
}

func TestClientRedialsAfterEachKindOfViolation(t *testing.T) {
	port, accept := client(t, "")
	accept("HTTP/1.1 400")
	accept(greeting + string(unhex(t, "00000123 09")))
	_ = accept(greeting + string(unhex(t, "00000123 03 11"))).Close()
	accept(greeting + string(unhex(t, records)))
	for _, want := range recorded {
		if got := port.Next(); got.String() != want {
			t.Errorf("got %v, want %s", got, want)
		}
	}
	if s := port.Status(); fmt.Sprint(s.RxDropped) != "map[foreign:1 malformed:1 truncated:1]" || s.Counters["disconnects"] != 2 || !isUp(s) {
		t.Errorf("%+v", s)
	}
}

func TestPeerThatStopsReadingIsDropped(t *testing.T) {
	port, accept := client(t, "timeout = '100ms'")
	accept(greeting)
	long := sdktest.Frame(t, "123##0"+strings.Repeat("00", 64))
	s := port.Await("the connection to be given up", func(s sdk.Status) bool {
		for range 100 {
			port.Send(long)
		}
		return s.TxDropped["connection_lost"] > 0
	})
	if s.State != sdk.Down || s.Accepted != s.Sent+s.Queued+s.TxDropped.Total() {
		t.Errorf("%+v", s)
	}
}

func TestServerRefusesStrangers(t *testing.T) {
	address := freeAddress(t)
	port := sdktest.Start(t, Driver(), "hall", fmt.Sprintf("transport = 'tcp-server'\nlisten = '%s'\nremote = '127.0.0.9:20000'", address))
	port.Await("the listener", func(s sdk.Status) bool { return strings.Contains(s.Reason, "waiting") })
	for _, c := range []struct{ from, hears string }{{"127.0.0.8", ""}, {"127.0.0.9", greeting}, {"127.0.0.9", ""}} {
		conn, err := (&net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(c.from)}}).Dial("tcp", address)
		if err != nil {
			t.Fatal(err)
		}
		defer conn.Close()
		if heard, _ := io.ReadAll(io.LimitReader(conn, int64(len(greeting)))); string(heard) != c.hears {
			t.Errorf("%s heard %q, want %q", c.from, heard, c.hears)
		}
	}
}

func TestBytesThatWaitedOutAHoldUpAreOld(t *testing.T) {
	path := filepath.Join(t.TempDir(), "far")
	listener, err := net.Listen("unix", path)
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	var entered []frame.Time
	runner := sdk.NewRunner(&sdk.Setup{Info: sdk.PortInfo{Bus: frame.CAN}}, sdk.Env{Deliver: func(f *frame.Frame) bool {
		entered = append(entered, f.Entered)
		return true
	}})
	const stopped = frame.Time(time.Hour)
	conn, err := stream.DialUnix(runner.Host(), path, stream.Config{})
	if err != nil {
		t.Fatal(err)
	}
	far, err := listener.Accept()
	if err != nil {
		t.Fatal(err)
	}
	defer far.Close()
	s := newTunnel(runner.Host(), conn, time.Second, stopped)
	defer s.abort()
	_, _ = far.Write(append([]byte(greeting), unhex(t, "00000123 00")...))
	if _, err := s.poll(stopped.Add(2 * time.Second)); err != nil || len(entered) != 1 || entered[0] != stopped {
		t.Errorf("entered at %v, want %v; %v", entered, stopped, err)
	}
}
