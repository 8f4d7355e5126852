package gateway

import (
	"slices"
	"strings"
	"sync/atomic"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/pipeline"
	"github.com/fieldgw/fieldgw/core/router"
	"github.com/fieldgw/fieldgw/frame"
)

// tapSize is how many frames wait for a reader, unless it asks for another number.
const tapSize = 1 << 14

// Passage is a frame on its way in from a port, or out to one.
type Passage struct {
	Frame      frame.Frame
	At         frame.Time
	Port, Peer string
	Out        bool
	// Stop says why an incoming frame went no further; nil if it did.
	Stop *pipeline.Stop
	// Verdicts has what each rule did with an incoming frame.
	Verdicts []Verdict
}

// Verdict is what one rule did with a frame, for one destination.
type Verdict = router.Verdict

// Direction returns "in" or "out".
func (p *Passage) Direction() string {
	if p.Out {
		return "out"
	}
	return "in"
}

// Place returns "port" or "port/peer".
func (p *Passage) Place() string {
	if p.Peer == "" {
		return p.Port
	}
	return p.Port + "/" + p.Peer
}

// Fate returns the best of an incoming frame's verdicts, with its reason. An outgoing frame has none.
func (p *Passage) Fate() (fate, reason string) {
	if p.Out {
		return "", ""
	}
	if fate, reason = router.FateOf(p.Stop); p.Stop != nil {
		return fate, reason
	}
	for _, v := range p.Verdicts { // a rule has handed it to a port, which may not send it
		switch {
		case v.Fate == "forwarded":
			return v.Fate, ""
		case v.Fate == "waiting", v.Fate == "dropped" && fate == "forwarded":
			fate, reason = v.Fate, v.Reason
		}
	}
	return fate, reason
}

// Tap copies passing frames for one reader. When that falls behind, frames are counted
// and not copied: the forwarding loop never waits for it, and is not woken while idle.
type Tap struct {
	loop  *loop
	ports []string // empty for all
	// news tells the reader that asking the loop is worth while.
	news atomic.Bool

	// The loop fills one batch while the reader has the other.
	filling, taken batch
	passages       []Passage
}

// batch grows by small blocks and keeps them, so that the loop never copies what it holds.
type batch struct {
	blocks     []*block
	used, most int
	missed     uint64
}

type block struct {
	passages []Passage
	data     []byte
	verdicts []Verdict
}

const blockFrames, blockBytes = 256, 4 * frame.MaxPayload

// Tap starts copying the frames of the named ports, or of all.
func (g *Gateway) Tap(ports []string) (*Tap, error) {
	for _, name := range ports {
		if _, err := g.Config().Resolve(name); err != nil {
			return nil, err
		}
	}
	return g.TapUpTo(tapSize, ports)
}

// TapUpTo is Tap for a reader that lets up to that many frames wait, and has checked the names.
func (g *Gateway) TapUpTo(frames int, ports []string) (*Tap, error) {
	empty := batch{most: max(1, frames/blockFrames)}
	t := &Tap{loop: g.loop, ports: ports, filling: empty, taken: empty}
	if !g.loop.do(func() {
		g.loop.taps.all = append(g.loop.taps.all, t)
		g.loop.observe()
	}) {
		return nil, ErrStopped
	}
	return t, nil
}

// Each visits what has passed since the last call, which is valid until the next. It returns
// how many frames after those were missed. open is false once the gateway has stopped.
func (t *Tap) Each(visit func(*Passage)) (missed uint64, open bool) {
	if !t.news.Load() {
		return 0, true
	}
	t.taken.used, t.taken.missed = 0, 0
	swap := func() { t.filling, t.taken = t.taken, t.filling }
	if open = t.loop.do(func() { swap(); t.news.Store(false) }); !open {
		<-t.loop.ended
		swap()
	}
	for _, b := range t.taken.blocks[:t.taken.used] {
		for i := range b.passages {
			visit(&b.passages[i])
		}
	}
	return t.taken.missed, open
}

// Take is Each for a reader that wants a list.
func (t *Tap) Take() (passages []Passage, missed uint64, open bool) {
	t.passages = t.passages[:0]
	missed, open = t.Each(func(p *Passage) { t.passages = append(t.passages, *p) })
	return t.passages, missed, open
}

// Close ends the copying. What was copied before can still be taken.
func (t *Tap) Close() {
	t.loop.do(func() {
		t.loop.taps.all = slices.DeleteFunc(t.loop.taps.all, func(other *Tap) bool { return other == t })
		t.loop.observe()
	})
}

func (t *Tap) put(p *Passage) {
	wanted := func(name string) bool {
		port, peer, hasPeer := strings.Cut(name, "/")
		return port == p.Port && (!hasPeer || peer == p.Peer)
	}
	if len(t.ports) > 0 && !slices.ContainsFunc(t.ports, wanted) {
		return
	}
	if t.filling.used == 0 {
		t.news.Store(true)
	}
	t.filling.add(p)
}

func (b *batch) add(p *Passage) {
	if b.missed > 0 || !b.makeRoom(len(p.Frame.Data)) {
		b.missed++
		return
	}
	last := b.blocks[b.used-1]
	start := len(last.data)
	last.data, last.passages = append(last.data, p.Frame.Data...), append(last.passages, *p)
	copied := &last.passages[len(last.passages)-1]
	copied.Frame.Data = slices.Clip(last.data[start:])
	start = len(last.verdicts)
	last.verdicts = append(last.verdicts, p.Verdicts...)
	copied.Verdicts = slices.Clip(last.verdicts[start:])
}

func (b *batch) makeRoom(bytes int) bool {
	if b.used > 0 {
		if last := b.blocks[b.used-1]; len(last.passages) < blockFrames && len(last.data)+bytes <= cap(last.data) {
			return true
		}
	}
	if b.used == b.most {
		return false
	}
	if b.used == len(b.blocks) {
		b.blocks = append(b.blocks, &block{passages: make([]Passage, 0, blockFrames), data: make([]byte, 0, blockBytes)})
	}
	next := b.blocks[b.used]
	next.passages, next.data, next.verdicts = next.passages[:0], next.data[:0], next.verdicts[:0]
	b.used++
	return true
}

// taps is the loop's side of all taps.
type taps struct {
	all    []*Tap
	config *config.Config
	// leaving holds a frame's copies until its own fate is known, so that cause is shown before effect.
	leaving  []Passage
	verdicts []Verdict
}

func (l *loop) observe() {
	if l.router.Observer, l.router.Witness = nil, nil; len(l.taps.all) > 0 {
		l.router.Observer, l.router.Witness = &l.taps, l.taps.witness
	}
}

func (ts *taps) witness(v Verdict, _ *frame.Frame) { ts.verdicts = append(ts.verdicts, v) }

// place names where a frame is.
func (ts *taps) place(p *Passage, port int) {
	c := ts.config.Ports[port]
	p.Port, p.Peer = c.Name, ""
	if peers, peer := c.Setup.Info.Peers, int(p.Frame.Peer); peer > 0 && peer <= len(peers) {
		p.Peer = peers[peer-1]
	}
}

func (ts *taps) sent(port int, f *frame.Frame) {
	ts.leaving = slices.Grow(ts.leaving, 1)[:len(ts.leaving)+1]
	p := &ts.leaving[len(ts.leaving)-1]
	p.Frame.CopyFrom(f)
	p.At, p.Out = frame.Now(), true
	ts.place(p, port)
}

// Decided implements router.Observer.
func (*taps) Decided(string, string, *pipeline.Stop) {}

// Settled implements router.Observer.
func (ts *taps) Settled(from config.Endpoint, f *frame.Frame, stop *pipeline.Stop) {
	p := Passage{Frame: *f, Stop: stop, Verdicts: ts.verdicts}
	ts.verdicts = ts.verdicts[:0]
	switch ts.place(&p, from.Port); {
	case p.Peer == "": // a field port knows when it came off the wire
		p.At = f.Entered
	case len(ts.leaving) > 0:
		p.At = ts.leaving[0].At
	default:
		p.At = frame.Now()
	}
	for _, t := range ts.all {
		t.put(&p)
	}
	ts.flush()
}

func (ts *taps) flush() {
	for i := range ts.leaving {
		for _, t := range ts.all {
			t.put(&ts.leaving[i])
		}
	}
	ts.leaving = ts.leaving[:0]
}

// close has the readers find that the loop has ended.
func (ts *taps) close() {
	for _, t := range ts.all {
		t.news.Store(true)
	}
}
