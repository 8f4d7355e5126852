package profibus

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/fdl"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/sys/pty"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

func plug(t testing.TB, hub *pty.Hub) string {
	t.Helper()
	device, err := hub.Add()
	if err != nil {
		t.Fatal(err)
	}
	return device
}

func TestMasterAndSlaveOnAnEchoingLineSurviveUnplugging(t *testing.T) {
	hub := &pty.Hub{Echo: true}
	t.Cleanup(hub.Close)
	name := filepath.Join(t.TempDir(), "adapter") // as udev's names outlive the device
	const line = "device = '%s'\nbaud = 19200\nslot_bits = 2000\n"
	master := sdktest.Start(t, Driver(), "plc", fmt.Sprintf(line+"role = 'master'\naddress = 0\nhsa = 0"+drive, plug(t, hub)))
	slave := sdktest.Start(t, Driver(), "cell", fmt.Sprintf(line+"role = 'slave'"+drive, name))
	for round := range 2 {
		slave.Await("the missing device", func(s sdk.Status) bool { return s.State == sdk.Down && s.Reason != "starting" })
		device := plug(t, hub)
		if err := os.Symlink(device, name); err != nil {
			t.Fatal(err)
		}
		image := sdktest.Frame(t, fmt.Sprintf("profibus:id=8,state#FF%02X", round))
		for _, way := range [][2]*sdktest.Port{{slave, master}, {master, slave}} {
			sdktest.Eventually(t, "the image", func() bool {
				way[0].Send(image)
				return slices.ContainsFunc(way[1].Drain(), func(f frame.Frame) bool { return f.String() == image.String() })
			})
		}
		if err := os.Remove(name); err != nil {
			t.Fatal(err)
		}
		hub.Remove(device)
		for slave.Next().Flags&frame.Invalid == 0 { // it must not take the watchdog to say so
			continue
		}
	}
}

// loop is a line on which a telegram is heard whenever it is set.
type loop struct {
	heard   []byte
	now     frame.Time
	written bool // a telegram of DP, that is
}

func (l *loop) Read(packets []medium.Packet) (int, error) {
	if l.heard == nil {
		return 0, nil
	}
	packets[0], l.heard = medium.Packet{Data: l.heard, At: l.now}, nil
	return 1, nil
}

func (l *loop) Write(packets []medium.Packet) (int, error) {
	raw := packets[0].Data
	l.written = raw[0] == fdl.SC || raw[0] == fdl.SD2 && raw[4] != 0xFF // but for broadcasts
	return 1, nil
}

func (l *loop) Close() error { return nil }

func TestExchangeAllocatesNothing(t *testing.T) {
	for options, heard := range map[string][]string{
		"role = 'slave'\nrefresh = '0s'" + drive:                        {setPrm, chkCfg, exchange},
		"role = 'master'\nrefresh = '0s'\naddress = 2\nhsa = 2" + drive: {wantsPrm, ack, ack, ready, inputsBDDB},
	} {
		line, delivered := &loop{now: 1}, 0
		setup := sdktest.Configure(t, Driver(), "test", onLine+options)
		isMaster := setup.Plan.(*plan).bus.Active
		runner := sdktest.Simulate(t, setup, line, &line.now)
		runner.OnDeliver = func(*frame.Frame) { delivered++ }
		image := sdktest.Frame(t, "profibus:id=8,state#0102")
		cycle := func(raw []byte) {
			runner.Enqueue(&image, line.now)
			if !isMaster {
				line.heard = raw
			}
			for line.written = false; !line.written; {
				line.now = runner.Poll(line.now)
			}
			if isMaster {
				line.heard = raw
			}
		}
		var raw []byte
		for _, text := range heard {
			raw = unhex(t, text)
			cycle(raw)
		}
		flipped := unhex(t, telegram("08 02 5D 42 24"))
		if isMaster {
			flipped = raw
		}
		if allocations := testing.AllocsPerRun(100, func() { cycle(flipped); cycle(raw) }); allocations > 0 || delivered < 200 {
			t.Errorf("%s\n%v allocations per two exchanges, %d images delivered", options, allocations, delivered)
		}
	}
}

// BenchmarkSlaveReply times a data exchange with a running gateway, from the write of
// the request to the first byte of the reply. "echo" is the floor: a thread that
// returns the request.
func BenchmarkSlaveReply(b *testing.B) {
	b.Run("echo", func(b *testing.B) {
		line := openLine(b)
		device, err := os.OpenFile(line.Path, os.O_RDWR|unix.O_NOCTTY, 0)
		if err != nil {
			b.Fatal(err)
		}
		defer device.Close()
		device.Fd() // blocking reads
		go func() { _, _ = io.Copy(struct{ io.Writer }{device}, struct{ io.Reader }{device}) }()
		timeReplies(b, line)
	})
	for _, baud := range []int{19200, 187500, 1500000} {
		b.Run(fmt.Sprint(baud), func(b *testing.B) {
			line := openLine(b)
			p := planttest.New(b)
			p.Run("cell", fmt.Sprintf("[gateway]\nname = 'cell'\n[port.plc]\ndriver = 'profibus'\ndevice = '%s'\nbaud = %d\nslot_bits = 16383\nrole = 'slave'\n"+
				"[port.plc.slave.drive]\naddress = 8\nident = 0x4224\ninputs = 2\noutputs = 2\non_stale = 'zero'", line.Path, baud))
			p.Healthy()
			for _, request := range []string{telegram("88 82 6D 3D 3E 80 01 01 0B 42 24 01"), chkCfg} {
				for roundTrip(b, line, unhex(b, request), 1) < 0 {
					continue
				}
			}
			timeReplies(b, line)
		})
	}
}

func openLine(t testing.TB) *pty.Line {
	line, err := pty.Open()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = line.Close() })
	return line
}

// roundTrip returns how long the reply took to begin, or -1 if none came.
func roundTrip(b *testing.B, line *pty.Line, request []byte, size int) (took time.Duration) {
	raw, err := line.SyscallConn()
	if err == nil {
		err = raw.Control(func(fd uintptr) { // Go's poller would add its own wake-up
			buffer, began := bytes.Clone(request), time.Now()
			_, _ = unix.Write(int(fd), request)
			for got := 0; got < size; {
				if n, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 1000); n == 0 && err == nil {
					took = -1
					return
				}
				if n, _ := unix.Read(int(fd), buffer); n > 0 && got == 0 {
					took, got = time.Since(began), n
				} else {
					got += max(n, 0)
				}
			}
		})
	}
	if err != nil {
		b.Fatal(err)
	}
	return took
}

func timeReplies(b *testing.B, line *pty.Line) {
	requests := [][]byte{unhex(b, telegram("08 02 5D 00 01")), unhex(b, exchange)}
	var times []time.Duration
	missed := 0
	for i := 0; b.Loop(); i++ {
		if took := roundTrip(b, line, requests[i%2], len(requests[0])); took < 0 {
			missed++
		} else {
			times = append(times, took)
		}
		_ = unix.Nanosleep(&unix.Timespec{Nsec: 200_000}, nil) // each request must wake the gateway
	}
	if len(times) == 0 {
		b.Fatal("no reply came")
	}
	slices.Sort(times)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(micros(times[len(times)/2]), "p50-µs")
	b.ReportMetric(micros(times[len(times)*99/100]), "p99-µs")
	b.ReportMetric(float64(missed), "withheld")
}
