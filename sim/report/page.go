package report

import (
	_ "embed"
	"fmt"
	"html/template"
	"io"
	"math"
	"slices"
	"strings"

	"github.com/fieldgw/fieldgw/sim"
)

//go:embed page.html
var pageSource string

var pageTemplate = template.Must(template.New("page").Funcs(template.FuncMap{"isNumber": isNumber}).Parse(pageSource))

type page struct {
	*sim.Report
	Heading, Outcome string
	Flows            string
	FlowsAreGood     bool
	Verdict          []string
	SweepPlots       []linePlot
	SweepTable       Table
	Sections         []section
}

type section struct {
	Point  string
	Flows  string
	Passed bool
	Ranges rangePlot
	Plots  []linePlot
	Tables []Table
}

// WriteHTML writes one page that needs no other file, no network and no script.
func WriteHTML(w io.Writer, r *sim.Report) error {
	p := page{Report: r, Heading: strings.TrimPrefix(Heading(r), r.Title+": "), Outcome: Outcome(r), Verdict: Verdict(r)}
	p.Flows, p.FlowsAreGood = judgeFlows(r.Runs)
	if len(r.Sweeps) > 0 {
		p.SweepPlots, p.SweepTable = sweepPlots(r), Sweep(r)
	}
	for i := range r.Runs {
		run := &r.Runs[i]
		flows, good := judgeFlows(r.Runs[i : i+1])
		p.Sections = append(p.Sections, section{Point(r, run), flows, good && run.Passed(), newRangePlot(run.Flows), timePlots(run), Details(run)})
	}
	return pageTemplate.Execute(w, p)
}

// judgeFlows sums up the verdicts, as the checks pass however much was lost.
func judgeFlows(runs []sim.Run) (text string, good bool) {
	all, bad := 0, 0
	for _, run := range runs {
		for _, f := range run.Flows {
			if all++; f.Verdict != "good" && f.Verdict != "idle" {
				bad++
			}
		}
	}
	if bad == 0 {
		return "no flow has lost or late frames", true
	}
	return fmt.Sprintf("flows with lost or late frames, or an interruption: %d of %d", bad, all), false
}

func isNumber(cell any) bool { return strings.Trim(fmt.Sprint(cell), "0123456789.%-") == "" }

func scaled(values []float64, factor, zero float64) (out []float64) {
	for _, v := range values {
		if v == 0 {
			out = append(out, zero)
		} else {
			out = append(out, v*factor)
		}
	}
	return out
}

func timePlots(run *sim.Run) (plots []linePlot) {
	var delays, use, queues []series
	flows := run.Groups
	if len(flows) == 0 {
		flows = run.Flows
	}
	for _, f := range flows {
		delays = append(delays, series{strings.TrimSuffix(f.Name+" → "+f.To, " → "), scaled(f.Timeline, 0.001, math.NaN()), f.DeadlineMicros / 1000})
	}
	for _, m := range run.Media {
		for _, part := range m.Parts {
			use = append(use, series{name: strings.TrimSpace(m.Name + " " + part.Name), values: scaled(part.Timeline, 100, 0)})
		}
	}
	for _, p := range run.Ports {
		if s := (series{name: p.Name, values: p.Timeline}); s.peak() > 1 {
			queues = append(queues, s)
		}
	}
	add := func(title string, all []series, mayBeLog bool) {
		if len(all) > 0 {
			plots = append(plots, overTime(title, all, run.DurationSeconds, mayBeLog))
		}
	}
	add("Longest delay, ms", delays, true)
	add("Use of the media, %", use, false)
	add("Frames in the queue, sampled", queues, false)
	return plots
}

// collector gathers series along the innermost sweep, one for each name at each
// point of the outer ones.
type collector struct {
	steps int
	all   []series
}

func (c *collector) note(run *sim.Run, index int, name string, value float64) {
	name = strings.Trim(strings.Join(append(slices.Clone(run.Point[:len(run.Point)-1]), name), ", "), ", ")
	i := slices.IndexFunc(c.all, func(s series) bool { return s.name == name })
	if i < 0 {
		i, c.all = len(c.all), append(c.all, series{name: name, values: slices.Repeat([]float64{math.NaN()}, c.steps)})
	}
	c.all[i].values[index%c.steps] = value
}

func sweepPlots(r *sim.Report) []linePlot {
	last := len(r.Sweeps) - 1
	var labels []string
	for _, run := range r.Runs {
		if !slices.Equal(run.Point[:last], r.Runs[0].Point[:last]) {
			break
		}
		labels = append(labels, run.Point[last])
	}
	empty := collector{steps: len(labels)}
	mean, p99, lost, late, use, queue := empty, empty, empty, empty, empty, empty
	for i := range r.Runs {
		run := &r.Runs[i]
		for _, g := range summaries(run) {
			if g.Delivered > 0 {
				mean.note(run, i, g.Name, g.MeanMicros/1000)
				p99.note(run, i, g.Name, g.P99Micros/1000)
			}
			lost.note(run, i, g.Name, 100*float64(g.Lost)/float64(g.Offered))
			late.note(run, i, g.Name, 100*float64(g.Late)/float64(g.Offered))
		}
		use.note(run, i, "", 100*busiest(run).Use)
		queue.note(run, i, "", float64(peakQueue(run)))
	}
	plot := func(title string, c collector, mayBeLog bool) linePlot {
		return overSteps(title, c.all, r.Sweeps[last], labels, mayBeLog)
	}
	plots := []linePlot{
		plot("Mean delay, ms", mean, true), plot("99th percentile of delay, ms", p99, true),
		plot("Lost, % of offered", lost, false), plot("Late, % of offered", late, false),
		plot("Use of the busiest medium, %", use, false), plot("Peak queue, frames", queue, false),
	}
	return slices.DeleteFunc(plots, func(p linePlot) bool { return p.flat })
}
