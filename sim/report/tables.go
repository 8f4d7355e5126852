// Package report shows a simulation's results as tables and as a web page.
package report

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sim"
)

// Table is rows of cells under a header.
type Table struct {
	Header []string
	Rows   [][]any
}

func (t *Table) add(cells ...[]any) { t.Rows = append(t.Rows, slices.Concat(cells...)) }

// pruned leaves out the columns that are empty or zero in every row, among the named.
func (t Table) pruned(optional ...string) Table {
	for column, name := range slices.Backward(t.Header) {
		filled := func(row []any) bool { return !slices.Contains([]string{"", "0", "-"}, fmt.Sprint(row[column])) }
		if slices.Contains(optional, name) && !slices.ContainsFunc(t.Rows, filled) {
			t.Header = slices.Delete(t.Header, column, column+1)
			for i := range t.Rows {
				t.Rows[i] = slices.Delete(t.Rows[i], column, column+1)
			}
		}
	}
	return t
}

var (
	figureHeader    = []string{"OFFERED", "DELIVERED", "SUPERSEDED", "LOST", "LATE", "STRAYS", "MEAN ms", "P99 ms", "MAX ms"}
	optionalFigures = []string{"SUPERSEDED", "STRAYS", "DEADLINE ms", "LONGEST GAP ms", "GROUP", "DROPPED"}
)

func figureCells(f sim.Figures) []any {
	return []any{f.Offered, f.Delivered, f.Superseded, f.Lost, f.Late, f.Strays, millis(f.MeanMicros), millis(f.P99Micros), millis(f.MaxMicros)}
}

func millis(micros float64) string {
	if micros == 0 {
		return "-"
	}
	return fmt.Sprintf("%.3f", micros/1000)
}

func percent(share float64) string { return fmt.Sprintf("%.1f%%", 100*share) }

func counts(all ...sdk.Counts) string {
	sum := sdk.Counts{}
	for _, c := range all {
		for name, n := range c {
			sum[name] += n
		}
	}
	var words []string
	for _, name := range slices.Sorted(maps.Keys(sum)) {
		words = append(words, fmt.Sprintf("%s=%d", name, sum[name]))
	}
	return strings.Join(words, " ")
}

// Details returns the tables of one run: flows, media, ports and gateways.
func Details(run *sim.Run) []Table {
	tables := []Table{flowTable(run), mediumTable(run), portTable(run), gatewayTable(run)}
	return slices.DeleteFunc(tables, func(t Table) bool { return len(t.Rows) == 0 })
}

// inWords gives a flow's verdict with all its causes.
func inWords(f *sim.Flow) string {
	var faults []string
	switch share := float64(f.Lost) / float64(f.Offered); {
	case f.Offered > 0 && f.Delivered == 0:
		return "nothing arrived"
	case share >= 0.001 && share < 0.999:
		faults = append(faults, percent(share)+" lost")
	case f.Lost > 0:
		faults = append(faults, fmt.Sprintf("%d lost", f.Lost))
	case f.Verdict == "interrupted":
		faults = append(faults, fmt.Sprintf("interrupted for %s ms", number(f.LongestGapMicros/1000)))
	}
	if f.Late > 0 {
		faults = append(faults, fmt.Sprintf("%d late", f.Late))
	}
	return cmp.Or(strings.Join(faults, ", "), f.Verdict)
}

func flowTable(run *sim.Run) Table {
	t := Table{Header: slices.Concat([]string{"FLOW", "FROM", "TO", "VERDICT"}, figureHeader, []string{"DEADLINE ms", "LONGEST GAP ms"})}
	for _, f := range run.Flows {
		gap := ""
		if f.Lost+f.Superseded > 0 {
			gap = millis(f.LongestGapMicros)
		}
		t.add([]any{f.Name, f.From, f.To, inWords(&f)}, figureCells(f.Figures), []any{millis(f.DeadlineMicros), gap})
	}
	for _, g := range run.Groups {
		t.add([]any{"(" + g.Name + ")", "", "", inWords(&g)}, figureCells(g.Figures), []any{"", ""})
	}
	if len(run.Flows) > 1 {
		t.add([]any{"(all)", "", "", ""}, figureCells(run.Total), []any{"", ""})
	}
	return t.pruned(optionalFigures...)
}

func mediumTable(run *sim.Run) Table {
	t := Table{Header: []string{"MEDIUM", "KIND", "USE", "PACKETS", "LOST", "EVENTS"}}
	for _, m := range run.Media {
		use := percent(m.Use)
		if len(m.Parts) == 0 {
			use = "-"
		} else if m.Overloaded {
			use += " overloaded"
		}
		t.add([]any{m.Name, m.Kind, use, m.Written, counts(m.Lost), counts(m.Events)})
		for _, part := range m.Parts {
			if part.Name != "" {
				t.add([]any{"  " + part.Name, "", percent(part.Use), "", "", ""})
			}
		}
	}
	return t.pruned("LOST", "EVENTS")
}

func portTable(run *sim.Run) Table {
	t := Table{Header: []string{"PORT", "RECEIVED", "SENT", "PEAK QUEUE", "WAITING", "DROPPED", "STATE"}}
	for _, p := range run.Ports {
		s, state := p.Status, ""
		if s.State != sdk.Up {
			state = fmt.Sprintf("%s: %s", s.State, s.Reason)
		}
		t.add([]any{p.Name, s.Received, s.Sent, s.QueuePeak, s.Queued, counts(s.TxDropped, s.RxDropped), state})
	}
	return t.pruned("WAITING", "DROPPED", "STATE")
}

func gatewayTable(run *sim.Run) Table {
	t := Table{Header: []string{"GATEWAY", "FRAMES", "FORWARDED", "PEAK INPUT", "FILTERED", "DROPPED"}}
	for _, g := range run.Gateways {
		t.add([]any{g.Name, g.Frames, g.Forwarded, g.InputPeak, counts(g.Filtered), counts(g.Dropped)})
	}
	return t.pruned("FILTERED", "DROPPED")
}

// summaries returns a run's groups, or else its total.
func summaries(run *sim.Run) []sim.Flow {
	if len(run.Groups) > 0 {
		return run.Groups
	}
	return []sim.Flow{{Figures: run.Total}}
}

func busiest(run *sim.Run) (busiest sim.Medium) {
	for _, m := range run.Media {
		if m.Use > busiest.Use {
			busiest = m
		}
	}
	return busiest
}

func peakQueue(run *sim.Run) (peak uint64) {
	for _, p := range run.Ports {
		peak = max(peak, p.Status.QueuePeak)
	}
	return peak
}

func drops(run *sim.Run) string {
	var all []sdk.Counts
	for _, p := range run.Ports {
		all = append(all, p.Status.TxDropped, p.Status.RxDropped)
	}
	for _, g := range run.Gateways {
		all = append(all, g.Dropped)
	}
	return counts(all...)
}

// Sweep returns a row for each point and group. What concerns the whole run stands
// in its first row.
func Sweep(r *sim.Report) Table {
	var t Table
	for _, name := range r.Sweeps {
		t.Header = append(t.Header, strings.ToUpper(name))
	}
	t.Header = slices.Concat(t.Header, []string{"GROUP"}, figureHeader, []string{"BUSIEST", "PEAK QUEUE", "DROPPED"})
	for i := range r.Runs {
		run := &r.Runs[i]
		var point []any
		for _, label := range run.Point {
			point = append(point, label)
		}
		m := busiest(run)
		use := m.Name + " " + percent(m.Use)
		if m.Overloaded {
			use += " overloaded"
		}
		whole := []any{use, peakQueue(run), drops(run)}
		for _, g := range summaries(run) {
			t.add(point, []any{g.Name}, figureCells(g.Figures), whole)
			whole = []any{"", "", ""}
		}
	}
	return t.pruned(optionalFigures...)
}

// Point names a run's place in the sweeps.
func Point(r *sim.Report, run *sim.Run) string {
	var words []string
	for i, label := range run.Point {
		words = append(words, r.Sweeps[i]+" = "+label)
	}
	return strings.Join(words, ", ")
}

// Outcome says in one line what became of the frames of all runs.
func Outcome(r *sim.Report) string {
	var sum sim.Figures
	overloaded := map[string]bool{}
	for _, run := range r.Runs {
		sum.Offered, sum.Lost, sum.Late = sum.Offered+run.Total.Offered, sum.Lost+run.Total.Lost, sum.Late+run.Total.Late
		for _, m := range run.Media {
			if m.Overloaded {
				overloaded[m.Name] = true
			}
		}
	}
	line := fmt.Sprintf("%d frames offered, %d lost, %d late", sum.Offered, sum.Lost, sum.Late)
	if len(overloaded) > 0 {
		line += "; overloaded: " + strings.Join(slices.Sorted(maps.Keys(overloaded)), ", ")
	}
	return line
}

// Verdict returns a line for each check that failed, or one that names all that passed.
func Verdict(r *sim.Report) (lines []string) {
	var passed []string
	for i := range r.Runs {
		where := ""
		if len(r.Sweeps) > 0 {
			where = " (" + Point(r, &r.Runs[i]) + ")"
		}
		for _, c := range r.Runs[i].Checks {
			if !c.Passed {
				lines = append(lines, fmt.Sprintf("check %s failed%s, violations: %d; the first %s", c.Name, where, c.Violations, c.First))
			} else if !slices.Contains(passed, c.Name) {
				passed = append(passed, c.Name)
			}
		}
	}
	if lines == nil {
		return []string{"checks passed: " + strings.Join(passed, ", ")}
	}
	return lines
}

// Heading says in one line what was run.
func Heading(r *sim.Report) string {
	first := r.Runs[0]
	if len(r.Runs) > 1 {
		return fmt.Sprintf("%s: %d runs, the first of %g s with seed %d", r.Title, len(r.Runs), first.DurationSeconds, first.Seed)
	}
	return fmt.Sprintf("%s: %g s, seed %d", r.Title, first.DurationSeconds, first.Seed)
}
