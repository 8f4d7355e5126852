package admin

import (
	"math"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/core/router"
	"github.com/fieldgw/fieldgw/sdk/match"
)

type ruleRow struct {
	Kind string `json:"kind"`
	*router.RuleStatus
	Settings      []string `json:"settings"`
	TakenRate     float64  `json:"taken_rate"`
	ForwardedRate float64  `json:"forwarded_rate"`

	config  *config.Config
	selects *match.Match
}

func (r ruleRow) terms() ([]string, string) {
	return slices.Concat([]string{r.Kind, r.Name}, r.From, r.To), strings.Join(r.config.Settings(r.Kind, r.Name), " ")
}

// holds finds the rules that could take an identifier, as far as their match or allow tells.
func (r ruleRow) holds(ids match.Term) bool {
	return r.selects == nil || slices.ContainsFunc(r.selects.Conditions, func(c *match.Condition) bool {
		return c.ID.Contains(ids.Low) || slices.ContainsFunc(c.ID.Terms, func(t match.Term) bool { return t.Mask == math.MaxUint32 && overlap(ids, t.Low, t.High) })
	})
}

// overlap reports whether any number from low to high is among the identifiers.
func overlap(ids match.Term, low, high uint32) bool {
	if ids.Mask == math.MaxUint32 {
		return ids.Low <= high && low <= ids.High
	}
	const mostTried = 1 << 16
	for offset := range min(high-low, mostTried) + 1 {
		if (low+offset)&ids.Mask == ids.Low {
			return true
		}
	}
	return false
}

func (p *page) rules(r *http.Request) (any, error) {
	s, err := p.history.latest(p.gateway)
	if err != nil {
		return nil, err
	}
	c, selects := p.gateway.Config(), map[[2]string]*match.Match{}
	for _, b := range c.Bridges {
		selects[[2]string{"bridge", b.Name}] = b.Allow
	}
	for _, route := range c.Routes {
		selects[[2]string{"route", route.Name}] = route.Match
	}
	var rows []ruleRow
	s.eachRule(func(rule, before *ruleStatus) {
		rows = append(rows, ruleRow{Kind: rule.kind, RuleStatus: rule.RuleStatus, TakenRate: s.rate(rule.Frames, before.Frames),
			ForwardedRate: s.rate(rule.Forwarded, before.Forwarded), config: c, selects: selects[[2]string{rule.kind, rule.Name}]})
	})
	table := search(r, rows)
	for i := range table.Rows {
		table.Rows[i].Settings = c.Settings(table.Rows[i].Kind, table.Rows[i].Name)
	}
	return table, nil
}

// entryRow is a learned entry, or the static ones from Value to Last.
type entryRow struct {
	router.TableEntry
	Last   uint32 `json:"last"`
	Source string `json:"source"`
	// Conflicting is the first value of the row that was heard in another place.
	Conflicting uint32 `json:"conflicting"`
}

func (r *entryRow) terms() ([]string, string) {
	return append(strings.Split(r.Place, "+"), r.Bridge, r.Kind, r.Source, r.Bus.String()), ""
}

func (r *entryRow) holds(ids match.Term) bool { return overlap(ids, r.Value, r.Last) }

// joinRanges takes sorted entries. The rows that need attention come first.
func joinRanges(entries []router.TableEntry) []*entryRow {
	var rows []*entryRow
	for _, e := range entries {
		row := &entryRow{TableEntry: e, Source: "learned"}
		if n := len(rows); n > 0 && rows[n-1].goesOnWith(&e) {
			if row = rows[n-1]; row.AgeMillis < 0 || (e.AgeMillis >= 0 && e.AgeMillis < row.AgeMillis) {
				row.AgeMillis = e.AgeMillis
			}
			row.Conflicts += e.Conflicts
		} else {
			rows = append(rows, row)
		}
		switch row.Last = e.Value; {
		case row.Source == "conflict":
		case e.Conflicts > 0:
			row.Source, row.Conflicting, row.AlsoAt = "conflict", e.Value, e.AlsoAt
		case e.Static:
			row.Source = "static"
		case e.Contested:
			row.Source = "contested"
		}
	}
	var troubled, others []*entryRow
	for _, row := range rows {
		if row.Contested || row.Conflicts > 0 {
			troubled = append(troubled, row)
		} else {
			others = append(others, row)
		}
	}
	return append(troubled, others...)
}

func (r *entryRow) goesOnWith(e *router.TableEntry) bool {
	return r.Static && e.Static && e.Value == r.Last+1 && e.Bridge == r.Bridge && e.Bus == r.Bus && e.Kind == r.Kind && e.Place == r.Place
}

// tableCache reads the bridges' tables for all viewers, and the larger they are the more
// rarely, so that the page takes a small share of a processor.
type tableCache struct {
	mu        sync.Mutex
	rows      []*entryRow
	at        time.Time
	refreshAt time.Time
	reading   bool
}

func (t *tableCache) get(g *gateway.Gateway) (rows []*entryRow, at time.Time, known bool) {
	const idleShare, longestWait = 20, time.Second
	done := make(chan struct{})
	t.mu.Lock()
	if start := time.Now(); !t.reading && start.After(t.refreshAt) {
		t.reading = true
		go func() {
			defer close(done)
			entries, _ := g.Table() // a stopped gateway has none
			rows := joinRanges(entries)
			t.mu.Lock()
			defer t.mu.Unlock()
			t.rows, t.at, t.reading, t.refreshAt = rows, start, false, start.Add(idleShare*time.Since(start))
		}()
	} else {
		close(done)
	}
	t.mu.Unlock()
	select {
	case <-done:
	case <-time.After(longestWait):
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.rows, t.at, !t.at.IsZero()
}

func (p *page) entries(r *http.Request) (any, error) {
	s, err := p.history.latest(p.gateway)
	if err != nil {
		return nil, err
	}
	limits := map[string]int{}
	for _, b := range p.gateway.Config().Bridges {
		limits[b.Name] = b.MaxEntries
	}
	rows, at, known := p.table.get(p.gateway)
	answer := map[string]any{"bridges": s.now.Bridges, "limits": limits}
	if known {
		answer["table"], answer["age"] = search(r, rows), time.Since(at).Seconds()
	}
	return answer, nil
}
