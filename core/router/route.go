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
	to       []*endpoint
	steps    []pipeline.Step
	rule     config.Rule
	priority int16
	emits    bool
	salt     uint32
	tally    tally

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
		*rt = route{to: r.endpointsOf(c.To), steps: c.Steps, rule: c.Rule, priority: int16(c.Priority),
			salt: frame.GatewayID(c.Name), fingerprint: c.Fingerprint}
		if slices.Equal(rt.to, previous) {
			rt.to = previous
		}
		previous = rt.to
		for source, entry := range c.From {
			for _, e := range r.endpointsOf(entry) {
				e.routes, matches[e] = append(e.routes, routeEntry{rt, source}), append(matches[e], c.Match)
			}
		}
		for _, step := range c.Steps {
			if _, ok := step.(pipeline.Emitter); ok && !rt.emits {
				rt.emits, r.emitters = true, append(r.emitters, rt)
			}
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

func (r *Router) routeFrame(entry routeEntry, f *frame.Frame, now frame.Time) *pipeline.Stop {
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
	stop := stopExpired
	if !w.Expired(now) {
		r.context = pipeline.Context{Now: now, Source: entry.source}
		stop = r.finish(rt, rt.steps, w)
	}
	r.decide("route", rt.rule.Name, &rt.tally, stop)
	if rt.emits {
		r.scheduleEmitters(rt)
	}
	return stop
}

// finish runs the remaining steps and sends the result.
func (r *Router) finish(rt *route, steps []pipeline.Step, f *frame.Frame) *pipeline.Stop {
	for _, step := range steps {
		if stop := step.Apply(f, &r.context); stop != nil {
			return stop
		}
	}
	if len(rt.steps) > 0 {
		if f.Validate() != nil {
			return stopInvalid
		}
		applyRule(f, &rt.rule)
	}
	if rt.priority >= 0 {
		f.Priority = uint8(rt.priority)
	}
	r.sendAll(rt.to, f)
	return nil
}

func (r *Router) emit(rt *route, now frame.Time) {
	for i, step := range rt.steps {
		emitter, ok := step.(pipeline.Emitter)
		for ok && emitter.Due() <= now {
			w := &r.work
			if *w = (frame.Frame{Data: r.buffer[:0]}); !emitter.Emit(w, now) {
				continue
			}
			if w.Entered == 0 {
				w.Entered = now
			}
			applyRule(w, &rt.rule)
			r.context = pipeline.Context{Now: now, Source: -1}
			r.decide("route", rt.rule.Name, &rt.tally, r.finish(rt, rt.steps[i+1:], w))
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
