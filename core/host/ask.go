package host

import (
	"context"
	"errors"
	"fmt"

	"github.com/fieldgw/fieldgw/internal/plugin/control"
	"github.com/fieldgw/fieldgw/sdk"
)

// Ask puts a request to the running driver. A driver that lacks the call has no operations.
func (s *Supervisor) Ask(ctx context.Context, request sdk.Request) (reply sdk.Reply) {
	s.mu.Lock()
	process, reason, patience := s.process, s.ledger.latest.Reason, s.job.FreezeTimeout
	s.mu.Unlock()
	if process == nil {
		return sdk.Reply{Error: "the port is down: " + reason}
	}
	// The driver keeps the request's own time. This limit is for one that does not.
	ctx, cancel := context.WithTimeout(ctx, request.Timeout()+patience)
	defer cancel()
	switch err := process.Call(ctx, control.Ask, request, &reply); {
	case errors.Is(err, control.ErrUnknownMethod):
		return request.Put(nil, 0).Wait(ctx)
	case err != nil:
		return sdk.Reply{Error: fmt.Sprintf("the driver gave no reply (%v); the device may still have carried out the request", err)}
	}
	return reply
}
