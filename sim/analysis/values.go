package analysis

import (
	"slices"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/pipeline"
	"github.com/fieldgw/fieldgw/frame"
)

// valueRoutes names the routes that load a bus or a link by named values, whose rate nothing declares.
func (p *plant) valueRoutes() (paths []Path) {
	for _, g := range p.ordered {
		hasValues := func(e config.Endpoint) bool { return g.Ports[e.Port].Setup.Info.Bus == frame.Values }
		for _, route := range g.Routes {
			if !slices.ContainsFunc(route.To, func(e config.Endpoint) bool { return !hasValues(e) }) {
				continue
			}
			fromValues, problem := slices.ContainsFunc(slices.Concat(route.From...), hasValues), ""
			if names, made := pipeline.ValuesMade(route.Steps); len(names) > 0 || fromValues && !made {
				problem = "it sends named values over a link, and the analysis does not count their load"
			} else if fromValues && !pipeline.SendsOnlyByTheClock(route.Steps) {
				problem = `it sends as often as its named values come, which has no bound; give the step send = "cycle"`
			}
			if problem != "" {
				paths = append(paths, Path{Rule: g.ruleName("route", &route.Rule), MaxAge: Micros(route.MaxAge), Problem: problem})
			}
		}
	}
	return paths
}
