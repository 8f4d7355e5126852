package worldfip

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

func startOn(t *testing.T, path, options string) *sdktest.Port {
	return sdktest.Start(t, Driver(), "test", fmt.Sprintf("bus = %q\n%s", path, options))
}

func awaitReason(p *sdktest.Port, reason string) {
	p.Await(reason, func(s sdk.Status) bool { return s.State == sdk.Down && strings.Contains(s.Reason, reason) })
}

func awaitMessage(t *testing.T, from, to *sdktest.Port) {
	from.Await("the bus", func(s sdk.Status) bool { return s.State != sdk.Down })
	from.Send(sdktest.Frame(t, "worldfip:src=0x200,dst=0x100,confirmed#CAFE"))
	f := to.Next()
	for f.Has(frame.State) {
		f = to.Next()
	}
	expect(t, "message", f.String(), "worldfip:src=0x200,dst=0x100,confirmed#CAFE")
}

func TestStationOutlivesItsArbitrator(t *testing.T) {
	folder := filepath.Join(t.TempDir(), strings.Repeat("long", 30))
	if err := os.Mkdir(folder, 0o700); err != nil {
		t.Fatal(err)
	}
	path := filepath.Join(folder, "line.sock")
	if err := unix.Mknod(path, unix.S_IFSOCK|0o600, 0); err != nil { // as a killed arbitrator leaves it
		t.Fatal(err)
	}
	device := startOn(t, path, deviceOptions)
	for range 2 {
		awaitReason(device, "no arbitrator runs")
		arbitrator := startOn(t, path, arbitratorOptions)
		awaitMessage(t, device, arbitrator)
		arbitrator.Close()
	}
}

func TestMisfitsAreRefused(t *testing.T) {
	path := filepath.Join(t.TempDir(), "line.sock")
	arbitrator := startOn(t, path, arbitratorOptions)
	arbitrator.Await("the bus", func(s sdk.Status) bool { return s.State != sdk.Down })
	for options, reason := range map[string]string{
		arbitratorOptions:                "it has an arbitrator already",
		"station = 1":                    "station 1 is on the bus already",
		"station = 3\nbitrate = 2500000": "the bus runs at 1000000 bit/s",
	} {
		misfit := startOn(t, path, options)
		awaitReason(misfit, reason)
		misfit.Close()
	}
	awaitMessage(t, startOn(t, path, deviceOptions), arbitrator)

	file := filepath.Join(t.TempDir(), "notes.txt")
	if err := os.WriteFile(file, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	awaitReason(startOn(t, file, arbitratorOptions), "a file of that name is in the way")
}

// eagerLoop has cards try their sockets at every poll.
type eagerLoop struct{}

func (eagerLoop) Watch(int, sdk.Events) {}
func (eagerLoop) Ready(int) sdk.Events  { return sdk.Readable }
func (eagerLoop) Wake()                 {}

// steppedBus is a hub whose clock the test moves, with guests that never read.
type steppedBus struct {
	*hub
	tb   testing.TB
	now  frame.Time
	news records
}

func newSteppedBus(tb testing.TB, stations ...string) *steppedBus {
	b, path := &steppedBus{tb: tb}, filepath.Join(tb.TempDir(), "line.sock")
	for _, options := range append([]string{arbitratorOptions}, stations...) {
		card := &softCard{path: path, loop: eagerLoop{}}
		if err := card.Load(&sdktest.Configure(tb, Driver(), "test", "bus = 'line'\n"+options).Plan.(softPlan).setup); err != nil {
			tb.Fatal(err)
		}
		tb.Cleanup(func() { _ = card.Close() })
		if h, ok := card.loadedCard.(*hub); ok {
			b.hub, b.now = h, h.arbitrator.cycleStart
		} else if _, err := card.Poll(b.now, &b.news); err != nil {
			tb.Fatal(err)
		}
	}
	b.step(0)
	return b
}

func (b *steppedBus) step(d time.Duration) {
	b.now, b.news = b.now.Add(d), b.news[:0]
	if _, err := b.Poll(b.now, &b.news); err != nil {
		b.tb.Fatal(err)
	}
}

func TestStalledHubStopsTheBus(t *testing.T) {
	b := newSteppedBus(t)
	b.step(40 * ms)
	expect(t, "microcycles made up", b.counters.Events["microcycles"], 4)
	b.step(time.Hour)
	expect(t, "after a long stall", fmt.Sprint(b.counters.Events["microcycles"], b.counters.Events["stalls"]), "4 1")
}

func TestStalledGuestHoldsUpNobody(t *testing.T) {
	b := newSteppedBus(t, deviceOptions)
	for range 2000 {
		_ = b.SendMessage(Message{Dst: 0x200, Data: []byte{1}})
		b.step(10 * ms)
	}
	seat := b.seats[0]
	expect(t, "microcycles", b.counters.Events["microcycles"], 2000)
	if dropped := seat.station.counters.Dropped; dropped["card_full"] == 0 || dropped["superseded"] == 0 || len(seat.out) > 1000 {
		t.Errorf("%d bytes wait for the guest; its drops: %v", len(seat.out), dropped)
	}
}

func TestTwoProducersCollide(t *testing.T) {
	b := newSteppedBus(t, deviceOptions, strings.Replace(deviceOptions, "station = 2", "station = 3", 1))
	b.step(35 * ms)
	expect(t, "collisions", b.counters.Dropped["collision"], 4)
}

func (b *steppedBus) busyMicrocycle() {
	_ = b.WriteVariable(Value{ID: 0x601, Data: []byte{1, 2}, FreshUntil: frame.Never})
	_ = b.SendMessage(Message{Dst: 0x200, Data: []byte{1}})
	b.step(10 * ms)
}

func TestBusDoesNotAllocate(t *testing.T) {
	b := newSteppedBus(t)
	b.quieten(t)
	for range 2 * outboxSize {
		b.busyMicrocycle()
	}
	expect(t, "allocations in a microcycle", testing.AllocsPerRun(100, b.busyMicrocycle), 0)
}

// quieten has the hub find nobody calling, as it does in nearly every poll.
func (b *steppedBus) quieten(t testing.TB) {
	err := b.listener.Close()
	if err == nil {
		b.listener, err = listen(filepath.Join(t.TempDir(), "quiet.sock"), quietLoop{})
	}
	if err != nil {
		t.Fatal(err)
	}
}

type quietLoop struct{ eagerLoop }

func (quietLoop) Ready(int) sdk.Events { return 0 }

func BenchmarkSoftwareBus(b *testing.B) {
	bus := newSteppedBus(b)
	bus.quieten(b)
	b.ReportAllocs()
	for b.Loop() {
		bus.busyMicrocycle()
	}
	b.ReportMetric(float64(time.Duration(b.N)*10*ms)/float64(b.Elapsed()), "x-real-time")
}

func FuzzRecords(f *testing.F) {
	var seed records
	seed.putJSON(recordJoin, Setup{Bitrate: 1_000_000, Turnaround: 14_000, Silence: 150_000, MaxMessage: 9, Station: 2,
		Variables: []Variable{{ID: 0x602, Produced: true, Size: 2, Periodic: true}}})
	_ = seed.WriteVariable(Value{ID: 0x602, Data: []byte{1, 2}, FreshUntil: frame.Never})
	_ = seed.SendMessage(Message{Dst: 0x100, Acknowledged: true})
	_ = seed.RequestVariable(1, true)
	_ = seed.Acknowledge(StationSet{})
	f.Add([]byte(seed))
	setup := &sdktest.Configure(f, Driver(), "test", "bus = 'line'\n"+arbitratorOptions).Plan.(softPlan).setup
	f.Fuzz(func(t *testing.T, input []byte) {
		h, s := newHub(setup, epoch), &seat{channel: &channel{}}
		in := records(input)
		_ = in.consume(func(kind byte, body []byte) error {
			_ = applyReport(&s.out, kind, body)
			return h.take(s, kind, body)
		})
		h.runLine(epoch.Add(45 * ms))
		if h.counters.Events["microcycles"] == 0 {
			t.Error("the guest has stopped the bus")
		}
	})
}
