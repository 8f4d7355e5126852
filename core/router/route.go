package router

import (
	"slices"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/pipeline"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk/match"
)

// route holds, side by side, all that a frame needs of its config, as a large table
// does not fit the processor's cache.
type route struct {
	to        []*endpoint
	steps     []pipeline.Step
	rule      config.Rule
	priority  int16
	emits     bool
	exclusive bool
	salt      uint32
	tally     tally
	failsafe  *safeValues // nil without such a step
	can       *routeCAN   // nil unless a step needs J1939 or CANopen

	fingerprint string
}

type routeEntry struct {
	*route
	source int
}

func (r *Router) buildRoutes() {
	matches := map[*endpoint][]*match.Match{}
	var previous []*endpoint
	routes := make([]route, len(r.config.Routes))
	for i, c := range r.config.Routes {
		rt := &routes[i]
		*rt = route{to: r.endpointsOf(c.To), steps: c.Steps, rule: c.Rule, priority: int16(c.Priority), exclusive: c.Exclusive,
			salt: frame.GatewayID(c.Name), fingerprint: c.Fingerprint}
		if slices.Equal(rt.to, previous) {
			rt.to = previous
		}
		previous = rt.to
		for source, entry := range c.From {
			for _, e := range r.endpointsOf(entry) {
				e.routes, matches[e] = append(e.routes, routeEntry{rt, source}), append(matches[e], c.Match)
				e.exclusive = e.exclusive || c.Exclusive
			}
		}
		for _, step := range c.Steps {
			if _, ok := step.(pipeline.Emitter); ok && !rt.emits {
				rt.emits, r.emitters = true, append(r.emitters, rt)
			}
		}
		if rt.findFailsafe(); rt.failsafe != nil {
			r.failsafes = append(r.failsafes, rt)
		}
		r.routes = append(r.routes, rt)
	}
	// The peers of a port mostly have the same routes, and then share an index.
	for _, p := range r.ports {
		var last *endpoint
		for _, e := range p.endpoints {
			if matches[e] == nil {
				continue
			}
			if last != nil && slices.Equal(e.routes, last.routes) {
				e.routes, e.index = last.routes, last.index
			} else {
				e.index, last = match.NewIndex(matches[e]), e
			}
		}
	}
}

func (r *Router) routeFrame(from *endpoint, entry routeEntry, f *frame.Frame, now frame.Time) *pipeline.Stop {
	rt, w := entry.route, &r.work
	*w = *f
	applyRule(w, &rt.rule)
	if len(rt.steps) > 0 {
		// What leaves is another frame than what came, and may go back to where that started.
		w.Data, w.Origin = append(r.buffer[:0], f.Data...), frame.Origin{}
	} else {
		// Each route sends its own copy, which the next gateway must not take for a duplicate.
		w.Origin.Stream += rt.salt
	}
	var stop *pipeline.Stop
	if w.Expired(now) {
		stop = stopExpired
	} else if len(r.notices) > 0 && len(rt.steps) > 0 {
		stop = rt.bar(from, f)
	}
	if stop == nil {
		r.context = pipeline.Context{Now: now, Source: entry.source, Trial: r.trial}
		if rt.can != nil && from.segment != nil {
			r.context.Names = from.segment
		}
		stop = r.finish(rt, rt.steps, from, w)
	}
	r.decide("route", rt.rule.Name, &rt.tally, stop)
	if r.Witness != nil {
		r.judgeRoute(rt, from, w, stop)
	}
	if rt.emits && !r.trial {
		r.touch(rt)
		r.scheduleEmitters(rt)
	}
	return stop
}

// bar keeps a frame from the steps, which could keep its values, if any target must not get
// them or if none is open.
func (rt *route) bar(from *endpoint, f *frame.Frame) *pipeline.Stop {
	stop := stopLatched
	for _, e := range rt.to {
		barred := e.bar(from, f)
		if barred == nil {
			stop = nil
		} else if slices.ContainsFunc(e.guards, func(n *notice) bool { return n.phase != latched && n.bars(from, f) }) {
			return barred
		}
	}
	return stop
}

// finish runs the remaining steps and sends the result. from is nil if a step has made the frame.
func (r *Router) finish(rt *route, steps []pipeline.Step, from *endpoint, f *frame.Frame) *pipeline.Stop {
	stop := r.translate(rt, steps, f)
	if stop != nil {
		return stop
	}
	if rt.failsafe != nil && f.Has(frame.State) { // the step knows best when its state is no longer good
		f.Watch = 0
	}
	to := rt.to
	if len(r.notices) > 0 {
		to = r.open[:0]
		for _, e := range rt.to {
			if barred := e.bar(from, f); barred != nil {
				stop = barred
			} else {
				to = append(to, e)
			}
		}
		if r.open = to; len(to) == 0 {
			return stop
		}
	}
	if rt.rule.KeepsOrderOf(f) {
		f.Order = frame.FIFO
	}
	if r.trial {
		return nil
	} else if rt.makesGroup(f) {
		return r.sendGroup(rt, to, f, r.context.Now)
	}
	r.sendAll(to, f)
	return nil
}

func (r *Router) translate(rt *route, steps []pipeline.Step, f *frame.Frame) *pipeline.Stop {
	for _, step := range steps {
		if stop := step.Apply(f, &r.context); stop != nil {
			return stop
		}
	}
	if len(rt.steps) > 0 {
		if f.Validate() != nil && !rt.isLong(f) {
			return stopInvalid
		}
		applyRule(f, &rt.rule)
	}
	if rt.priority >= 0 {
		f.Priority = uint8(rt.priority)
	}
	return nil
}

func (r *Router) emit(rt *route, now frame.Time) {
	for i, step := range rt.steps {
		emitter, ok := step.(pipeline.Emitter)
		for ok && emitter.Due() <= now {
			w := &r.work
			r.touch(rt)
			if *w = (frame.Frame{Data: r.buffer[:0]}); !emitter.Emit(w, now) {
				continue
			}
			if w.Entered == 0 {
				w.Entered = now
			}
			applyRule(w, &rt.rule)
			r.context = pipeline.Context{Now: now, Source: -1}
			if failsafe, ok := step.(pipeline.Failsafe); ok && failsafe.Substituted() {
				r.context.Safe, w.Watch = true, frame.SafeWatch
			} else if rt.failsafe != nil {
				w.Watch = rt.failsafe.watch
			}
			r.decide("route", rt.rule.Name, &rt.tally, r.finish(rt, rt.steps[i+1:], nil, w))
		}
	}
	r.scheduleEmitters(rt)
}

func (r *Router) scheduleEmitters(rt *route) {
	for _, step := range rt.steps {
		if emitter, ok := step.(pipeline.Emitter); ok {
			r.wakeAt(emitter.Due())
		}
	}
}
