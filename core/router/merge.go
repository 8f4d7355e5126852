package router

import (
	"slices"

	"github.com/fieldgw/fieldgw/core/internal/loop"
	"github.com/fieldgw/fieldgw/frame"
)

const (
	// window is how far, in frames, a second copy may lag behind and still be known.
	window     = 1 << 16
	maxStreams = 2048
	maxHeld    = 1 << 14
	maxFlows   = 1 << 12
)

// merger joins the copies that come by several paths. The first copy of a frame wins.
// A frame that is ahead of its turn waits while a slower path may still bring those
// before it, so the loss of a path costs neither a frame nor their order.
type merger struct {
	streams map[streamKey]*stream
	last    *stream
	waiting []*stream // those that hold frames
}

type streamKey struct {
	gateway, stream uint32
	group           *endpoint
}

// stream is what has come of one origin's numbered frames.
type stream struct {
	key    streamKey
	usedAt frame.Time
	// newest is the highest number seen, and passed the highest that was let through.
	newest, passed uint32
	seen           [window / 64]uint64
	paths          []path
	held           []heldFrame // in order
	// latest holds the number last let through of each flow, by its hash. It became earlier,
	// at the number turned, when it was last full. Nothing is known of frames up to forgotten.
	latest, earlier   map[uint64]uint32
	turned, forgotten uint32
}

type path struct {
	from   *endpoint
	newest uint32
	// assumed is set while the path has brought nothing: the sender may not use it.
	assumed bool
}

type heldFrame struct {
	frame.Frame
	from  *endpoint
	until frame.Time
}

func after(a, b uint32) bool { return int32(a-b) > 0 }

func (r *Router) merge(from *endpoint, f *frame.Frame, now frame.Time) {
	if f.Origin.Gateway == 0 {
		r.watch(from, f, now)
		return
	}
	s, seq := r.merger.streamOf(from, f.Origin, now), f.Origin.Seq
	s.notePath(from, seq)
	switch known, inWindow := s.mark(seq); {
	case known:
		if slices.ContainsFunc(s.paths, func(p path) bool { return p.from.gateway != from.gateway }) {
			r.lapped.note("frames come by two ways, of which one ends at ", from, now)
		}
		r.settle(from.Endpoint, f, stopDuplicate)
	case len(s.paths) == 1 && len(s.held) == 0:
		r.pass(s, from, f, now)
	case !inWindow, !after(seq, s.passed) && s.overtaken(f):
		r.settle(from.Endpoint, f, stopOvertaken)
	case !after(seq, s.passed+1), len(s.held) == 0 && !s.mayFill(seq):
		r.pass(s, from, f, now)
	default:
		r.hold(s, from, f, now)
	}
	if len(s.held) > 0 {
		r.release(s, now)
	}
}

func (m *merger) streamOf(from *endpoint, o frame.Origin, now frame.Time) *stream {
	key := streamKey{o.Gateway, o.Stream, from.group}
	if m.last == nil || m.last.key != key {
		if m.last = m.streams[key]; m.last == nil {
			m.makeRoom()
			m.last = newStream(key, o.Seq, from.twins)
			m.streams[key] = m.last
		}
	}
	m.last.usedAt = now
	return m.last
}

// newStream expects the stream on the twins too, which may bring frames from before the first.
func newStream(key streamKey, first uint32, twins []*endpoint) *stream {
	s := &stream{key: key, newest: first - 1, passed: first - 1, latest: map[uint64]uint32{}, earlier: map[uint64]uint32{}}
	if len(twins) > 0 {
		s.passed -= min(s.passed, window/2) // numbers start at 1
	}
	s.turned, s.forgotten = s.passed, s.passed
	for _, twin := range twins {
		s.paths = append(s.paths, path{from: twin, newest: s.passed, assumed: true})
	}
	return s
}

func (m *merger) makeRoom() {
	if len(m.streams) < maxStreams {
		return
	}
	var idlest *stream
	for _, s := range m.streams {
		if idlest == nil || s.usedAt < idlest.usedAt {
			idlest = s
		}
	}
	delete(m.streams, idlest.key) // what it holds is still released from waiting
}

func (s *stream) notePath(from *endpoint, seq uint32) {
	for i := range s.paths {
		if p := &s.paths[i]; p.from == from {
			if p.assumed || after(seq, p.newest) {
				p.newest, p.assumed = seq, false
			}
			return
		}
	}
	s.paths = append(s.paths, path{from: from, newest: seq})
}

// mark notes seq, and returns whether it had been seen and whether that can be told.
func (s *stream) mark(seq uint32) (known, inWindow bool) {
	if after(seq, s.newest) {
		if seq-s.newest >= window {
			s.seen, s.newest = [window / 64]uint64{}, seq
		}
		for s.newest != seq {
			s.newest++
			s.seen[s.newest%window/64] &^= 1 << (s.newest % 64)
		}
	} else if s.newest-seq >= window {
		return false, false
	}
	word, bit := &s.seen[seq%window/64], uint64(1)<<(seq%64)
	known = *word&bit != 0
	*word |= bit
	return known, true
}

// mayFill reports whether a path that is up has yet to get as far as seq.
func (s *stream) mayFill(seq uint32) bool {
	return slices.ContainsFunc(s.paths, func(p path) bool { return p.from.up && after(seq, p.newest) })
}

// overtaken reports, of a late frame, whether a later value of its flow may have been let through.
func (s *stream) overtaken(f *frame.Frame) bool {
	flow, seq := loop.FlowHash(f), f.Origin.Seq
	later := func(n uint32) bool { return after(n, seq) && !after(n, s.passed) }
	latest, known := s.latest[flow]
	if !known {
		latest, known = s.earlier[flow]
	}
	return later(s.forgotten) || (known && later(latest))
}

func (s *stream) remember(f *frame.Frame) {
	if len(s.latest) >= maxFlows {
		clear(s.earlier)
		if s.latest, s.earlier = s.earlier, s.latest; after(s.turned, s.forgotten) {
			s.forgotten = s.turned
		}
		s.turned = s.passed
	}
	s.latest[loop.FlowHash(f)] = f.Origin.Seq
}

func (r *Router) pass(s *stream, from *endpoint, f *frame.Frame, now frame.Time) {
	if after(f.Origin.Seq, s.passed) {
		s.passed = f.Origin.Seq
	}
	if len(s.paths) > 1 {
		s.remember(f)
	} else { // one path keeps the order of a flow by itself
		s.turned, s.forgotten = s.passed, s.passed
	}
	r.watch(from, f, now)
}

// hold keeps a frame for up to half of the time that it has left.
func (r *Router) hold(s *stream, from *endpoint, f *frame.Frame, now frame.Time) {
	if !slices.Contains(r.merger.waiting, s) {
		r.merger.waiting = append(r.merger.waiting, s)
	}
	at := len(s.held)
	for at > 0 && after(s.held[at-1].Origin.Seq, f.Origin.Seq) {
		at--
	}
	until := now.Add(max(f.Deadline.Sub(now), 0) / 2)
	if at < len(s.held) {
		until = min(until, s.held[at].until)
	}
	s.held = slices.Insert(s.held, at, heldFrame{Frame: f.Clone(), from: from, until: until})
	for ; at > 0 && s.held[at-1].until > until; at-- { // those before it must leave by then too
		s.held[at-1].until = until
	}
}

func (r *Router) release(s *stream, now frame.Time) {
	for len(s.held) > 0 {
		h := &s.held[0]
		if seq := h.Origin.Seq; after(seq, s.passed+1) && s.mayFill(seq) {
			if now < h.until && len(s.held) <= maxHeld {
				r.wakeAt(h.until)
				return
			}
			s.paths = slices.DeleteFunc(s.paths, func(p path) bool { return p.assumed })
		}
		s.held = s.held[1:]
		r.pass(s, h.from, &h.Frame, now)
	}
	s.held = nil
}

func (r *Router) releaseStreams(now frame.Time) {
	r.merger.waiting = slices.DeleteFunc(r.merger.waiting, func(s *stream) bool {
		r.release(s, now)
		return len(s.held) == 0
	})
}
