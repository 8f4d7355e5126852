// Package admin is a gateway's face to its operators: the control socket with its
// client, and the read-only status page with metrics and health. Both speak HTTP.
package admin

import (
	"encoding/json"
	"errors"
	"net/http"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/frame"
)

const maxRequest = 64 << 10

// reply is the body of an answer that carries no data of its own.
type reply struct {
	Error    string          `json:"error,omitempty"`
	Problems config.Problems `json:"problems,omitempty"`
}

type sendRequest struct {
	Port  string `json:"port"`
	Frame string `json:"frame"`
	// In has the frame routed as if the port had received it.
	In bool `json:"in,omitempty"`
}

// readOnlyRoutes change nothing in the gateway.
func (s *Server) readOnlyRoutes(g *gateway.Gateway, mostStreams int) *http.ServeMux {
	mux := http.NewServeMux()
	mux.Handle("GET /api/v1/status", answer(func(*http.Request) (any, error) { return g.Status() }))
	mux.Handle("GET /api/v1/table", serveTable(g))
	mux.Handle("GET /api/v1/trace", serveTrace(g))
	mux.Handle("GET /api/v1/events", events(g))
	mux.Handle("GET /api/v1/frames", streamFrames(g, mostStreams))
	mux.Handle("GET /api/v1/values", listValues(s.values))
	mux.Handle("GET /metrics", metrics(g, recorderMetrics{s.recorders}, gaugeCollector{g, s.values}))
	addRecordings(mux, s.recorders)
	mux.Handle("GET /healthz", health(g))
	return mux
}

func (s *Server) controlRoutes(g *gateway.Gateway) http.Handler {
	mux := s.readOnlyRoutes(g, maxControlStreams)
	mux.Handle("POST /api/v1/reload", reload(g))
	mux.Handle("POST /api/v1/rearm", rearm(g))
	mux.Handle("POST /api/v1/ask", ask(g))
	mux.Handle("POST /api/v1/send", answer(func(r *http.Request) (any, error) {
		var request sendRequest
		if err := json.NewDecoder(http.MaxBytesReader(nil, r.Body, maxRequest)).Decode(&request); err != nil {
			return nil, err
		}
		f, err := frame.Parse(request.Frame)
		if err != nil {
			return nil, err
		}
		if request.In {
			return reply{}, g.Receive(request.Port, f)
		}
		return reply{}, g.Send(request.Port, f)
	}))
	return mux
}

// health answers 200 while there is no problem, and else 503.
func health(g *gateway.Gateway) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		status, err := g.Status()
		if err != nil {
			refuse(w, err)
			return
		}
		code := http.StatusOK
		if len(status.Problems) > 0 {
			code = http.StatusServiceUnavailable
		}
		writeJSON(w, code, map[string]any{"healthy": code == http.StatusOK, "problems": status.Problems, "warnings": status.Warnings})
	}
}

func answer(serve func(*http.Request) (any, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if body, err := serve(r); err != nil {
			refuse(w, err)
		} else {
			writeJSON(w, http.StatusOK, body)
		}
	}
}

func refuse(w http.ResponseWriter, err error) {
	code := http.StatusBadRequest
	if errors.Is(err, gateway.ErrStopped) {
		code = http.StatusServiceUnavailable
	}
	problems, _ := errors.AsType[config.Problems](err)
	writeJSON(w, code, reply{Error: err.Error(), Problems: problems})
}

func writeJSON(w http.ResponseWriter, code int, body any) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(code)
	_ = json.NewEncoder(w).Encode(body) // the client has gone
}
