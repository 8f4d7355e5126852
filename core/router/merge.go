package router

import (
	"slices"

	"github.com/fieldgw/fieldgw/frame"
)

const (
	// window is how far, in frames, a second copy may lag behind and still be known.
	window     = 1 << 16
	maxStreams = 2048
	maxHeld    = 1 << 14
)

// merger joins the copies that come by several paths. The first copy of a frame wins.
// A frame that is ahead of its turn waits while a slower path may still bring those
// before it, so the loss of a path costs neither a frame nor their order.
type merger struct {
	streams map[streamKey]*stream
	last    *stream
	waiting []*stream // those that hold frames
}

type streamKey struct{ gateway, stream uint32 }

// stream is what has come of one origin's numbered frames.
type stream struct {
	key    streamKey
	usedAt frame.Time
	// newest is the highest number seen, and passed the highest that was let through.
	newest, passed uint32
	seen           [window / 64]uint64
	paths          []path
	held           []heldFrame // in order
	// latest remembers what was last let through of some flows, by their hash.
	latest [128]struct{ flow, seq uint32 }
}

type path struct {
	from   *endpoint
	newest uint32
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
	s, seq := r.merger.streamOf(f.Origin, now), f.Origin.Seq
	s.notePath(from, seq)
	alone := len(s.paths) == 1
	switch known, inWindow := s.mark(seq); {
	case known:
		if slices.ContainsFunc(s.paths, func(p path) bool { return p.from.gateway != from.gateway }) {
			r.lapped.note("frames come by two ways, of which one ends at ", from, now)
		}
		r.settle(from.Endpoint, f, stopDuplicate)
	case alone:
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

func (m *merger) streamOf(o frame.Origin, now frame.Time) *stream {
	key := streamKey{o.Gateway, o.Stream}
	if m.last == nil || m.last.key != key {
		if m.last = m.streams[key]; m.last == nil {
			m.makeRoom()
			m.last = &stream{key: key, newest: o.Seq - 1, passed: o.Seq - 1}
			m.streams[key] = m.last
		}
	}
	m.last.usedAt = now
	return m.last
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
			if after(seq, p.newest) {
				p.newest = seq
			}
			return
		}
	}
	s.paths = append(s.paths, path{from, seq})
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

// overtaken reports whether a later value of the same flow has been let through.
func (s *stream) overtaken(f *frame.Frame) bool {
	flow := uint32(flowHash(f))
	latest := &s.latest[flow%uint32(len(s.latest))]
	return latest.flow == flow && after(latest.seq, f.Origin.Seq)
}

func (r *Router) pass(s *stream, from *endpoint, f *frame.Frame, now frame.Time) {
	if after(f.Origin.Seq, s.passed) {
		s.passed = f.Origin.Seq
	}
	flow := uint32(flowHash(f))
	latest := &s.latest[flow%uint32(len(s.latest))]
	latest.flow, latest.seq = flow, f.Origin.Seq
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
	s.held = slices.Insert(s.held, at, heldFrame{f.Clone(), from, until})
	for ; at > 0 && s.held[at-1].until > until; at-- { // those before it must leave by then too
		s.held[at-1].until = until
	}
}

func (r *Router) release(s *stream, now frame.Time) {
	for len(s.held) > 0 {
		h := &s.held[0]
		if seq := h.Origin.Seq; after(seq, s.passed+1) && s.mayFill(seq) && now < h.until && len(s.held) <= maxHeld {
			r.wakeAt(h.until)
			return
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
