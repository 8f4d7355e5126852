package admin

import (
	"context"
	"encoding/json"
	"net/http"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/sdk"
)

type askRequest struct {
	Port string `json:"port"`
	sdk.Request
}

// ask can write to a device, so it is served on the control socket only.
func ask(g *gateway.Gateway) http.HandlerFunc {
	return answer(func(r *http.Request) (any, error) {
		var request askRequest
		if err := json.NewDecoder(http.MaxBytesReader(nil, r.Body, maxRequest)).Decode(&request); err != nil {
			return nil, err
		}
		return g.Ask(r.Context(), request.Port, request.Request), nil
	})
}

// Ask puts one request to the device at a port. The error is about reaching the
// gateway; a request that failed has its cause in the reply.
func (c *Client) Ask(ctx context.Context, port string, request sdk.Request) (reply sdk.Reply, err error) {
	body, err := c.open(ctx, http.MethodPost, "ask", askRequest{port, request})
	if err != nil {
		return reply, err
	}
	defer body.Close()
	decoder := json.NewDecoder(body)
	decoder.UseNumber() // a value may have 64 bits
	err = decoder.Decode(&reply)
	return reply, err
}
