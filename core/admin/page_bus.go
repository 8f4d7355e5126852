package admin

import (
	"net/http"
	"time"

	"github.com/fieldgw/fieldgw/core/internal/watch"
	"github.com/fieldgw/fieldgw/frame"
)

type frameRow struct {
	Event
	ID uint32 `json:"id"`
}

// frames also gives the words for each fate and reason once, as most frames share them.
func (p *page) frames(r *http.Request) (any, error) {
	filter, err := watch.ParseFilter(r.URL.Query(), p.gateway.Config())
	if err != nil {
		return nil, err
	}
	passages, coverage, err := p.monitor.Frames(filter)
	if err != nil {
		return nil, err
	}
	rows, words, wall := []frameRow{}, map[string]string{}, time.Now()
	for i := range passages {
		event := describe(&passages[i], wall)
		rows = append(rows, frameRow{event, passages[i].Frame.ID})
		for _, v := range append(event.Verdicts, Verdict{Fate: event.Fate, Reason: event.Reason}) {
			if key := v.Fate + " " + v.Reason; words[key] == "" {
				words[key] = inWords(v.Fate, v.Reason)
			}
		}
	}
	return map[string]any{"rows": rows, "words": words, "coverage": coverage, "passed": p.passed(filter)}, nil
}

// passed counts all frames at a filter's ports since the gateway started, which tells a silent
// bus from one that nobody was watching.
func (p *page) passed(filter *watch.Filter) (frames uint64) {
	s, err := p.history.latest(p.gateway)
	if err != nil {
		return 0
	}
	ports := portsOf(filter.Ports)
	for _, port := range s.now.Ports {
		for _, name := range ports {
			if name == port.Name {
				frames += port.In.Frames + port.Out.Frames
			}
		}
		if len(ports) == 0 {
			frames += port.In.Frames + port.Out.Frames
		}
	}
	return frames
}

// identifierRow is an identifier with its latest frame. Times are in seconds.
type identifierRow struct {
	frameRow
	Count    uint64       `json:"count"`
	Age      float64      `json:"age"`
	Quiet    bool         `json:"quiet"`
	Period   float64      `json:"period"`
	Shortest float64      `json:"shortest"`
	Longest  float64      `json:"longest"`
	Length   int          `json:"length"`
	Changing []int        `json:"changing"`
	Outcomes []outcomeRow `json:"outcomes"`
}

type outcomeRow struct {
	Verdict
	Text  string  `json:"text"`
	Count uint64  `json:"count"`
	Age   float64 `json:"age"`
}

func newIdentifierRow(id *watch.Identifier, now frame.Time) identifierRow {
	mean, shortest, longest := id.Period()
	row := identifierRow{frameRow: frameRow{describe(&id.Last, time.Now()), id.Last.Frame.ID}, Count: id.Count,
		Age: now.Sub(id.Last.At).Seconds(), Quiet: id.Quiet(now), Period: mean.Seconds(), Shortest: shortest.Seconds(), Longest: longest.Seconds(),
		Length: len(id.Last.Frame.Data), Changing: id.Changing(), Outcomes: []outcomeRow{}}
	for _, o := range id.Outcomes {
		row.Outcomes = append(row.Outcomes, outcomeRow{Verdict(o.Verdict), inWords(o.Fate, o.Reason), o.Count, now.Sub(o.At).Seconds()})
	}
	return row
}

func (p *page) identifiers(r *http.Request) (any, error) {
	filter, err := watch.ParseFilter(r.URL.Query(), p.gateway.Config())
	if err != nil {
		return nil, err
	}
	table := paged[identifierRow]{Rows: []identifierRow{}}
	found, coverage, err := p.monitor.Identifiers(filter, func(total int) (from, to int) {
		from, to = pageOf(r, total)
		table.First, table.Total = from, total
		return from, to
	})
	for i := range found {
		table.Rows = append(table.Rows, newIdentifierRow(&found[i], frame.Now()))
	}
	return map[string]any{"table": table, "coverage": coverage, "passed": p.passed(filter)}, err
}
