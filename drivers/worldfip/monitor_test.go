package worldfip

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/drivers/worldfip/internal/phy"
	"github.com/fieldgw/fieldgw/drivers/worldfip/internal/wire"
	"github.com/fieldgw/fieldgw/drivers/worldfip/sampled"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/testkit/need"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

const (
	monitorPort = "role = 'monitor'\nbitrate = 31250\nsample_rate = 250000\n" +
		"variable.speed = { id = 0x0601, direction = 'consume', size = 2, period = '20ms' }\n"
	monitorCycle = 20 * time.Millisecond
)

// tap is a monitor, its analyser and its line, in virtual time.
type tap struct {
	*sdktest.Simulated
	*monitorPlan
	received []frame.Frame
	now      frame.Time

	recorder *sampled.Recorder
	recorded time.Duration
	// cycle appends the frames of one cycle.
	cycle   func(samples []byte) []byte
	waiting []byte
}

func newTap(t testing.TB, options string) *tap {
	setup := sdktest.Configure(t, Driver(), "test", "samples = 'line.fifo'\n"+options)
	x := &tap{monitorPlan: setup.Plan.(*monitorPlan), now: epoch}
	x.recorder, setup.Plan = sampled.NewRecorder(x.sampleRate, x.setup.Bitrate), x
	x.scan(0x12, 0x34, 0x05)
	x.Simulated = sdktest.Simulate(t, setup, nil, &x.now)
	x.OnDeliver = func(f *frame.Frame) { x.received = append(x.received, f.Clone()) }
	return x
}

func (x *tap) Open(host *sdk.Host) (sdk.Port, error) {
	return openPort(x.plan, host, &monitorCard{plan: x.monitorPlan, host: host, source: x})
}

func (x *tap) read() (samples []byte, more bool, err error) {
	n := min(len(x.waiting), 32<<10)
	samples, x.waiting = x.waiting[:n], x.waiting[n:]
	return samples, n == 32<<10, nil
}

func (*tap) close() error { return nil }

// scan has each later cycle hold variable 0x0601.
func (x *tap) scan(content ...byte) {
	x.cycle = func(samples []byte) []byte {
		return x.recorder.Frame(x.recorder.Frame(samples, 0x03, 0x06, 0x01), append([]byte{0x02, 0x40, byte(len(content))}, content...)...)
	}
}

// record lets time pass while the samples pile up.
func (x *tap) record(d time.Duration) {
	for range d / monitorCycle {
		x.recorded += monitorCycle
		x.waiting, x.now = x.recorder.Idle(x.cycle(x.waiting), x.recorded), x.now.Add(monitorCycle)
	}
}

func (x *tap) run(d time.Duration) {
	for range d / monitorCycle {
		x.record(monitorCycle)
		x.drain()
	}
}

func (x *tap) drain() {
	for x.Poll(x.now); len(x.waiting) > 0; x.Poll(x.now) {
		x.now = x.now.Add(time.Microsecond)
	}
}

func (x *tap) valid() []frame.Frame {
	return slices.DeleteFunc(slices.Clone(x.received), func(f frame.Frame) bool { return f.Has(frame.Invalid) })
}

func (x *tap) expectState(t *testing.T, state sdk.State, reason string) sdk.Status {
	t.Helper()
	s := x.Status()
	if s.State != state || !strings.Contains(s.Reason, reason) {
		t.Errorf("the port is %s (%s), not %s (%s)", s.State, s.Reason, state, reason)
	}
	return s
}

func runningTap(t *testing.T) *tap {
	x := newTap(t, monitorPort)
	x.run(time.Second)
	x.expectState(t, sdk.Up, "")
	x.received = nil
	return x
}

func TestMonitorDeliversVariablesAndMessages(t *testing.T) {
	x := runningTap(t)
	x.run(monitorCycle)
	// 20 + 64 + 20 + 88 bits into the cycle. The recorder keeps back half a bit.
	expect(t, "the age", x.now.Sub(x.received[0].Entered), monitorCycle-192*32*time.Microsecond-16*time.Microsecond)
	expect(t, "a fresh value", x.take(), "id=0x601,state#1234")
	x.scan(0x12, 0x34, 0x00)
	x.run(monitorCycle)
	expect(t, "a stale value", x.take(), "id=0x601,state,invalid#1234")

	x.cycle = func(samples []byte) []byte {
		message := []byte{0x14, 0x00, 0x83, 0x00, 0x00, 0x01, 0x00, 0xAB}
		for _, content := range [][]byte{{0x05, 0x06, 0x01}, message, message, {0x30}, {0x40}} {
			samples = x.recorder.Frame(samples, content...)
		}
		return samples
	}
	x.run(monitorCycle)
	expect(t, "a message that was repeated", x.take(), "src=0x100,dst=0x8300,confirmed#AB")
	x.run(200 * time.Millisecond)
	x.expectState(t, sdk.Degraded, "variable speed (0x0601) has not arrived")

	f := sdktest.Frame(t, "worldfip:dst=0x100#01")
	x.Enqueue(&f, x.now)
	expect(t, "frames refused", x.Status().TxDropped["listen_only"], 1)
}

// An identifier that the receiver missed must not give its answer to the one before.
func TestMonitorNeverTakesAnotherVariablesAnswer(t *testing.T) {
	x := newTap(t, monitorPort)
	e := phy.Encoder{SamplesPerBit: 8}
	for i := range 100 {
		x.waiting = e.Frame(e.Idle(x.waiting, 10), (&wire.Frame{Control: wire.IDDat, ID: 0x0601}).Append(nil))
		x.waiting = e.Frame(e.Idle(x.waiting, 10+64+10), (&wire.Frame{Control: wire.RPDat, Data: []byte{0x40, 3, 6, 6, 5}}).Append(nil))
		x.waiting, x.now = e.Idle(x.waiting, float64(i+1)*625-e.Bits()), x.now.Add(monitorCycle)
		x.drain()
	}
	if s := x.Status(); len(x.valid()) > 0 || s.RxDropped["no_identifier"] < 50 {
		t.Errorf("%v; %+v", x.valid(), s)
	}
}

func TestSamplesThatWaitedKeepTheirAge(t *testing.T) {
	x := runningTap(t)
	x.record(200 * time.Millisecond)
	x.drain()
	if age := x.now.Sub(x.received[0].Entered); len(x.received) < 10 || age < 190*time.Millisecond || !x.received[0].Has(frame.Invalid) {
		t.Errorf("the first of %d is %v, %v old", len(x.received), x.received[0], age)
	}
	expect(t, "overruns", x.Status().RxDropped["sample_overrun"], 0)

	x.received = nil
	x.record(3 * time.Second)
	x.drain()
	x.run(60 * time.Millisecond)
	for _, f := range x.valid() {
		if age := x.now.Sub(f.Entered); age > 170*time.Millisecond {
			t.Errorf("a valid value is %v old", age)
		}
	}
	s := x.expectState(t, sdk.Degraded, "overrun")
	if s.RxDropped["sample_overrun"] != 1 || len(s.Events) != 1 || len(x.received) > 60 {
		t.Errorf("%d frames; %+v", len(x.received), s)
	}
	x.run(2 * time.Second)
	x.expectState(t, sdk.Up, "")
}

func TestLostSamplesAreReportedAndTheClockRecovers(t *testing.T) {
	for _, gap := range []time.Duration{40 * time.Millisecond, 5 * time.Second} {
		x := runningTap(t)
		x.record(gap)
		x.waiting = nil
		x.run(3 * time.Second)
		s, last := x.expectState(t, sdk.Up, ""), x.received[len(x.received)-1]
		if s.RxDropped["sample_overrun"] != 1 || last.Has(frame.Invalid) || x.now.Sub(last.Entered) > monitorCycle {
			t.Errorf("after a gap of %v: %v is %v old; %+v", gap, last, x.now.Sub(last.Entered), s)
		}
	}
}

func TestBacklogFromBeforeTheStartIsNotDelivered(t *testing.T) {
	x := newTap(t, monitorPort)
	x.scan(0xBA, 0xD0, 0x05)
	x.record(5 * time.Second)
	x.scan(0x12, 0x34, 0x05)
	x.run(2 * time.Second)
	x.received = x.valid()
	expect(t, "values", x.take(), "id=0x601,state#1234")
}

func TestAnalyserClockMayDrift(t *testing.T) {
	for _, drift := range []time.Duration{-40 * time.Microsecond, 40 * time.Microsecond} { // 0.2 %
		x := runningTap(t)
		for range 3000 {
			x.now = x.now.Add(drift)
			x.run(monitorCycle)
		}
		last := x.received[len(x.received)-1]
		if s := x.expectState(t, sdk.Up, ""); len(s.RxDropped) > 0 || len(x.valid()) != 3000 || x.now.Sub(last.Entered) > monitorCycle {
			t.Errorf("drift %v: %+v", drift, s)
		}
	}
}

func TestMonitorSaysWhatIsWrong(t *testing.T) {
	x := newTap(t, monitorPort)
	x.drain()
	x.expectState(t, sdk.Down, "no samples arrive")
	for range 50 {
		x.now = x.now.Add(monitorCycle)
		x.run(monitorCycle)
	}
	x.expectState(t, sdk.Down, "about 125000 samples arrive each second, but sample_rate is 250000")
	expect(t, "values at a wrong pace", len(x.valid()), 0)

	x = newTap(t, monitorPort+"channel = 3")
	x.run(time.Second)
	x.expectState(t, sdk.Down, "the level of channel 3 never changes")

	x = newTap(t, monitorPort)
	scan := x.cycle
	x.cycle = func(samples []byte) []byte {
		samples = scan(samples)
		clear(samples[len(samples)-300 : len(samples)-100])
		clear(samples[400:600])
		return samples
	}
	x.run(time.Second)
	if s := x.expectState(t, sdk.Down, "has no good frame"); s.RxDropped["truncated"] == 0 {
		t.Errorf("%+v", s)
	}
}

func TestMonitorOptionProblems(t *testing.T) {
	const good = "role = 'monitor'\nsample_rate = 8000000\nsamples = 'x'\n"
	for options, want := range map[string]string{
		"role = 'monitor'\nsample_rate = 8000000":                         "one source of samples",
		"role = 'monitor'\nsample_rate = 8000000\ncommand = []":           "must name a program",
		"role = 'monitor'\nsamples = 'x'":                                 `"sample_rate" is required`,
		good + "command = ['x']":                                          "one source of samples",
		good + "bitrate = 2500000":                                        "at least 20000000",
		good + "station = 1":                                              "only listens",
		good + "variable.a = { id = 1, size = 1, direction = 'produce' }": "only listens",
		"bus = 'b'\nstation = 1\nsamples = 'x'":                           `it is for role = "monitor"`,
		"role = 'monitr'\nbus = 'b'\nstation = 1":                         "monitor",
		"bus = 'b'\nstation = 1\n[variable.a]\nid = 0x0503\nsize = 125\n" +
			"direction = 'produce'\nperiod = '1s'": "a nanoFIP station takes at most 124 bytes",
	} {
		if problems := sdktest.Check(t, Driver(), "hall", options).Problems; len(problems) != 1 || !strings.Contains(problems[0].Message, want) {
			t.Errorf("%q: %v; want %s", options, problems, want)
		}
	}
}

func awaitDown(port *sdktest.Port, reason string) {
	port.Await(reason, func(s sdk.Status) bool { return s.State == sdk.Down && strings.Contains(s.Reason, reason) })
}

func TestSourcesOfSamples(t *testing.T) {
	dir := t.TempDir()
	start := func(source string, args ...any) *sdktest.Port {
		return sdktest.Start(t, Driver(), "hall", monitorPort+fmt.Sprintf(source, args...))
	}
	awaitDown(start("samples = %q", filepath.Join(dir, "none")), "make it with mkfifo")
	awaitDown(start("samples = 'monitor.go'"), "is not a FIFO")
	awaitDown(start("command = ['./none']"), "start the command")
	awaitDown(start(`command = ['sh', '-c', 'echo a >&2; echo No devices found. >&2; exit 1']`), "sh has ended (exit status 1): No devices found.")

	pidFile := filepath.Join(dir, "pid")
	port := start(`command = ['sh', '-c', 'trap "" TERM; sleep 1000 & echo $! >"$0"; wait', %q]`, pidFile)
	var pid int
	sdktest.Eventually(t, "the command's child", func() bool {
		text, _ := os.ReadFile(pidFile)
		n, _ := fmt.Sscan(string(text), &pid)
		return n == 1
	})
	port.Close()
	sdktest.Eventually(t, "the child to end", func() bool {
		stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
		return err != nil || strings.Contains(string(stat), ") Z ") || unix.Kill(pid, 0) != nil
	})
}

// sigrok's demo device keeps the pace of a real analyser, and has edges but no frames.
func TestSigrokAsTheCommand(t *testing.T) {
	command := fmt.Sprintf("command = [%q, '-d', 'demo', '-c', 'samplerate=250000', '-C', 'D0', '--continuous', '-O', 'binary']", need.Tool(t, "sigrok-cli"))
	awaitDown(sdktest.Start(t, Driver(), "hall", monitorPort+command), "the line changes, but has no good frame")
}

// BenchmarkMonitor runs a whole port on a line that is never idle for more than a
// turnaround. cores/24MS is the share of a core that 24 million samples a second take.
func BenchmarkMonitor(b *testing.B) {
	for _, c := range []struct {
		name    string
		bitrate int
	}{{"1Mbit", 1_000_000}, {"2.5Mbit", 2_500_000}, {"noise", 2_500_000}} {
		b.Run(c.name, func(b *testing.B) {
			x := newTap(b, fmt.Sprintf("role = 'monitor'\nsample_rate = 24000000\nbitrate = %d\nvariable.v = { id = 0x0601, direction = 'consume', size = 32 }", c.bitrate))
			r, content := rand.New(rand.NewPCG(1, 1)), make([]byte, 33)
			var block []byte
			for len(block) < 480_000 {
				for i := range content {
					content[i] = byte(r.Uint32())
				}
				x.scan(content...)
				block = x.cycle(block)
			}
			if block = x.recorder.Frame(block, 0x40); c.name == "noise" {
				for i := range block {
					block[i] = byte(r.Uint32())
				}
			}
			feed := func() {
				x.waiting, x.received, x.now = block, x.received[:0], x.now.Add(time.Duration(len(block))*time.Second/24_000_000)
				for len(x.waiting) > 0 {
					x.Poll(x.now)
				}
			}
			for range 100 {
				feed()
			}
			before := processorTime()
			for b.Loop() {
				feed()
			}
			b.ReportMetric((processorTime()-before).Seconds()*24e6/float64(b.N*len(block)), "cores/24MS")
			if s := x.Status(); s.Received+s.RxDropped["noise"] < uint64(b.N) {
				b.Fatalf("%+v", s)
			}
		})
	}
}

func processorTime() time.Duration {
	var used unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_PROCESS_CPUTIME_ID, &used)
	return time.Duration(used.Nano())
}

func (x *tap) take() string {
	n := node{received: x.received}
	x.received = nil
	return n.take()
}
