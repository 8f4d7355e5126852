package gateway

import (
	"context"
	"slices"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// ownOperations list what the core itself serves at a port, by exchanging frames with
// the device. Their Serve runs on the caller's goroutine, and may block until ctx ends.
var ownOperations []func(ctx context.Context, g *Gateway, port *config.Port) []sdk.Operation

// Ask puts one request to the device at a port, and waits for the reply.
func (g *Gateway) Ask(ctx context.Context, name string, request sdk.Request) sdk.Reply {
	current := g.current.Load()
	if _, err := current.config.Resolve(name); err != nil {
		return sdk.Reply{Error: err.Error()}
	}
	at := current.config.PortNamed(name)
	if at < 0 {
		return sdk.Reply{Error: "name a port, without a peer", WrongCall: true}
	}
	limited, cancel := context.WithTimeout(ctx, request.Timeout())
	defer cancel()
	var own []sdk.Operation
	for _, list := range ownOperations {
		own = append(own, list(limited, g, current.config.Ports[at])...)
	}
	named := func(o sdk.Operation) bool { return o.Name == request.Operation }
	if !slices.ContainsFunc(own, named) {
		driver := current.ports[at].supervisor
		if len(own) == 0 {
			return driver.Ask(ctx, request)
		}
		// The list, and the hint for a mistyped name, cover the operations of both.
		theirs := driver.Ask(ctx, sdk.Request{}).Operations
		if slices.ContainsFunc(theirs, named) {
			return driver.Ask(ctx, request)
		}
		own = append(own, theirs...)
	}
	return request.Put(own, frame.Now()).Wait(ctx)
}
