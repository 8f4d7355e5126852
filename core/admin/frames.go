package admin

import (
	"bufio"
	"encoding/json"
	"net/http"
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

// streamFrames writes one JSON object a line, for the ports in the query's "port" or for all.
func streamFrames(g *gateway.Gateway) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		tap, err := g.Tap(r.URL.Query()["port"])
		if err != nil {
			refuse(w, err)
			return
		}
		defer tap.Close()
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
				event.Time = wall.Add(passages[i].At.Sub(now))
				_ = encoder.Encode(event) // Flush reports a failed write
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
