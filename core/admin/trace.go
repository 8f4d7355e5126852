package admin

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/text/reason"
)

// Trace is where a frame would go now.
type Trace struct {
	From  string `json:"from"`
	Frame string `json:"frame"`
	// Fate is the best that any rule gives the frame.
	Fate   string `json:"fate"`
	Reason string `json:"reason,omitempty"`
	// Text is the fate in words.
	Text    string             `json:"text"`
	Message string             `json:"message,omitempty"`
	Signals map[string]float64 `json:"signals,omitempty"`
	// Paths has every rule that takes frames from there, once for each of its destinations.
	Paths []TracePath `json:"paths"`
}

// TracePath is one rule's verdict on a traced frame.
type TracePath struct {
	Verdict
	Text string `json:"text"`
	// Frame is the one that would leave, if any.
	Frame   string             `json:"frame,omitempty"`
	Message string             `json:"message,omitempty"`
	Signals map[string]float64 `json:"signals,omitempty"`
}

// inWords gives a fate with its cause, and what to do about it.
func inWords(fate, why string) string {
	text := fate
	if why != "" {
		text += ", because " + reason.Explain(why)
	}
	if text += ". "; fate == "waiting" {
		return text + "It is dropped at its deadline, unless that changes first."
	}
	return strings.TrimSpace(text + reason.Remedy(why))
}

func trace(g *gateway.Gateway, from string, f frame.Frame) (Trace, error) {
	passage, leaving, err := g.Trace(from, f)
	if err != nil {
		return Trace{}, err
	}
	library := g.Config().Library
	t := Trace{From: passage.Place(), Frame: f.String(), Paths: []TracePath{}}
	t.Fate, t.Reason = passage.Fate()
	t.Text = inWords(t.Fate, t.Reason)
	t.Message, t.Signals = library.Describe(passage.Port, &f)
	for i, v := range passage.Verdicts {
		path := TracePath{Verdict: Verdict(v), Text: inWords(v.Fate, v.Reason)}
		if out := leaving[i]; out != nil {
			port, _, _ := strings.Cut(v.To, "/")
			path.Frame = out.String()
			path.Message, path.Signals = library.DescribeAt(port, true, out)
		}
		t.Paths = append(t.Paths, path)
	}
	return t, nil
}

// serveTrace changes nothing, so the page may use it too.
func serveTrace(g *gateway.Gateway) http.HandlerFunc {
	return answer(func(r *http.Request) (any, error) {
		from, text := r.FormValue("port"), strings.TrimSpace(r.FormValue("frame"))
		if from == "" || text == "" {
			return nil, fmt.Errorf("name a port and a frame, as %s?port=press&frame=123%%2300", r.URL.Path)
		}
		f, err := frame.Parse(text)
		if err != nil {
			return nil, err
		}
		return trace(g, from, f)
	})
}

// Trace says where a frame, in its text form, would go if "port" or "port/peer" received it
// now. It sends nothing and changes nothing.
func (c *Client) Trace(ctx context.Context, port, frame string) (Trace, error) {
	return call[Trace](ctx, c, http.MethodGet, "trace?"+url.Values{"port": {port}, "frame": {frame}}.Encode(), nil)
}
