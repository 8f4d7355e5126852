package profibus

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/fdl"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

// world runs ports on a virtual clock, and stands in for their cores.
type world struct {
	t      testing.TB
	now    frame.Time
	random *rand.Rand
	nodes  []*node
	events []scheduled // by time
}

type scheduled struct {
	at frame.Time
	do func()
}

func newWorld(t testing.TB, seed uint64) *world {
	return &world{t: t, now: frame.Time(time.Second), random: rand.New(rand.NewPCG(seed, 0))}
}

func (w *world) at(when frame.Time, do func()) {
	i, _ := slices.BinarySearchFunc(w.events, when, func(e scheduled, when frame.Time) int {
		if e.at <= when {
			return -1
		}
		return 1
	})
	w.events = slices.Insert(w.events, i, scheduled{when, do})
}

func (w *world) every(period time.Duration, do func()) {
	do()
	w.at(w.now.Add(period), func() { w.every(period, do) })
}

// runUntil returns whether the condition came true within the limit.
func (w *world) runUntil(limit time.Duration, condition func() bool) bool {
	for end := w.now.Add(limit); !condition(); {
		next := frame.Never
		if len(w.events) > 0 {
			next = w.events[0].at
		}
		for _, n := range w.nodes {
			next = min(next, n.pollAt)
		}
		if next > end {
			w.now = end
			return false
		}
		for w.now = max(w.now, next); len(w.events) > 0 && w.events[0].at <= w.now; {
			do := w.events[0].do
			w.events = w.events[1:]
			do()
		}
		for _, n := range w.nodes {
			if n.pollAt <= w.now {
				n.poll()
			}
		}
	}
	return true
}

func (w *world) run(d time.Duration) { w.runUntil(d, func() bool { return false }) }

func (w *world) await(what string, limit time.Duration, condition func() bool) {
	w.t.Helper()
	if !w.runUntil(limit, condition) {
		for _, n := range w.nodes {
			if n.runner != nil {
				s := n.runner.Status()
				w.t.Log(n.port.role, n.port.bus.Address, s.Notes, s.Counters, s.RxDropped, s.TxDropped)
			}
		}
		w.t.Fatalf("not within %v: %s", limit, what)
	}
}

// segment is a line that fails the test when a station breaks its rules.
type segment struct {
	*world
	rate    fdl.Rate
	nodes   []*node
	quietAt frame.Time
	asked   bool // the last telegram wants a reply
	// lenient lets stations collide, and two hold the token.
	lenient bool
	// scripted is a station that the test plays: it returns its reply, if it has one.
	scripted func(t *fdl.Telegram) (reply string)
	// spoil may change a telegram on its way, or mark it as damaged.
	spoil func(raw []byte) (damaged bool)
	// watch sees each telegram as it was sent.
	watch func(t *fdl.Telegram)
}

func (w *world) segment(baud, slotBits int) *segment {
	rates := fdl.Rates()
	s := &segment{world: w, rate: rates[slices.IndexFunc(rates, func(r fdl.Rate) bool { return r.Baud == baud })]}
	if slotBits > 0 {
		s.rate.Slot = slotBits
	}
	return s
}

func (s *segment) check(raw []byte) {
	var t fdl.Telegram
	err := t.ParseWhole(raw)
	switch pause := s.now.Sub(s.quietAt); {
	case err != nil:
		s.t.Fatalf("% X was sent: %v", raw, err)
	case s.lenient:
	case pause < 0:
		s.t.Fatalf("collision: % X began %v before the line was free", raw, -pause)
	case !t.IsReply() && pause < s.rate.Bits(fdl.SyncBits):
		s.t.Fatalf("% X came after an idle time of only %v", raw, pause)
	case !t.IsReply() && s.asked && pause < s.rate.Bits(s.rate.Slot):
		s.t.Fatalf("% X came after %v, while a reply still could", raw, pause)
	case t.IsReply() && (!s.asked || pause < s.rate.Bits(fdl.MinTSDR) || pause > s.rate.Bits(s.rate.Slot-fdl.CharacterBits)):
		s.t.Fatalf("the reply % X came after %v (asked for: %v)", raw, pause, s.asked)
	}
	if s.asked = t.IsRequest() && t.FC.WantsReply(); s.watch != nil {
		s.watch(&t)
	}
	if s.scripted == nil || !t.IsRequest() {
		return
	}
	if reply := s.scripted(&t); reply != "" {
		s.at(s.now.Add(s.rate.Bits(len(raw)*fdl.CharacterBits+2*fdl.MinTSDR)), func() {
			s.check(unhex(s.t, reply))
			s.carry(nil, unhex(s.t, reply))
		})
	}
}

// carry lets the others hear the first character alone, and the rest cut at random.
func (s *segment) carry(from *node, raw []byte) {
	raw = bytes.Clone(raw)
	damaged := s.now < s.quietAt
	damaged = s.spoil != nil && s.spoil(raw) || damaged
	for _, n := range s.nodes {
		if n.adapter != nil && (n != from || n.echoes) {
			n.adapter.receive(n, raw, damaged)
		}
	}
	for done, size := 0, 1; done < len(raw); done, size = done+size, 1+s.random.IntN(12) {
		size = min(size, len(raw)-done)
		packet := medium.Packet{Data: raw[done : done+size], At: s.now.Add(s.rate.Bits((done + size) * fdl.CharacterBits))}
		packet.Damaged, s.quietAt = damaged && done+size == len(raw), max(s.quietAt, packet.At)
		s.at(packet.At, func() {
			for _, n := range s.nodes {
				if n.runner != nil && (n != from || n.echoes) && n.adapter == nil {
					n.inbox, n.pollAt = append(n.inbox, packet), s.now
				}
			}
		})
	}
}

func (s *segment) holders() (count int) {
	for _, n := range s.nodes {
		if n.runner != nil && n.port != nil && n.port.HoldsToken() {
			count++
		}
	}
	return count
}

// node is a port on a segment. It is the port's Plan and its medium.Conn.
type node struct {
	*plan
	*segment
	setup    *sdk.Setup
	runner   *sdk.Runner // nil while it is switched off
	port     *port
	pollAt   frame.Time
	inbox    []medium.Packet
	echoes   bool
	realTime bool
	adapter  *adapter // nil for one that holds nothing back

	received []frame.Frame // events
	images   map[uint32]frame.Frame
	forward  func(f frame.Frame)
}

func (s *segment) add(options string, args ...any) *node {
	s.t.Helper()
	options = fmt.Sprintf("device = 'line'\nbaud = %d\nslot_bits = %d\n", s.rate.Baud, s.rate.Slot) + fmt.Sprintf(options, args...)
	n := &node{segment: s, setup: sdktest.Configure(s.t, Driver(), "test", options), images: map[uint32]frame.Frame{}}
	n.plan, n.setup.Plan = n.setup.Plan.(*plan), n
	s.nodes, s.world.nodes = append(s.nodes, n), append(s.world.nodes, n)
	n.switchOn()
	return n
}

func (n *node) switchOn() {
	n.inbox, n.pollAt = nil, n.now
	port := sdktest.Simulate(n.t, n.setup, nil, &n.now)
	n.runner, port.OnDeliver = port.Runner, func(f *frame.Frame) {
		switch {
		case n.forward != nil:
			n.forward(f.Clone())
		case f.Has(frame.State):
			n.images[f.ID] = f.Clone()
		default:
			n.received = append(n.received, f.Clone())
		}
	}
}

// switchOff is a loss of power: the port is not even closed.
func (n *node) switchOff() { n.runner, n.port, n.pollAt = nil, nil, frame.Never }

func (n *node) poll() {
	if n.pollAt = n.runner.Poll(n.now); len(n.inbox) > 0 {
		n.pollAt = n.now
	}
	if n.port.HoldsToken() && !n.lenient && n.holders() > 1 {
		n.t.Fatal("two masters hold the token")
	}
}

// hear hands the port bytes that are stamped as a device would: when they are read.
func (n *node) hear(raw []byte) {
	n.inbox, n.pollAt = append(n.inbox, medium.Packet{Data: raw, At: n.now}), n.now
}

func (n *node) Open(host *sdk.Host) (sdk.Port, error) {
	n.port = newPort(n.plan, host, n, n.realTime)
	return n.port, nil
}

func (n *node) Read(packets []medium.Packet) (int, error) {
	count := copy(packets, n.inbox)
	n.inbox = n.inbox[count:]
	return count, nil
}

func (n *node) Write(packets []medium.Packet) (int, error) {
	raw := bytes.Clone(packets[0].Data)
	begin := func() {
		n.check(raw)
		n.carry(n, raw)
	}
	if n.adapter != nil && n.adapter.frame > 0 {
		n.at(n.adapter.nextFrame(n.now), begin)
	} else {
		begin()
	}
	return 1, nil
}

func (n *node) Close() error { return nil }

// enqueue gives the frame the deadline that a route would.
func (n *node) enqueue(f frame.Frame) {
	if f.Entered == 0 {
		f.Entered = n.now
	}
	if f.Deadline == 0 {
		f.Deadline = f.Entered.Add(time.Second)
	}
	if n.runner != nil {
		n.runner.Enqueue(&f, n.now)
		n.pollAt = n.now
	}
}

func (n *node) send(text string, args ...any) {
	n.enqueue(sdktest.Frame(n.t, "profibus:"+fmt.Sprintf(text, args...)))
}

// image returns a slave's last image in hexadecimal, "invalid", or "".
func (n *node) image(address int) string {
	f := n.images[uint32(address)]
	if f.Has(frame.Invalid) && len(bytes.Trim(f.Data, "\x00")) == 0 {
		return "invalid"
	}
	return fmt.Sprintf("%X", f.Data)
}

func (n *node) awaitImage(address int, want string, limit time.Duration) {
	n.t.Helper()
	n.await(fmt.Sprintf("the image %s of slave %d", want, address), limit, func() bool { return n.image(address) == want })
}

func (n *node) count(name string) uint64 {
	s := n.runner.Status()
	return s.Counters[name] + s.RxDropped[name] + s.TxDropped[name]
}

func (n *node) wantCount(name string, want uint64) {
	n.t.Helper()
	if got := n.count(name); got != want {
		n.t.Errorf("%s is %d, want %d", name, got, want)
	}
}

func (n *node) wantNote(words string) {
	n.t.Helper()
	if notes := strings.Join(n.runner.Status().Notes, "\n"); !strings.Contains(notes, words) {
		n.t.Errorf("the status lacks %q:\n%s", words, notes)
	}
}

// link joins two bridges as their cores and a link would.
type link struct {
	delay time.Duration
	down  bool
	lose  func(f *frame.Frame) bool
}

func (w *world) link(a, b *node, delay time.Duration) *link {
	l := &link{delay: delay}
	towards := func(to *node) func(frame.Frame) {
		return func(f frame.Frame) {
			if l.lose == nil || !l.lose(&f) {
				w.at(w.now.Add(l.delay), func() {
					if !l.down {
						to.enqueue(f)
					}
				})
			}
		}
	}
	a.forward, b.forward = towards(b), towards(a)
	return l
}

func unhex(t testing.TB, text string) []byte {
	t.Helper()
	raw, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		t.Fatal(err)
	}
	return raw
}

// ask plays a master: it sends the bytes, and returns the reply in hexadecimal.
func (s *segment) ask(raw []byte) (reply string) {
	s.run(max(s.quietAt.Sub(s.now), 0) + s.rate.Bits(s.rate.IdleBits()))
	s.watch, s.asked = func(t *fdl.Telegram) { reply = fmt.Sprintf("% X", t.Raw) }, true
	s.carry(nil, raw)
	s.runUntil(s.quietAt.Sub(s.now)+s.rate.Bits(s.rate.Slot), func() bool { return reply != "" })
	s.run(max(s.quietAt.Sub(s.now), 0))
	s.watch, s.asked = nil, false
	return reply
}

// play takes pairs of a request and the reply that it must get.
func (s *segment) play(pairs ...string) {
	s.t.Helper()
	for pair := range slices.Chunk(pairs, 2) {
		if got := s.ask(unhex(s.t, pair[0])); got != pair[1] {
			s.t.Fatalf("the reply to %s is %q, want %q", pair[0], got, pair[1])
		}
	}
}

// telegram encodes addresses, FC and data unit, given in hexadecimal, without the codec.
func telegram(body string) string {
	raw, _ := hex.DecodeString(strings.ReplaceAll(body, " ", ""))
	sum := byte(0)
	for _, b := range raw {
		sum += b
	}
	if len(raw) == 3 {
		return fmt.Sprintf("10 % X %02X 16", raw, sum)
	}
	return fmt.Sprintf("68 %02X %02[1]X 68 % X %02X 16", len(raw), raw, sum)
}
