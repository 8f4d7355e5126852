package admin

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"strconv"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/gateway"
)

func events(g *gateway.Gateway) http.Handler {
	return answer(func(r *http.Request) (any, error) {
		text := r.URL.Query().Get("after")
		after, err := strconv.ParseUint(text, 10, 64)
		if err != nil && text != "" {
			return nil, fmt.Errorf("after is %.40q; it must be the seq of an event", text)
		}
		return g.Events(after), nil
	})
}

// Events returns the journal's events with a higher Seq, oldest first.
func (c *Client) Events(ctx context.Context, after uint64) ([]gateway.Event, error) {
	return call[[]gateway.Event](ctx, c, http.MethodGet, fmt.Sprint("events?after=", after), nil)
}

type reloadReply struct {
	Problems config.Problems `json:"problems,omitempty"`
	Changes  gateway.Changes `json:"changes,omitzero"`
}

func reload(g *gateway.Gateway) http.Handler {
	return answer(func(*http.Request) (any, error) {
		changes, warnings, err := g.ReloadChanges()
		return reloadReply{warnings, changes}, err
	})
}

type rearmRequest struct {
	Notify string `json:"notify"`
}

type rearmReply struct {
	// Lifted is false if the notify was not latched.
	Lifted bool `json:"lifted"`
}

func rearm(g *gateway.Gateway) http.Handler {
	return answer(func(r *http.Request) (any, error) {
		var request rearmRequest
		if err := json.NewDecoder(http.MaxBytesReader(nil, r.Body, maxRequest)).Decode(&request); err != nil {
			return nil, err
		}
		lifted, err := g.Rearm(request.Notify)
		return rearmReply{lifted}, err
	})
}

// Rearm lifts the latch of a notify, and returns whether it was closed.
func (c *Client) Rearm(ctx context.Context, notify string) (lifted bool, err error) {
	answer, err := call[rearmReply](ctx, c, http.MethodPost, "rearm", rearmRequest{notify})
	return answer.Lifted, err
}
