package analysis

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/frame"
)

// Micros is a time that JSON has in microseconds, or as null if it has no bound.
type Micros time.Duration

// Bounded reports whether there is such a time.
func (m Micros) Bounded() bool { return time.Duration(m) < unbounded }

// MarshalJSON implements json.Marshaler.
func (m Micros) MarshalJSON() ([]byte, error) {
	if !m.Bounded() {
		return []byte("null"), nil
	}
	return strconv.AppendFloat(nil, float64(m)/1e3, 'f', -1, 64), nil
}

// String rounds up to whole microseconds, and shows 0 as a dash.
func (m Micros) String() string {
	switch {
	case m == 0:
		return "-"
	case !m.Bounded():
		return "no bound"
	}
	return fmt.Sprintf("%.3f ms", math.Ceil(float64(m)/1e3)/1e3)
}

// Report is the outcome of an analysis. A Problem is empty where all is well.
type Report struct {
	// OK says that nothing has a Problem.
	OK          bool      `json:"ok"`
	Buses       []Bus     `json:"buses"`
	Messages    []Message `json:"messages"`
	Paths       []Path    `json:"paths"`
	Queues      []Queue   `json:"queues"`
	Assumptions []string  `json:"assumptions"`
}

// Bus is a field bus or a link.
type Bus struct {
	Name    string `json:"name"`
	Kind    string `json:"kind"`
	Bitrate int    `json:"bitrate,omitempty"`
	// Load is 1 for a full bus, and nil if it is not known. On a scheduled link it is
	// that of the fullest class.
	Load *float64 `json:"load"`
	// Unpaced counts the messages that Load leaves out, as they have no cycle time.
	Unpaced       int    `json:"without_cycle,omitempty"`
	Cycle         Micros `json:"cycle_us,omitempty"`
	TokenRotation Micros `json:"token_rotation_us,omitempty"`
	// Delay is the longest that a link takes over a frame.
	Delay   Micros `json:"delay_us,omitempty"`
	Problem string `json:"problem,omitempty"`
}

// Message is one message on one CAN bus.
type Message struct {
	Bus      string `json:"bus"`
	ID       uint32 `json:"id"`
	Extended bool   `json:"extended"`
	Name     string `json:"name"`
	// Rule is set if a gateway sends the message.
	Rule   string `json:"rule,omitempty"`
	Bytes  int    `json:"bytes"`
	Period Micros `json:"period_us,omitempty"`
	Frame  Micros `json:"frame_us,omitempty"`
	// Response counts from the release in the first node to the end of the frame on this bus.
	Response Micros `json:"response_us"`
	Deadline Micros `json:"deadline_us,omitempty"`
	Problem  string `json:"problem,omitempty"`
}

// Path is one message's way to one destination, named by the last rule on it.
type Path struct {
	Rule    string `json:"rule"`
	Message string `json:"message,omitempty"`
	From    string `json:"from,omitempty"`
	To      string `json:"to,omitempty"`
	// Age counts from the first gateway, as MaxAge does.
	Age    Micros `json:"age_us"`
	MaxAge Micros `json:"max_age_us,omitempty"`
	// EndToEnd counts from the release in the first node, as Deadline does.
	EndToEnd Micros `json:"end_to_end_us"`
	Deadline Micros `json:"deadline_us,omitempty"`
	Problem  string `json:"problem,omitempty"`
}

// Queue is the egress queue of a port or a peer.
type Queue struct {
	Port  string `json:"port"`
	Order string `json:"order"`
	// Needed is the most frames that can wait; nil if that has no bound.
	Needed  *int64 `json:"needed"`
	Size    int    `json:"size"`
	Problem string `json:"problem,omitempty"`
}

func (p *plant) report() *Report {
	r := &Report{Buses: []Bus{}, Messages: []Message{}, Paths: []Path{}, Queues: []Queue{}, Assumptions: p.assumptions()}
	for _, m := range p.segments {
		r.Buses, r.Messages, r.Queues = append(r.Buses, m.summary()), append(r.Messages, m.messages()...), append(r.Queues, m.queues()...)
	}
	for _, s := range p.streams {
		if s.queued && !s.continues {
			r.Paths = append(r.Paths, s.path())
		}
	}
	for _, path := range slices.Concat(p.losses, p.idleRules(), p.valueRoutes()) {
		path.Age, path.EndToEnd = Micros(unbounded), Micros(unbounded)
		r.Paths = append(r.Paths, path)
	}
	slices.SortStableFunc(r.Paths, func(a, b Path) int { return cmp.Compare(a.Rule, b.Rule) })
	r.OK = !slices.ContainsFunc(r.Buses, func(b Bus) bool { return b.Problem != "" }) &&
		!slices.ContainsFunc(r.Messages, func(m Message) bool { return m.Problem != "" }) &&
		!slices.ContainsFunc(r.Paths, func(p Path) bool { return p.Problem != "" }) &&
		!slices.ContainsFunc(r.Queues, func(q Queue) bool { return q.Problem != "" })
	return r
}

func (p *plant) idleRules() (paths []Path) {
	for _, g := range p.ordered {
		note := func(kind string, rule *config.Rule) {
			if !g.used[rule] {
				paths = append(paths, Path{Rule: g.ruleName(kind, rule), MaxAge: Micros(rule.MaxAge),
					Problem: `no declared traffic takes this way; give "ports" to a [dbc.NAME], or "ports" and "cycle" to a [message.NAME]`})
			}
		}
		for _, b := range g.Bridges {
			note("bridge", &b.Rule)
		}
		for _, route := range g.Routes {
			note("route", &route.Rule)
		}
	}
	return paths
}

func (m *segment) summary() Bus {
	b := Bus{Name: m.name, Kind: m.bus.String(), Bitrate: m.bitrate}
	share, known := m.scheduledLoad()
	switch {
	case m.isLink():
		b.Kind, b.Delay = "link", Micros(m.stated.Delay)
		for _, s := range m.streams {
			b.Delay = max(b.Delay, Micros(s.delay))
		}
	case m.bus == frame.CAN && m.bitrate > 0:
		share, known = load(m.canTerms()), true
	case m.isCyclic:
		share, known, b.Cycle, b.TokenRotation = m.timing.Load, true, Micros(m.timing.Cycle), Micros(m.timing.TokenRotation)
	}
	if share = math.Round(share*1e6) / 1e6; known {
		b.Load = &share
	}
	for _, s := range m.streams {
		if s.period == 0 && !m.isCyclic {
			b.Unpaced++
		}
	}
	if share > 1 {
		b.Problem = m.name + " is overloaded"
	}
	return b
}

func (m *segment) messages() []Message {
	if m.bus != frame.CAN {
		return nil
	}
	streams := slices.Clone(m.streams)
	slices.SortStableFunc(streams, func(a, b *stream) int { return cmp.Compare(arbitration(a), arbitration(b)) })
	messages := make([]Message, len(streams))
	for i, s := range streams {
		response, deadline := s.departure().latest, cmp.Or(s.deadline, s.localDeadline)
		messages[i] = Message{
			Bus: m.name, ID: s.frame.ID, Extended: s.frame.Has(frame.Extended), Name: s.name, Rule: s.rule, Bytes: len(s.frame.Data),
			Period: Micros(s.period), Response: Micros(response), Deadline: Micros(deadline), Problem: s.misses(response, deadline, "its deadline"),
		}
		if m.bitrate > 0 {
			messages[i].Frame = Micros(m.frameTime(&s.frame))
		}
	}
	return messages
}

// misses says why a time may be above its limit, if it may. A limit of 0 is none.
func (s *stream) misses(worst, limit time.Duration, name string) string {
	switch {
	case worst >= unbounded:
		return cmp.Or(s.firstCause(), "what feeds it has no bound")
	case limit > 0 && worst > limit:
		return "it can miss " + name
	}
	return ""
}

func (s *stream) path() Path {
	first, end := s.first(), s.departure()
	path := Path{
		Rule: s.rule, Message: first.name, From: first.on.name, To: s.on.endpointName(s.frame.Peer),
		Age: Micros(end.age), MaxAge: Micros(s.maxAge), EndToEnd: Micros(end.latest), Deadline: Micros(s.deadline),
		Problem: cmp.Or(s.misses(end.age, s.maxAge, "its max_age"), s.misses(end.latest, s.deadline, "its deadline")),
	}
	if first.queued {
		path.From = "the clock"
	}
	// A signals step renews its state by itself; any other lives only as long as its frame.
	if path.Problem == "" && s.frame.Has(frame.State) && !s.translated && s.period+end.age > s.maxAge {
		path.Problem = "the state can expire before the next one comes; max_age must cover its cycle and its age"
	}
	return path
}

func (m *segment) endpointName(peer uint16) string {
	if peer == 0 {
		return m.name
	}
	return m.name + "/" + m.info.Peers[peer-1]
}

func (m *segment) queues() (queues []Queue) {
	for peer := range uint16(len(m.info.Peers) + 1) {
		q, needed, bounded := Queue{Port: m.endpointName(peer), Size: m.queue.Size}, int64(0), true
		for _, s := range m.streams {
			if !s.queued || s.frame.Peer != peer {
				continue
			}
			if order := frame.OrderNames()[s.order()-frame.FIFO]; q.Order == "" {
				q.Order = order
			} else if q.Order != order {
				q.Order = "mixed"
			}
			switch t := (term{of: s, jitter: s.jitter}); {
			case s.supersedes():
				needed++
			case s.delay >= unbounded || obstacle([]term{t}) != "":
				bounded, q.Problem = false, cmp.Or(q.Problem, s.firstCause(), obstacle([]term{t}))
			default:
				needed += t.frames(s.delay + 1)
			}
		}
		if bounded {
			if q.Needed = &needed; needed > int64(q.Size) {
				q.Problem = fmt.Sprintf("the queue can overflow; set queue_size = %d", needed)
			}
		}
		if q.Order != "" {
			queues = append(queues, q)
		}
	}
	return queues
}
