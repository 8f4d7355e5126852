package router

import (
	"bytes"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/fieldgw/fieldgw/core/pipeline"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// SafeOutput is an Output whose ports take part in safe states. The methods are those of
// sdk.Runner, for a position in Config.Ports.
type SafeOutput interface {
	Output
	SetLastFrame(port, slot int, f *frame.Frame)
	Withdraw(port int, watch uint8)
	SetOwnPorts(port int, report []byte)
}

const (
	// firstNoticeSlot puts on_lost behind the safe values, as the last word.
	firstNoticeSlot = 1 << 30
	// quietEvery spaces the looks at a route whose sources are quiet, as each allocates.
	quietEvery = 100 * time.Millisecond
)

var stopStopping = pipeline.Drop("port_closed")

// lastSlot is a frame that a driver has been given in advance.
type lastSlot struct {
	number int
	to     *endpoint
	frame  frame.Frame
}

// safeValues is the part of a route that ends in a pipeline.Failsafe.
type safeValues struct {
	pipeline.Failsafe
	after []pipeline.Step
	// watch is that of a source, for the frames that the step emits.
	watch uint8
	slots []lastSlot
	dirty bool
	// fixed says that the slots need to be filled only once.
	fixed bool
	// quiet is whether a source had timed out at lookedAt.
	quiet    bool
	lookedAt frame.Time
}

// findFailsafe takes the last such step, whose target is what leaves.
func (rt *route) findFailsafe() {
	for i, step := range rt.steps {
		if failsafe, ok := step.(pipeline.Failsafe); ok {
			_, fixed := step.(interface{ SafeNeverChanges() })
			rt.failsafe = &safeValues{Failsafe: failsafe, after: rt.steps[i+1:], fixed: fixed && i == len(rt.steps)-1}
		}
	}
}

func (rt *route) leadsTo(e *endpoint) bool { return slices.Contains(rt.to, e) }

func joinNames(list []*endpoint) string {
	var all []string
	for _, e := range list {
		all = append(all, e.name)
	}
	return strings.Join(all, ", ")
}

func (r *Router) withdraw(port int, watch uint8) {
	r.withdrawGroups(port, watch)
	if r.safe != nil {
		r.safe.Withdraw(port, watch)
	}
}

// loseValues lets the chosen routes' values from the sources time out now.
func (r *Router) loseValues(sources []*endpoint, chosen func(*route) bool, now frame.Time) {
	for _, e := range sources {
		for _, entry := range e.routes {
			if entry.failsafe == nil || !chosen(entry.route) {
				continue
			}
			for _, step := range entry.steps {
				if failsafe, ok := step.(pipeline.Failsafe); ok {
					failsafe.Lose(entry.source, now)
					failsafe.Resend() // those that were in force may just have been withdrawn
				}
			}
			r.scheduleEmitters(entry.route)
		}
	}
}

// eachSafeValue visits the frames that put a route's target into its safe state.
func (r *Router) eachSafeValue(rt *route, trial bool, now frame.Time, visit func(*frame.Frame)) {
	for n, w := 0, &r.work; ; n++ {
		if *w = (frame.Frame{Data: r.buffer[:0]}); !rt.failsafe.Safe(n, w) {
			return
		}
		w.Entered, w.Watch = now, frame.SafeWatch
		applyRule(w, &rt.rule)
		r.context = pipeline.Context{Now: now, Source: -1, Safe: true, Trial: trial}
		if r.translate(rt, rt.failsafe.after, w) == nil {
			visit(w)
		}
	}
}

// sendSafeValues sends them, past every bar, to those of the endpoints that the route leads to.
func (r *Router) sendSafeValues(rt *route, to []*endpoint, now frame.Time) {
	if to = slices.DeleteFunc(slices.Clone(to), func(e *endpoint) bool { return !rt.leadsTo(e) }); len(to) > 0 {
		r.eachSafeValue(rt, false, now, func(f *frame.Frame) { r.deliver(rt, to, f) })
		r.touch(rt)
	}
}

// touch notes that a route's safe values may have changed, as a counter does with each frame.
func (r *Router) touch(rt *route) {
	if rt.failsafe != nil && !rt.failsafe.dirty {
		rt.failsafe.dirty, r.dirty = true, append(r.dirty, rt)
	}
}

// refreshLastFrames keeps the drivers' last frames in step with what has just been sent.
func (r *Router) refreshLastFrames(now frame.Time) {
	for _, rt := range r.dirty {
		s, used := rt.failsafe, 0
		s.dirty = false
		r.lookForQuiet(rt, now)
		if r.safe == nil || s.fixed && len(s.slots) > 0 {
			continue
		}
		r.eachSafeValue(rt, true, now, func(f *frame.Frame) {
			f.Entered, f.Deadline = 0, f.Deadline-now
			for _, to := range rt.to {
				r.eachLastFrame(rt, to, f, func(part *frame.Frame) {
					if used < len(s.slots) && s.slots[used].to != to { // an earlier target has more or fewer frames now
						r.emptySlots(s.slots[used:])
						s.slots = s.slots[:used]
					}
					if used == len(s.slots) {
						s.slots = append(s.slots, r.newSlot(0, to))
					}
					r.fill(&s.slots[used], part)
					used++
				})
			}
		})
		r.emptySlots(s.slots[used:])
		s.slots = s.slots[:used]
	}
	r.dirty = r.dirty[:0]
}

func (r *Router) newSlot(first int, to *endpoint) lastSlot {
	r.slots = (r.slots + 1) % firstNoticeSlot
	return lastSlot{number: first + r.slots, to: to}
}

func (r *Router) fill(slot *lastSlot, f *frame.Frame) {
	if was := &slot.frame; was.Flow() != f.Flow() || was.Flags != f.Flags || !bytes.Equal(was.Data, f.Data) {
		was.CopyFrom(f)
		was.Peer = slot.to.Peer
		r.safe.SetLastFrame(slot.to.Port, slot.number, was)
	}
}

func (r *Router) emptySlots(slots []lastSlot) {
	for _, slot := range slots {
		r.safe.SetLastFrame(slot.to.Port, slot.number, nil)
	}
}

// prepare runs once, when the router is in charge and has inherited all.
func (r *Router) prepare(now frame.Time) {
	r.prepared = true
	for _, p := range r.ports {
		for _, e := range p.all() {
			for _, entry := range e.routes {
				if entry.failsafe != nil && e.watch != 0 {
					entry.failsafe.watch = e.watch
				}
			}
		}
	}
	for _, rt := range r.failsafes {
		r.touch(rt)
	}
	r.refreshLastFrames(now)
	if r.safe == nil {
		return
	}
	r.reportPorts()
	for _, n := range r.notices {
		for _, f := range n.OnLost {
			applyRule(&f, &n.Rule)
			for _, to := range n.to {
				n.slots = append(n.slots, r.newSlot(firstNoticeSlot, to))
				r.fill(&n.slots[len(n.slots)-1], &f)
			}
		}
	}
	for port := range r.ports {
		r.greet(port)
	}
}

// lastSlots yields the safe values, and then on_lost.
func (r *Router) lastSlots(yield func(*lastSlot) bool) {
	var lists [][]lastSlot
	for _, rt := range r.failsafes {
		lists = append(lists, rt.failsafe.slots)
	}
	for _, n := range r.notices {
		lists = append(lists, n.slots)
	}
	for _, slots := range lists {
		for i := range slots {
			if !yield(&slots[i]) {
				return
			}
		}
	}
}

// greet asks a driver, by a report, for the changes of its state. Only a link needs the content.
func (r *Router) greet(port int) {
	var report []byte
	if r.ports[port].info.IsLink() {
		report = r.report
	}
	r.safe.SetOwnPorts(port, report)
}

// Attach gives a port's new driver all that it must know in advance.
func (r *Router) Attach(port int) {
	if r.safe == nil {
		return
	}
	for slot := range r.lastSlots {
		if slot.to.Port == port {
			r.safe.SetLastFrame(port, slot.number, &slot.frame)
		}
	}
	r.greet(port)
}

// SendLastFrames sends a port's last frames as ordinary ones, for a driver that keeps none.
func (r *Router) SendLastFrames(port int, now frame.Time) {
	for slot := range r.lastSlots {
		if f := slot.frame; slot.to.Port == port {
			f.Entered, f.Deadline = now, now+f.Deadline
			r.out.Send(port, &f)
		}
	}
}

// Finishing tells the router that a port sends its last frames, on_lost among them, and closes.
func (r *Router) Finishing(port int, now frame.Time) {
	r.SetPortState(port, sdk.Down, now)
	for _, n := range r.notices {
		for _, e := range n.to {
			if e.Port != port || r.stopped || len(n.OnLost) == 0 {
				continue
			}
			if n.owed[e.name] = true; n.Latch && n.phase < lost {
				r.fire(n, "port "+r.config.Ports[port].Name+" was closed", now)
				r.review(n, now, now)
			}
		}
	}
}

// Stop ends all forwarding, so that nothing follows the ports' last frames, and tells the peers.
func (r *Router) Stop(now frame.Time) {
	r.refreshLastFrames(now)
	r.stopped = true
	for _, p := range r.ports {
		p.state = sdk.Down
		for _, e := range p.all() {
			e.since = frame.Never
		}
	}
	r.reportPorts()
}

// lookForQuiet enters it in the journal when a route's sources time out, and when all are back.
func (r *Router) lookForQuiet(rt *route, now frame.Time) {
	s := rt.failsafe
	if r.Happened == nil || (s.quiet && now.Sub(s.lookedAt) < quietEvery) {
		return
	}
	sources, target := s.Quiet()
	switch quiet := len(sources) > 0; {
	case quiet && !s.quiet:
		r.record(slog.LevelWarn, "route "+rt.rule.Name, "%s has timed out or has no good value, and on_timeout acts on %s", listSome(sources), target)
	case !quiet && s.quiet:
		r.record(slog.LevelInfo, "route "+rt.rule.Name, "all sources of %s are heard again", target)
	}
	s.quiet, s.lookedAt = len(sources) > 0, now
}
