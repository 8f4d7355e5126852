package radio

import (
	"encoding/binary"
	"flag"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/drivers/wlan"
	"github.com/fieldgw/fieldgw/formats/keyfile"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/testkit/faultnet"
	"github.com/fieldgw/fieldgw/internal/testkit/need"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

var seeds = flag.Uint64("seeds", 2, "with how many seeds each scenario runs")

const (
	ms     = time.Millisecond
	maxAge = 200 * ms
	tick   = 250 * time.Microsecond

	ipHeaders = 28
)

// way is one direction of a path. All links of a world share it.
type way struct {
	bitrate       int // 0 is no limit
	buffer        time.Duration
	delay, jitter time.Duration
	// loss is the share of datagrams that are lost, in runs of burst on average.
	loss, burst  float64
	stalledUntil time.Duration

	freeAt time.Duration
	losing bool
	bytes  int
}

// carry returns how long a packet takes, or false if it is lost.
func (w *way) carry(size int, now time.Duration, random *rand.Rand) (time.Duration, bool) {
	leaves := max(now, w.stalledUntil)
	if w.bitrate > 0 {
		if w.freeAt > leaves+w.buffer {
			return 0, false
		}
		w.freeAt = max(w.freeAt, leaves) + time.Duration(8*size)*time.Second/time.Duration(w.bitrate)
		leaves = w.freeAt
	}
	chance := w.loss
	if w.burst > 0 && w.losing {
		chance = 1 - 1/w.burst
	} else if w.burst > 0 {
		chance = w.loss / (1 - w.loss) / w.burst
	}
	w.losing = random.Float64() < chance
	return leaves - now + w.delay + time.Duration(random.Int64N(int64(w.jitter)+1)), !w.losing
}

// world is links whose datagrams all take the same two ways.
type world struct {
	*faultnet.Net
	t         *testing.T
	random    *rand.Rand
	out, back way
	links     []*pair
	tcp       *tcpFlow
	// hiccup is the mean of the pauses that both ways make ten times a second, as a busy machine does.
	hiccup time.Duration
}

func eachSeed(t *testing.T, path way, scenario func(w *world)) {
	for seed := range *seeds {
		if seed == 0 || !need.RaceDetector() { // which is slow, and finds nothing in one goroutine
			t.Run(fmt.Sprint(seed), func(t *testing.T) { scenario(newWorld(t, seed, path)) })
		}
	}
}

func newWorld(t *testing.T, seed uint64, path way) *world {
	w := &world{Net: faultnet.New(t, seed), t: t, random: rand.New(rand.NewPCG(seed, 1)), out: path, back: path}
	w.Tap = func(d faultnet.Datagram) *faultnet.Faults {
		way := [...]*way{&w.out, &w.back}[d.From.Port()%2]
		way.bytes += len(d.Data)
		if delay, arrives := way.carry(len(d.Data)+ipHeaders, w.Elapsed(), w.random); arrives {
			return &faultnet.Faults{Delay: delay}
		}
		return &faultnet.Cut
	}
	return w
}

// pair is two wlan ports, and the numbered frames from the first to the second.
type pair struct {
	w        *world
	from, to *faultnet.Node
	// perSecond frames are sent, and shape may change each.
	perSecond int
	shape     func(number int, f *frame.Frame)

	due    float64
	frames []fate
	latest map[frame.Flow]int
}

type fate struct {
	sent, arrived time.Duration // arrived is 0 for a frame that has not
	urgent        bool
}

func (w *world) link(perSecond int, options string) *pair {
	if options != "insecure = true" {
		key := filepath.Join(w.t.TempDir(), "link.key")
		if err := keyfile.Create(key); err != nil {
			w.t.Fatal(err)
		}
		options += fmt.Sprintf("\nkey_file = %q", key)
	}
	end := func(own, other int) *faultnet.Node {
		return w.Add(sdktest.Configure(w.t, wlan.Driver(), fmt.Sprint("g", own),
			fmt.Sprintf("%s\nlisten = '127.0.0.1:%d'\npeer.g%d.address = '127.0.0.1:%[3]d'", options, own, other)))
	}
	port := 1000 + 2*len(w.links)
	p := &pair{w: w, from: end(port, port+1), to: end(port+1, port), perSecond: perSecond, latest: map[frame.Flow]int{}}
	p.to.OnFrame = func(f *frame.Frame) {
		number := int(binary.BigEndian.Uint64(f.Data))
		if last, any := p.latest[f.Flow()]; any && number <= last {
			w.t.Fatalf("frame %d came after %d of its flow", number, last)
		} else if age := w.Elapsed() - p.frames[number].sent; age > maxAge {
			w.t.Fatalf("frame %d came at the age of %v", number, age)
		}
		p.latest[f.Flow()], p.frames[number].arrived = number, w.Elapsed()
	}
	w.links = append(w.links, p)
	w.Connect()
	w.Run(time.Duration(w.random.Int64N(int64(200 * ms))))
	return p
}

// oneUrgentIn200 is a shape.
func oneUrgentIn200(number int, f *frame.Frame) {
	if number%200 == 199 {
		f.ID, f.Priority = 0x080, 7
	}
}

func (p *pair) send() {
	number := len(p.frames)
	f := frame.Frame{
		Bus: frame.CAN, ID: 0x100 + uint32(number%4/3), Peer: 1, Data: binary.BigEndian.AppendUint64(nil, uint64(number)),
		Origin: frame.Origin{Gateway: 1, Stream: 1, Seq: uint32(number)},
	}
	if p.shape != nil {
		p.shape(number, &f)
	}
	p.frames = append(p.frames, fate{sent: p.w.Elapsed(), urgent: f.Priority > 0})
	p.from.Send(f, maxAge)
}

// span is a stretch of the world's time.
type span struct{ from, until time.Duration }

// play has all links send for so long.
func (w *world) play(d time.Duration) span {
	s := span{w.Elapsed(), w.Elapsed() + d}
	for ; w.Elapsed() < s.until; w.Run(tick) {
		for _, p := range w.links {
			for p.due += float64(p.perSecond) * tick.Seconds(); p.due >= 1; p.due-- {
				p.send()
			}
		}
		if w.hiccup > 0 && w.random.Float64() < 10*tick.Seconds() {
			w.out.stalledUntil = max(w.out.stalledUntil, w.Elapsed()+time.Duration(w.random.ExpFloat64()*float64(w.hiccup)))
			w.back.stalledUntil = w.out.stalledUntil
		}
		if w.tcp != nil {
			w.tcp.step(w)
		}
	}
	return s
}

// finish lets all come to rest, and holds the counters against what has arrived.
func (w *world) finish() {
	w.t.Helper()
	w.Run(3 * time.Second)
	for _, p := range w.links {
		o, sender, receiver := p.outcome(span{0, w.Elapsed()}), p.from.Status(), p.to.Status()
		counted := sender.TxDropped.Total() + receiver.RxDropped["lost"] + receiver.RxDropped["stale"] + receiver.RxDropped["superseded"]
		if w.t.Logf("in all %v; dropped %v, refused %v", o, sender.TxDropped, receiver.RxDropped); uint64(o.missing()) != counted {
			w.t.Error("the counters do not add up")
		}
	}
}

func (p *pair) peer() sdk.PeerStatus { return p.from.Status().Peers[0] }

type outcome struct {
	sent, arrived, urgent, urgentArrived int
	perSecond                            int
	median, p99, slowestUrgent           time.Duration
	// lastMissing is when the last frame that did not arrive was sent, from the start of the span.
	lastMissing time.Duration
}

func (o outcome) missing() int { return o.sent - o.arrived }

func (o outcome) String() string {
	const shown = 100 * time.Microsecond
	s := fmt.Sprintf("%d of %d frames, %d/s, median %v, p99 %v", o.arrived, o.sent, o.perSecond, o.median.Round(shown), o.p99.Round(shown))
	if o.urgent > 0 {
		s += fmt.Sprintf("; %d of %d urgent, the slowest %v", o.urgentArrived, o.urgent, o.slowestUrgent.Round(shown))
	}
	return s
}

func (p *pair) outcome(s span) outcome { return outcomeOf(p.frames, s) }

func outcomeOf(frames []fate, s span) (o outcome) {
	var ages []time.Duration
	for _, f := range frames {
		if f.sent < s.from || f.sent >= s.until {
			continue
		}
		if o.sent++; f.urgent {
			o.urgent++
		}
		if f.arrived == 0 {
			o.lastMissing = f.sent - s.from
			continue
		}
		if ages = append(ages, f.arrived-f.sent); f.urgent {
			o.urgentArrived, o.slowestUrgent = o.urgentArrived+1, max(o.slowestUrgent, f.arrived-f.sent)
		}
	}
	if slices.Sort(ages); len(ages) > 0 {
		o.arrived, o.median, o.p99 = len(ages), ages[len(ages)/2], ages[len(ages)*99/100]
	}
	o.perSecond = int(float64(o.arrived) / (s.until - s.from).Seconds())
	return o
}

// expect logs what was found, and fails unless it is good.
func expect(t *testing.T, good bool, format string, args ...any) {
	t.Helper()
	if t.Logf(format, args...); !good {
		t.Error("that is not good enough")
	}
}

// tcpFlow is a bulk transfer on the way out, with Reno's slow start, growth and halving.
type tcpFlow struct {
	window, threshold float64
	underway          []segment
	recoverAfter      time.Duration
	bytes             int
}

type segment struct {
	sent, known time.Duration
	arrived     bool
}

func newTCPFlow() *tcpFlow { return &tcpFlow{window: 2, threshold: 1 << 20} }

func (f *tcpFlow) step(w *world) {
	const size = 1500
	now := w.Elapsed()
	for ; len(f.underway) > 0 && f.underway[0].known <= now; f.underway = f.underway[1:] {
		switch s := f.underway[0]; {
		case !s.arrived && s.sent >= f.recoverAfter:
			f.window = max(f.window/2, 1)
			f.threshold, f.recoverAfter = f.window, now
		case !s.arrived:
		case f.window < f.threshold:
			f.window, f.bytes = f.window+1, f.bytes+size
		default:
			f.window, f.bytes = f.window+1/f.window, f.bytes+size
		}
	}
	for len(f.underway) < int(f.window) {
		delay, arrives := w.out.carry(size, now, w.random)
		if !arrives { // the next segment tells
			delay = w.out.buffer + w.out.delay
		}
		f.underway = append(f.underway, segment{sent: now, known: now + delay + w.back.delay, arrived: arrives})
	}
}
