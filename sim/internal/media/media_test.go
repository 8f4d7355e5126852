package media

import (
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk/medium"
	"github.com/fieldgw/fieldgw/sim/internal/clock"
)

const (
	start = frame.Time(time.Second)
	µs    = time.Microsecond
)

// bench is a medium whose stations note all that they read.
type bench struct {
	*Medium
	t     *testing.T
	heard []heard
}

type heard struct {
	by      int
	after   time.Duration
	bytes   int
	damaged bool
}

func newBench(t *testing.T, model func(*Medium)) *bench {
	b := &bench{Medium: New(clock.New(start), rand.New(rand.NewPCG(1, 2))), t: t}
	model(b.Medium)
	return b
}

func addressOf(station int) netip.AddrPort {
	return netip.AddrPortFrom(netip.MustParseAddr("127.0.0.1"), uint16(5000+station))
}

func (b *bench) add(bitrate int) *Station {
	var s *Station
	read := b.clock.Timer(func() {
		var packets [4]medium.Packet
		n, _ := s.Read(packets[:])
		for _, p := range packets[:n] {
			b.heard = append(b.heard, heard{s.index, p.At.Sub(start), len(p.Data), p.Damaged})
		}
	})
	n := len(b.stations)
	s = b.Attach(Attachment{Name: fmt.Sprint(n), Buffers: 4096, Address: addressOf(n), Bitrate: bitrate, Wake: func() { read.Set(0) }})
	return s
}

func (b *bench) write(s *Station, bytes int, to netip.AddrPort) {
	b.t.Helper()
	if n, err := s.Write([]medium.Packet{{Data: make([]byte, bytes), Addr: to}}); n != 1 || err != nil {
		b.t.Fatalf("write: %d, %v", n, err)
	}
}

func (b *bench) runTo(after time.Duration) {
	b.t.Helper()
	for b.clock.Step(start.Add(after)) {
		if b.Written != b.Carried+b.Lost.Total()+b.Waiting() {
			b.t.Fatalf("written %d, carried %d, lost %v, waiting %d", b.Written, b.Carried, b.Lost, b.Waiting())
		}
	}
}

func (b *bench) expect(want ...heard) {
	b.t.Helper()
	if b.runTo(time.Minute); !slices.Equal(b.heard, want) {
		b.t.Errorf("heard %v\nwant  %v", b.heard, want)
	}
}

var everyone netip.AddrPort

func TestSerialLineHandsOverEachCharacterAndDamagesOverlaps(t *testing.T) {
	b := newBench(t, func(m *Medium) { m.Serial(110_000, 11) }) // 100 µs a character
	first, second := b.add(0), b.add(0)
	b.write(first, 4, everyone)
	b.runTo(150 * µs)
	if !second.Carrier() || first.Carrier() {
		t.Error("only the listener should sense a carrier")
	}
	b.write(second, 1, everyone)
	b.expect(heard{1, 100 * µs, 1, false}, heard{1, 200 * µs, 1, true}, heard{0, 250 * µs, 1, true},
		heard{1, 300 * µs, 1, true}, heard{1, 400 * µs, 1, false})
	if busy := b.Meters()[0].Busy(b.clock.Now()); busy != 400*µs || b.Lost["collision"] != 2 {
		t.Errorf("busy %v, lost %v", busy, b.Lost)
	}
}

func TestWorldFIPFrameTakesItsBitsAndDelimiters(t *testing.T) {
	b := newBench(t, func(m *Medium) { m.WorldFIP(1_000_000) })
	arbitrator, _ := b.add(0), b.add(0)
	b.write(arbitrator, 5, everyone)
	b.expect(heard{1, 64 * µs, 5, false})
}

func TestHubLosesBothFramesOfACollision(t *testing.T) {
	b := newBench(t, func(m *Medium) { m.Hub(100_000_000) })
	first, second := b.add(0), b.add(0)
	b.write(first, 100, everyone)
	b.write(second, 100, everyone)
	b.runTo(100 * µs)
	b.write(first, 476, everyone) // 500 bytes with FCS, preamble and gap
	b.expect(heard{1, 140 * µs, 476, false})
}

func TestSwitchQueuesAtTheOutput(t *testing.T) {
	b := newBench(t, func(m *Medium) { m.ATM(15 * µs) })
	const tenMicrosACell = 42_400_000
	senders := []*Station{b.add(tenMicrosACell), b.add(tenMicrosACell), b.add(tenMicrosACell)}
	b.add(tenMicrosACell)
	for _, s := range senders {
		b.write(s, 53, addressOf(3))
	}
	b.runTo(100 * µs)
	b.write(senders[0], 3*53, addressOf(3)) // its cells follow each other through the switch
	b.write(senders[1], 53, addressOf(9))
	b.expect(heard{3, 20 * µs, 53, false}, heard{3, 30 * µs, 53, false}, heard{3, 140 * µs, 159, false})
	if b.Lost["overflow"] != 1 || b.Lost["no_such_address"] != 1 {
		t.Errorf("lost %v", b.Lost)
	}
}

func TestEthernetSwitchStoresAndForwards(t *testing.T) {
	b := newBench(t, func(m *Medium) { m.Ethernet(time.Second) })
	sender, _, _ := b.add(100_000_000), b.add(100_000_000), b.add(10_000_000)
	b.write(sender, 476, everyone)
	b.expect(heard{1, 80 * µs, 476, false}, heard{2, 440 * µs, 476, false})
}

func TestWiMAXWaitsForTheSubframe(t *testing.T) {
	b := newBench(t, func(m *Medium) { m.WiMAX(8_000_000, 5000*µs, 3000*µs, "0") }) // 1 µs a byte
	base, subscriber := b.add(0), b.add(0)
	b.write(base, 100, addressOf(1))
	b.write(subscriber, 100, addressOf(0))
	b.write(subscriber, 2000, addressOf(0)) // its last 100 bytes miss the first uplink subframe
	b.expect(heard{1, 100 * µs, 100, false}, heard{0, 3100 * µs, 100, false}, heard{0, 8100 * µs, 2000, false})
}

func TestImpairmentsAddUp(t *testing.T) {
	b := newBench(t, func(m *Medium) { m.Network(Path{}) })
	b.Impairments = []*Impairment{{Delay: 300 * µs}, {Delay: 200 * µs, Loss: 0.25}}
	sender, _ := b.add(0), b.add(0)
	for range 1000 {
		b.write(sender, 1, addressOf(1))
	}
	b.runTo(time.Second)
	if n := len(b.heard); n < 700 || n > 800 || b.heard[0].after != 500*µs || b.Lost["loss"] != uint64(1000-n) {
		t.Errorf("%d arrived, the first after %v; lost %v", n, b.heard[0].after, b.Lost)
	}
}

func TestIdleRadioSendsAtOnceAndGivesUpOnADeadPeer(t *testing.T) {
	b := newBench(t, func(m *Medium) { m.WLAN(11_000_000) })
	sender, receiver := b.add(0), b.add(0)
	b.write(sender, 4, addressOf(1)) // 68 bytes on the air
	b.runTo(time.Millisecond)
	receiver.Cut++
	b.write(sender, 4, addressOf(1))
	b.expect(heard{1, 242 * µs, 4, false})
	if b.Events["retries"] != attempts-1 || b.Lost["not_received"] != 1 {
		t.Errorf("events %v, lost %v", b.Events, b.Lost)
	}
}

// bianchi returns the frames a second that n saturated stations deliver, by the Markov
// model of G. Bianchi (2000), where a collision takes as long as a success. That model
// counts another's transmission as a slot of backoff and the standard does not, so
// the slot is added to it here.
func bianchi(n float64, exchange time.Duration) float64 {
	const window, doublings = minWindow + 1, 5
	sends := 0.05
	for range 1000 {
		p := 1 - math.Pow(1-sends, n-1)
		sends = (sends + 2*(1-2*p)/((1-2*p)*(window+1)+p*window*(1-math.Pow(2*p, doublings)))) / 2
	}
	idle := math.Pow(1-sends, n)
	return n * sends * math.Pow(1-sends, n-1) / (idle*slotTime.Seconds() + (1-idle)*(exchange.Seconds()+slotTime.Seconds()*(n-1)/n))
}

func TestSaturatedChannelAgreesWithBianchi(t *testing.T) {
	for _, n := range []int{1, 4, 10} {
		b := newBench(t, func(m *Medium) { m.WLAN(11_000_000) })
		b.add(0)
		for range n {
			s := b.add(0)
			for range 4096 {
				b.write(s, 4, addressOf(0))
			}
		}
		b.runTo(3 * time.Second)
		if got, want := float64(len(b.heard))/3, bianchi(float64(n), 550*µs); math.Abs(got/want-1) > 0.02 {
			t.Errorf("%d stations: %.0f frames a second, want %.0f", n, got, want)
		}
	}
}

func TestOnlyParityShowsAFlippedBit(t *testing.T) {
	for bits, damaged := range map[int]bool{10: false, 11: true} {
		b := newBench(t, func(m *Medium) { m.Serial(10_000*bits, bits) })
		b.Impairments = []*Impairment{{Corruption: 1}}
		sender, _ := b.add(0), b.add(0)
		b.write(sender, 1, everyone)
		b.expect(heard{1, 100 * µs, 1, damaged})
	}
}
