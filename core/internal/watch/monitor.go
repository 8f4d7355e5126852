package watch

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/frame"
)

const (
	takeEvery = 50 * time.Millisecond
	tapFrames = 1 << 15
	// linger is how long a monitor goes on after the last question, and viewLingers a filter.
	linger, viewLingers = 2 * time.Minute, 10 * time.Second

	// MostIdentifiers bounds the memory on a bus whose identifiers never repeat.
	MostIdentifiers = 1 << 15
	// ViewFrames is how many frames are kept for each filter.
	ViewFrames = 200
	allFrames  = 4096
	mostViews  = 32
)

// Monitor watches all frames through one tap, for any number of viewers who ask now and
// then. So no viewer holds a connection, and it costs nothing while nobody asks.
type Monitor struct {
	gateway *gateway.Gateway

	mu      sync.Mutex
	session *session // nil while it does not watch
	askedAt time.Time
}

// Coverage says how much of the traffic a monitor has seen.
type Coverage struct {
	Since time.Time `json:"since"`
	// Fresh says that it has not watched for long enough to miss a slow cyclic frame.
	Fresh bool `json:"fresh"`
	// Missed frames came faster than they could be taken.
	Missed uint64 `json:"missed"`
	// Crowded is set once an identifier has found no room.
	Crowded bool `json:"crowded"`
}

type session struct {
	Coverage
	reader      Reader
	all         ring
	views       []*view
	identifiers map[identity]*Identifier
}

type identity struct {
	port, peer string
	out        bool
	flow       frame.Flow
}

// view keeps the frames of one filter, which may be too rare to last among all others.
type view struct {
	*Filter
	ring
	askedAt time.Time
}

type ring struct {
	slots []Frame
	added int
}

func (r *ring) add(p *Frame) {
	r.slots[r.added%len(r.slots)].copyFrom(p)
	r.added++
}

func (r *ring) each(visit func(*Frame)) {
	for i := max(0, r.added-len(r.slots)); i < r.added; i++ {
		visit(&r.slots[i%len(r.slots)])
	}
}

// NewMonitor returns one that begins with the first question.
func NewMonitor(g *gateway.Gateway) *Monitor { return &Monitor{gateway: g} }

func (m *Monitor) ask(answer func(*session)) (Coverage, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.askedAt = time.Now(); m.session == nil {
		tap, err := m.gateway.TapUpTo(tapFrames, nil)
		if err != nil {
			return Coverage{}, err
		}
		m.session = &session{Coverage: Coverage{Since: m.askedAt},
			all: ring{slots: make([]Frame, allFrames)}, identifiers: map[identity]*Identifier{}}
		go func() {
			defer tap.Close()
			for ticks := time.Tick(takeEvery); m.take(tap); {
				<-ticks
			}
		}()
	}
	answer(m.session)
	m.session.Fresh = m.askedAt.Sub(m.session.Since) < window
	return m.session.Coverage, nil
}

// take returns whether to go on.
func (m *Monitor) take(tap *gateway.Tap) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	s := m.session
	library := m.gateway.Config().Library
	s.views = slices.DeleteFunc(s.views, func(v *view) bool { return time.Since(v.askedAt) > viewLingers })
	missed, open := tap.Each(func(p *gateway.Passage) { s.note(s.reader.Read(p, library)) })
	if s.Missed += missed; !open || time.Since(m.askedAt) > linger {
		m.session = nil
	}
	return m.session != nil
}

func (s *session) note(p *Frame) {
	s.all.add(p)
	for _, v := range s.views {
		if v.Matches(p) {
			v.add(p)
		}
	}
	key := identity{p.Port, p.Peer, p.Out, p.Frame.Flow()}
	id := s.identifiers[key]
	if id == nil && len(s.identifiers) == MostIdentifiers {
		s.Crowded = true
		return
	}
	if id == nil {
		id = &Identifier{}
		s.identifiers[key] = id
	}
	id.note(p)
}

func (s *session) viewOf(f *Filter) *view {
	if i := slices.IndexFunc(s.views, func(v *view) bool { return v.key == f.key }); i >= 0 {
		return s.views[i]
	}
	if len(s.views) == mostViews {
		slices.SortFunc(s.views, func(a, b *view) int { return b.askedAt.Compare(a.askedAt) })
		s.views = s.views[:mostViews-1]
	}
	v := &view{Filter: f, ring: ring{slots: make([]Frame, ViewFrames)}}
	s.all.each(func(p *Frame) {
		if f.Matches(p) {
			v.add(p)
		}
	})
	s.views = append(s.views, v)
	return v
}

// Frames returns the latest frames that a filter selects, newest first.
func (m *Monitor) Frames(f *Filter) (frames []Frame, coverage Coverage, err error) {
	coverage, err = m.ask(func(s *session) {
		v := s.viewOf(f)
		v.askedAt = time.Now()
		v.each(func(p *Frame) {
			frames = append(frames, Frame{})
			frames[len(frames)-1].copyFrom(p)
		})
	})
	slices.Reverse(frames)
	return frames, coverage, err
}

// Identifiers sorts those that a filter selects by place, direction and number. It returns
// the part of them that choose names, given their count.
func (m *Monitor) Identifiers(f *Filter, choose func(total int) (from, to int)) (part []Identifier, coverage Coverage, err error) {
	coverage, err = m.ask(func(s *session) {
		var found []*Identifier
		for _, id := range s.identifiers {
			hadFate := func(o Outcome) bool { return f.names(o.Fate, o.Reason) }
			if f.takesPlace(&id.Last) && (f.takesFate(&id.Last) || slices.ContainsFunc(id.Outcomes, hadFate)) && f.takesSignals(&id.Last) {
				found = append(found, id)
			}
		}
		slices.SortFunc(found, func(a, b *Identifier) int { return compare(&a.Last, &b.Last) })
		from, to := choose(len(found))
		for _, id := range found[from:to] {
			part = append(part, id.clone())
		}
	})
	return part, coverage, err
}

func compare(a, b *Frame) int {
	if a.Port != b.Port || a.Peer != b.Peer || a.Out != b.Out {
		return cmp.Or(cmp.Compare(a.Port, b.Port), cmp.Compare(a.Peer, b.Peer), cmp.Compare(a.Direction(), b.Direction()))
	}
	x, y := &a.Frame, &b.Frame
	return cmp.Or(cmp.Compare(x.Bus, y.Bus), cmp.Compare(x.ID, y.ID), cmp.Compare(x.Src, y.Src), cmp.Compare(x.Dst, y.Dst), cmp.Compare(x.Flags, y.Flags))
}
