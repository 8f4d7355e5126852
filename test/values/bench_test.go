package values

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/core/router"
	"github.com/fieldgw/fieldgw/drivers"
	"github.com/fieldgw/fieldgw/drivers/virtual"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/testkit/need"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

// Each benchmark has a length of its own. Run them with -benchtime 1x.

const signalsPerFrame = 4

// processorTime returns what the threads of the processes have used.
func processorTime(pids ...int) (used time.Duration) {
	for _, pid := range pids {
		threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", pid))
		for _, thread := range threads {
			text, _ := os.ReadFile(thread) // one that has ended used little
			first, _, _ := strings.Cut(string(text), " ")
			nanos, _ := strconv.ParseInt(first, 10, 64)
			used += time.Duration(nanos)
		}
	}
	return used
}

func processesOf(g *planttest.Gateway) []int {
	pids := []int{g.PID()}
	for _, port := range g.Now().Ports {
		if port.PID != g.PID() && port.PID != 0 {
			pids = append(pids, port.PID)
		}
	}
	return pids
}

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
	pids := [][]int{processesOf(g), {theirs.Process.Pid}}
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
		server, started, before := n%2, time.Now(), processorTime(pids[n%2]...)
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
		took[server], used[server] = took[server]+time.Since(started), used[server]+processorTime(pids[server]...)-before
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

// BenchmarkCostOfAValue takes values from CAN frames through the router and the SDK into a Modbus
// server's registers, each ten times a second and with a safe value. It uses one thread and a virtual clock, so that no
// system call hides a cost that grows with their number.
func BenchmarkCostOfAValue(b *testing.B) {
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

// frameTime is the shortest that a frame of 8 bytes takes at 1 Mbit/s.
const frameTime = 111 * time.Microsecond

// BenchmarkSaturatedBus sends each frame at its own time, and counts the processor time of all
// the gateway's processes. For MQTT it counts the values that reach the broker.
func BenchmarkSaturatedBus(b *testing.B) {
	const frames = 45000
	for _, c := range []struct {
		driver string
		values int
		inCore bool
	}{{"modbus", 1000, false}, {"modbus", 10000, false}, {"mqtt", 1000, false}, {"mqtt", 10000, false}, {"mqtt", 1000, true}} {
		b.Run(fmt.Sprintf("%s/%d/in_core=%v", c.driver, c.values, c.inCore), func(b *testing.B) {
			p := planttest.New(b)
			var published atomic.Int64
			if c.driver == "mqtt" {
				countPublished(b, p.Address("127.0.0.1:1"), &published)
			}
			g := p.Run("g", strings.Replace(plantConfig(c.values, c.driver, "127.0.0.1:1"), "[port.out]", fmt.Sprintf("in_core = %v\n[port.out]", c.inCore), 1))
			g.Until("the port", func(s *gateway.Status) bool { return s.Port("out").State == sdk.Up })
			device, err := virtual.Join(p.Path("can.bus"))
			must(b, err)
			defer device.Close()
			runtime.LockOSThread()
			defer runtime.UnlockOSThread()
			must(b, unix.Prctl(unix.PR_SET_TIMERSLACK, 1, 0, 0, 0))
			pids := processesOf(g)
			started, before, f := frame.Now(), processorTime(pids...), new(frame.Frame)
			for n := range frames {
				at := unix.NsecToTimespec(int64(started.Add(time.Duration(n) * frameTime)))
				_ = unix.ClockNanosleep(unix.CLOCK_MONOTONIC, unix.TIMER_ABSTIME, &at, nil) // a signal only makes it early
				nthFrame(f, n, c.values)
				must(b, device.Send(*f))
			}
			status := g.Until("the last frame", func(s *gateway.Status) bool {
				return s.Port("bus").In.Frames >= frames && s.Port("out").Out.Queued == 0
			})
			b.ReportMetric(100*float64(processorTime(pids...)-before)/float64(frame.Now().Sub(started)), "%core")
			lost := status.Port("out").Out.Dropped.Total() + signalsPerFrame*status.Port("bus").In.Dropped.Total()
			if c.driver == "mqtt" {
				for last := int64(-1); last != published.Load(); time.Sleep(time.Second) {
					last = published.Load()
				}
				lost = uint64(frames*signalsPerFrame - published.Load())
			}
			b.ReportMetric(float64(lost), "values-lost")
			b.ReportMetric(0, "ns/op")
		})
	}
}

// countPublished is a broker that only counts the good values, so that its own speed is not measured.
func countPublished(b *testing.B, address string, count *atomic.Int64) {
	listener, err := net.Listen("tcp", address)
	must(b, err)
	b.Cleanup(func() { _ = listener.Close() })
	go func() {
		conn, err := listener.Accept()
		if err != nil {
			return
		}
		defer conn.Close()
		answers := map[byte]string{0x10: "\x20\x02\x00\x00", 0xC0: "\xD0\x00"} // to CONNECT and PINGREQ
		for input := bufio.NewReaderSize(conn, 1<<20); ; {
			kind, _ := input.ReadByte()
			length, err := binary.ReadUvarint(input)
			if err != nil {
				return
			}
			if packet, _ := input.Peek(int(length)); bytes.Contains(packet, []byte(`"good"`)) {
				count.Add(1)
			} else if answers[kind] != "" {
				_, _ = io.WriteString(conn, answers[kind])
			}
			_, _ = input.Discard(int(length))
		}
	}()
}
