package admin

import (
	"bufio"
	"encoding/json"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/fieldgw/fieldgw/core/gateway"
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
	// Fate is "forwarded", "filtered" or "dropped" for an incoming frame.
	Fate    string             `json:"fate,omitempty"`
	Reason  string             `json:"reason,omitempty"`
	Message string             `json:"message,omitempty"`
	Signals map[string]float64 `json:"signals,omitempty"`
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
	words []string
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

// streamFrames writes one JSON object a line. The query may name ports with "port", words
// that an event must all hold with "filter", and a number of frames a second with "limit".
func streamFrames(g *gateway.Gateway) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		tap, err := g.Tap(r.URL.Query()["port"])
		if err != nil {
			refuse(w, err)
			return
		}
		defer tap.Close()
		wanted := selection{words: strings.Fields(strings.ToLower(r.FormValue("filter")))}
		wanted.limit, _ = strconv.Atoi(r.FormValue("limit")) // anything else is no limit
		w.Header().Set("Content-Type", "application/x-ndjson")
		stream := http.NewResponseController(w)
		if stream.Flush() != nil { // the client now knows that it misses nothing
			return
		}
		buffered := bufio.NewWriterSize(w, 64<<10)
		encoder := json.NewEncoder(buffered)
		for open, ticks := true, time.Tick(takeEvery); open; {
			select {
			case <-r.Context().Done():
				return
			case <-ticks:
			}
			var passages []gateway.Passage
			var missed uint64
			passages, missed, open = tap.Take()
			wall, now := time.Now(), frame.Now()
			for i := range passages {
				event := describe(g, &passages[i])
				if event.Time = wall.Add(passages[i].At.Sub(now)); !wanted.matches(&event) {
					continue
				}
				if wanted.hasRoom(wall) {
					_ = encoder.Encode(event) // Flush reports a failed write
				} else {
					missed++
				}
			}
			if missed > 0 {
				_ = encoder.Encode(Event{Time: wall, Missed: missed})
			}
			if buffered.Flush() != nil || stream.Flush() != nil {
				return
			}
		}
	}
}

func describe(g *gateway.Gateway, p *gateway.Passage) Event {
	event := Event{Port: p.Port, Peer: p.Peer, Direction: "in", Frame: p.Frame.String()}
	switch {
	case p.Out:
		event.Direction = "out"
	case p.Stop == nil:
		event.Fate = "forwarded"
	case p.Stop.Lost:
		event.Fate, event.Reason = "dropped", p.Stop.Reason
	default:
		event.Fate, event.Reason = "filtered", p.Stop.Reason
	}
	event.Message, event.Signals = g.Config().Library.Describe(p.Port, &p.Frame)
	return event
}
