package protocols

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"os/exec"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/internal/lab/plant"
	"github.com/fieldgw/fieldgw/internal/testkit/kernel"
	"github.com/fieldgw/fieldgw/internal/testkit/need"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
)

func TestKernel(t *testing.T) {
	need.Tool(t, "ip")
	t.Setenv(planttest.BinaryVariable, planttest.Binary(t))
	if !kernel.Enter(t, "vcan", "can-raw", "can-j1939") {
		return
	}
	for _, name := range []string{"vcan0", "vcan1", "vcan2"} {
		kernel.Shell(t, "ip link add "+name+" up type vcan")
		kernel.KeepOrder(name)
	}
	t.Run("FilteringBridge", filteringBridge)
	t.Run("OwnMessages", ownMessages)
	t.Run("PythonCANopen", pythonCANopen)
}

const twoBuses = `
gateway = { name = "g", freeze_timeout = "60s" }
port.a = { driver = "socketcan", interface = "vcan0" }
port.b = { driver = "socketcan", interface = "vcan1" }
`

// station is a socket of the kernel's J1939 stack.
type station struct {
	t  *testing.T
	fd int
}

func newStation(t *testing.T, bus string, address uint8) station {
	device, err := net.InterfaceByName(bus)
	if err != nil {
		t.Fatal(err)
	}
	fd, err := unix.Socket(unix.AF_CAN, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, unix.CAN_J1939)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = unix.Close(fd) })
	if err := errors.Join(unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_BROADCAST, 1),
		unix.Bind(fd, &unix.SockaddrCANJ1939{Ifindex: device.Index, PGN: 0x40000, Addr: address})); err != nil {
		t.Fatal(err)
	}
	return station{t, fd}
}

// send ignores errors, as the socket reports those of earlier sessions, which may have been filtered.
func (s station) send(to uint8, pgn uint32, data []byte) {
	_ = unix.Sendto(s.fd, data, unix.MSG_DONTWAIT, &unix.SockaddrCANJ1939{PGN: pgn, Addr: to})
}

// await has again called every few seconds until a message of the group comes, since the
// kernel gives a session up if the machine stalls. It fails if the forbidden group comes.
func (s station) await(pgn, forbidden uint32, again func()) (data []byte, from *unix.SockaddrCANJ1939) {
	s.t.Helper()
	buffer := make([]byte, 4096)
	for start, next := time.Now(), time.Now(); time.Since(start) < 3*plant.Patience; {
		if time.Now().After(next) {
			again()
			next = time.Now().Add(3 * time.Second)
		}
		_, _ = unix.Poll([]unix.PollFd{{Fd: int32(s.fd), Events: unix.POLLIN}}, 100)
		n, sender, err := unix.Recvfrom(s.fd, buffer, unix.MSG_DONTWAIT)
		if from, _ = sender.(*unix.SockaddrCANJ1939); err != nil || from == nil {
			continue
		} else if from.PGN == forbidden {
			s.t.Fatalf("%d bytes of the group %d have come", n, forbidden)
		} else if from.PGN == pgn {
			return buffer[:n], from
		}
	}
	s.t.Fatalf("the group %d did not come", pgn)
	return nil, nil
}

func pattern(length int) []byte {
	data := make([]byte, length)
	for i := range data {
		data[i] = byte(i*7 + i>>8)
	}
	return data
}

func filteringBridge(t *testing.T) {
	const listed, unlisted, listedToAll, unlistedToAll = 0xEF00, 0xD700, 65226, 65251
	p := planttest.New(t)
	g := p.Run("g", twoBuses+fmt.Sprintf("[bridge.x]\nports = ['a', 'b']\nmax_age = '30s'\nqueue_order = 'newest'\nallow = { pgn = [%d, %d] }", listed, listedToAll))
	p.Healthy()
	sender, receiver := newStation(t, "vcan0", 0x20), newStation(t, "vcan1", 0x30)
	denied := func() uint64 { return g.Now().Port("a").In.Filtered["denied"] }
	for _, c := range []struct {
		name             string
		to               uint8
		listed, unlisted uint32
		length           int
		frames           uint64 // that the sender gets rid of without an answer
	}{
		{"RTS/CTS", 0x30, listed, unlisted, 1785, 2}, {"extended", 0x30, listed, unlisted, 2500, 2}, {"BAM", 0xFF, listedToAll, unlistedToAll, 20, 4},
	} {
		before := denied()
		sender.send(c.to, c.unlisted, pattern(c.length))
		g.Until("the unlisted group to be denied", func(s *gateway.Status) bool { return s.Port("a").In.Filtered["denied"] >= before+c.frames })
		for got := []byte(nil); len(got) != c.length; { // a repeat of the case before may come first
			got, _ = receiver.await(c.listed, c.unlisted, func() { sender.send(c.to, c.listed, pattern(c.length)) })
			if !bytes.Equal(got, pattern(len(got))) {
				t.Fatalf("%s: %X", c.name, got)
			}
		}
		t.Logf("%s: %d bytes arrived whole", c.name, c.length)
	}
}

func ownMessages(t *testing.T) {
	p := planttest.New(t)
	engine := newStation(t, "vcan1", 0x00)
	p.Run("g", twoBuses+`
j1939.own = { port = "b", address = 0x80, name = "0x00001D0000000007" }
message.Asked = { pgn = 0xEF00, length = 100, signal.last = { at = 99, bits = 8 } }
message.Long = { pgn = 65280, length = 20, signal.echo = { at = 18, bits = 8 } }
message.Short = { pgn = 65281, length = 8, signal.n = { at = 0, bits = 16 } }
route.long = { from = "b", to = "b", max_age = "30s", steps = [{ op = "signals", target = "Long", map.echo = "Asked.last" }] }
route.short = { from = "a", to = "b", max_age = "30s", steps = [{ op = "signals", target = "Short", cycle = "24h", map.n = 0x1234 }] }
`)
	p.Healthy()
	const none = 1
	claim, from := engine.await(0xEE00, none, func() { engine.send(0xFF, 0xEA00, []byte{0, 0xEE, 0}) })
	if fmt.Sprintf("%X", claim) != "07000000001D0000" || from.Addr != 0x80 {
		t.Errorf("%X from %+v", claim, from)
	}
	// The kernel sends to our address by RTS/CTS, and gets its last byte back by BAM.
	long, from := engine.await(65280, none, func() { engine.send(0x80, 0xEF00, pattern(100)) })
	if want := append(bytes.Repeat([]byte{0xFF}, 18), pattern(100)[99], 0xFF); !bytes.Equal(long, want) || from.Addr != 0x80 {
		t.Errorf("%X from %+v", long, from)
	}
	if short, _ := engine.await(65281, none, func() { engine.send(0x80, 0xEA00, []byte{1, 0xFF, 0}) }); fmt.Sprintf("%X", short) != "3412FFFFFFFFFFFF" {
		t.Errorf("%X", short)
	}
	if refusal, _ := engine.await(0xE800, none, func() { engine.send(0x80, 0xEA00, []byte{2, 0xFF, 0}) }); fmt.Sprintf("%X", refusal) != "01FFFFFF0002FF00" {
		t.Errorf("%X", refusal)
	}
}

// The Python package canopen is in no registry that CI reaches. PYTHONPATH may lead to it.
func pythonCANopen(t *testing.T) {
	const python = "/usr/bin/python3"
	if exec.Command(python, "-c", "import canopen").Run() != nil {
		t.Skip("needs the optional peer canopen on PYTHONPATH")
	}
	p := planttest.New(t)
	cabin := join(t, p, "cabin.bus")
	p.Run("crane", strings.NewReplacer("driver = \"virtual\"\nbus    = \"drives.bus\"", "driver = \"socketcan\"\ninterface = \"vcan2\"",
		`sync  = "20ms"`, `sync = "200ms"`).Replace(sample(t, p, "canopen/crane.toml", "hoist.eds")))
	for _, lever := range []struct{ joystick, display string }{{"100#01CE", "300#12FDF40101"}, {"100#010A", "300#9600F40101"}} {
		ctx, powerOff := context.WithCancel(t.Context())
		hoist := exec.CommandContext(ctx, python, "testdata/hoist.py", "vcan2", p.Path("hoist.eds"))
		hoist.Stderr = t.Output()
		if err := hoist.Start(); err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { powerOff(); _ = hoist.Wait() }) // it is killed
		cabin.await("310#00")
		cabin.put(lever.joystick)
		cabin.await(lever.display)
		expectCommand(t, p, "ask drives read node=4 object=Location --timeout 30s", 0, "not set")
		expectCommand(t, p, "ask drives write node=4 object=Location value=north_end_of_hall_3 --timeout 30s", 0, "north")
		expectCommand(t, p, "ask drives read node=4 object=Location --timeout 30s", 0, "north_end_of_hall_3")
		expectCommand(t, p, "ask drives write node=4 object=0x1000 type=u32 value=1 --timeout 30s", 1, "can only be read (abort code 0x06010002)")
		powerOff()
	}
}
