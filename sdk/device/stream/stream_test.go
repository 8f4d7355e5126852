package stream

import (
	"bytes"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

var loopback = netip.MustParseAddrPort("127.0.0.1:0")

func newHost() *sdk.Host { return sdk.NewRunner(&sdk.Setup{}, sdk.Env{}).Host() }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// connect returns a dialled connection, and its other end as package net has it.
func connect(t *testing.T, config Config) (*Conn, net.Conn) {
	listener := must(net.ListenTCP("tcp", net.TCPAddrFromAddrPort(loopback)))
	defer listener.Close()
	c := must(Dial(newHost(), listener.Addr().(*net.TCPAddr).AddrPort(), config))
	if taken, _ := c.Offer([]byte("early")); taken || !c.Connecting() {
		t.Fatal("a message was taken before the connection was made")
	}
	far := must(listener.Accept())
	t.Cleanup(func() { _, _ = c.Close(), far.Close() })
	sdktest.Eventually(t, "the connection", func() bool { return c.Flush() == nil && !c.Connecting() })
	return c, far
}

func TestAFullSocketTakesWholeMessagesOrNone(t *testing.T) {
	c, far := connect(t, Config{Timeout: sdktest.Patience})
	var want []byte
	for n := byte(0); !c.Blocked(); n++ {
		if message := bytes.Repeat([]byte{n}, 3001); must(c.Offer(message)) {
			want = append(want, message...)
		}
	}
	if must(c.Offer([]byte("no room"))) {
		t.Fatal("a blocked connection took a message")
	}
	c.Insist([]byte("last"))
	want = append(want, "last"...)
	heard := make(chan []byte)
	go func() { heard <- must(io.ReadAll(far)) }()
	sdktest.Eventually(t, "all to be acknowledged", func() bool { return c.Flush() == nil && c.Acknowledged() == int64(len(want)) })
	_ = c.Close()
	if got := <-heard; !bytes.Equal(got, want) || c.Taken() != int64(len(want)) {
		t.Errorf("%d bytes arrived and %d were counted, of %d", len(got), c.Taken(), len(want))
	}
}

func TestInputGrowsToItsLimitAndNoFurther(t *testing.T) {
	const limit = 100_000
	c, far := connect(t, Config{MaxInput: limit})
	go func() { _, _ = far.Write(make([]byte, limit+1)) }()
	var err error
	sdktest.Eventually(t, "the refusal", func() bool { _, err = c.Receive(); return err != nil })
	if len(c.Input()) != limit || !strings.Contains(err.Error(), "more than 100000 bytes") {
		t.Fatalf("%d bytes, %v", len(c.Input()), err)
	}
	c.Consume(limit)
	sdktest.Eventually(t, "the last byte", func() bool { _, _ = c.Receive(); return len(c.Input()) == 1 })
	_ = far.Close()
	sdktest.Eventually(t, "the end", func() bool { _, err = c.Receive(); return errors.Is(err, ErrClosed) })
}

func TestARefusedConnectionSaysSo(t *testing.T) {
	bound := must(open(unix.AF_INET, &unix.SockaddrInet4{Addr: loopback.Addr().As4()}, unix.Bind)) // but not listening
	defer unix.Close(bound)
	c, err := Dial(newHost(), addrPort(must(unix.Getsockname(bound))), Config{})
	if err == nil {
		defer c.Close()
		sdktest.Eventually(t, "the refusal", func() bool { err = c.Flush(); return err != nil })
	}
	if !errors.Is(err, unix.ECONNREFUSED) {
		t.Errorf("got %v", err)
	}
}

func TestAcceptReportsThatDescriptorsHaveRunOut(t *testing.T) {
	l := must(Listen(newHost(), loopback, Config{}))
	defer l.Close()
	caller := must(net.Dial("tcp", l.Addr().String()))
	defer caller.Close()
	sdktest.Eventually(t, "the call", func() bool { return l.waiter.Ready(l.fd) != 0 })
	var limit unix.Rlimit
	_ = unix.Getrlimit(unix.RLIMIT_NOFILE, &limit)
	_ = unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: 1, Max: limit.Max})
	_, err := l.Accept()
	_ = unix.Setrlimit(unix.RLIMIT_NOFILE, &limit)
	if !errors.Is(err, unix.EMFILE) {
		t.Errorf("got %v", err)
	}
	c := must(l.Accept())
	defer c.Close()
	if c.Remote().String() != caller.LocalAddr().String() {
		t.Errorf("the caller is %v, not %v", caller.LocalAddr(), c.Remote())
	}
}

func TestListenUnixReplacesOnlyAnAbandonedSocket(t *testing.T) {
	path := filepath.Join(t.TempDir(), "bus")
	_ = os.WriteFile(path, nil, 0o600)
	if _, err := ListenUnix(newHost(), path, Config{}); !errors.Is(err, errNotSocket) {
		t.Errorf("over a file: %v", err)
	}
	if err := errors.Join(os.Remove(path), unix.Mknod(path, unix.S_IFSOCK|0o600, 0)); err != nil {
		t.Fatal(err)
	}
	l := must(ListenUnix(newHost(), path, Config{}))
	if _, err := ListenUnix(newHost(), path, Config{}); !errors.Is(err, ErrInUse) {
		t.Errorf("over a listener: %v", err)
	}
	if err := errors.Join(l.Close(), l.Close()); err != nil {
		t.Error(err)
	}
	if _, err := os.Lstat(path); err == nil {
		t.Error("the socket file stays")
	}
}
