package gateway

import (
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/pipeline"
	"github.com/fieldgw/fieldgw/frame"
)

const (
	tapSize = 1 << 14
	maxTaps = 16
)

// Passage is a frame on its way in from a port, or out to one.
type Passage struct {
	Frame      frame.Frame
	At         frame.Time
	Port, Peer string
	Out        bool
	// Stop says why an incoming frame went no further; nil if it did.
	Stop *pipeline.Stop
}

// Tap copies passing frames for one reader. When that falls behind, frames are counted
// and not copied: the forwarding loop never waits for it, and never wakes it.
type Tap struct {
	loop  *loop
	ports []string // empty for all

	mu      sync.Mutex
	filling []Passage
	taken   []Passage
	missed  uint64
	closed  bool
}

// Tap starts copying the frames of the named ports, or of all.
func (g *Gateway) Tap(ports []string) (*Tap, error) {
	for _, name := range ports {
		if _, err := g.Config().Resolve(name); err != nil {
			return nil, err
		}
	}
	t, err := &Tap{loop: g.loop, ports: ports}, ErrStopped
	g.loop.do(func() {
		if err = errTooManyTaps; len(g.loop.taps.all) < maxTaps {
			g.loop.taps.all, err = append(g.loop.taps.all, t), nil
			g.loop.observe()
		}
	})
	return t, err
}

var errTooManyTaps = fmt.Errorf("%d others are watching frames already, which is the limit", maxTaps)

// Take returns what has passed since the last call, which is valid until the next, and how
// many frames after those were missed. open is false once the gateway has stopped.
func (t *Tap) Take() (passages []Passage, missed uint64, open bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.taken, t.filling = t.filling, t.taken[:0]
	missed, t.missed = t.missed, 0
	return t.taken, missed, !t.closed
}

// Close ends the copying.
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
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.filling) == tapSize {
		t.missed++
	} else {
		t.filling = appendPassage(t.filling, p)
	}
}

// appendPassage reuses the payload buffer that the slot had before.
func appendPassage(list []Passage, p *Passage) []Passage {
	list = slices.Grow(list, 1)[:len(list)+1]
	slot := &list[len(list)-1]
	data := append(slot.Frame.Data[:0], p.Frame.Data...)
	*slot = *p
	slot.Frame.Data = data
	return list
}

// taps is the loop's side of all taps.
type taps struct {
	all    []*Tap
	config *config.Config
	// leaving holds a frame's copies until its own fate is known, so that cause is shown before effect.
	leaving []Passage
}

func (l *loop) observe() {
	if l.router.Observer = nil; len(l.taps.all) > 0 {
		l.router.Observer = &l.taps
	}
}

func (ts *taps) passage(port int, f *frame.Frame) Passage {
	c := ts.config.Ports[port]
	p := Passage{Frame: *f, At: frame.Now(), Port: c.Name}
	if peers := c.Setup.Info.Peers; f.Peer > 0 && int(f.Peer) <= len(peers) {
		p.Peer = peers[f.Peer-1]
	}
	return p
}

func (ts *taps) sent(port int, f *frame.Frame) {
	p := ts.passage(port, f)
	p.Out = true
	ts.leaving = appendPassage(ts.leaving, &p)
}

// Decided implements router.Observer.
func (*taps) Decided(string, string, *pipeline.Stop) {}

// Settled implements router.Observer.
func (ts *taps) Settled(from config.Endpoint, f *frame.Frame, stop *pipeline.Stop) {
	p := ts.passage(from.Port, f)
	if p.Stop = stop; len(ts.leaving) > 0 {
		p.At = ts.leaving[0].At
	}
	if p.Peer == "" { // a field port knows when it came off the wire
		p.At = f.Entered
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

func (ts *taps) close() {
	for _, t := range ts.all {
		t.mu.Lock()
		t.closed = true
		t.mu.Unlock()
	}
}
