package report

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/fieldgw/fieldgw/sim"
)

// The plots are SVG. This file works out their geometry, and page.html draws it.
const (
	plotWidth, plotHeight = 520.0, 230.0
	plotLeft, plotRight   = 52.0, plotWidth - 24
	plotTop, plotBottom   = 10.0, plotHeight - 40
	// mostSeries is how many colours page.html has.
	mostSeries = 8
)

// series is one line. A NaN is a gap.
type series struct {
	name   string
	values []float64
	// deadline is drawn as a dashed line, unless it is 0.
	deadline float64
}

type tick struct {
	At    float64
	Label string
}

type mark struct {
	X, Y float64
	Hint string
}

type curve struct {
	Name, Path string
	Marks      []mark
	Deadline   *tick
}

type linePlot struct {
	Title, XName   string
	XTicks, YTicks []tick
	Curves         []curve
	HasDeadlines   bool
	flat           bool // all values are zero
}

// axis maps values to the range 0 to 1.
type axis struct {
	low, high float64
	log       bool
	steps     []float64
}

// newAxis starts at zero, unless the values span so much, or a deadline lies so far beyond
// them, that only a logarithmic scale shows them all.
func newAxis(values []float64, mayBeLog bool, deadlines ...float64) axis {
	least, most := math.Inf(1), 0.0
	for _, v := range slices.Concat(values, deadlines) {
		if v > 0 {
			least, most = min(least, v), max(most, v)
		}
	}
	if mayBeLog && most > 10*least && (most > 100*least || most > 10*(series{values: values}).peak()) {
		a := axis{low: math.Floor(math.Log10(least)), high: math.Ceil(math.Log10(most)), log: true}
		for power := a.low; power <= a.high; power++ {
			a.steps = append(a.steps, math.Pow(10, power))
		}
		return a
	}
	if most == 0 {
		most = 1
	}
	unit := math.Pow(10, math.Floor(math.Log10(most/5)))
	step := unit * 10
	for _, factor := range []float64{5, 2, 1} {
		if 5*factor*unit >= most {
			step = factor * unit
		}
	}
	a := axis{steps: []float64{0}}
	for a.high < most {
		a.high = float64(len(a.steps)) * step
		a.steps = append(a.steps, a.high)
	}
	return a
}

func (a axis) position(v, from, to float64) float64 {
	if a.log {
		v = max(math.Log10(v), a.low)
	}
	return math.Round(10*(from+(to-from)*(v-a.low)/(a.high-a.low))) / 10
}

func (a axis) ticks(from, to float64) (ticks []tick) {
	for _, v := range a.steps {
		ticks = append(ticks, tick{a.position(v, from, to), number(v)})
	}
	return ticks
}

// number writes a value with four significant digits and no exponent.
func number(v float64) string {
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(v, 'g', 4, 64), 64)
	return strconv.FormatFloat(rounded, 'f', -1, 64)
}

func (s series) peak() (peak float64) {
	for _, v := range s.values {
		if v > peak {
			peak = v
		}
	}
	return peak
}

// newLinePlot draws series whose values stand at xs. Of too many it keeps the highest.
func newLinePlot(title string, all []series, xs []float64, mayBeLog, marked bool) linePlot {
	if len(all) > mostSeries {
		title += fmt.Sprintf(" (the highest %d of %d)", mostSeries, len(all))
		slices.SortStableFunc(all, func(a, b series) int { return cmp.Compare(b.peak(), a.peak()) })
		all = all[:mostSeries]
	}
	var values, deadlines []float64
	for _, s := range all {
		values, deadlines = append(values, s.values...), append(deadlines, s.deadline)
	}
	y := newAxis(values, mayBeLog, deadlines...)
	plot := linePlot{Title: title, YTicks: y.ticks(plotBottom, plotTop), flat: series{values: values}.peak() == 0}
	for _, s := range all {
		c, path, pen := curve{Name: s.name}, strings.Builder{}, "M"
		for i, v := range s.values {
			if math.IsNaN(v) {
				pen = "M"
				continue
			}
			at := mark{X: xs[i], Y: y.position(v, plotBottom, plotTop), Hint: s.name + ": " + number(v)}
			fmt.Fprintf(&path, "%s%g %g", pen, at.X, at.Y)
			if pen == "M" {
				path.WriteString("h0") // a lone point shows as the line's round end
			}
			if pen = "L"; marked {
				c.Marks = append(c.Marks, at)
			}
		}
		if c.Path = path.String(); s.deadline > 0 {
			c.Deadline, plot.HasDeadlines = &tick{y.position(s.deadline, plotBottom, plotTop), number(s.deadline)}, true
		}
		plot.Curves = append(plot.Curves, c)
	}
	return plot
}

func overTime(title string, all []series, seconds float64, mayBeLog bool) linePlot {
	x, xs := newAxis([]float64{seconds}, false), make([]float64, len(all[0].values))
	for i := range xs {
		xs[i] = x.position(seconds*float64(i+1)/float64(len(xs)), plotLeft, plotRight)
	}
	plot := newLinePlot(title, all, xs, mayBeLog, false)
	plot.XName, plot.XTicks = "time, s", x.ticks(plotLeft, plotRight)
	return plot
}

func overSteps(title string, all []series, sweep string, labels []string, mayBeLog bool) linePlot {
	const mostLabels = 10
	var xs []float64
	var ticks []tick
	for i, label := range labels {
		xs = append(xs, math.Round(plotLeft+(plotRight-plotLeft)*(float64(i)+0.5)/float64(len(labels))))
		if i%((len(labels)+mostLabels-1)/mostLabels) == 0 {
			ticks = append(ticks, tick{xs[i], label})
		}
	}
	plot := newLinePlot(title, all, xs, mayBeLog, true)
	plot.XName, plot.XTicks = sweep, ticks
	return plot
}

// rangePlot has a bar for each flow, from its least delay to its greatest. Its positions are
// percentages, so that the names beside it can be ordinary text, which wraps.
type rangePlot struct {
	Ticks []tick
	Bars  []bar
}

type bar struct {
	Name, Verdict, InWords        string
	Min, Mean, P99, Max, Deadline float64
	Empty                         bool
}

func newRangePlot(flows []sim.Flow) rangePlot {
	const left, right = 4, 94
	var values, deadlines []float64
	for _, f := range flows {
		values, deadlines = append(values, f.MinMicros/1000, f.MaxMicros/1000), append(deadlines, f.DeadlineMicros/1000)
	}
	x := newAxis(values, true, deadlines...)
	at := func(micros float64) float64 { return x.position(micros/1000, left, right) }
	plot := rangePlot{Ticks: x.ticks(left, right)}
	for _, f := range flows {
		b := bar{Name: f.Name + " → " + f.To, Verdict: f.Verdict, InWords: inWords(&f), Empty: f.Delivered == 0,
			Min: at(f.MinMicros), Mean: at(f.MeanMicros), P99: at(f.P99Micros), Max: at(f.MaxMicros)}
		if f.DeadlineMicros > 0 {
			b.Deadline = at(f.DeadlineMicros)
		}
		plot.Bars = append(plot.Bars, b)
	}
	return plot
}
