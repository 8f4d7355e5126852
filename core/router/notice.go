package router

import (
	"fmt"
	"log/slog"
	"slices"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/journal"
	"github.com/fieldgw/fieldgw/core/pipeline"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/text/suggest"
)

var (
	stopControlLost = pipeline.Drop("control_lost")
	stopLatched     = pipeline.Drop("latched")
)

type phase uint8

const (
	awaiting phase = iota // no cause holds, and not all sources have been heard yet
	inControl
	lost
	latched // no cause holds any more
)

var phaseNames = [...]string{awaiting: "waiting", inControl: "ok", lost: "lost", latched: "latched"}

// notice is the one mechanism for the loss of control. When any of its causes holds, it fires:
// its sources' frames are withdrawn from the queues and barred, their values time out, and on_lost
// goes out. Whatever entered before control has returned stays barred.
type notice struct {
	*config.Notice
	paths, to []*endpoint
	listeners []*listener
	// sources are the endpoints that any cause is about.
	sources []*endpoint
	slots   []lastSlot
	noticeState
}

// noticeState outlives a reload.
type noticeState struct {
	phase phase
	// cause is why it last fired.
	cause, blind string
	fired        uint64
	// since is the earliest that a frame from a source may have entered, to go to a target.
	since                  frame.Time
	firedAt, due, repeatAt frame.Time
	// owed names the targets that could not be told of the present phase.
	owed map[string]bool
}

func (r *Router) newNotice(c *config.Notice) *notice {
	n := &notice{Notice: c, paths: r.endpointsOf(c.Paths), to: r.endpointsOf(c.To)}
	n.owed, n.sources = map[string]bool{}, slices.Clone(n.paths)
	for _, i := range c.Ports {
		n.sources = append(n.sources, r.ports[i].all()...)
	}
	for _, quiet := range c.Quiet {
		l := &listener{Quiet: quiet, notice: n}
		n.listeners = append(n.listeners, l)
		for _, e := range r.endpointsOf(quiet.From) {
			e.listeners, n.sources = append(e.listeners, l), append(n.sources, e)
		}
	}
	if !n.stops() {
		return n
	}
	for _, e := range n.sources {
		if e.watch == 0 { // beyond the numbers there are, sources share one and are withdrawn together
			e.watch, r.watched = uint8(r.watched%(frame.SafeWatch-1)+1), r.watched+1
		}
	}
	for _, e := range n.to {
		e.guards = append(e.guards, n)
	}
	return n
}

// stops reports whether the notice has a safe state, and does not only greet.
func (n *notice) stops() bool { return len(n.OnLost) > 0 || n.Latch }

// holds reports whether the latch is closed.
func (n *notice) holds() bool { return n.Latch && n.phase >= lost }

// bar says why a frame may not go to the endpoint. from is nil for one that a step has made.
func (e *endpoint) bar(from *endpoint, f *frame.Frame) *pipeline.Stop {
	for _, n := range e.guards {
		switch {
		case n.holds():
			return stopLatched
		case n.bars(from, f):
			return stopControlLost
		}
	}
	return nil
}

func (e *endpoint) inSafeState() bool {
	return slices.ContainsFunc(e.guards, func(n *notice) bool { return n.phase >= lost })
}

func (n *notice) bars(from *endpoint, f *frame.Frame) bool {
	return f.Entered < n.since && slices.Contains(n.sources, from)
}

// changed reviews all notices. back are endpoints that may have missed what was sent to them.
func (r *Router) changed(now frame.Time, back ...*endpoint) {
	for _, e := range back {
		if e != nil && e.reachable() && !r.stopped {
			r.catchUp(e)
		}
	}
	for _, n := range r.notices {
		r.review(n, now, now)
	}
	r.reviewSegments(now)
}

// catchUp repeats the safe state that is in force, as a driver may have died with it.
func (r *Router) catchUp(e *endpoint) {
	for _, rt := range r.failsafes {
		if slices.Contains(rt.to, e) {
			rt.failsafe.Resend()
			r.scheduleEmitters(rt)
		}
	}
	for _, n := range r.notices {
		if slices.Contains(n.to, e) && n.phase >= lost {
			n.owed[e.name] = true
		}
	}
}

// review acts on the causes as they are now. Where control returns, it did so at returned.
func (r *Router) review(n *notice, returned, now frame.Time) {
	if r.stopped {
		return
	}
	j := r.judge(n, now)
	n.blind, n.due = j.blind, j.due
	if j.cause == "" && n.AtStart && n.phase == awaiting {
		j.cause = j.awaited
	}
	switch {
	case j.cause != "" && n.phase < lost:
		r.fire(n, j.cause, now)
	case j.cause != "":
		n.phase, n.cause = lost, j.cause
	case j.awaited != "", n.phase == inControl, n.phase == latched:
	case n.holds():
		n.phase = latched
		r.record(slog.LevelWarn, "notify "+n.Name, "the cause has gone, and the stop is latched until `fieldgw rearm %s`", n.Name)
	default:
		r.restore(n, "control is back", returned)
	}
	r.barPeer(n, now)
	if n.phase >= lost && n.Repeat > 0 {
		if now >= n.repeatAt {
			n.repeatAt = now.Add(n.Repeat)
			n.oweAll()
		}
		n.due = min(n.due, n.repeatAt)
	}
	r.tell(n, now)
	r.wakeAt(n.due)
}

func (n *notice) oweAll() {
	for _, e := range n.to {
		n.owed[e.name] = true
	}
}

func (r *Router) fire(n *notice, cause string, now frame.Time) {
	n.phase, n.cause, n.since, n.repeatAt = lost, cause, frame.Never, now.Add(n.Repeat)
	n.fired, n.firedAt = n.fired+1, now
	n.oweAll()
	r.record(slog.LevelWarn, "notify "+n.Name, "control is lost, and %s gets its safe state: %s", joinNames(n.to), cause)
	if !n.stops() {
		return
	}
	for _, to := range n.to {
		if n.Latch && to.Peer == 0 {
			r.withdraw(to.Port, 0)
			continue
		}
		for _, from := range n.sources {
			r.withdraw(to.Port, from.watch)
		}
	}
	r.loseValues(n.sources, func(rt *route) bool { return slices.ContainsFunc(n.to, rt.leadsTo) }, now)
}

// barPeer keeps what a lost peer has saved up from every port, not from the targets alone.
func (r *Router) barPeer(n *notice, now frame.Time) {
	switch gone := !anyUp(n.paths); {
	case len(n.paths) == 0, !n.stops(), r.assumeUp:
	case gone && n.phase == lost && n.paths[0].since != frame.Never:
		for _, e := range n.paths {
			e.since = frame.Never
			for port := range r.ports {
				r.withdraw(port, e.watch)
			}
		}
		r.loseValues(n.paths, func(*route) bool { return true }, now)
	case !gone:
		for _, e := range n.paths {
			e.since = min(e.since, now)
		}
	}
}

func (r *Router) restore(n *notice, how string, returned frame.Time) {
	if n.phase != awaiting {
		n.since = max(returned, n.firedAt)
		r.record(slog.LevelInfo, "notify "+n.Name, "%s, and frames go to %s again", how, joinNames(n.to))
	}
	n.phase = inControl
	n.oweAll()
	r.reviewSegments(returned) // a node may be waiting for its start
}

// tell sends the frames of the present phase to the targets that are owed them and can take them.
func (r *Router) tell(n *notice, now frame.Time) {
	if len(n.owed) == 0 {
		return
	}
	to := slices.DeleteFunc(slices.Clone(n.to), func(e *endpoint) bool { return !n.owed[e.name] || (!e.reachable() && !r.assumeUp) })
	for _, e := range to {
		delete(n.owed, e.name)
	}
	frames, watch := n.OnLost, uint8(frame.SafeWatch)
	switch {
	case n.phase == awaiting:
		return
	case n.phase == inControl: // it must not overtake the next on_lost
		frames, watch = n.OnReturn, n.sources[0].watch
	case n.Latch: // no route reaches the targets now
		for _, rt := range r.failsafes {
			r.sendSafeValues(rt, to, now)
		}
	}
	for _, f := range frames {
		f.Watch = watch
		r.originate(to, f, &n.Rule, now)
	}
}

func (r *Router) noticeNamed(name string) (*notice, error) {
	var known []string
	for _, n := range r.notices {
		if n.Name == name {
			return n, nil
		}
		known = append(known, n.Name)
	}
	return nil, fmt.Errorf("the config has no notify named %.80q%s", name, suggest.Hint(name, known))
}

// Rearm lifts the latch of a notify, and returns whether it was closed. It refuses while a cause holds.
func (r *Router) Rearm(name string, now frame.Time) (lifted bool, err error) {
	n, err := r.noticeNamed(name)
	if err != nil {
		return false, err
	}
	switch r.review(n, now, now); n.phase {
	case lost:
		return false, fmt.Errorf("notify %s cannot be rearmed, because control is still lost: %s", name, n.cause)
	case latched:
		r.restore(n, "it was rearmed", now)
		r.review(n, now, now)
		return true, nil
	}
	return false, nil
}

// Latch closes the latch of a notify, as it was before the gateway started.
func (r *Router) Latch(name string, now frame.Time) {
	if n, _ := r.noticeNamed(name); n != nil && n.Latch && n.phase < lost {
		r.fire(n, "it was latched when the gateway last ran", now)
		r.review(n, now, now)
	}
}

// NotifyStatus is the report on a notify.
type NotifyStatus struct {
	Name string `json:"name"`
	// State is "waiting" until its sources are first heard, "ok", "lost" while a cause holds,
	// or "latched" while it only waits for a rearm.
	State string `json:"state"`
	// Latched is true while nothing is routed to its targets.
	Latched bool `json:"latched"`
	// Cause is the latest, and Fired counts the losses of control.
	Cause string   `json:"cause,omitempty"`
	Fired uint64   `json:"fired"`
	To    []string `json:"to"`
}

// Notifies returns the report on each notify.
func (r *Router) Notifies() []NotifyStatus {
	list := []NotifyStatus{}
	for _, n := range r.notices {
		list = append(list, NotifyStatus{n.Name, phaseNames[n.phase], n.holds(), n.cause, n.fired, names(r.config, n.To)})
	}
	return list
}

func (r *Router) record(level slog.Level, subject, format string, args ...any) {
	if r.Happened != nil {
		r.Happened(journal.Event{Level: level, Kind: journal.SafeState, Subject: subject, Text: fmt.Sprintf(format, args...)})
	}
}
