package admin

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/core/internal/watch"
	"github.com/fieldgw/fieldgw/frame"
)

const takeEvery = 10 * time.Millisecond

// Event is one line of the frame stream: a frame, or a count of those that were missed.
type Event struct {
	Time time.Time `json:"time"`
	// Missed is how many frames the reader was too slow for. The other fields are then empty.
	Missed uint64 `json:"missed,omitempty"`

	Port string `json:"port,omitempty"`
	Peer string `json:"peer,omitempty"`
	// Direction is "in" for a frame from the port, and "out" for one handed to it.
	Direction string `json:"direction,omitempty"`
	Frame     string `json:"frame,omitempty"`
	// Fate is "forwarded", "waiting", "filtered" or "dropped" for an incoming frame: the best
	// of its verdicts.
	Fate    string             `json:"fate,omitempty"`
	Reason  string             `json:"reason,omitempty"`
	Message string             `json:"message,omitempty"`
	Signals map[string]float64 `json:"signals,omitempty"`
	// Words is what J1939 or CANopen says of the frame. Data is the whole payload, in
	// hexadecimal, of a message that took several frames and ends with this one.
	Words string `json:"words,omitempty"`
	Data  string `json:"data,omitempty"`
	// Verdicts has what each rule did with an incoming frame, for each destination.
	Verdicts []Verdict `json:"verdicts,omitempty"`
}

// Verdict is what one rule did with a frame, for one destination.
type Verdict struct {
	// Kind is "bridge" or "route".
	Kind string `json:"kind"`
	Rule string `json:"rule"`
	// To is "port" or "port/peer".
	To string `json:"to"`
	// Fate is "forwarded", "filtered", "dropped", or "waiting" if the destination is down.
	Fate   string `json:"fate"`
	Reason string `json:"reason,omitempty"`
}

// Place returns "port" or "port/peer".
func (e *Event) Place() string {
	if e.Peer == "" {
		return e.Port
	}
	return e.Port + "/" + e.Peer
}

// selection is the part of a stream that a reader asked for.
type selection struct {
	*watch.Filter
	reader watch.Reader
	words  []string
	// limit is how many frames a second it wants at most, or 0.
	limit, shown int
	renewAt      time.Time
}

func (s *selection) matches(e *Event) bool {
	if len(s.words) == 0 {
		return true
	}
	text := strings.ToLower(strings.Join([]string{e.Place(), e.Direction, e.Frame, e.Fate, e.Reason, e.Message}, " "))
	return !slices.ContainsFunc(s.words, func(word string) bool { return !strings.Contains(text, word) })
}

func (s *selection) hasRoom(now time.Time) bool {
	if now.After(s.renewAt) {
		s.shown, s.renewAt = 0, now.Add(time.Second)
	}
	s.shown++
	return s.limit <= 0 || s.shown <= s.limit
}

// Filter selects the frames that meet all its parts. A part is met by any of its entries,
// and by every frame if it has none.
type Filter struct {
	// Ports are "port" or "port/peer".
	Ports []string
	// IDs are hexadecimal: "123", "200-2FF" or "400/700".
	IDs []string
	// Signals name a signal, a message or "MESSAGE.SIGNAL", where * stands for any text.
	Signals []string
	// Fates are fates or reasons, of the frame or of one of its verdicts.
	Fates []string
	// Directions are "in" or "out".
	Directions []string
}

func (f *Filter) query() url.Values {
	return url.Values{"port": f.Ports, "id": f.IDs, "signal": f.Signals, "fate": f.Fates, "direction": f.Directions}
}

// Check finds the mistakes that need no gateway to be seen.
func (f *Filter) Check() error {
	_, err := watch.ParseFilter(f.query(), nil)
	return err
}

// WatchOnly is Watch for the frames that a filter selects.
func (c *Client) WatchOnly(ctx context.Context, f Filter) (*Stream, error) {
	body, err := c.open(ctx, http.MethodGet, "frames?"+f.query().Encode(), nil)
	if err != nil {
		return nil, err
	}
	return &Stream{body, json.NewDecoder(body)}, nil
}

// streamFrames writes one JSON object a line. The query may have the parts of a Filter, words
// that an event must all hold as "filter", and a number of frames a second as "limit".
func streamFrames(g *gateway.Gateway, most int) http.HandlerFunc {
	readers := &streams{most: most}
	return func(w http.ResponseWriter, r *http.Request) {
		filter, err := watch.ParseFilter(r.URL.Query(), g.Config())
		var tap *gateway.Tap
		if err == nil {
			tap, err = g.Tap(filter.Ports)
		}
		if err != nil {
			refuse(w, err)
			return
		}
		defer tap.Close()
		wanted := selection{Filter: filter, words: strings.Fields(strings.ToLower(r.FormValue("filter")))}
		wanted.limit, _ = strconv.Atoi(r.FormValue("limit")) // anything else is no limit
		connection := http.NewResponseController(w)
		_ = connection.SetWriteDeadline(time.Time{}) // a reader may pause, and is then told what it missed
		w.Header().Set("Content-Type", "application/x-ndjson")
		ctx, cancel := context.WithCancel(r.Context())
		defer cancel()
		reader := &stream{end: func() {
			_ = connection.SetWriteDeadline(time.Now())
			cancel()
		}}
		readers.add(reader, frame.Now())
		defer readers.remove(reader)
		if connection.Flush() != nil { // the client now knows that it misses nothing
			return
		}
		buffered := bufio.NewWriterSize(w, 64<<10)
		for open, ticks := true, time.Tick(takeEvery); open; {
			select {
			case <-ctx.Done():
				return
			case <-ticks:
			}
			reader.writingSince.Store(int64(frame.Now()))
			if open = wanted.copy(json.NewEncoder(buffered), g, tap); buffered.Flush() != nil || connection.Flush() != nil {
				return
			}
			reader.writingSince.Store(0)
		}
	}
}

// copy leaves it to the caller's Flush to report a failed write.
func (s *selection) copy(to *json.Encoder, g *gateway.Gateway, tap *gateway.Tap) (open bool) {
	wall, library, tooMany := time.Now(), g.Config().Library, uint64(0)
	missed, open := tap.Each(func(p *gateway.Passage) {
		f := s.reader.Read(p, library)
		if !s.Matches(f) {
			return
		}
		switch event := describe(f, wall); {
		case !s.matches(&event):
		case s.hasRoom(wall):
			_ = to.Encode(event)
		default:
			tooMany++
		}
	})
	if missed += tooMany; missed > 0 {
		_ = to.Encode(Event{Time: wall, Missed: missed})
	}
	return open
}

// describe takes a reading of time.Now, to date the frame by.
func describe(p *watch.Frame, wall time.Time) Event {
	event := Event{Time: wall.Add(p.At.Sub(frame.TimeOf(wall))), Port: p.Port, Peer: p.Peer, Direction: p.Direction(), Frame: p.Frame.String()}
	event.Fate, event.Reason = p.Fate()
	event.Message, event.Signals = p.Meaning.Values()
	if event.Words = p.Meaning.Words; p.Meaning.Assembled {
		event.Data = fmt.Sprintf("%X", p.Meaning.Data)
	}
	for _, v := range p.Verdicts {
		event.Verdicts = append(event.Verdicts, Verdict(v))
	}
	return event
}
