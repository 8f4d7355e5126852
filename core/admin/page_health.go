package admin

import (
	"cmp"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/core/router"
	"github.com/fieldgw/fieldgw/sdk/match"
)

// pulse is what every view shows in its header. Its age gives away a gateway that answers
// requests while its forwarding loop hangs.
func (p *page) pulse(*http.Request) (any, error) {
	s, err := p.history.latest(p.gateway)
	if err != nil {
		return nil, err
	}
	var places []string
	for _, port := range s.now.Ports {
		places = append(places, port.Name)
		for _, peer := range port.Peers {
			places = append(places, port.Name+"/"+peer.Name)
		}
	}
	var incidents []time.Time
	for _, e := range p.gateway.Events(0) {
		if e.Level >= slog.LevelWarn {
			incidents = append(incidents, e.Time)
		}
	}
	answer := map[string]any{"gateway": s.now.Gateway, "uptime": s.now.UptimeSeconds, "age": time.Since(s.takenAt).Seconds(), "time": s.takenAt,
		"problems": len(s.now.Problems), "warnings": len(s.now.Warnings), "places": places, "incidents": len(incidents)}
	if len(incidents) > 0 {
		answer["incident_age"] = time.Since(incidents[len(incidents)-1]).Seconds()
	}
	return answer, nil
}

type portRow struct {
	gateway.PortStatus
	InRate    float64   `json:"in_rate"`
	SentRate  float64   `json:"sent_rate"`
	LostRate  float64   `json:"lost_rate"`
	Lost      uint64    `json:"lost"`
	PeerRates []float64 `json:"peer_rates"`
}

func (r portRow) terms() (names []string, text string) {
	names = []string{r.Name, r.Driver, string(r.State)}
	for _, peer := range r.Peers {
		names = append(names, peer.Name, r.Name+"/"+peer.Name)
	}
	return names, r.Reason
}

func (r portRow) holds(ids match.Term) bool { return mentions(r.Name, ids) }

func (r portRow) troubled() bool {
	down := r.State != "up"
	for _, peer := range r.Peers {
		down = down || !peer.Up
	}
	return down
}

func (s *span) portRows() []portRow {
	var rows []portRow
	for _, now := range s.now.Ports {
		before := s.before.Port(now.Name)
		row := portRow{PortStatus: now, InRate: s.rate(now.In.Frames, before.In.Frames), SentRate: s.rate(now.Out.Sent, before.Out.Sent),
			LostRate: s.rate(lost(&now), lost(&before)), Lost: lost(&now)}
		for i, peer := range now.Peers {
			var was uint64
			if i < len(before.Peers) {
				was = before.Peers[i].Sent
			}
			row.PeerRates = append(row.PeerRates, s.rate(peer.Sent, was))
		}
		rows = append(rows, row)
	}
	return rows
}

// trueFirst orders the rows for which a condition holds before the others.
func trueFirst(a, b bool) int {
	rank := map[bool]int{false: 1}
	return rank[a] - rank[b]
}

func (p *page) health(r *http.Request) (any, error) {
	s, err := p.history.latest(p.gateway)
	if err != nil {
		return nil, err
	}
	ports := s.portRows()
	picture := s.picture(ports)
	slices.SortStableFunc(ports, func(a, b portRow) int { return trueFirst(a.troubled(), b.troubled()) })
	marks := []float64{} // the uptimes of the incidents that the plots cover
	for _, e := range p.gateway.Events(0) {
		if ago := s.takenAt.Sub(e.Time); e.Level >= slog.LevelWarn && ago < keptSamples*sampleEvery {
			marks = append(marks, float64(int(s.now.UptimeSeconds-ago.Seconds())))
		}
	}
	return map[string]any{"problems": s.now.Problems, "warnings": s.now.Warnings, "uptime": s.now.UptimeSeconds,
		"points": p.history.of(r.FormValue("plot")), "marks": slices.Compact(marks), "ports": search(r, ports), "picture": picture,
		"notifies": s.now.Notifies, "peer_ports": s.now.PeerPorts}, nil
}

// box is a port, a peer or a rule in the picture of the paths.
type box struct {
	Name  string   `json:"name"`
	State string   `json:"state,omitempty"`
	In    float64  `json:"in"`
	Out   float64  `json:"out"`
	From  []string `json:"from,omitempty"`
	To    []string `json:"to,omitempty"`
}

// picture returns nil for a gateway whose paths are too many to draw.
func (s *span) picture(ports []portRow) map[string][]box {
	const mostBoxes = 12
	if len(s.now.Bridges)+len(s.now.Routes) > mostBoxes {
		return nil
	}
	var sources, rules, targets []box
	s.eachRule(func(rule, before *ruleStatus) {
		rules = append(rules, box{Name: rule.kind + " " + rule.Name, In: s.rate(rule.Frames, before.Frames),
			Out: s.rate(rule.Forwarded, before.Forwarded), From: portsOf(rule.From), To: rule.To})
	})
	for _, p := range ports {
		sources = append(sources, box{Name: p.Name, State: string(p.State), In: p.InRate})
		if len(p.Peers) == 0 {
			targets = append(targets, box{Name: p.Name, State: string(p.State), Out: p.SentRate})
		}
		for i, peer := range p.Peers {
			targets = append(targets, box{Name: p.Name + "/" + peer.Name, State: cmp.Or(map[bool]string{false: "down"}[peer.Up], string(p.State)), Out: p.PeerRates[i]})
		}
	}
	if len(rules) == 0 || max(len(sources), len(targets)) > mostBoxes {
		return nil
	}
	return map[string][]box{"sources": sources, "rules": rules, "targets": targets}
}

func portsOf(places ...[]string) []string {
	ports := slices.Concat(places...)
	for i, place := range ports {
		ports[i], _, _ = strings.Cut(place, "/")
	}
	slices.Sort(ports)
	return slices.Compact(ports)
}

type ruleStatus struct {
	kind string
	*router.RuleStatus
}

func rulesOf(s *gateway.Status) (rules []ruleStatus) {
	for i := range s.Bridges {
		rules = append(rules, ruleStatus{"bridge", &s.Bridges[i].RuleStatus})
	}
	for i := range s.Routes {
		rules = append(rules, ruleStatus{"route", &s.Routes[i]})
	}
	return rules
}

// eachRule visits the bridges and then the routes, each with its earlier counters.
func (s *span) eachRule(visit func(now, before *ruleStatus)) {
	earlier := map[[2]string]*router.RuleStatus{}
	for _, rule := range rulesOf(s.before) {
		earlier[[2]string{rule.kind, rule.Name}] = rule.RuleStatus
	}
	var none router.RuleStatus
	for _, rule := range rulesOf(s.now) {
		visit(&rule, &ruleStatus{rule.kind, cmp.Or(earlier[[2]string{rule.kind, rule.Name}], &none)})
	}
}

type eventRow struct {
	Time  time.Time `json:"time"`
	Level string    `json:"level"`
	Text  string    `json:"text"`

	names []string
}

func (r eventRow) terms() ([]string, string) { return r.names, r.Text }
func (r eventRow) holds(ids match.Term) bool { return mentions(r.Text, ids) }

func (p *page) journal(r *http.Request) (any, error) {
	var rows []eventRow
	for _, e := range slices.Backward(p.gateway.Events(0)) {
		level := "info"
		if e.Level >= slog.LevelError {
			level = "error"
		} else if e.Level >= slog.LevelWarn {
			level = "warning"
		} else if r.FormValue("incidents") != "" {
			continue
		}
		rows = append(rows, eventRow{e.Time, level, e.Sentence(), []string{e.Port, string(e.Kind)}})
	}
	return search(r, rows), nil
}
