package config

import (
	"slices"
	"strings"

	"github.com/fieldgw/fieldgw/core/pipeline"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/text/glob"
	"github.com/fieldgw/fieldgw/internal/text/suggest"
	"github.com/fieldgw/fieldgw/sdk"
)

// addPortValues makes each port with named values a message of the library.
func (r *reader) addPortValues() {
	for _, port := range r.Ports {
		r.Library.AddPort(r.document.Table.Table("port").Table(port.Name), port.Setup)
	}
}

// valueUse is what the routes do with one port's named values.
type valueUse struct {
	// set and read hold the full names of those that a route sets, and that a step reads.
	set, read map[string]bool
	// fromLink names a rule that brings any value from a link, and passed one that takes all of the port's.
	fromLink, passed string
}

func (r *reader) valueUses() []valueUse {
	uses := make([]valueUse, len(r.Ports))
	for i := range uses {
		uses[i].set, uses[i].read = map[string]bool{}, map[string]bool{}
	}
	for _, route := range r.Routes {
		r.noteValueUse(uses, "route "+route.Name, slices.Concat(route.From...), route.To, route.Steps)
	}
	for _, b := range r.Bridges {
		for _, to := range b.Members {
			if r.Ports[to.Port].Setup.Info.Bus == frame.Values {
				others := slices.DeleteFunc(slices.Clone(b.Members), func(e Endpoint) bool { return e == to })
				r.noteValueUse(uses, "bridge "+b.Name, others, []Endpoint{to}, nil)
				uses[to.Port].passed = "bridge " + b.Name
			}
		}
	}
	return uses
}

func (r *reader) noteValueUse(uses []valueUse, rule string, sources, targets []Endpoint, steps []pipeline.Step) {
	names, made := pipeline.ValuesMade(steps)
	read, fromLink := pipeline.ValuesRead(steps), false
	for _, from := range sources {
		port, use := r.Ports[from.Port], &uses[from.Port]
		for _, name := range read {
			use.read[name] = true
		}
		if made {
			continue
		}
		use.passed, fromLink = rule, fromLink || port.Setup.Info.IsLink()
		for _, v := range port.Setup.Info.Values {
			if v.Direction != sdk.Out {
				names = append(names, frame.ValueName{Message: port.Name, Name: v.Name})
			}
		}
	}
	for _, to := range targets {
		if fromLink {
			uses[to.Port].fromLink = rule
		}
		for _, name := range names {
			uses[to.Port].set[name.String()] = true
		}
	}
}

// noteValueTargets tells each port which of its values the routes set. A server can then refuse
// to serve such a value before it has come, and to let a client write it. A link may set any
// value that no route takes from the port.
func (r *reader) noteValueTargets() {
	for i, use := range r.valueUses() {
		port := r.Ports[i]
		var unclear []string
		for _, v := range port.Setup.Info.Values {
			switch own := port.Name + "." + v.Name; {
			case use.set[v.Name] || use.set[own]:
			case use.fromLink == "" || v.Direction == sdk.In || use.read[own]:
				continue
			case use.passed != "" && v.Direction != sdk.Out:
				if v.Direction == sdk.Either {
					unclear = append(unclear, v.Name)
				}
				continue
			}
			port.Spec.Targets = append(port.Spec.Targets, v.Name)
		}
		if len(unclear) > 0 {
			r.ports[port.Name].table.Warnf("", `%s may set the value %.80q, and %s may take it as a set-point (%d such values in all). `+
				`Until it first comes, a client would read it as a good 0. Say which way each goes; for Modbus, write access = "read" or "write"`,
				use.fromLink, unclear[0], use.passed, len(unclear))
		}
	}
	r.checkGauges()
}

// checkGauges warns of a pattern in web.gauges that fits no signal. It may still fit a value from a link.
func (r *reader) checkGauges() {
	if len(r.Web.Gauges) == 0 || r.document.Failed() {
		return
	}
	var names []string
	for _, name := range r.Library.SignalNames() {
		names = append(names, name.String())
	}
	for _, pattern := range r.Web.Gauges {
		if !slices.ContainsFunc(names, func(name string) bool { return glob.Match(pattern, name) || strings.HasPrefix(name, pattern+".") }) {
			r.document.Table.Table("web").Warnf("gauges", "this config knows no signal named %.80q%s", pattern, suggest.Hint(pattern, names))
		}
	}
}
