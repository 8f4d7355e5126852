package values

import (
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"os/exec"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/router"
	"github.com/fieldgw/fieldgw/drivers"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/testkit/need"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

// Each benchmark has a length of its own. Run them with -benchtime 1x.

const signalsPerFrame = 4

// plantConfig exports so many signals of a CAN bus by the port "out".
func plantConfig(values int, driver, address string) string {
	var messages, declared strings.Builder
	for m := range values / signalsPerFrame {
		fmt.Fprintf(&messages, "[message.M%d]\nid = %d\nlength = 8\norder = 'little'\n", m, m)
		for s := range signalsPerFrame {
			fmt.Fprintf(&messages, "signal.S%d = { at = %d, bits = 16, scale = 0.1, unit = 'bar' }\n", s, 2*s)
			fmt.Fprintf(&declared, "value.'M%d.S%d' = { input = %d, scale = 0.1 }\n", m, s, m*signalsPerFrame+s)
		}
	}
	out := fmt.Sprintf("role = 'server'\nlisten = %q\n%s", address, &declared)
	if driver == "mqtt" {
		out = fmt.Sprintf("broker = 'mqtt://%s'\n", address)
	}
	return fmt.Sprintf("[port.bus]\ndriver = 'virtual'\nbus = 'can.bus'\n[port.out]\ndriver = %q\n%s%s", driver, out, &messages) +
		"[route.all]\nfrom = 'bus'\nto = 'out'\nsteps = [{ op = 'values', select = '*' }]\n"
}

// nthFrame has each of its signals changed from the last frame of its identifier.
func nthFrame(f *frame.Frame, n, values int) {
	messages := values / signalsPerFrame
	*f = frame.Frame{Bus: frame.CAN, ID: uint32(n % messages), Data: binary.LittleEndian.AppendUint64(f.Data[:0], uint64(n/messages%60000+1)*0x0001000100010001)}
	if f.ID > frame.MaxStandardID {
		f.Flags = frame.Extended
	}
}

// BenchmarkServerReads has eight clients read 20 registers, from our server and libmodbus's in turns.
func BenchmarkServerReads(b *testing.B) {
	const clients, registers, turns, turn = 8, 20, 20, 250 * time.Millisecond
	p := planttest.New(b)
	if output, err := exec.Command(need.Tool(b, "cc"), "-O2", "-o", p.Path("server"), "testdata/server.c", "-lmodbus").CombinedOutput(); err != nil {
		b.Skipf("it needs libmodbus-dev: %s", output)
	}
	_, port, _ := net.SplitHostPort(p.Address("127.0.0.1:2"))
	theirs := exec.Command(p.Path("server"), port)
	must(b, theirs.Start())
	defer func() { _, _ = theirs.Process.Kill(), theirs.Wait() }()
	g := p.Run("g", plantConfig(registers, "modbus", "127.0.0.1:1")+"max_age = '1h'")
	for n, f := 0, new(frame.Frame); n < registers/signalsPerFrame; n++ {
		nthFrame(f, n, registers)
		must(b, g.Receive(b.Context(), "bus", f.String()))
	}
	pids := [][]int{g.PIDs(), {theirs.Process.Pid}}
	var conns [2][clients]net.Conn
	for server := range conns {
		for i := range clients {
			sdktest.Eventually(b, "the server", func() bool {
				conns[server][i], _ = net.Dial("tcp", p.Address(fmt.Sprint("127.0.0.1:", server+1)))
				return conns[server][i] != nil
			})
			defer conns[server][i].Close()
		}
	}
	var reads [2]atomic.Int64
	var took, used [2]time.Duration
	for n := range 2 * turns {
		server, started, before := n%2, time.Now(), planttest.ProcessorTime(b, pids[n%2]...)
		var all sync.WaitGroup
		for _, conn := range conns[server] {
			all.Go(func() {
				request, reply := []byte{0, 1, 0, 0, 0, 6, 1, 4, 0, 0, 0, registers}, make([]byte, 9+2*registers)
				_ = conn.SetDeadline(started.Add(sdktest.Patience))
				for time.Since(started) < turn {
					_, _ = conn.Write(request)
					if _, err := io.ReadFull(conn, reply); err != nil || reply[7] != 4 {
						b.Errorf("answer %X: %v", reply, err)
						return
					}
					reads[server].Add(1)
				}
			})
		}
		all.Wait()
		took[server], used[server] = took[server]+time.Since(started), used[server]+planttest.ProcessorTime(b, pids[server]...)-before
	}
	var rates [2]float64
	for server, name := range []string{"fieldgw", "libmodbus"} {
		rates[server] = float64(reads[server].Load()) / took[server].Seconds()
		b.ReportMetric(rates[server], name+"-reads/s")
		b.ReportMetric(float64(used[server].Microseconds())/float64(reads[server].Load()), name+"-µs/read")
	}
	b.ReportMetric(rates[0]/rates[1], "ratio")
	b.ReportMetric(0, "ns/op")
}

// directPort is the router's way to a port in the same thread.
type directPort struct {
	*sdk.Runner
	router *router.Router
	now    frame.Time
	frames int
}

func (d *directPort) Send(_ int, f *frame.Frame)               { d.Enqueue(f, d.now) }
func (d *directPort) SetLastFrame(_, slot int, f *frame.Frame) { d.Runner.SetLastFrame(slot, f) }
func (d *directPort) Withdraw(_ int, watch uint8)              { d.Runner.Withdraw(watch) }
func (d *directPort) SetOwnPorts(int, []byte)                  {}

// BenchmarkCostInOneThread takes values from CAN frames through the router and the SDK into a Modbus
// server's registers, each ten times a second and with a safe value. It uses one thread and a virtual clock, so that no
// system call hides a cost that grows with their number.
func BenchmarkCostInOneThread(b *testing.B) {
	const turns, framesPerTurn, period = 20, 20000, 100 * time.Millisecond
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	threadTime := func() time.Duration {
		var t unix.Timespec
		must(b, unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &t))
		return time.Duration(t.Nano())
	}
	p, sizes := planttest.New(b), []int{1000, 10000}
	var ports [2]*directPort
	for i, values := range sizes {
		text := strings.Replace(plantConfig(values, "modbus", p.Address(fmt.Sprint("127.0.0.1:", i+1))), "select =", "on_timeout = 'zero', select =", 1)
		c, err := config.Parse(p.Path("g.toml"), []byte(text), config.Builtin(drivers.Builtin()))
		must(b, err)
		d := &directPort{now: frame.Time(time.Second)}
		d.Runner = sdk.NewRunner(c.Ports[1].Setup, sdk.Env{Now: func() frame.Time { return d.now }, Waiter: deaf{}})
		defer d.Close()
		d.router, ports[i] = router.New(c, d, 1), d
	}
	var used [2]time.Duration
	for n, f := -2, new(frame.Frame); n < 2*turns; n++ { // the first turns warm up
		i, before := n&1, threadTime()
		for d, end := ports[i], ports[i].frames+framesPerTurn; d.frames < end; d.frames++ {
			nthFrame(f, d.frames, sizes[i])
			d.now = d.now.Add(period * signalsPerFrame / time.Duration(sizes[i]))
			d.router.Route(0, f, d.now)
			d.router.Tick(d.now)
			d.Poll(d.now)
		}
		if n >= 0 {
			used[i] += threadTime() - before
		}
	}
	for i, d := range ports {
		if s := d.Status(); s.Sent < uint64(d.frames*signalsPerFrame) || s.TxDropped.Total() > 0 {
			b.Errorf("%d frames gave %+v", d.frames, s)
		}
		b.ReportMetric(float64(used[i])/(turns*framesPerTurn*signalsPerFrame), fmt.Sprintf("ns/value-of-%d", sizes[i]))
	}
	b.ReportMetric(float64(used[1])/float64(used[0]), "ratio")
	b.ReportMetric(0, "ns/op")
}

// deaf is a waiter on which no socket is ever ready.
type deaf struct{}

func (deaf) Watch(int, sdk.Events) {}
func (deaf) Ready(int) sdk.Events  { return 0 }
func (deaf) Wake()                 {}
