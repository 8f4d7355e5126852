package admin

import (
	"cmp"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"

	"github.com/fieldgw/fieldgw/core/internal/watch"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/match"
)

// stopRow counts the frames that stopped in one place for one reason.
type stopRow struct {
	Where  string   `json:"where"`
	From   []string `json:"from"`
	To     []string `json:"to"`
	Fate   string   `json:"fate"`
	Reason string   `json:"reason"`
	Text   string   `json:"text"`
	Rate   float64  `json:"rate"`
	Total  uint64   `json:"total"`

	rule string
}

func (r stopRow) terms() ([]string, string) {
	return slices.Concat(r.From, r.To, []string{r.rule, r.Fate, r.Reason}), r.Where + " " + r.Text
}

func (r stopRow) holds(ids match.Term) bool { return mentions(r.Where, ids) }

// stopRows counts each stop once: at the port that it came by if it reached no rule, else at
// the rule, else at the port that it was to leave by. Losses come first.
func (s *span) stopRows() (rows []stopRow) {
	add := func(row stopRow, fate string, now, before sdk.Counts) {
		for _, why := range slices.Sorted(maps.Keys(now)) {
			if row.Fate = fate; why == "superseded" {
				row.Fate = "replaced"
			}
			row.Reason, row.Text, row.Rate, row.Total = why, inWords(row.Fate, why), s.rate(now[why], before[why]), now[why]
			if row.Total > 0 {
				rows = append(rows, row)
			}
		}
	}
	for _, p := range s.now.Ports {
		was, names := s.before.Port(p.Name), []string{p.Name}
		in, out := stopRow{Where: "coming in", From: names}, stopRow{Where: "going out", To: names}
		add(in, "refused", p.In.Refused, was.In.Refused)
		add(in, "dropped", p.In.BeforeRules.Dropped, was.In.BeforeRules.Dropped)
		add(in, "filtered", p.In.BeforeRules.Filtered, was.In.BeforeRules.Filtered)
		add(out, "dropped", p.Out.Dropped, was.Out.Dropped)
		if out.Total = p.Out.Unknown; out.Total > 0 {
			out.Fate, out.Rate, out.Text = "unknown", s.rate(out.Total, was.Out.Unknown), "unknown, because the driver died before it said whether it had sent them."
			rows = append(rows, out)
		}
	}
	s.eachRule(func(rule, was *ruleStatus) {
		row := stopRow{Where: rule.kind + " " + rule.Name, From: rule.From, To: rule.To, rule: rule.Name}
		add(row, "dropped", rule.Dropped, was.Dropped)
		add(row, "filtered", rule.Filtered, was.Filtered)
	})
	slices.SortStableFunc(rows, func(a, b stopRow) int {
		return cmp.Or(trueFirst(a.isLoss(), b.isLoss()), trueFirst(a.Rate > 0, b.Rate > 0))
	})
	return rows
}

func (r stopRow) isLoss() bool { return r.Fate != "filtered" && r.Fate != "replaced" }

func (p *page) stops(r *http.Request) (any, error) {
	s, err := p.history.latest(p.gateway)
	if err != nil {
		return nil, err
	}
	return search(r, s.stopRows()), nil
}

// journey is what became of one identifier's frames.
type journey struct {
	identifierRow
	// Unmatched are the routes that never saw its latest frame, as that did not meet their match.
	Unmatched      []Verdict `json:"unmatched"`
	UnmatchedCount int       `json:"unmatched_count"`
}

// why follows real frames from a port: whether they come in, what each rule does with
// them, and how the destinations fare.
func (p *page) why(r *http.Request) (any, error) {
	const mostJourneys, mostUnmatched = 8, 5
	c, from, to := p.gateway.Config(), r.FormValue("from"), r.FormValue("to")
	if _, err := c.Resolve(to); to != "" && err != nil {
		return nil, err
	}
	s, err := p.history.latest(p.gateway)
	if err != nil {
		return nil, err
	}
	heard := func(port string) (found []watch.Identifier, total int, coverage watch.Coverage, err error) {
		filter, err := watch.ParseFilter(url.Values{"port": {port}, "id": {r.FormValue("id")}, "direction": {"in"}}, c)
		if err == nil {
			found, coverage, err = p.monitor.Identifiers(filter, func(n int) (int, int) { total = n; return 0, min(n, mostJourneys) })
		}
		return found, total, coverage, err
	}
	found, total, coverage, err := heard(from)
	if err != nil {
		return nil, err
	}
	journeys, targets, elsewhere := []journey{}, []string{to}, []string{}
	for i := range found {
		j := journey{identifierRow: newIdentifierRow(&found[i], frame.Now()), Unmatched: []Verdict{}}
		j.Outcomes = slices.DeleteFunc(j.Outcomes, func(o outcomeRow) bool { return to != "" && o.To != "" && !watch.At(o.To, to) })
		for _, o := range j.Outcomes {
			if to == "" && (o.Fate == "forwarded" || o.Fate == "waiting") {
				targets = append(targets, o.To)
			}
		}
		traced, _ := trace(p.gateway, found[i].Last.Place(), found[i].Last.Frame) // a reload may have removed the port
		for _, path := range traced.Paths {
			if path.Reason == "no_match" && (to == "" || watch.At(path.To, to)) {
				if j.UnmatchedCount++; j.UnmatchedCount <= mostUnmatched {
					j.Unmatched = append(j.Unmatched, path.Verdict)
				}
			}
		}
		journeys = append(journeys, j)
	}
	if total == 0 && r.FormValue("id") != "" {
		found, _, _, _ = heard("") // it was read a moment ago
		for i := range found {
			elsewhere = append(elsewhere, found[i].Last.Place())
		}
	}
	stops, ends := s.stopRows(), []portEnd{}
	slices.Sort(targets)
	for _, name := range slices.Compact(targets) {
		if name != "" {
			ends = append(ends, s.end(name, stops, true))
		}
	}
	return map[string]any{"source": s.end(from, stops, false), "journeys": journeys, "total": total, "elsewhere": slices.Compact(elsewhere),
		"coverage": coverage, "targets": ends}, nil
}

// portEnd is a port or peer where frames begin or end their way through the gateway.
type portEnd struct {
	Name string `json:"name"`
	// Trouble is empty while it is up.
	Trouble string  `json:"trouble"`
	Link    bool    `json:"link"`
	Rate    float64 `json:"rate"`
	Total   uint64  `json:"total"`
	// Losses are those of the whole port, as a driver counts by reason and not by frame.
	Losses []stopRow `json:"losses"`
}

func (s *span) end(name string, stops []stopRow, out bool) portEnd {
	port := portsOf([]string{name})[0]
	now, before := s.now.Port(port), s.before.Port(port)
	e := portEnd{Name: name, Link: len(now.Peers) > 0, Rate: s.rate(now.In.Frames, before.In.Frames), Total: now.In.Frames, Losses: []stopRow{}}
	if out {
		e.Rate, e.Total = s.rate(now.Out.Sent, before.Out.Sent), now.Out.Sent
	}
	for _, peer := range now.Peers {
		if place := port + "/" + peer.Name; !peer.Up && watch.At(place, name) {
			e.Trouble += fmt.Sprintf("Peer %s is down: %s. ", place, peer.Reason)
		}
	}
	if now.State != sdk.Up {
		e.Trouble = fmt.Sprintf("Port %s is %s: %s.", port, cmp.Or(now.State, "new"), cmp.Or(now.Reason, "it is starting"))
	}
	for _, row := range stops {
		if row.rule == "" && row.isLoss() && slices.Contains(map[bool][]string{false: row.From, true: row.To}[out], port) {
			e.Losses = append(e.Losses, row)
		}
	}
	return e
}
