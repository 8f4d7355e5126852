package sdk

import (
	"context"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/plugin/control"
)

// Ask puts a request to the port, and waits for its reply. The port goes on meanwhile.
func (s *Session) Ask(ctx context.Context, request Request) Reply {
	var q *Question
	if s.set.Do(func() { q = s.runner.Ask(request, frame.Now()) }) != nil {
		return Reply{Error: "the port has stopped"}
	}
	return q.Wait(ctx)
}

func (s *server) ask(decode func(any) error) (any, error) {
	var request Request
	if err := decode(&request); err != nil {
		return nil, err
	}
	if session := s.current(false); session != nil {
		return control.Later(func(ctx context.Context) any { return session.Ask(ctx, request) }), nil
	}
	return nil, errNotOpen
}
