package router

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/fieldgw/fieldgw/core/pipeline"
	"github.com/fieldgw/fieldgw/frame"
)

// Finding is a sentence on something that needs attention, with its cause and remedy.
type Finding struct {
	// Key stays the same while the finding lasts, though its Text may change.
	Key, Text string
	// Recorded says that the journal has its beginning and its end already.
	Recorded bool
}

// Warnings returns what needs attention in the rules, short of a loop or a loss.
func (r *Router) Warnings(now frame.Time) (found []Finding) {
	add := func(key string, recorded bool, format string, args ...any) {
		found = append(found, Finding{key, fmt.Sprintf(format, args...), recorded})
	}
	for _, n := range r.notices {
		key, to := "notify "+n.Name, joinNames(n.to)
		switch {
		case n.phase == lost && n.Latch:
			add(key, true, "%s has put %s into its safe state, because %s. Remove the cause, and then run `fieldgw rearm %s`.", key, to, n.cause, n.Name)
		case n.phase == lost:
			add(key, true, "%s has put %s into its safe state, because %s. It ends when the cause is removed.", key, to, n.cause)
		case n.phase == latched:
			add(key, true, "%s is latched, and nothing is routed to %s. The cause (%s) has gone. When it is safe, run `fieldgw rearm %s`.", key, to, n.cause, n.Name)
		}
		if n.blind != "" {
			add(key+" blind", false, "%s %s", key, n.blind)
		}
	}
	for _, rt := range r.failsafes {
		if r.lookForQuiet(rt, now); rt.failsafe.quiet && !slices.ContainsFunc(rt.to, (*endpoint).inSafeState) {
			if sources, target := rt.failsafe.Quiet(); len(sources) > 0 {
				add("route "+rt.rule.Name, true, "route %s: %s is quiet or has no good value, so %s gets what on_timeout says. Check the device that sends it, and its way here.",
					rt.rule.Name, listSome(sources), target)
			}
		}
	}
	for _, b := range r.bridges {
		if b.guard != nil && b.guard.Doubtful(now) {
			add("bridge "+b.Name, false, "bridge %s: nearly all frames come from two sides, which looks like a loop. Look for a second path. "+
				"A lower storm_rate stops such frames; if they are wanted, set detect_loops = false.", b.Name)
		}
	}
	r.segmentWarnings(add)
	return found
}

func listSome(names []string) string {
	const most = 4
	if len(names) > most {
		return fmt.Sprintf("%s and %d more", strings.Join(names[:most], ", "), len(names)-most)
	}
	return strings.Join(names, ", ")
}

// Loss names where and why frames are lost.
type Loss struct {
	// Kind is "port", "bridge" or "route".
	Kind, Name, Reason string
}

func (r *Router) countLoss(kind, name string, stop *pipeline.Stop) {
	if stop != nil && stop.Lost {
		r.losses[Loss{kind, name, stop.Reason}]++
	}
}

// TakeLosses returns how many frames were lost since the last call. A frame that two rules
// lost counts for both, and also where a third one forwarded it.
func (r *Router) TakeLosses() map[Loss]uint64 {
	losses := maps.Clone(r.losses)
	clear(r.losses)
	return losses
}
