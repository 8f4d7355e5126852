package worldfip

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/drivers/worldfip/internal/wire"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk/medium"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

const epoch = frame.Time(time.Second)

// rig runs ports on one line in virtual time. An overlap, or a gap shorter than the
// standard's ten bit times, fails the test.
type rig struct {
	t      *testing.T
	now    frame.Time
	timing wire.Timing
	nodes  []*node
	log    []*transmission
	onLine *transmission
	// tamper may change a frame on its way to the others; a nil result loses it.
	tamper func(f *wire.Frame, raw []byte) []byte
}

type transmission struct {
	wire.Frame
	raw        []byte
	from       *node
	start, end frame.Time
}

// node is a port and its medium.Conn.
type node struct {
	*sdktest.Simulated
	rig      *rig
	next     frame.Time
	inbox    []medium.Packet
	received []frame.Frame
}

func newRig(t *testing.T, configs ...string) (*rig, []*node) {
	r := &rig{t: t, now: epoch}
	for _, options := range configs {
		setup := sdktest.Configure(t, Driver(), "test", "bus = 'line'\n"+options)
		n := &node{rig: r, next: epoch}
		n.Simulated, r.timing = sdktest.Simulate(t, setup, n, &r.now), setup.Plan.(softPlan).setup.timing()
		n.OnDeliver = func(f *frame.Frame) { n.received = append(n.received, f.Clone()) }
		r.nodes = append(r.nodes, n)
	}
	return r, r.nodes
}

func (n *node) Read(packets []medium.Packet) (int, error) {
	count := copy(packets, n.inbox)
	n.inbox = n.inbox[count:]
	return count, nil
}

func (n *node) Write(packets []medium.Packet) (int, error) {
	r := n.rig
	x := &transmission{raw: bytes.Clone(packets[0].Data), from: n, start: r.now, end: r.now.Add(r.timing.Frame(len(packets[0].Data)))}
	if err := x.Decode(x.raw); err != nil {
		r.t.Fatalf("%X was sent: %v", x.raw, err)
	}
	if len(r.log) > 0 {
		if last := r.log[len(r.log)-1]; r.now.Sub(last.end) < r.timing.Bits(10) {
			r.t.Fatalf("%v begins %v after the end of %v", x.Control, r.now.Sub(last.end), last.Control)
		}
	}
	r.log, r.onLine = append(r.log, x), x
	return 1, nil
}

func (n *node) Carrier() bool { return n.rig.onLine != nil && n.rig.onLine.from != n }

func (*node) Close() error { return nil }

// send queues a frame that is good for maxAge.
func (n *node) send(text string, maxAge time.Duration) {
	f := sdktest.Frame(n.rig.t, "worldfip:"+text)
	f.Entered, f.Deadline = n.rig.now, n.rig.now.Add(maxAge)
	n.Enqueue(&f, n.rig.now)
	n.next = n.rig.now
}

// take returns the text of what the port has delivered since the last call, with
// repeats of a state left out.
func (n *node) take() string {
	var texts []string
	for _, f := range n.received {
		text := strings.TrimPrefix(f.String(), "worldfip:")
		if !f.Has(frame.State) || !slices.Contains(texts, text) {
			texts = append(texts, text)
		}
	}
	n.received = nil
	return strings.Join(texts, " ")
}

// messages is take for events alone.
func (n *node) messages() string {
	n.received = slices.DeleteFunc(n.received, func(f frame.Frame) bool { return f.Has(frame.State) })
	return n.take()
}

func (r *rig) run(d time.Duration) {
	for end := r.now.Add(d); ; {
		n := slices.MinFunc(r.nodes, func(a, b *node) int { return int(max(-1, min(1, a.next-b.next))) })
		switch x := r.onLine; {
		case x != nil && x.end <= min(n.next, end):
			r.now, r.onLine = x.end, nil
			r.deliver(x)
		case n.next <= end:
			r.now = max(r.now, n.next)
			n.next = n.Poll(r.now)
		default:
			r.now = end
			return
		}
	}
}

func (r *rig) deliver(x *transmission) {
	raw := bytes.Clone(x.raw)
	if r.tamper != nil {
		raw = r.tamper(&x.Frame, raw)
	}
	for _, n := range r.nodes {
		if n != x.from && raw != nil {
			n.inbox, n.next = append(n.inbox, medium.Packet{Data: raw, At: r.now}), r.now
		}
	}
}

// trace returns the frames since the last call, without padding.
func (r *rig) trace() string {
	var words []string
	for _, x := range r.log {
		switch {
		case x.Control.Kind() != wire.Identifier:
			words = append(words, x.Control.String())
		case x.ID != maxID:
			words = append(words, fmt.Sprintf("%v(%X)", x.Control, x.ID))
		}
	}
	r.log = nil
	return strings.Join(words, " ")
}

// first returns a tamper that applies change to the first n frames with that code.
func first(n int, control wire.Control, change func(raw []byte) []byte) func(*wire.Frame, []byte) []byte {
	return func(f *wire.Frame, raw []byte) []byte {
		if f.Control != control || n == 0 {
			return raw
		}
		n--
		return change(raw)
	}
}

func lose([]byte) []byte { return nil }

func corrupt(raw []byte) []byte {
	raw[len(raw)-1] ^= 1
	return raw
}

func expect[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s:\n got %v\nwant %v", what, got, want)
	}
}

func expectPart(t *testing.T, got, part string) {
	t.Helper()
	if !strings.Contains(got, part) {
		t.Errorf("%q\nis not in %q", part, got)
	}
}
