package router

import (
	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/pipeline"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// These are verdicts only. They are about one destination or are asked for, so nothing counts them.
var (
	stopNoMatch   = pipeline.Filter("no_match")
	stopElsewhere = pipeline.Filter("elsewhere")
	stopOtherBus  = pipeline.Filter("other_bus")
	stopTooLong   = pipeline.Drop("too_long")
)

// Verdict is what one rule did with a frame, for one destination.
type Verdict struct {
	// Kind is "bridge" or "route", and To is "port" or "port/peer".
	Kind, Rule, To string
	// Fate is "forwarded", "filtered", "dropped", or "waiting" if the destination is down.
	Fate, Reason string
}

// FateOf returns "forwarded" for a nil stop, or else "filtered" or "dropped" with the reason.
func FateOf(stop *pipeline.Stop) (fate, reason string) {
	switch {
	case stop == nil:
		return "forwarded", ""
	case stop.Lost:
		return "dropped", stop.Reason
	}
	return "filtered", stop.Reason
}

// testify tells the witness, who must be there. A frame that a rule hands to a port is not
// forwarded if that port is sure to refuse it, or cannot send it now.
func (r *Router) testify(kind, rule string, to *endpoint, f *frame.Frame, stop *pipeline.Stop) {
	switch info := to.port.info; {
	case stop != nil:
	case !info.IsLink() && f.Bus != info.Bus:
		stop = stopWrongBus
	case len(f.Data) > info.PayloadLimit():
		stop = stopTooLong
	}
	v := Verdict{Kind: kind, Rule: rule, To: to.name}
	switch v.Fate, v.Reason = FateOf(stop); {
	case stop != nil:
		f = nil
	case to.port.state == sdk.Down:
		v.Fate, v.Reason = "waiting", "port_down"
	case to.Peer != 0 && !to.up:
		v.Fate, v.Reason = "waiting", "peer_down"
	}
	r.Witness(v, f)
}

// judgeMembers gives one verdict for all paths to the members, and returns it.
func (r *Router) judgeMembers(stop *pipeline.Stop, members ...*member) *pipeline.Stop {
	if r.Witness != nil {
		for _, m := range members {
			for _, e := range m.paths {
				r.testify("bridge", m.bridge.Name, e, nil, stop)
			}
		}
	}
	return stop
}

func (r *Router) judgeRoute(rt *route, from *endpoint, leaving *frame.Frame, stop *pipeline.Stop) {
	for _, e := range rt.to {
		if stop == nil {
			r.testify("route", rt.rule.Name, e, leaving, e.bar(from, leaving))
		} else {
			r.testify("route", rt.rule.Name, e, nil, stop)
		}
	}
}

// Trace runs the rules on a valid frame as if it had just come from there, and sends, learns
// and counts nothing. It tells the witness of each rule that takes frames from there, also of the
// routes that do not match this one, and returns the frame's own stop.
func (r *Router) Trace(from config.Endpoint, f frame.Frame, now frame.Time, witness func(Verdict, *frame.Frame)) *pipeline.Stop {
	source, matched, usual := r.ports[from.Port].endpoints[from.Peer], map[string]bool{}, r.Witness
	f.Peer, f.Entered = from.Peer, now
	if f.Entered < source.since {
		return r.tooEarly()
	}
	r.trial, r.Witness = true, func(v Verdict, leaving *frame.Frame) {
		if v.Kind == "route" {
			matched[v.Rule] = true
		}
		witness(v, leaving)
	}
	stop := r.offer(source, &f, now)
	for _, entry := range source.routes {
		if !matched[entry.rule.Name] {
			r.judgeRoute(entry.route, source, nil, stopNoMatch)
		}
	}
	r.trial, r.Witness = false, usual
	return stop
}
