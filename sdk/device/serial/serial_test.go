package serial

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/sys/pty"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

func newRunner(now func() frame.Time) *sdk.Runner {
	return sdk.NewRunner(&sdk.Setup{}, sdk.Env{Now: now})
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func lineConfig(device string) Config {
	return Config{Device: device, Baud: 19200, Parity: EvenParity, Tolerance: 0.003, RS485: Auto, Echo: Auto}
}

func readAll(t *testing.T, conn medium.Conn, size int) (got []byte) {
	t.Helper()
	packets := make([]medium.Packet, 4)
	sdktest.Eventually(t, "the bytes", func() bool {
		for _, p := range packets[:must(conn.Read(packets))] {
			got = append(got, p.Data...)
		}
		return len(got) >= size
	})
	return got
}

func TestEveryByteCrossesAtEveryRate(t *testing.T) {
	line := must(pty.Open())
	defer line.Close()
	all := make([]byte, 256)
	for i := range all {
		all[i] = byte(255 - i)
	}
	for _, baud := range []int{2400, 9600, 19200, 45450, 93750, 187500, 500000, 1500000, 3000000, 6000000, 12000000} {
		c := lineConfig(line.Path)
		c.Baud = baud
		port := must(Open(newRunner(nil).Host(), c))
		if got := must(unix.IoctlGetTermios(port.fd, unix.TCGETS2)).Ospeed; int(got) != baud {
			t.Errorf("the kernel has %d bit/s, want %d", got, baud)
		}
		must(line.Write(all))
		must(port.Write([]medium.Packet{{Data: all}}))
		sent := make([]byte, len(all))
		must(io.ReadFull(line, sent))
		if got := readAll(t, port, len(all)); !bytes.Equal(got, all) || !bytes.Equal(sent, all) {
			t.Errorf("at %d: read %X, sent %X", baud, got, sent)
		}
		port.Close()
	}
}

func TestOpenNamesTheCause(t *testing.T) {
	line, other := must(pty.Open()), must(pty.Open())
	defer line.Close()
	defer other.Close()
	host := newRunner(nil).Host()
	defer must(Open(host, lineConfig(line.Path))).Close()
	strict := lineConfig(other.Path)
	strict.RS485 = On
	for want, c := range map[string]Config{
		"in use": lineConfig(line.Path), "not a serial device": lineConfig(os.DevNull),
		"no such file": lineConfig(filepath.Join(t.TempDir(), "tty")), "no RS-485 mode": strict,
	} {
		if _, err := Open(host, c); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestUnpluggingIsAnError(t *testing.T) {
	line := must(pty.Open())
	port := must(Open(newRunner(nil).Host(), lineConfig(line.Path)))
	defer port.Close()
	line.Close()
	sdktest.Eventually(t, "an error", func() bool { _, err := port.Read(make([]medium.Packet, 1)); return err != nil })
}

func TestSettingsThatTheAdapterChangedAreRefused(t *testing.T) {
	pc := uartSettings{kind: uart16550A, ioPort: 0x3F8, baudBase: 115200}
	for _, c := range []struct {
		asked, got int
		flags      uint32
		uart       uartSettings
		want       string
	}{
		{45450, 45454, unix.PARENB, uartSettings{}, "<nil>"},
		{19200, 19200, unix.PARENB, pc, "<nil>"},
		{12000000, 9600, unix.PARENB, uartSettings{}, "would use 9600"},
		{93750, 93750, unix.PARENB, pc, "would use 115200"},
		{93750, 93750, unix.PARENB, uartSettings{kind: uart16550A, baudBase: 1500000}, "<nil>"},
		{187500, 187500, unix.PARENB, uartSettings{kind: uart16550A, baudBase: 115200}, "would use 115200"}, // mapped into memory
		{19200, 19200, 0, uartSettings{}, "parity"},
	} {
		config := lineConfig("")
		config.Baud = c.asked
		if err := verify(config, &unix.Termios{Cflag: c.flags, Ospeed: uint32(c.got)}, &c.uart, dividesClock(&c.uart, ""), false); !strings.Contains(fmt.Sprint(err), c.want) {
			t.Errorf("%+v: %v", c, err)
		}
	}
}

func TestKernelStructuresFit(t *testing.T) {
	uart := map[uintptr]uintptr{4: 60, 8: 72}[unsafe.Sizeof(uintptr(0))]
	if unsafe.Sizeof(rs485Settings{}) != 32 || unsafe.Sizeof(uartSettings{}) < uart || unsafe.Offsetof(uartSettings{}.baudBase) != 28 {
		t.Error("a structure differs from linux/serial.h")
	}
}

func TestRS485KeepsTheBoardsSettings(t *testing.T) {
	const terminated = 1 << 5
	for mode, want := range map[Mode]uint32{Auto: rs485RTSAfterSend, On: rs485RTSOnSend, Inverted: rs485RTSAfterSend} {
		if got := rs485Flags(Config{RS485: mode}, terminated|rs485RTSAfterSend); got != want|terminated|rs485Enabled {
			t.Errorf("%s: flags %#x", mode, got)
		}
	}
}

func TestLatencyTimerIsShortened(t *testing.T) {
	timer := filepath.Join(t.TempDir(), "latency_timer")
	if err := os.WriteFile(timer, []byte("16\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	new(Port).shortenLatency(timer)
	if got := string(must(os.ReadFile(timer))); got != "1" {
		t.Errorf("the timer is %q", got)
	}
}

// show writes damaged characters with a '!' before each.
func show(packets []medium.Packet) (text string) {
	for _, p := range packets {
		for _, b := range p.Data {
			if p.Damaged {
				text += "!"
			}
			text += fmt.Sprintf("%02X", b)
		}
	}
	return text
}

func TestMarksAreUndoneAtEverySplit(t *testing.T) {
	raw := []byte{1, 0xFF, 0xFF, 0, 0xFF, 0, 0x42, 2, 0xFF, 0, 0xFF, 0xFF, 0, 0, 3}
	for cut := range raw {
		var u unmarker
		packets := make([]medium.Packet, 8)
		got := show(packets[:u.split(bytes.Clone(raw[:cut]), packets)])
		if got += show(packets[:u.split(bytes.Clone(raw[cut:]), packets)]); got != "01FF00!4202!FF!0003" {
			t.Errorf("cut at %d: %s", cut, got)
		}
	}
}

func FuzzFewPacketsHideNoDamage(f *testing.F) {
	f.Add([]byte{1, 0xFF, 0, 2, 3, 0xFF, 0, 4, 5}, uint8(1))
	f.Fuzz(func(t *testing.T, raw []byte, room uint8) {
		few, many := make([]medium.Packet, 1+room%4), make([]medium.Packet, len(raw)+1)
		got := show(few[:new(unmarker).split(bytes.Clone(raw), few)])
		want := show(many[:new(unmarker).split(bytes.Clone(raw), many)])
		if strings.ReplaceAll(got, "!", "") != strings.ReplaceAll(want, "!", "") || strings.Count(got, "!") < strings.Count(want, "!") {
			t.Errorf("got %s, want %s", got, want)
		}
	})
}

type scriptedConn struct {
	medium.Conn
	waiting []byte
}

func (c *scriptedConn) Write(packets []medium.Packet) (int, error) { return len(packets), nil }

func (c *scriptedConn) Read(packets []medium.Packet) (int, error) {
	n := min(1, len(c.waiting))
	packets[0], c.waiting = medium.Packet{Data: c.waiting[:n]}, c.waiting[n:]
	return n, nil
}

func TestEchoRemoval(t *testing.T) {
	for _, c := range []struct {
		mode     Mode
		heard    []string // after each write of "abc"
		want     string
		counters string
	}{
		{Off, []string{"abc"}, "616263", "map[]"},
		{On, []string{"abcx"}, "78", "map[]"},
		{On, []string{"aXcx"}, "!6378", "map[echo_mismatch:1]"},
		{On, []string{"", "abcx"}, "78", "map[echo_missing:1]"},
		{Auto, []string{"abx", "", "x"}, "61627878", "map[]"},
		{Auto, []string{"abcx", "Xbc"}, "78!63", "map[echo_mismatch:1]"},
		{Auto, []string{"abc", "", "", "", "abx"}, "616278", "map[echo_missing:3]"},
	} {
		var now frame.Time
		runner, line, config := newRunner(func() frame.Time { return now }), &scriptedConn{}, lineConfig("")
		config.Echo = c.mode
		conn, packets, got := WithoutEcho(line, config, runner.Host()), make([]medium.Packet, 1), ""
		for _, heard := range c.heard {
			must(conn.Write([]medium.Packet{{Data: []byte("abc")}}))
			for line.waiting = []byte(heard); len(line.waiting) > 0; {
				got += show(packets[:must(conn.Read(packets))])
			}
			now = now.Add(time.Second)
		}
		if counters := fmt.Sprint(runner.Status().Counters); got != c.want || counters != c.counters {
			t.Errorf("%+v: got %s, %s", c, got, counters)
		}
	}
}

func TestStationsOnAnEchoingHubHearOnlyTheOthers(t *testing.T) {
	hub := pty.Hub{Echo: true}
	defer hub.Close()
	var conns []medium.Conn
	for range 3 {
		c, host := lineConfig(must(hub.Add())), newRunner(func() frame.Time { return 1 }).Host()
		conns = append(conns, WithoutEcho(must(Open(host, c)), c, host))
		defer conns[len(conns)-1].Close()
	}
	must(conns[0].Write([]medium.Packet{{Data: []byte("ask")}}))
	first := readAll(t, conns[1], 3)
	must(conns[1].Write([]medium.Packet{{Data: []byte("tell")}}))
	if got := fmt.Sprintf("%s %s %s", first, readAll(t, conns[0], 4), readAll(t, conns[2], 7)); got != "ask tell asktell" {
		t.Errorf("heard %q", got)
	}
}
