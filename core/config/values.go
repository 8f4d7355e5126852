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

// noteValueTargets tells each port which of its values the routes set. A server can then refuse
// to serve such a value before it has come, and to let a client write it.
func (r *reader) noteValueTargets() {
	sent := make([]map[string]bool, len(r.Ports))
	for _, route := range r.Routes {
		names, made := pipeline.ValuesMade(route.Steps)
		for _, from := range slices.Concat(route.From...) {
			for _, v := range r.Ports[from.Port].Setup.Info.Values {
				if !made && v.Direction != sdk.Out {
					names = append(names, frame.ValueName{Message: r.Ports[from.Port].Name, Name: v.Name})
				}
			}
		}
		for _, to := range route.To {
			if sent[to.Port] == nil {
				sent[to.Port] = map[string]bool{}
			}
			for _, name := range names {
				sent[to.Port][name.String()] = true
			}
		}
	}
	for i, port := range r.Ports {
		for _, v := range port.Setup.Info.Values {
			if sent[i][v.Name] || sent[i][port.Name+"."+v.Name] {
				port.Spec.Targets = append(port.Spec.Targets, v.Name)
			}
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
