package cannelloni

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

// As cannelloni 2.1.2's encoder writes them; it passes on the kernel's FDF flag (04).
const (
	//          can_id  len data  can_id len flags data can_id len
	records = "00000123 03 112233  9ABCDEF0 82 05 AABB  400007FF 04"
	header  = "02 00 07 0003"
)

var recorded = []string{"123#112233", "1ABCDEF0##1AABB", "7FF#R4"}

func unhex(t testing.TB, text string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		t.Fatal(err)
	}
	return b
}

var remote = netip.MustParseAddrPort("127.0.0.1:20001")

// wire is a medium.Conn, and the core and clock of the port that runs on it.
type wire struct {
	*sdktest.Simulated
	now       frame.Time
	incoming  []medium.Packet
	room      int
	err       error
	keep      bool
	written   [][]byte
	delivered []string
}

func newWire(t testing.TB, options string) *wire {
	w := &wire{now: 1, room: 1 << 30, keep: true}
	setup := sdktest.Configure(t, Driver(), "hall", fmt.Sprintf("listen = '127.0.0.1:20000'\nremote = '%v'\n%s", remote, options))
	w.Simulated = sdktest.Simulate(t, setup, w, &w.now)
	w.OnDeliver = func(f *frame.Frame) {
		if w.keep {
			w.delivered = append(w.delivered, f.String())
		} else {
			w.Enqueue(f, w.now)
		}
	}
	return w
}

func (w *wire) Close() error { return nil }

func (w *wire) Read(packets []medium.Packet) (int, error) {
	n := copy(packets, w.incoming)
	w.incoming = w.incoming[n:]
	return n, nil
}

func (w *wire) Write(packets []medium.Packet) (int, error) {
	if w.err != nil {
		return 0, w.err
	}
	n := min(len(packets), w.room)
	w.room -= n
	for _, p := range packets[:n] {
		if w.keep {
			w.written = append(w.written, bytes.Clone(p.Data))
		}
	}
	return n, nil
}

func (w *wire) receive(from netip.AddrPort, datagram []byte) {
	w.incoming = []medium.Packet{{Data: datagram, Addr: from, At: w.now}}
	w.Poll(w.now)
}

func (w *wire) send(t testing.TB, texts ...string) frame.Time {
	for _, text := range texts {
		f := sdktest.Frame(t, text)
		w.Enqueue(&f, w.now)
	}
	return w.Poll(w.now)
}

func TestDatagramsMatchCannellonis(t *testing.T) {
	w := newWire(t, "")
	w.receive(remote, unhex(t, header+records))
	if fmt.Sprint(w.delivered) != fmt.Sprint(recorded) {
		t.Errorf("delivered %v", w.delivered)
	}
	w.send(t, recorded...)
	if want := unhex(t, "02 00 00 0003"+strings.Replace(records, "82 05", "82 01", 1)); len(w.written) != 1 || !bytes.Equal(w.written[0], want) {
		t.Errorf("wrote %X, want %X", w.written, want)
	}
}

func TestBadDatagramCostsItselfAndACounter(t *testing.T) {
	for _, c := range [][2]string{
		{"truncated", "02 00 07 00"}, {"truncated", "02 00 07 0004" + records}, {"truncated", "02 00 07 0001 00000123 03 11"},
		{"foreign", "01 00 07 0003" + records}, {"foreign", "02 01 07 0003" + records},
		{"malformed", "02 00 07 0002" + records}, {"malformed", "02 00 07 0001 00000123 09 112233445566778899"},
		{"malformed", "02 00 07 0001 00000123 C1 00" + strings.Repeat("00", 65)},
		{"invalid", "02 00 07 0001 20000040 00"}, {"invalid", "02 00 07 0001 00000800 00"}, {"invalid", "02 00 07 0001 40000001 80 00"},
	} {
		w := newWire(t, "")
		w.receive(remote, unhex(t, c[1]))
		w.receive(remote, unhex(t, header+records))
		if s := w.Status(); s.RxDropped[c[0]] != 1 || s.RxDropped.Total() != 1 || s.Received != 3 {
			t.Errorf("%s: dropped %v, delivered %v; want one %s", c[1], s.RxDropped, w.delivered, c[0])
		}
	}
}

func TestOnlyTheRemoteAddressIsHeard(t *testing.T) {
	for options, strangers := range map[string]uint64{"": 1, "check_peer = false": 0} {
		w := newWire(t, options)
		w.receive(netip.MustParseAddrPort("127.0.0.2:20001"), unhex(t, header+records))
		w.receive(netip.MustParseAddrPort("127.0.0.1:9"), unhex(t, header+records))
		if s := w.Status(); s.RxDropped["unknown_sender"] != strangers || s.Received != 6-3*strangers {
			t.Errorf("%q: %+v", options, s)
		}
	}
}

func TestSequenceGapsAreCounted(t *testing.T) {
	w := newWire(t, "")
	for _, sequence := range []byte{254, 255, 0, 3, 3, 4} {
		w.receive(remote, []byte{2, 0, sequence, 0, 0})
	}
	if c := w.Status().Counters; c["missing_datagrams"] != 2 || c["out_of_sequence"] != 1 {
		t.Errorf("counters %v", c)
	}
}

func TestBacklogLeavesInOrderInFullDatagrams(t *testing.T) {
	w, back := newWire(t, "mtu = 200"), newWire(t, "")
	var texts []string
	for n := range 1000 {
		texts = append(texts, fmt.Sprintf("%03X#%016X", n, n))
	}
	w.room = 5
	w.send(t, texts...)
	w.room = 1000
	w.send(t)
	for _, datagram := range w.written {
		back.receive(remote, datagram)
	}
	const perDatagram = (200 - 28 - 5) / 13
	if fmt.Sprint(back.delivered) != fmt.Sprint(texts) || len(w.written) != 1000/perDatagram+1 || len(back.Status().Counters) > 0 {
		t.Errorf("%d frames in %d datagrams, counters %v", len(back.delivered), len(w.written), back.Status().Counters)
	}
}

func TestBatchDelayGathersFrames(t *testing.T) {
	w := newWire(t, `batch_delay = "10ms"`)
	due := w.send(t, "001#")
	w.now = w.now.Add(9 * time.Millisecond)
	if again := w.send(t, "002#"); again != due || due.Sub(w.now) != time.Millisecond || len(w.written) > 0 {
		t.Fatalf("due at %d, then %d; wrote %X", due, again, w.written)
	}
	w.now = due
	if w.send(t); len(w.written) != 1 || w.Status().Sent != 2 {
		t.Errorf("wrote %X", w.written)
	}
}

func TestFailedSendIsCountedAndShown(t *testing.T) {
	w := newWire(t, "")
	w.err = unix.ENETUNREACH
	w.send(t, recorded...)
	if s := w.Status(); s.TxDropped["send_failed"] != 3 || s.State != sdk.Degraded || !strings.Contains(s.Reason, "unreachable") {
		t.Errorf("%+v", s)
	}
	w.err = nil
	if w.send(t, "001#"); w.Status().State != sdk.Up {
		t.Errorf("%+v", w.Status())
	}
}

func TestOptionProblems(t *testing.T) {
	for options, want := range map[string]string{
		"listen = ':1'": `"remote" is required`,
		"listen = '127.0.0.1:1'\nremote = '127.0.0.1:1'":                  "own address",
		"listen = ':1'\nremote = '127.0.0.1:1'":                           "own address",
		"transport = 'tcp-client'\nremote = '127.0.0.1:1'\nlisten = ':1'": "nothing for a tcp-client",
		"transport = 'tcp-server'\nlisten = ':1'":                         `"remote" is required`,
	} {
		if problems := sdktest.Check(t, Driver(), "hall", options).Problems; len(problems) != 1 || !strings.Contains(problems[0].Message, want) {
			t.Errorf("%q: %v; want %s", options, problems, want)
		}
	}
}

// fullDatagrams returns a step that takes a batch of them in and sends their frames out again.
func fullDatagrams(t testing.TB) (step func(), frames int) {
	const count = 112
	w := newWire(t, "")
	w.keep = false
	datagram := append([]byte{2, 0, 0, 0, count}, bytes.Repeat(unhex(t, "00000123 08 1122334455667788"), count)...)
	batch := make([]medium.Packet, 8)
	for i := range batch {
		batch[i] = medium.Packet{Data: datagram, Addr: remote, At: 1}
	}
	t.Cleanup(func() {
		if s := w.Status(); s.Sent == 0 || s.Sent != s.Received {
			t.Errorf("%+v", s)
		}
	})
	return func() { w.incoming = batch; w.Poll(w.now) }, count * len(batch)
}

func TestForwardingDoesNotAllocate(t *testing.T) {
	step, _ := fullDatagrams(t)
	if allocations := testing.AllocsPerRun(20, step); allocations != 0 {
		t.Errorf("%v allocations per batch", allocations)
	}
}

func BenchmarkDecodeQueueEncode(b *testing.B) {
	step, frames := fullDatagrams(b)
	b.ReportAllocs()
	for b.Loop() {
		step()
	}
	b.ReportMetric(float64(b.N*frames)/b.Elapsed().Seconds(), "frames/s")
}

func FuzzDatagram(f *testing.F) {
	f.Add(unhex(f, header+records))
	f.Fuzz(func(t *testing.T, datagram []byte) {
		w := newWire(t, "")
		w.receive(remote, datagram)
		s := w.Status()
		if want := uint64(1); damage(datagram) == "" {
			if want = uint64(datagram[3])<<8 | uint64(datagram[4]); s.Received+s.RxDropped.Total() != want {
				t.Errorf("%d records, but %+v", want, s)
			}
		} else if s.Received != 0 || s.RxDropped.Total() != want {
			t.Errorf("damaged, but %+v", s)
		}
	})
}

// freeAddress returns a loopback address that no other test uses.
func freeAddress(t *testing.T) string {
	listener, err := net.Listen("tcp", fmt.Sprintf("127.77.%d.%d:0", unix.Getpid()>>8&255, unix.Getpid()&127+1))
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	return listener.Addr().String()
}

func isUp(s sdk.Status) bool { return s.State == sdk.Up }

func TestTwoPortsExchangeFrames(t *testing.T) {
	for name, options := range map[string][2]string{
		"udp": {"listen = '%[1]s'\nremote = '%[2]s'", "listen = '%[2]s'\nremote = '%[1]s'"},
		"tcp": {"transport = 'tcp-server'\nlisten = '%[1]s'\ncheck_peer = false\ntimeout = '30s'", "transport = 'tcp-client'\nremote = '%[1]s'\ntimeout = '30s'"},
	} {
		t.Run(name, func(t *testing.T) {
			one, two := freeAddress(t), freeAddress(t)
			a := sdktest.Start(t, Driver(), "a", fmt.Sprintf(options[0], one, two))
			b := sdktest.Start(t, Driver(), "b", fmt.Sprintf(options[1], one, two))
			a.Await("a", isUp)
			b.Await("b", isUp)
			const total = 300 // fits the smallest socket buffer, even one to a datagram
			for _, pair := range [][2]*sdktest.Port{{a, b}, {b, a}} {
				for n := range total {
					pair[0].Send(sdktest.Frame(t, recorded[n%3]))
				}
				for n := range total {
					if got := pair[1].Next(); got.String() != recorded[n%3] {
						t.Fatalf("frame %d is %v", n, got)
					}
				}
				pair[0].Await("all to count as sent", func(s sdk.Status) bool { return s.Sent == total })
			}
		})
	}
}
