package modbus

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

func TestNumbersOnTheWire(t *testing.T) {
	for _, c := range []struct{ keys, number, words, back string }{
		{"type='u16'", "4660", "1234", ""},
		{"type='u16', order='badc'", "4660", "3412", ""},
		{"type='i16', scale=0.1, offset=-40", "-40.3", "FFFD", ""},
		{"type='u32'", "305419896", "12345678", ""},
		{"type='u32', order='cdab'", "305419896", "56781234", ""},
		{"type='u32', order='badc'", "305419896", "34127856", ""},
		{"type='i32', order='dcba'", "-2", "FEFFFFFF", ""},
		{"type='f32', order='cdab'", "230.1", "199A4366", ""},
		{"type='f64'", "-2.5", "C004000000000000", ""},
		{"type='u64', order='cdab'", "18364758544493064721", "32117654BA98FEDC", ""},
		{"type='i64', order='little'", "-9223372036854775807", "0100000000000080", ""},
		{"bit=9", "true", "0200", ""},
		{"type='u16'", "70000", "FFFF", "65535"},
		{"type='u16'", "-1", "0000", "0"},
		{"type='i16'", "-1e9", "8000", "-32768"},
		{"type='u16', max=100", "101", "0064", "100"},
		{"type='u16', scale=0.1", "0.35", "0004", "0.4"},
	} {
		pt := newRig(t, "server", "value.v = { holding = 0, "+c.keys+" }").plan.points[0]
		n, _ := frame.ParseNumber(c.number)
		words := make([]byte, 2*pt.count)
		fits := pt.encode(words, n)
		if c.back == "" {
			c.back = c.number
		}
		if got := pt.decode(words); fmt.Sprintf("%X", words) != c.words || got.String() != c.back || fits != (c.back == c.number || c.number == "0.35") {
			t.Errorf("%s: %s is %X (fits: %v), and that is %v", c.keys, c.number, words, fits, got)
		}
	}
}

const serverValues = `
value.rpm    = { input = 3 }
value.heat   = { input = 6, type = "i16", on_stale = "hold", quality = { discrete = 1 } }
value.level  = { input = 7, preset = 99, quality = { input = 8, bit = 4 } }
value.shown  = { holding = 1 }
value.wanted = { holding = 7, type = "i32", max = 100000 }
value.mode   = { holding = 9 }
value.run    = { coil = 0 }
value.left   = { coil = 1 }
value.other  = { holding = 9, unit_id = 2 }
`

func TestAStaleValueIsNeverServedAsGood(t *testing.T) {
	r := newRig(t, "server", serverValues, "shown")
	r.ask("01 04 0003 0001", "01 84 0B")
	r.ask("01 03 0001 0001", "01 83 0B") // a route sets it, so it has no value yet
	r.ask("01 04 0006 0001", "01 84 0B") // there is nothing to hold
	r.ask("01 04 0007 0002", "01 04 04 0063 0000")
	r.set(time.Second, "rpm=1200", "heat=-2", "level=5")
	r.ask("01 04 0002 0008", "01 04 10 0000 04B0 0000 0000 FFFE 0005 0010 0000")
	r.ask("01 02 0000 0002", "01 02 01 02")
	r.run(time.Second)
	r.ask("01 04 0002 0008", "01 84 0B")
	r.ask("01 04 0006 0003", "01 04 06 FFFE 0063 0000")
	r.ask("01 02 0001 0001", "01 02 01 00")
	r.set(time.Second, "heat=0,quality=substitute")
	r.ask("01 04 0006 0001", "01 04 02 0000")
	r.ask("01 02 0001 0001", "01 02 01 00")
}

func TestAWriteActsWholeOrNotAtAll(t *testing.T) {
	r := newRig(t, "server", serverValues, "shown")
	for request, answer := range map[string]string{
		"01 06 0007 0001":                        "01 86 02", // half a value
		"01 06 0001 0001":                        "01 86 02", // a route sets it
		"01 06 0002 0001":                        "01 86 02", // not declared
		"01 10 0007 0004 08 0000 0001 0002 0003": "01 90 02", // one address too many
		"01 10 0007 0003 06 0002 0000 0002":      "01 90 03", // above max
		"01 10 0009 0002 02 0001":                "01 90 03",
		"01 05 0000 0001":                        "01 85 03",
		"01 03 0007 007E":                        "01 83 03",
		"01 03 FFFF 0002":                        "01 83 02",
		"01 03 0020 0001":                        "01 83 02",
		"01 2B 0E 01 00":                         "01 AB 01",
		"03 03 0009 0001":                        "",
	} {
		r.ask(request, answer)
	}
	r.expectNews()
	r.ask("01 10 0007 0003 06 FFFF FFFE 0002", "01 10 0007 0003")
	r.ask("01 0F 0000 0002 01 02", "01 0F 0000 0002")
	r.ask("01 05 0000 FF00", "01 05 0000 FF00")
	r.ask("00 06 0009 0005", "")
	r.expectNews("wanted=-2,more", "mode=2", "run=false,more", "left=true", "run=true", "mode=5", "other=5")
	r.ask("01 03 0007 0003", "01 03 06 FFFF FFFE 0005")
	r.ask("01 01 0000 0002", "01 01 01 03")
}

func TestASetPointEndsWhenItsClientGoesQuiet(t *testing.T) {
	for option, lasts := range map[string]bool{"": true, "renewed_by = 'write'\n": false} {
		r := newRig(t, "server", option+serverValues)
		r.ask("01 06 0009 0005", "01 06 0009 0005")
		for range 10 {
			r.run(time.Second)
			r.ask("01 02 0001 0001", "01 02 01 00")
		}
		if got := r.news(); lasts != (len(got) == 1) {
			t.Errorf("%s: while the client polls: %q", option, got)
		}
		if r.run(3 * time.Second); lasts {
			r.expectNews("mode=0,quality=bad")
		}
		r.ask("01 03 0009 0001", "01 03 02 0000") // and a new request does not bring it back
		r.run(time.Second)
		r.expectNews()
	}
}

// The serial line specification works this CRC out in its appendix.
func TestCRC(t *testing.T) {
	if got := fmt.Sprintf("%X", appendRTU(nil, 2, []byte{7})); got != "02074112" {
		t.Error(got)
	}
}

func TestServerFindsItsRequestsOnASharedNoisyLine(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	r := newRig(t, "server", serverValues)
	for range 500 {
		noise := make([]byte, random.IntN(3)*random.IntN(9))
		for i := range noise {
			noise[i] = byte(random.IntN(20))
		}
		line := slices.Concat(noise, appendRTU(nil, 9, unhex("03 0000 0004")), appendRTU(nil, 9, unhex("03 08 0102 0304 0506 0708")), appendRTU(nil, 1, unhex("03 0009 0001")))
		for len(line) > 0 {
			n := 1 + random.IntN(len(line))
			r.hear(line[:n])
			r.run(time.Duration(random.IntN(16)) * time.Millisecond)
			line = line[n:]
		}
		r.run(100 * time.Millisecond)
		r.expectSent("01 03 02 0000")
	}
}

func FuzzServer(f *testing.F) {
	for _, seed := range []string{"10 0007 0003 06 FFFF FFFE 0002", "0F 0000 0002 01 02", "04 0002 0008", "01 0000 07D0"} {
		f.Add(unhex(seed))
	}
	f.Fuzz(func(t *testing.T, pdu []byte) {
		r := newRig(t, "server", serverValues)
		r.hear(pdu)
		r.run(time.Second)
		if size := splitTCP(pdu); size > len(pdu) {
			t.Errorf("a message of %d bytes in %d", size, len(pdu))
		}
		if len(pdu) > 0 {
			reply := newBank(r.plan, r.Host()).serve(nil, &session{}, 1, pdu, r.now)
			if len(reply) > maxPDU || reply[0]&exceptionBit == 0 && !answers(reply, pdu) {
				t.Errorf("%X is answered with %X", pdu, reply)
			}
		}
	})
}

func startServer(t *testing.T, options string) (*sdktest.Port, func() net.Conn) {
	var port *sdktest.Port
	var address string
	sdktest.Eventually(t, "a free port", func() bool {
		free, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			t.Fatal(err)
		}
		address = free.Addr().String()
		_ = free.Close()
		port = sdktest.Start(t, Driver(), "g", fmt.Sprintf("role = 'server'\nlisten = %q\n%s", address, options))
		return port.Await("its first try", func(s sdk.Status) bool { return s.Reason != "starting" }).State == sdk.Up
	})
	return port, func() net.Conn {
		conn, err := net.Dial("tcp", address)
		if err != nil { // it has been turned away already
			conn, _ = net.Pipe()
			_ = conn.Close()
		}
		t.Cleanup(func() { _ = conn.Close() })
		_ = conn.SetDeadline(time.Now().Add(sdktest.Patience))
		return conn
	}
}

func exchange(t *testing.T, conn net.Conn, request, want string) {
	t.Helper()
	got := make([]byte, len(unhex(want)))
	_, _ = conn.Write(unhex(request))
	if _, err := io.ReadFull(conn, got); err != nil || string(got) != string(unhex(want)) {
		t.Errorf("%s is answered with %X (%v), want %s", request, got, err, want)
	}
}

func expectClosed(t *testing.T, conn net.Conn) {
	t.Helper()
	if n, err := conn.Read(make([]byte, 1)); n > 0 || errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("the connection is still served: %d, %v", n, err)
	}
}

func TestTCPServer(t *testing.T) {
	port, dial := startServer(t, "max_clients = 2\n"+serverValues)
	first, second := dial(), dial()
	// Two requests at once, and a third in two parts.
	exchange(t, first, "0001 0000 0006 01 06 0009 0005  0002 0000 0006 FF 03 0009 0001  0003 0000", "0001 0000 0006 01 06 0009 0005  0002 0000 0005 FF 03 02 0005")
	exchange(t, first, "0006 07 03 0009 0001", "0003 0000 0003 07 83 0A")
	exchange(t, second, "0001 0000 0006 02 03 0009 0001", "0001 0000 0005 02 03 02 0000")
	expectClosed(t, dial())
	_, _ = second.Write([]byte("GET / HTTP/1.1\r\n"))
	expectClosed(t, second)
	port.Await("the counters", func(s sdk.Status) bool { return s.Counters["clients_refused"] == 1 && s.RxDropped["malformed"] == 1 })

	// A client that never reads is closed, and holds up no other.
	deaf, flood := dial(), unhex(strings.Repeat("0001 0000 0006 01 03 0000 007D", 100))
	for err := error(nil); err == nil; {
		_, err = deaf.Write(flood)
	}
	port.Await("the stalled client", func(s sdk.Status) bool { return s.Counters["clients_stalled"] == 1 })
	exchange(t, first, "0004 0000 0006 02 03 0009 0001", "0004 0000 0005 02 03 02 0000")
}

func TestTCPServerLimits(t *testing.T) {
	port, dial := startServer(t, "allow = ['192.0.2.0/24']\n"+serverValues)
	expectClosed(t, dial())
	port.Await("the refusal", func(s sdk.Status) bool { return s.Counters["clients_denied"] == 1 && len(s.Events) == 1 })
	port, dial = startServer(t, "allow = '127.0.0.1'\nidle_timeout = '100ms'\n"+serverValues)
	expectClosed(t, dial())
	port.Await("the idle client", func(s sdk.Status) bool { return s.Counters["clients_idle"] == 1 })
}

func TestAnotherClientDoesNotKeepASetPointAlive(t *testing.T) {
	port, dial := startServer(t, "timeout = '50ms'\nvalue.mode.holding = 0\nvalue.other.holding = 1")
	writer, reader := dial(), dial()
	exchange(t, writer, "0001 0000 0006 09 06 0000 0005", "0001 0000 0006 09 06 0000 0005")
	sdktest.Eventually(t, "the set-point to end", func() bool {
		exchange(t, reader, "0001 0000 0006 01 03 0001 0001", "0001 0000 0005 01 03 02 0000")
		return slices.ContainsFunc(port.Drain(), func(f frame.Frame) bool { return f.Has(frame.Invalid) })
	})
}
